"""A two-process fit that leaves what each rank saw in a folder."""

import json
import os
import sys
from pathlib import Path

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import Subset, WeightedRandomSampler

from drss_dl import InputError, screen_model
from drss_dl.integrations.loops.embed import Embedder
from tests.integrations.models import TERMS, FirstIsBest, Net, callback, dataset, loader, trainer

if __name__ == "__main__":
    folder, rank, seen = Path(sys.argv[1]), int(os.environ.get("LOCAL_RANK", 0)), []

    def embed(self, batches, *probe, plain=Embedder.embed):
        seen.extend([] if probe else [index for batch in batches for index in batch])
        return plain(self, batches, *probe)

    Embedder.embed = embed
    model, screening = Net(), callback(output_dir=folder / f"written{rank}")
    fitter = trainer(screening, strategy="ddp", devices=2)
    fitter.fit(model, loader(shuffle=True))
    screening.certificate.save(folder / f"certificate{rank}")
    (folder / f"share{rank}").write_text(json.dumps(seen))
    if rank == 0:
        torch.save(model.state_dict(), folder / "weights.pt")
    try:  # the labels alternate, so these two splits have the very same ones
        split = loader(Subset(dataset(), range(2 * rank, 60 + 2 * rank)))
        screen_model(model, split, last_layer="classifier", distributed=True, **TERMS)
    except InputError as error:
        (folder / f"refusal{rank}").write_text(str(error))
    fitter.strategy.barrier()
    saver, weighted = ModelCheckpoint(folder / "best", monitor="val"), callback()
    fitter = trainer(weighted, saver, strategy="ddp", devices=2, enable_checkpointing=True)
    fitter.fit(FirstIsBest(), loader(sampler=WeightedRandomSampler(range(1, 76), 75)), loader())
    weighted.certificate.save(folder / f"weighted{rank}")
    fitter.strategy.barrier()
