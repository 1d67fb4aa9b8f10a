"""Screening a model's training set: the steps that the callback and plain loops share."""

from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.utils.data import DataLoader

from drss_dl.deep.distributed import Ranks
from drss_dl.deep.embed import Adapter, Embedder, join
from drss_dl.deep.last_layer import check_installable, embedding_digest
from drss_dl.deep.last_layer import install as install_layer
from drss_dl.errors import InputError
from drss_dl.inputs import CPU, as_float64, check_number, check_weights
from drss_dl.keeping.keep import keep
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.results import CERTIFICATE, KEPT_SET, make_room
from drss_dl.screening.certificate import Certificate
from drss_dl.screening.samples import check_rule, screen_samples
from drss_dl.shifts import Shift, check_shift
from drss_dl.storage import PathLike
from drss_dl.svm.classes import check_scheme
from drss_dl.svm.losses import get_loss


class ModelScreening:
    """The terms of a screening, and its latest result. `screen_model` describes the arguments."""

    def __init__(
        self,
        lam: float,
        shift: Shift,
        last_layer: str,
        *,
        sample_weight: Any = None,
        loss: str = "hinge",
        rule: str = "best",
        multi_class: str = "ovr",
        effort: float = 1.0,
        progress: bool = True,
        adapter: Adapter | None = None,
        install: bool = False,
        output_dir: PathLike | None = None,
    ) -> None:
        self.terms: dict[str, Any] = {
            "lam": check_number(lam, "lam", positive=True),
            "shift": check_shift(shift),
            "sample_weight": _own_copy(sample_weight),
            "loss": get_loss(loss).name,
            "rule": check_rule(rule),
            "multi_class": check_scheme(multi_class, 3),
            "effort": check_number(effort, "effort"),
            "progress": progress,
        }
        self.last_layer, self.adapter = last_layer, adapter
        self.install, self.output_dir = install, output_dir
        self.certificate: Certificate | None = None
        self.embeddings: Tensor | None = None
        self.labels: np.ndarray | None = None
        self.digest: str | None = None  # of the model that gave the embeddings

    def check(self, embedder: Embedder) -> None:
        """Refuse whatever would make the screening fail, or mean nothing."""
        if self.install:
            check_installable(embedder.layer)
        self.terms["shift"].check(check_weights(self.terms["sample_weight"], embedder.size, CPU))
        embedder.check_repeatable()

    def run(self, embedder: Embedder, ranks: Ranks, final: bool = True) -> Certificate:
        with ranks.first_ranks_buffers(embedder.model):
            self.embeddings, self.labels = _embed_in_shares(embedder, ranks)
        self.digest = embedding_digest(embedder.model, embedder.layer)
        if ranks.size == 1:
            self.certificate = self._screen()
        else:
            self.certificate = ranks.from_first(lambda: self._screen().to(CPU)).to(embedder.device)
        if final and self.output_dir is not None:
            ranks.from_first(self._write)
        if final and self.install:
            install_layer(self.certificate, embedder.model, embedder.layer)
        return self.certificate

    def kept_set(self) -> KeptSet:
        if self.certificate is None or self.embeddings is None:
            raise InputError("There is no kept set until the training set has been screened.")
        return keep(self.certificate, self.embeddings, self.labels)

    def _screen(self) -> Certificate:
        return screen_samples(self.embeddings, self.labels, **self.terms)

    def _write(self) -> None:
        assert self.certificate is not None
        folder, kept = Path(self.output_dir or "").expanduser(), self.kept_set()
        make_room(folder, [KEPT_SET, CERTIFICATE])
        self.certificate.save(folder / CERTIFICATE)
        kept.save(folder / KEPT_SET)


def screen_model(
    model: nn.Module,
    loader: DataLoader[Any],
    lam: float,
    shift: Shift,
    last_layer: str,
    *,
    distributed: bool = False,
    **options: Any,
) -> Certificate:
    """Certify the samples of `loader.dataset` for a model's last layer, in a plain PyTorch loop.

    Args:
        last_layer: the name of the submodule whose input is the embedding.
        distributed: whether every process of the default group makes this call, to share the work.
        options: `sample_weight`, `loss`, `rule`, `effort` and `progress`, as in `screen_samples`;
            `adapter`, two keys of a dict batch or a function from a batch to (inputs, labels);
            `install`, whether the solved SVM replaces the last layer's weights;
            `output_dir`, a folder for the certificate and the kept set.
    """
    screening = ModelScreening(lam, shift, last_layer, **options)
    wrappers = nn.DataParallel | nn.parallel.DistributedDataParallel
    inner = model.module if isinstance(model, wrappers) else model
    embedder = Embedder(inner, loader, last_layer, screening.adapter)
    screening.check(embedder)
    return screening.run(embedder, Ranks.current() if distributed else Ranks())


def _embed_in_shares(embedder: Embedder, ranks: Ranks) -> tuple[Tensor, np.ndarray]:
    """Whole batches are dealt out, so the values are those that one process would compute."""
    batches = embedder.batches()
    if ranks.size == 1:
        return join(embedder.embed(batches))
    own = batches[ranks.rank :: ranks.size]
    shares = ranks.gather(lambda: (embedder.size, [(x.cpu(), y) for x, y in embedder.embed(own)]))
    if len({size for size, _ in shares}) > 1:
        raise InputError("The ranks hold different datasets. Give each the whole one, as loader=.")
    embeddings, labels = join(
        [shares[i % ranks.size][1][i // ranks.size] for i in range(len(batches))]
    )
    return embeddings.to(embedder.device), labels


def _own_copy(weights: Any) -> Tensor | None:
    return None if weights is None else as_float64(weights, "sample_weight", CPU).clone()
