"""A checked training set with its loss and kernel, as the solver's problems."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from drss_dl._support.inputs import TrainingSet
from drss_dl._support.memory import batch_slices
from drss_dl._support.targets import TUBE, require_classes
from drss_dl.svm import choice, gram_pairs, small_batch
from drss_dl.svm.accuracy import is_settled, solve_accurately
from drss_dl.svm.block_ascent import MAX_ITER, TOLERANCE
from drss_dl.svm.classes import BinaryProblem, ClassLayout, check_scheme
from drss_dl.svm.kernels import Kernel, check_kernel
from drss_dl.svm.losses import Loss, get_loss
from drss_dl.svm.pair_tables import PairTables
from drss_dl.svm.problem import Point, Problems, Solution, with_intercept


@dataclass(frozen=True, eq=False)
class Task:
    """P two-class problems, whose dual variables and margins share one (K, n) table."""

    samples: TrainingSet  # whose X is our own copy
    features: Tensor  # (n, d + 1): X, or the kernel's factor, and a column of ones
    loss: Loss
    kernel: Kernel | None
    kernel_error: float
    multi_class: str

    @classmethod
    def of(
        cls, samples: TrainingSet, loss: str, kernel: Any = None, multi_class: str = "ovr"
    ) -> Self:
        chosen, kernel = get_loss(loss), check_kernel(kernel)
        assert (loss == TUBE) == (samples.target is not None)
        if kernel is not None:
            require_classes(samples.target, "A kernel")
        scheme = check_scheme(multi_class, len(samples.classes))
        factor, error = (samples.X, 0.0) if kernel is None else kernel.factorise(samples.X)
        features = with_intercept(factor)
        own = replace(samples, X=features[:, :-1] if kernel is None else samples.X.clone())
        return cls(own, features, chosen, kernel, error, scheme)

    @cached_property
    def layout(self) -> ClassLayout:
        own, thresholds = self.samples, None
        if own.target is not None and own.values is not None:
            thresholds = own.target.thresholds(own.values)
        return ClassLayout(own.targets, len(own.classes), self.multi_class, thresholds)

    @cached_property
    def pair_tables(self) -> PairTables:
        return PairTables(self.features, self.layout)

    def __len__(self) -> int:
        return len(self.layout)

    @property
    def class_shape(self) -> tuple[int, ...]:
        return () if len(self) == 1 else (len(self),)

    @property
    def table_shape(self) -> tuple[int, int]:
        return self.layout.table_shape

    def problem(self, number: int) -> BinaryProblem:
        return self.layout.problem(number)

    def problem_number(self, slot: int, sample: int) -> int:
        """The problem that an entry of the table belongs to."""
        if self.multi_class == "ovr":
            return min(slot, len(self) - 1)
        return self.layout.pairs.index(sorted([slot, int(self.samples.targets[sample])]))

    def rows(self, binary: BinaryProblem) -> Tensor:
        return self.layout.rows(self.features, binary)

    def solve(
        self,
        weights: Tensor,
        lam: Tensor | float,
        start: Point | None = None,
        *,
        any_dual: bool = False,
        **limits: Any,
    ) -> Solution:
        """For B weight vectors or values of λ: β is (B, P, d), and the tables are (B, K, n).

        `any_dual` is as for `block_ascent.solve`.
        """
        both = Problems.untilted(self.features, self.features[:, -1], weights, lam, self.loss)
        if start is not None:
            start = Point(*(values.expand(len(both), -1, -1) for values in start))
        if (thresholds := self.layout.thresholds) is not None:
            if (thresholds <= 0).all():  # the tube holds all at β = 0, where no gap is relative
                shapes = (1, self.features.shape[1]), self.table_shape
                start = Point(*(weights.new_zeros(len(both), *own) for own in shapes))
            return self._solve_pair_by_pair(both, start, False, limits | {"any_dual": any_dual})
        if self.multi_class == "ovo":
            return self._solve_pairs(both, start, limits)
        return self._solve_against_rest(both, start, any_dual, limits)

    def coefficients(
        self, weights: Tensor, lam: Tensor | float, found: Solution
    ) -> tuple[Tensor, Tensor]:
        """(B, P, ·) coefficients and (B, P) intercepts. A kernel has one coefficient a sample."""
        if self.kernel is None:
            return found.beta[..., :-1].clone(), found.beta[..., -1].clone()
        strengths = torch.as_tensor(lam, dtype=weights.dtype, device=weights.device).view(-1, 1, 1)
        mass = found.dual * weights[..., None, :] / strengths
        expansion = mass.new_zeros(len(mass), len(self), len(self.samples))
        for number, (members, signs, slots) in enumerate(map(self.problem, range(len(self)))):
            expansion[:, number, members] = mass[:, slots, members] * signs
        return expansion, expansion.sum(2)

    def beta_of(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """Undo `coefficients`, for one model: (P, d)."""
        coef = coef.reshape(len(self), -1).to(self.features.device).double()
        if self.kernel is not None:
            return coef @ self.features
        return torch.cat([coef, intercept.reshape(-1, 1).to(coef.device).double()], dim=1)

    def best_duals(self, beta: Tensor) -> Tensor:
        """The (K, n) table of the dual variables that suit (P, d) coefficients best."""
        dual = self.features.new_zeros(self.table_shape)
        thresholds = 1 if self.layout.thresholds is None else self.layout.thresholds
        for own, binary in zip(beta, map(self.problem, range(len(self))), strict=True):
            shortfall = thresholds - self.rows(binary) @ own * binary.signs
            dual[binary.slots, binary.members] = self.loss.best_dual(shortfall)
        return dual

    def _solve_against_rest(
        self, both: Problems, start: Point | None, any_dual: bool, limits: Any
    ) -> Solution:
        weights, lam = (
            values if len(values) == 1 else values.repeat_interleave(len(self), dim=0)
            for values in (both.weights, both.lam)
        )
        signs = self.samples.signs.repeat(len(both) if len(self) > 1 else 1, 1)
        problems = Problems.untilted(self.features, signs, weights, lam, self.loss)
        flat = start and Point(*(values.flatten(0, 1) for values in start))
        found = solve_accurately(problems, flat, any_dual=any_dual, **limits)
        return Solution(*(values.unflatten(0, (len(both), len(self))) for values in found))

    def _solve_pairs(self, both: Problems, start: Point | None, limits: Any) -> Solution:
        method = choice.for_pairs(self.features, self.layout, start is None and len(both) == 1)
        if method != "gram":
            return self._solve_pair_by_pair(both, start, method == "one batch", limits)
        parts = [
            self._solve_in_gram(both.pick(slice(i, i + 1)), start and start.dual[i], limits)
            for i in range(len(both))
        ]
        return Solution(*map(torch.stack, zip(*parts, strict=True)))

    def _solve_in_gram(self, one: Problems, dual: Tensor | None, limits: Any) -> Solution:
        """The pairs that this leaves unsettled go on by the general method."""
        terms = one.weights[0], one.lam.item(), self.loss, limits.get("max_iter", MAX_ITER)
        found = gram_pairs.solve_pairs(self.pair_tables, *terms, dual)
        settled = is_settled(found, terms[1], self.features, limits.get("tol", TOLERANCE))
        for number in (~settled).nonzero()[:, 0].tolist():
            members, signs, slots = binary = self.problem(number)
            weights = one.weights[:, members]
            problem = Problems.untilted(self.rows(binary), signs, weights, one.lam, self.loss)
            start = Point(found.beta[number][None], found.dual[slots, members][None])
            better = solve_accurately(problem, start if found.gap[number] < 1 else None, **limits)
            for values, new in zip(found, better, strict=True):
                is_table = values is found.dual or values is found.margins
                values[(slots, members) if is_table else number] = new[0]
        return found

    def _solve_pair_by_pair(
        self, both: Problems, start: Point | None, together: bool, limits: Any
    ) -> Solution:
        dual = self.features.new_zeros(len(both), *self.table_shape)
        margins, parts = torch.full_like(dual, torch.inf), []
        for number, ((members, _, slots), problems, first) in enumerate(
            self._pair_problems(both, together, limits)
        ):
            own = (
                first
                if start is None
                else Point(start.beta[:, number], start.dual[:, slots, members])
            )
            found = solve_accurately(problems, own, **limits)
            dual[:, slots, members], margins[:, slots, members] = found.dual, found.margins
            parts.append((found.beta, found.objective, found.gap))
        beta, objective, gap = (torch.stack(values, dim=1) for values in zip(*parts, strict=True))
        return Solution(beta, dual, margins, objective, gap)

    def _pair_problems(
        self, both: Problems, together: bool, limits: Any
    ) -> Iterator[tuple[BinaryProblem, Problems, Point | None]]:
        """Each pair, with a point from one batch of many where they are small enough for that."""
        rows, width = 2 * max(map(len, self.layout.members)), self.features.shape[1]
        for part in batch_slices(len(self), rows * width, small_batch.BATCH_BYTES):
            binaries = [self.problem(number) for number in range(len(self))[part]]
            problems = [
                Problems.untilted(
                    self.rows(binary),
                    binary.signs,
                    both.weights[:, binary.members],
                    both.lam,
                    self.loss,
                    self.layout.thresholds,
                )
                for binary in binaries
            ]
            terms = limits.get("tol", TOLERANCE), limits.get("max_iter", MAX_ITER)
            points = (
                small_batch.solve_together(problems, *terms) if together else [None] * len(binaries)
            )
            yield from zip(binaries, problems, points, strict=True)
