"""A two-process fit that leaves what each rank saw in a folder."""

import json
import os
import sys
from pathlib import Path

import torch
from torch.utils.data import TensorDataset

from tests.deep.models import Net, callback, dataset, loader, trainer

if __name__ == "__main__":
    folder, rank, seen = Path(sys.argv[1]), int(os.environ.get("LOCAL_RANK", 0)), []

    class Watched(TensorDataset):
        def __getitem__(self, index):
            seen.append(index)
            return super().__getitem__(index)

    class ForgetfulNet(Net):
        def on_train_epoch_end(self):
            seen.clear()

    model, screening = ForgetfulNet(), callback(output_dir=folder / f"written{rank}")
    fitter = trainer(screening, strategy="ddp", devices=2)
    fitter.fit(model, loader(Watched(*dataset().tensors), shuffle=True))
    screening.certificate.save(folder / f"certificate{rank}")
    (folder / f"share{rank}").write_text(json.dumps(seen))
    if rank == 0:
        torch.save(model.state_dict(), folder / "weights.pt")
    fitter.strategy.barrier()
