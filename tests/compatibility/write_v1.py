"""Wrote the files in v1/. Run it with release 68e520f on the path, and never with a later one."""

import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from drss_dl import Box, GroupShift, L2Ball, keep, screen_features, screen_samples

FOLDER = Path(__file__).parent / "v1"


def write():
    from drss_dl.deep.backbone import Backbone
    from drss_dl.deep.cache import Cache
    from drss_dl.keeping.encoder import Encoder

    from drss_dl import DRSSCallback

    random = np.random.default_rng(0)
    y = np.arange(60) % 3
    X = random.normal(size=(60, 3)) + 5 * np.eye(3)[y]
    pixels = random.integers(0, 256, (4, 5, 7, 3), dtype=np.uint8)
    head = torch.tensor(random.normal(size=(3, 12))).float(), torch.zeros(3)
    encoder = Encoder("pixels", None, 2, Backbone("pixels", None, 2).identity, *head)
    embedded = encoder.embed(map(Image.fromarray, pixels))
    np.savez(FOLDER / "data.npz", X=X, y=y, pixels=pixels, embedded=embedded)

    certificate = screen_samples(X, y, 2, GroupShift(y, 0.8, 1.25))
    certificate.save(FOLDER / "certificate.safetensors")
    kept = keep(certificate, X, y, [f"s{i}" for i in range(60)], encoder=encoder)
    kept.save(FOLDER / "kept.safetensors")
    kept.model.save(FOLDER / "model.safetensors")
    kernel = screen_samples(X, y == 0, 1, L2Ball(0.05), kernel="rbf")
    keep(kernel, X, y == 0, feature_names="abc").save(FOLDER / "kernel.safetensors")
    screen_features(X, y == 0, 60, Box(0.95, 1.05)).save(FOLDER / "features.safetensors")
    Cache(FOLDER).fetch("entry", lambda: {"features": torch.arange(6.0)})
    (FOLDER / "entry.lock").unlink(missing_ok=True)

    callback = DRSSCallback(2, Box(0.9, 1.1), "1")
    model = torch.nn.Sequential(torch.nn.Identity(), torch.nn.Linear(3, 3))
    callback.screen(model, torch.utils.data.DataLoader(list(zip(X, y, strict=True)), 16))
    torch.save({callback.state_key: callback.state_dict()}, FOLDER / "callbacks.pt")


if __name__ == "__main__":
    sys.exit(write())
