"""Screening a model's training set: the steps that the callback and plain loops share."""

import logging
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.utils.data import DataLoader

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import (
    CPU,
    as_float64,
    check_lam,
    check_number,
    check_switch,
    check_weights,
    encode_labels,
)
from drss_dl._support.names import check_ids
from drss_dl._support.parallel import Workers, check_jobs
from drss_dl._support.storage import PathLike
from drss_dl._support.targets import DEFAULT_EPSILON, TUBE, Target
from drss_dl.integrations.loops.batches import Adapter, require_classes
from drss_dl.integrations.loops.distributed import Ranks
from drss_dl.integrations.loops.embed import Embedded, Embedder, join
from drss_dl.integrations.loops.held_out import embed_held_out
from drss_dl.integrations.loops.last_layer import check_installable, check_outputs
from drss_dl.integrations.loops.last_layer import install as install_layer
from drss_dl.integrations.loops.loaders import check_loader, with_transform
from drss_dl.integrations.loops.losses import ClassWeights
from drss_dl.integrations.loops.options import shows_options
from drss_dl.integrations.loops.samplers import UnknownWeightsError
from drss_dl.integrations.loops.weighting import (
    StepFailedError,
    Weighting,
    drawn_weights,
    loss_weights,
)
from drss_dl.keeping.headroom import check_kept_share, check_share
from drss_dl.keeping.keep import keep
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.from_loop import write_loop_run
from drss_dl.runs.names import KEPT_SET
from drss_dl.runs.run import Run
from drss_dl.runs.settings import Keep, check_epsilon, loss_terms
from drss_dl.runs.training import RUN_FILES
from drss_dl.screening.certificate import Certificate
from drss_dl.screening.certifier import check_time_limit
from drss_dl.screening.proof.merging import require_mergeable
from drss_dl.screening.provenance import keys_of, same_weights, sample_marks, weights_digest
from drss_dl.screening.rules import check_rule
from drss_dl.screening.samples import screen_samples
from drss_dl.shifts import Shift, check_shift
from drss_dl.shifts.groups import plain_groups
from drss_dl.svm.classes import MAX_PAIRS, check_scheme
from drss_dl.svm.losses import get_loss

log = logging.getLogger(__name__)

METRIC = "drss/screening_rate"  # as the callbacks log it
ACROSS_DEVICES = 1e-2  # how far two ranks' embeddings of one sample may differ, in low precision


class ModelScreening:
    """The terms of a screening, and its latest result. Its users show these arguments as theirs.

    Args:
        lam: λ > 0, the strength of the penalty. scikit-learn's C is 1/λ. "auto" chooses it by
            cross-validation.
        shift: the changes of the weights to cover, such as `GroupShift(y, 0.5, 2)`.
        last_layer: the name of the submodule whose input is the embedding. By default it is the one
            linear layer with an output for each class, if there is only one.
        sample_weight: (n,) nominal weights, around which the shift lies. By default they are those
            of training's sampler and loss, scaled to average 1. This or `class_weight` replaces
            them.
        loss: "hinge" or "squared_hinge", or "epsilon_insensitive" for one output that is a number.
        epsilon: that loss's free error, in standard deviations of the labels. They are centred and
            scaled as `train` does it, and predictions are in their own units.
        rule: "best" uses every rule that applies. "sphere" and "paper" are instant, but need a
            large λ.
        multi_class: "ovr" fits each class against the rest. "ovo" fits each pair of classes, which
            certifies far more. The default is "ovo", but "ovr" with `install` or over 200 classes.
        effort: scales the work that "best" may do. Any effort gives a valid certificate.
        time_limit: the seconds after which the search ends, with what it has proven so far.
        n_jobs: how many processes share the work, -1 for one a core, or "ray" for Ray tasks. It
            never changes the result.
        progress: whether to show a bar once the work has taken a second.
        adapter: two keys of a dict batch, such as ("image", "label"), or a function from a batch to
            (inputs, labels). A tuple of inputs is several arguments, and a dict is keywords.
        install: whether the certified SVM replaces the last layer, which must be an `nn.Linear`
            with a bias. Its outputs follow the sorted classes. In pairs, a `VotingLayer` takes its
            place.
        output_dir: a folder for a whole run, which can then be updated and can predict.
        ids: a different name for each sample. The default is its position.
        validation: the held-out samples by which that run is scored and calibrated. A callback
            takes its Trainer's first validation loader by default.
        archive: whether that run also stores all the embeddings, as `keep.archive` does.
        share: as for `keep`. The default is 0 with an archive, and otherwise "auto".
        reserve: as for `keep`.
        class_weight: "balanced", or a factor for each class named. It multiplies `sample_weight`.
        advice: whether a small certificate says why it is small, and names a shift that does
            better.
        transform: a clean transform to use in place of the dataset's own, if that augments. Your
            dataset is not changed.
        merge: whether the kept set also replaces the samples that stay inside the margin by their
            means. It needs a shift of groups or regions, and is not for the squared hinge. By
            default, only a regression merges.
    """

    def __init__(
        self,
        lam: float | str,
        shift: Shift,
        last_layer: str | None = None,
        *,
        sample_weight: Any = None,
        loss: str = "hinge",
        epsilon: float | Target = DEFAULT_EPSILON,
        rule: str = "best",
        multi_class: str | None = None,
        effort: float = 1.0,
        time_limit: float | None = None,
        n_jobs: Workers = None,
        progress: bool = True,
        adapter: Adapter | None = None,
        install: bool = False,
        output_dir: PathLike | None = None,
        ids: Sequence[object] | None = None,
        validation: DataLoader[Any] | None = None,
        archive: bool = True,
        share: float | str | None = None,
        reserve: float = 0.0,
        class_weight: Any = None,
        advice: bool = True,
        transform: Callable[..., Any] | None = None,
        merge: bool | None = None,
    ) -> None:
        self.is_regression, self.epsilon = loss == TUBE, check_epsilon(epsilon)
        if self.is_regression and class_weight is not None:
            raise InputError("class_weight is for classes, and a regression has none.")
        if merge is None:
            merge = self.is_regression and plain_groups(check_shift(shift)) is not None
        if merge:
            require_mergeable(check_shift(shift), get_loss(loss), has_kernel=False)
        if sample_weight is not None:
            sample_weight = as_float64(sample_weight, "sample_weight", CPU).clone()
        self.terms: dict[str, Any] = {
            "lam": check_lam(lam),
            "shift": check_shift(shift),
            "sample_weight": sample_weight,
            "loss": get_loss(loss).name,
            "rule": check_rule(rule),
            "multi_class": None if multi_class is None else check_scheme(multi_class, 3),
            "effort": check_number(effort, "effort"),
            "time_limit": time_limit and check_time_limit(time_limit),
            "n_jobs": check_jobs(n_jobs),
            "progress": progress,
            "class_weight": class_weight,
            "advice": advice,
            "merge": merge,
        }
        self.named_layer, self.last_layer = last_layer, last_layer or ""  # once it is found
        self.adapter, self.transform = adapter, transform
        self.install, self.output_dir = install, output_dir
        self.ids = None if ids is None else check_ids(ids, len(ids))
        self.validation = None if validation is None else check_loader(validation)
        self.archive = check_switch(archive, "archive")
        self.share = None if share is None else check_kept_share(share, "share")
        self.reserve = check_share(reserve, "reserve")
        self.certificate: Certificate | None = None
        self.embeddings: Tensor | None = None
        self.labels: np.ndarray | None = None
        self.digest: str | None = None  # of the weights that gave the embeddings
        self._weighting = Weighting()  # as last read from training
        self._draft: str | None = None  # names the files that this same fit has written so far

    def embedder_of(self, model: nn.Module, loader: DataLoader[Any]) -> Embedder:
        wrappers = nn.DataParallel | nn.parallel.DistributedDataParallel
        inner = model.module if isinstance(model, wrappers) else model
        return Embedder(
            inner,
            with_transform(loader, self.transform),
            self.named_layer,
            self.adapter,
            self.is_regression,
        )

    def check(self, embedder: Embedder, ranks: Ranks) -> None:
        """Refuse, before any long work, whatever would make the screening fail or mean nothing."""
        self.last_layer = embedder.last_layer
        if self.install:
            check_installable(embedder.layer)
        if (output_dir := self.output_dir) is not None:
            ranks.from_first(lambda: RunFolder(output_dir).check(RUN_FILES))
        if self.ids is not None:
            check_ids(self.ids, embedder.size)
        self.terms["shift"].check(check_weights(self.terms["sample_weight"], embedder.size, CPU))
        with ranks.first_ranks_buffers(embedder.model):
            _probe(embedder, ranks)
        labels = embedder.labels()
        if self.is_regression:
            if self.install:
                check_outputs(embedder.layer, 1)
        elif labels is not None:
            require_classes(labels)
            classes = encode_labels(labels, "The labels")[0]
            if len(classes) < 2:
                raise InputError(f"Every label is {classes[0]!r}. At least two classes are needed.")
            self._scheme(len(classes))
            if self.install:
                check_outputs(embedder.layer, len(classes))
        with _explaining():
            drawn, loss = self._weighting = self._read_weighting(embedder, ranks)
            if labels is not None:
                self.terms["shift"].check(check_weights(self._nominal(labels), embedder.size, CPU))
            elif isinstance(loss, ClassWeights):
                loss.of(embedder.labels_of(embedder.batches()[:1]))
        if not (ranks.rank or self._has_own_weights) and (drawn is not None or loss is not None):
            log.warning(
                "The certificate takes its weights from training's %s. To choose others, pass "
                "sample_weight= or class_weight=.",
                " and ".join(["sampler"] * (drawn is not None) + ["loss"] * (loss is not None)),
            )
        for doubt in embedder.doubts():
            warnings.warn(doubt, stacklevel=3)

    def certify(self, embedder: Embedder, ranks: Ranks, final: bool = True) -> Certificate:
        self.last_layer = embedder.last_layer
        with ranks.first_ranks_buffers(embedder.model):
            _probe(embedder, ranks)  # again, since augmentation may have started in the meantime
            embeddings, labels = _embed_in_shares(embedder, ranks)
            shared_digest = weights_digest(embedder.model, self.last_layer)
        if embedder.trained is not None:  # training may have changed its weights on the way
            with _explaining(), suppress(StepFailedError):  # some steps run only within an epoch
                self._weighting = self._read_weighting(embedder, ranks)
        with _explaining():
            terms: dict[str, Any] = self.terms | self._weights(labels)
            terms["multi_class"] = self._scheme(len(np.unique(labels)))
        terms |= loss_terms(terms["loss"], self.epsilon, labels)

        def screen() -> Certificate:
            dataset = embedder.loader.dataset
            marks = sample_marks(dataset) | {"keys": keys_of(dataset)}
            origin = {"last_layer": self.last_layer, "weights": shared_digest, "samples": marks}
            found = replace(screen_samples(embeddings, labels, **terms), origin=origin)
            return found.to(CPU) if ranks.size > 1 else found

        certificate = ranks.from_first(screen)
        self.certificate = certificate.to(embedder.device) if ranks.size > 1 else certificate
        self.embeddings, self.labels = embeddings, labels
        self.digest = (
            weights_digest(embedder.model, self.last_layer) if ranks.rank else shared_digest
        )
        if self.output_dir is not None:
            ranks.from_first(lambda: self._write(embedder, terms["multi_class"]))
        if final and self.install:
            install_layer(self.certificate, embedder.model, embedder.layer)
        return self.certificate

    def kept_set(self) -> KeptSet:
        """Collect the samples to keep.

        Returns:
            The `KeptSet` of the latest certificate.

        Raises:
            InputError: before the first screening.
        """
        if self.certificate is None or self.embeddings is None:
            raise InputError("There is no kept set until the training set has been screened.")
        samples = self.embeddings, self.labels, self.ids
        share = Keep(self.share, self.reserve, False, self.archive).least
        return keep(self.certificate, *samples, share=share, reserve=self.reserve)

    def embed(self, model: nn.Module, loader: DataLoader[Any]) -> Embedded:
        """Embed new samples as the certified ones were, for `run.update` or `run.predict`.

        Args:
            model: the network, with the weights that were certified.
            loader: its dataset's samples are embedded, in their order.

        Returns:
            Their embeddings, and their labels.

        Raises:
            InputError: if the model has other weights, or the embeddings are random.
        """
        if self.digest is None:
            raise InputError("Nothing can be embedded until the training set has been screened.")
        if not same_weights(self.digest, weights_digest(model, self.last_layer)):
            raise InputError("These are not the certified weights, so their embeddings differ.")
        embedder = Embedder(
            model,
            with_transform(loader, self.transform),
            self.last_layer,
            self.adapter,
            self.is_regression,
        )
        embedder.probe()
        return join(embedder.embed(embedder.batches()))

    @property
    def run(self) -> Run | None:
        """The `Run` in `output_dir`, or None until there is one."""
        if self.output_dir is None or not RunFolder(self.output_dir).locate(KEPT_SET).is_file():
            return None
        return Run.open(self.output_dir)

    @property
    def _has_own_weights(self) -> bool:
        return self.terms["sample_weight"] is not None or self.terms["class_weight"] is not None

    def _read_weighting(self, embedder: Embedder, ranks: Ranks) -> Weighting:
        if not self._has_own_weights:
            return Weighting(drawn_weights(embedder, ranks), loss_weights(embedder))
        with suppress(UnknownWeightsError):  # rows that are held out are refused all the same
            drawn_weights(embedder, ranks)
        return Weighting()

    def _nominal(self, labels: np.ndarray) -> Any:
        given = self.terms["sample_weight"]
        return self._weighting.of(labels) if given is None else given

    def _weights(self, labels: np.ndarray) -> dict[str, Any]:
        """Training's weights, by class if they go by class, so that later samples get them too."""
        weights = self._nominal(labels)
        if weights is not None and not (self._has_own_weights or self.is_regression):
            classes, first, targets = np.unique(labels, return_index=True, return_inverse=True)
            if np.array_equal(weights[first][targets], weights):
                by_class = zip(classes.tolist(), weights[first].tolist(), strict=True)
                return {"class_weight": dict(by_class)}
        return {"sample_weight": weights}

    def _scheme(self, n_classes: int) -> str:
        if self.is_regression:
            return "ovr"
        if self.terms["multi_class"] is not None:
            return check_scheme(self.terms["multi_class"], n_classes)
        return "ovr" if self.install or n_classes * (n_classes - 1) // 2 > MAX_PAIRS else "ovo"

    def _write(self, embedder: Embedder, scheme: str) -> None:
        assert self.certificate is not None
        trained: Any = self.embeddings, self.labels
        held_out = None
        if (
            loader := embedder.validation if self.validation is None else self.validation
        ) is not None:
            try:
                held_out = embed_held_out(embedder, loader, trained)
            except Exception as error:  # the user's code may fail on batches of another form
                warnings.warn(
                    f"The run has no held-out samples, since the validation loader cannot serve. "
                    f"{error} Pass one whose batches are like training's, as validation=.",
                    stacklevel=2,
                )
        settings = {name: self.terms[name] for name in ("effort", "time_limit")}
        kept = {"share": self.share, "reserve": self.reserve, "merge": self.terms["merge"]}
        settings |= {"multi_class": scheme, "keep": kept | {"archive": self.archive}}
        folder, draft = RunFolder(self.output_dir or ""), self._draft or uuid.uuid4().hex
        write_loop_run(self.certificate, trained, held_out, self.ids, settings, folder, draft)


@shows_options(ModelScreening)
def screen_model(
    model: nn.Module,
    loader: DataLoader[Any],
    lam: float | str,
    shift: Shift,
    last_layer: str | None = None,
    *,
    distributed: bool = False,
    **options: Any,
) -> Certificate:
    """Certify a model's training samples for its last layer, in a plain PyTorch loop.

    Args:
        model: the trained network. Its weights and modes are left as they were.
        loader: its dataset's samples are certified.
        distributed: whether every process of the default group makes this call, to share the work.

    Returns:
        A `Certificate`, whose indices are positions in `loader.dataset`.

    Raises:
        InputError: if the embeddings are random, or the labels, the layer or training's weights
            cannot be found.

    Examples:
        >>> from sklearn.datasets import make_blobs
        >>> X, y = make_blobs(400, centers=2, random_state=0)
        >>> import torch
        >>> rows = torch.utils.data.TensorDataset(torch.tensor(X).float(), torch.tensor(y))
        >>> model = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Linear(4, 2))
        >>> loader = torch.utils.data.DataLoader(rows, batch_size=64)
        >>> screen_model(model, loader, lam=10, shift=GroupShift(y, 0.5, 2)).describes(model)
        True
    """
    screening = ModelScreening(lam, shift, last_layer, **options)
    embedder = screening.embedder_of(model, loader)
    ranks = Ranks.current() if distributed else Ranks()
    screening.check(embedder, ranks)
    return screening.certify(embedder, ranks)


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except UnknownWeightsError as cause:
        raise cause.explained() from None


def _probe(embedder: Embedder, ranks: Ranks) -> None:
    def own() -> tuple[int, tuple[Tensor, np.ndarray]]:
        embeddings, labels = embedder.probe()
        return embedder.size, (embeddings.cpu(), labels)

    (size, first), *others = ranks.gather(own)
    if not all(
        other == size and embedder.alike(first, probe, ACROSS_DEVICES) for other, probe in others
    ):
        raise InputError(
            "The ranks hold different datasets, or different splits of one. Seed the split alike "
            "on every rank, or give each the same samples as loader=."
        )


def _embed_in_shares(embedder: Embedder, ranks: Ranks) -> tuple[Tensor, np.ndarray]:
    """Whole batches are dealt out, so the values are those that one process would compute."""
    batches = embedder.batches()
    own = batches[ranks.rank :: ranks.size]

    def embed_twice() -> list[Embedded] | None:
        parts = embedder.embed(own)
        if not embedder.confirms(own, parts):
            return None
        return parts if ranks.size == 1 else [(x.cpu(), y) for x, y in parts]

    shares: list[Any] = ranks.gather(embed_twice)
    while any(share is None for share in shares):
        ranks.gather(embedder.avoid_chance)  # which refuses once no other way is left
        shares = ranks.gather(embed_twice)
    embeddings, labels = join(
        [shares[i % ranks.size][i // ranks.size] for i in range(len(batches))]
    )
    return embeddings.to(embedder.device), labels
