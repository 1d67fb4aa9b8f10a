"""Certify the training samples that no covered shift of the data will ever need."""

from typing import TYPE_CHECKING, Any

from drss_dl.errors import ConvergenceWarning, InputError
from drss_dl.screening.certificate import Certificate, load_certificate
from drss_dl.screening.samples import screen_samples
from drss_dl.shifts import L2Ball
from drss_dl.svm.fit import SVMFit, fit_svm

if TYPE_CHECKING:
    from drss_dl.deep.callback import DRSSCallback

__all__ = [
    "Certificate",
    "ConvergenceWarning",
    "DRSSCallback",
    "InputError",
    "L2Ball",
    "SVMFit",
    "fit_svm",
    "load_certificate",
    "screen_samples",
]


def __getattr__(name: str) -> Any:
    # Lightning takes seconds to import, so only users of the callback pay for it.
    if name == "DRSSCallback":
        from drss_dl.deep.callback import DRSSCallback

        return DRSSCallback
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
