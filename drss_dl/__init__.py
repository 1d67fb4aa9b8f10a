"""Certify the training samples that no covered shift of the data will ever need.

Start with `Run.train`, or with `DRSSCallback` or `screen_model` for your own network. On a plain
matrix, `screen_samples` certifies, `keep` collects what must stay, and `refit` fits from that.
"""

from typing import TYPE_CHECKING, Any

from drss_dl._support.errors import (
    ConvergenceWarning,
    CorruptFileError,
    InputError,
    StaleCertificateWarning,
    UnprovenRefitError,
)
from drss_dl.integrations.loops.screen import screen_model
from drss_dl.keeping.keep import keep
from drss_dl.keeping.kept_set import KeptSet, load_kept_set
from drss_dl.keeping.refit import refit
from drss_dl.models.model import Model, load_model
from drss_dl.runs.run import Run
from drss_dl.screening.audit import AuditReport, audit
from drss_dl.screening.certificate import Certificate, FeatureCertificate, load_certificate
from drss_dl.screening.features import screen_features
from drss_dl.screening.samples import Screener, screen_samples
from drss_dl.shifts import Box, GroupShift, KnownChange, L1Ball, L2Ball, RegionShift, Shift
from drss_dl.svm.fit import SVMFit, fit_l1_svm, fit_svm, lambda_max
from drss_dl.svm.kernels import Kernel
from drss_dl.svm.voting import VotingLayer

if TYPE_CHECKING:
    from drss_dl.integrations.lightning.callback import DRSSCallback
    from drss_dl.integrations.sklearn_estimator import DRSSClassifier
    from drss_dl.integrations.sklearn_regressor import DRSSRegressor
    from drss_dl.integrations.trainer_callback import DRSSTrainerCallback as DRSSTrainerCallback

__version__ = "0.5.0"
__all__ = [
    "AuditReport",
    "Box",
    "Certificate",
    "ConvergenceWarning",
    "CorruptFileError",
    "DRSSCallback",
    "DRSSClassifier",
    "DRSSRegressor",
    "FeatureCertificate",
    "GroupShift",
    "InputError",
    "KeptSet",
    "Kernel",
    "KnownChange",
    "L1Ball",
    "L2Ball",
    "Model",
    "RegionShift",
    "Run",
    "SVMFit",
    "Screener",
    "Shift",
    "StaleCertificateWarning",
    "UnprovenRefitError",
    "VotingLayer",
    "audit",
    "fit_l1_svm",
    "fit_svm",
    "keep",
    "lambda_max",
    "load_certificate",
    "load_kept_set",
    "load_model",
    "refit",
    "screen_features",
    "screen_model",
    "screen_samples",
]


def __getattr__(name: str) -> Any:
    # Lightning takes seconds to import, so only users of the callback pay for it.
    if name == "DRSSCallback":
        from drss_dl.integrations.lightning.callback import DRSSCallback

        return DRSSCallback
    if name == "DRSSClassifier":  # and likewise scikit-learn
        from drss_dl.integrations.sklearn_estimator import DRSSClassifier

        return DRSSClassifier
    if name == "DRSSRegressor":
        from drss_dl.integrations.sklearn_regressor import DRSSRegressor

        return DRSSRegressor
    if name == "DRSSTrainerCallback":  # which is not in __all__, since transformers is optional
        from drss_dl.integrations.trainer_callback import DRSSTrainerCallback

        return DRSSTrainerCallback
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
