"""All that is proven of one two-class problem's optima: docs/proofs/optima.md.

This is the only place where regions are made, intersected and united.
"""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from drss_dl.screening.proof.absorption import Absorbed, Absorption
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.bodies import Body, Sketched
from drss_dl.screening.proof.closed_forms.paper import PaperBall, paper_critical_scales
from drss_dl.screening.proof.closed_forms.sphere import Sphere
from drss_dl.screening.proof.group.curvature import Ellipsoids
from drss_dl.screening.proof.group.tree import CellTree
from drss_dl.screening.proof.level_set.ranges import LevelSet
from drss_dl.screening.proof.pairs.rectangles import Mesh, Rectangles
from drss_dl.screening.proof.region import Region
from drss_dl.screening.proof.response import Responded, Response
from drss_dl.shifts import GroupShift
from drss_dl.shifts.base import overridden

WELL_CLEAR = 1.25  # a margin above which a scan has no use for a tighter bound
RULE_NAMES = (
    *("paper", "sphere", "unmoved", "rectangles", "response"),
    *("cells", "blocks", "pulls", "level_set", "absorption"),
)
Kind = TypeVar("Kind", bound=Region)


def code_of(rule: str) -> int:
    """A verdict is this number for "outside the margin", its negative for "inside", or else 0."""
    return RULE_NAMES.index(rule) + 1


class Verdicts(NamedTuple):
    problem: int
    codes: Tensor  # (n,) int8
    claim: str


class Optima:
    """They lie in each of its regions, and in one of any two halves. It starts knowing nothing.

    Only the `asked` samples get a verdict.
    """

    def __init__(self, anchor: Anchor, asked: Tensor | None = None) -> None:
        self.anchor = anchor
        self._asked = (anchor.room > 0) & (asked is not None and asked.bool())
        self._codes = torch.zeros_like(self._asked, dtype=torch.int8)
        self._regions: list[tuple[str, Region]] = []
        self._halves: list[tuple[Optima, Optima]] = []

    def by_paper(self) -> None:
        self._add("paper", PaperBall(self.anchor))

    def by_sphere(self) -> None:
        self._add("sphere", Sphere(self.anchor))

    def by_rectangles(self, proposal: Mesh) -> None:
        self._add("rectangles", Rectangles(self.anchor, proposal))

    def by_response(self, proposal: Response) -> None:
        self._add("response", Responded(self.anchor, proposal))

    def by_absorption(self, proposal: Absorption) -> None:
        self._add("absorption", Absorbed(self.anchor, proposal))

    def by_cells(self, along_rays: bool) -> CellTree:
        return self._add("cells", CellTree(self.anchor, self._open(), along_rays))

    def by_level_set(self, rule: str) -> LevelSet:
        return self._add(rule, LevelSet(self.anchor))

    def by_halves(
        self, group: int, at: float, solve: Callable[[GroupShift], tuple[Tensor, Tensor]]
    ) -> Sequence["Optima"]:
        """Those of the two halves of a group's range, each from a proposed anchor of its own."""
        shift, parts = self.anchor.shift, []
        for half in (isinstance(shift, GroupShift) and shift.halves(group, at)) or ():
            beta, dual = solve(deepcopy(half))
            parts.append(
                Optima(replace(self.anchor, shift=half, beta=beta, dual=dual), self._open())
            )
        self._halves += [(parts[0], parts[1])] if parts else []
        return parts

    def discard(self, rule: str) -> None:
        """Forget a rule's region, which would cost a scan more than it gives."""
        self._regions = [own for own in self._regions if own[0] != rule]

    def verdicts(self) -> Verdicts:
        codes = self._latest().clone()
        self._require_intact()
        return Verdicts(self.anchor.problem, codes, self.anchor.claim)

    def settled(self) -> Tensor:
        return self._latest() != 0

    def _require_intact(self) -> None:
        self.anchor.require_intact()
        for part in (part for parts in self._halves for part in parts):
            part._require_intact()

    def _latest(self) -> Tensor:
        for rule, region in self._regions:
            if region.grows_tighter:
                self._read(rule, region)
        for parts in self._halves:
            both = _in_both(*(part._latest() for part in parts))
            self._codes = self._codes.where(self._codes != 0, both)
        return self._codes

    def enclosed(self, searching: bool = False, also_at: Tensor | None = None) -> "Enclosed":
        """For directions that are not known yet. With `searching`, each may get a cut of its own.

        `also_at` is a further premise, such as a model that is to be the full data's too.
        """
        found = [(code_of(rule), region, region.body()) for rule, region in self._regions]
        premises = [region.premise() for _, region, body in found if body is not None]
        premises += [] if also_at is None else [Body.around(also_at)]
        trees = [region for _, region in self._regions if isinstance(region, CellTree)]
        self._require_intact()
        return Enclosed(
            self.anchor.problem,
            self.anchor.beta,
            [(code, body) for code, _, body in found if body is not None],
            [(code, own) for code, own, _ in found if searching and isinstance(own, LevelSet)],
            Body.joined([Body.around(self.anchor.beta), *premises]),
            [(a.enclosed(searching), b.enclosed(searching)) for a, b in self._halves],
            self.anchor.claim,
            [own for own in (tree.ellipsoids() for tree in trees) if own is not None],
        )

    def critical_radii(self) -> Tensor:
        """For each sample, a radius of the shift below which the closed forms remove it."""
        anchor, spheres = self.anchor, [r for _, r in self._regions if isinstance(r, Sphere)]
        shift = overridden(anchor.shift, "with_radius")()
        measured = anchor if shift is anchor.shift else replace(anchor, shift=shift)
        if spheres:
            scales = (spheres[0] if measured is anchor else Sphere(measured)).critical_scales()
        else:
            scales = paper_critical_scales(measured)
        return (scales * shift.radius).nan_to_num(0, posinf=math.inf)

    def _open(self) -> Tensor:
        return self._asked & (self._codes == 0)

    def _add(self, rule: str, region: Kind) -> Kind:
        self._regions.append((rule, region))
        if not region.grows_tighter:
            self._read(rule, region)
        return region

    def _read(self, rule: str, region: Region) -> None:
        if len(samples := self._open().nonzero()[:, 0]):
            codes = self.anchor.side[samples] * region.holds(samples) * code_of(rule)
            self._codes = self._codes.index_put((samples,), codes.to(torch.int8))


@dataclass(frozen=True)
class Enclosed:
    """The same as `Optima`, in a form that bounds any direction."""

    problem: int
    center: Tensor  # about where they lie, which says what side of the margin is worth trying
    bodies: Sequence[tuple[int, Body | Sketched]]  # each with its rule's code
    level_sets: Sequence[tuple[int, LevelSet]]  # in which each direction gets a search of its own
    premises: Sequence[Body | Sketched]
    halves: Sequence[tuple["Enclosed", "Enclosed"]]
    claim: str = ""
    covers: Sequence[Ellipsoids] = ()  # in each, some ellipsoid holds each optimum

    def sketched(self) -> "Enclosed":
        """The same region, made ready for very many rows."""
        return replace(
            self,
            bodies=[(code, Sketched.of(body)) for code, body in self.bodies],
            premises=[Sketched.of(body) for body in self.premises],
        )

    @property
    def is_plain(self) -> bool:
        """Whether it holds only bodies, and so can go to a worker."""
        return not self.level_sets and all(half.is_plain for own in self.halves for half in own)

    def least(self, rows: Tensor) -> Tensor:
        """A lower bound on each row's product with the optima."""
        found = [torch.full_like(rows[:, 0], -torch.inf)]
        found += [own.least(rows) for _, own in self.bodies]
        found += [own.least(rows).amin(0).nan_to_num(-torch.inf) for own in self.covers]
        found += [own.searched(rows) for _, own in self.level_sets]
        found += [a.least(rows).minimum(b.least(rows)) for a, b in self.halves]
        return torch.stack(found).amax(0)

    def least_in_premises(self, rows: Tensor) -> Tensor:
        found = [body.least(rows, WELL_CLEAR) for body in self.premises]
        found += [half.least_in_premises(rows) for parts in self.halves for half in parts]
        return torch.stack(found).amin(0)

    def rule_above(self, rows: Tensor, levels: Tensor) -> Tensor:
        """The code of the first rule that keeps each row's product above its level, or else 0."""
        codes = torch.zeros_like(levels, dtype=torch.int8)
        regions: list[tuple[int, Body | Sketched | LevelSet]] = [*self.bodies, *self.level_sets]
        for code, region in regions:
            own = (codes == 0).nonzero()[:, 0]
            some = rows if len(own) == len(rows) else rows[own]
            least = (
                region.searched(some, levels[own])
                if isinstance(region, LevelSet)
                else region.least(some, levels[own])
            )
            codes[own] = (least > levels[own]).to(torch.int8) * code
        for first, second in self.halves:
            own = (codes == 0).nonzero()[:, 0]
            in_first = first.rule_above(rows[own], levels[own])
            own, in_first = own[in_first > 0], in_first[in_first > 0]
            codes[own] = _in_both(in_first, second.rule_above(rows[own], levels[own]))
        return codes


def _in_both(first: Tensor, second: Tensor) -> Tensor:
    """The verdicts that agree on the side, by the later of their two rules."""
    return first.where(first.abs() > second.abs(), second) * (first.sign() == second.sign())
