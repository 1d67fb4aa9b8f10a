"""What a pipeline hands to the code that writes its results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image
from torch import Tensor

from drss_dl.encoders.encoder import Encoder
from drss_dl.screening.certificate import Certificate, FeatureCertificate


@dataclass(frozen=True, eq=False)
class Screened:
    """The training samples, in the certificate's order."""

    certificate: Certificate | FeatureCertificate
    X: Tensor
    labels: np.ndarray
    ids: Sequence[str]  # file names, or row numbers from 0
    source_bytes: np.ndarray  # what each sample takes in the user's storage
    validation_accuracy: float | None
    test_accuracy: float | None
    lines: Sequence[int] | None = None
    feature_names: Sequence[str] | None = None
    encoder: Encoder | None = None
    picture: Callable[[int], Image.Image] | None = None
