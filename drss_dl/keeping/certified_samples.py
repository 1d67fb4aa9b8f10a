"""What `keep` asks of the certified samples, whether they are in memory or on disk."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drss_dl._support.inputs import CPU, check_labels
from drss_dl._support.memory import host_chunks
from drss_dl.arithmetic.rounding import CLEARANCE
from drss_dl.keeping.guard import build_guards, least_guarded, why_no_guard
from drss_dl.keeping.headroom import AUTO, auto_headroom, share_of
from drss_dl.keeping.kept_samples import digest_embeddings
from drss_dl.keeping.outlook import Outlook, optima_along
from drss_dl.keeping.rescan import solve_with_scans
from drss_dl.keeping.solving import TOLERANCES, as_fit, solve_until_proven
from drss_dl.rows.shards import row_ranges
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.screening.certificate import Certificate
from drss_dl.screening.problems import claim_of, solve_anchors
from drss_dl.screening.proof.anchor import Anchors
from drss_dl.screening.proof.assurance import Assurance, assure_whole
from drss_dl.screening.proof.guard import Guard
from drss_dl.screening.working_set import StoredSamples, WorkingSet
from drss_dl.shifts import restrict
from drss_dl.svm.problem import Point, Solution
from drss_dl.svm.task import Task

NEAR_MARGIN = 1.05
GUARDED_WIDTH = 128  # a guard for wider rows would take many times as long as their certificate
GUARDED_VALUES = 2**23  # for each guard of rows on disk


class InMemory:
    def __init__(self, certificate: Certificate, X: Any, y: Any) -> None:
        samples = certificate.verify(X, y)
        self.certificate, self.targets = certificate.to(samples.X.device), samples.targets
        self.nominal, self.fingerprint = (
            self.certificate.nominal_weights.double(),
            samples.fingerprint,
        )
        self.values = samples.values
        self._task = Task.of(samples, certificate.loss, certificate.kernel, certificate.multi_class)

    def prove_model(self) -> Assurance:
        """A certificate holds however early its solver stopped, but its model may be far off."""
        task, own, beta = self._task, self.certificate, self._beta()
        start = Point(beta[None], task.best_duals(beta)[None])
        found = task.solve(self.nominal, own.lam, start, tol=TOLERANCES[0])
        as_given = as_fit(task, self.nominal, own.lam, found, own.coef, own.intercept)
        if not task.kernel and (verdict := assure_whole(as_given)).is_proven:
            return verdict
        found, verdict = solve_until_proven(task, self.nominal, own.lam, assure_whole, found.point)
        if task.kernel:  # the kept set's model can lean only on samples that are sure to stay
            found, verdict = self._on_support(found)
        better = _with_model(own, task, self.nominal, found)
        self.certificate = replace(better, margins=found.margins[0].amin(0))
        return verdict

    def grown(self, kept: Tensor, share: float | str) -> Tensor:
        """The mask, with the samples nearest to mattering."""
        own, n, width = self.certificate, len(kept), self._task.samples.X.shape[1]
        count = _count(own, kept, share, width)
        if own.kernel:
            return kept.index_fill(0, own.margins.argsort()[:count], True)
        optima = self._beta()[:, None]
        self._outlook = Outlook(self._task, optima, self.nominal, own.lam, own.inside_table)
        if share and n - count >= least_guarded(*_guard_terms(own, width), along=True):
            along = torch.stack(list(optima_along(_anchors(own, self._task, kept | True))))
            self._outlook = replace(self._outlook, optima=torch.cat([optima, along], 1))
        return self._outlook.grown(kept, count)

    def guards(self, deleted: Tensor) -> tuple[tuple[Guard, ...], str]:
        """Or else why there is none. It follows `grown`."""
        count = int(deleted.sum())
        if self._task.kernel:
            return (), "guards do not apply to kernels" if count else ""
        terms = len(self._task), self._task.samples.X.shape[1], count, self.certificate.merge
        if (reason := why_no_guard(*terms)) or not count:
            return (), reason
        return self._outlook.guards(deleted, torch.arange(len(deleted), device=deleted.device)), ""

    def batches(self, positions: Tensor) -> Iterator[Tensor]:
        runs = row_ranges(len(positions), self._task.samples.X.shape[1], GUARDED_VALUES)
        return (
            part for run in runs for part in host_chunks(self.rows(positions[run.start : run.stop]))
        )

    def rows(self, positions: Tensor) -> Tensor:
        return self._task.samples.X[positions]

    def digest(self) -> str:
        return digest_embeddings(self._task.samples.X)

    def predict(self, X: Any) -> Any:
        return self.certificate.last_layer(self._task.samples.X).predict(X)

    def _on_support(self, found: Solution) -> tuple[Solution, Assurance]:
        task, lam = self._task, self.certificate.lam
        support = found.margins[0].amin(0) <= 1 + CLEARANCE
        cut = solve_until_proven(task, self.nominal * support, lam, assure_whole, found.point)[0]
        cut = cut._replace(dual=cut.dual * support)
        model = task.coefficients(self.nominal, lam, cut)
        return cut, assure_whole(as_fit(task, self.nominal, lam, found, *model))

    def _beta(self) -> Tensor:
        return self._task.beta_of(self.certificate.coef, self.certificate.intercept)


class OnDisk:
    values = None

    def __init__(self, certificate: Certificate, X: Any, y: Any) -> None:
        self._rows = StoredRows.of(X)
        classes, self.targets = check_labels(y, len(self._rows))
        certificate.require_fingerprint(self._rows.fingerprint(self.targets))
        self.certificate, self.fingerprint = certificate.to(CPU), certificate.fingerprint
        self.nominal = self.certificate.nominal_weights.double()
        terms = classes, certificate.loss, certificate.multi_class
        self._samples = StoredSamples(self._rows, self.targets, *terms)

    def prove_model(self) -> Assurance:
        own, working = self.certificate, WorkingSet(self._samples)
        working.fetch((own.margins <= NEAR_MARGIN) | self._samples.first_sample(0))

        def problem() -> tuple[Task, Tensor]:
            return working.task(), self.nominal[working.positions].to(self._rows.device)

        *solved, verdict = solve_with_scans(working, problem, own.lam, is_nominal=True)
        self.certificate = _with_model(own, *solved).to(CPU)  # type: ignore[arg-type]
        return verdict

    def grown(self, kept: Tensor, share: float | str) -> Tensor:
        own, n, width = self.certificate, len(kept), self._rows.width
        self._optima, gone = torch.cat([own.coef, own.intercept[..., None]], -1), int((~kept).sum())
        self._optima = self._optima.double().view(-1, 1, width + 1)
        beyond = (own.margins - 1).where(~own.mergeable, 1 - own.margins)
        runs, is_narrow = len(row_ranges(gone, width, GUARDED_VALUES)), width <= GUARDED_WIDTH
        count = _count(own, kept, share if is_narrow or share != AUTO else 0.0, width, runs)
        least = runs * least_guarded(*_guard_terms(own, width), along=True)
        if share and is_narrow and n - count >= least > 0:
            beyond = self._nearest_along_the_shift()
        order = beyond.masked_fill(kept, -torch.inf).argsort(stable=True)
        return kept.index_fill(0, order[:count], True)

    def _nearest_along_the_shift(self) -> Tensor:
        own, place = self.certificate, self._rows.device
        needed = ~own.removable | self._samples.first_sample(0)
        task = self._samples.task(self._rows[(some := needed.nonzero()[:, 0])], some)
        along = torch.stack(list(optima_along(_anchors(own, task, needed))))
        self._optima, found = torch.cat([self._optima, along.cpu()], 1), []
        for run in row_ranges(len(needed), self._rows.width, GUARDED_VALUES):
            some = torch.arange(run.start, run.stop, device=CPU)
            weights = self.nominal[some] * len(needed) / len(some)  # they stand for all the rows
            terms = self._optima.to(place), weights.to(place), own.lam
            task, inside = self._samples.task(self._rows[some], some), own.inside_table[:, some]
            found.append(Outlook(task, *terms, inside.to(place)).distance.cpu())
        return torch.cat(found)

    def guards(self, deleted: Tensor) -> tuple[tuple[Guard, ...], str]:
        own, width, gone = self.certificate, self._rows.width, deleted.nonzero()[:, 0]
        runs = row_ranges(len(gone), width, GUARDED_VALUES)
        if runs and width > GUARDED_WIDTH:
            return (), "wide rows that stay on disk get none, and are refitted with an archive"
        if reason := why_no_guard(own.intercept.numel() * len(runs), width, len(gone), own.merge):
            return (), reason
        guards = list[Guard]()
        for run in runs:
            task = self._samples.task(self._rows[(some := gone[run.start : run.stop])], some)
            inside, some = (
                part.to(self._rows.device) for part in (own.inside_table[:, some], some)
            )
            guards += build_guards(task, self._optima.to(some.device), some >= 0, some, inside)
        return tuple(guards), ""

    def batches(self, positions: Tensor) -> Iterator[Tensor]:
        return (batch for _, batch in self._rows.subset(positions).batches("Keeping"))

    def rows(self, positions: Tensor) -> Tensor:
        return self._rows[positions]

    def digest(self) -> str:
        """The same as `digest_embeddings` gives in memory."""
        return str(self._rows.hashed(f"X {torch.float64} {self._rows.shape}").hexdigest())

    def predict(self, X: Any) -> Any:
        return self.certificate.last_layer(None).predict(X)


def _count(own: Certificate, kept: Tensor, share: float | str, width: int, runs: int = 1) -> int:
    """How many to keep. "auto" leaves enough to delete for a guard, and keeps none without one."""
    n, needed = len(kept), int(kept.sum())
    if not isinstance(share, str):
        return max(needed, share_of(share, n))
    count = needed + auto_headroom(n, n - needed, width, len(own.classes), own.multi_class)
    few, many = (runs * least_guarded(*_guard_terms(own, width), along) for along in (False, True))
    most = n - (many if 2 * many < n - needed else few)
    return needed if own.kernel else max(needed, min(count, most))


def _guard_terms(own: Certificate, width: int) -> tuple[int, int, bool]:
    return own.intercept.numel(), width, own.merge


def _anchors(own: Certificate, task: Task, held: Tensor) -> Anchors:
    """Rough ones, for a task of the `held` samples."""
    nominal, positions = own.nominal_weights.double(), held.nonzero()[:, 0]
    terms = nominal[positions].to(task.features.device), restrict(own.shift, nominal, positions)
    return solve_anchors(task, claim_of(task, *terms, own.lam), None, tol=1e-4)


def _with_model(own: Certificate, task: Task, weights: Tensor, found: Solution) -> Certificate:
    coef, intercept = task.coefficients(weights, own.lam, found)
    return replace(
        own, coef=coef.reshape(own.coef.shape), intercept=intercept.reshape(own.intercept.shape)
    )
