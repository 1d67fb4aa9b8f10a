"""What each rule is worth: the rows of the rates page, screened again without it."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch

from benchmarks import many_classes, many_groups, rates
from benchmarks.common import Setting, print_table, seconds
from drss_dl import Screener
from drss_dl.screening.plan import Rule
from drss_dl.screening.problems import Method, screen_problems
from drss_dl.screening.proof.anchor import Anchors
from drss_dl.screening.rules import RULES


def run(setting: Setting) -> None:
    header = "data and shift", "without", "rate", "rate with it", "time over that with it"
    print_table(header, (row for own in _problems(setting) for row in without_each(*own)))


def without_each(name: str, anchors: Anchors) -> Iterator[list[object]]:
    """Only the rules that proved something there, and two that help others to."""
    proven_by, whole = _measure(anchors, RULES)
    helpers = ["halves"] * bool({"blocks", "pulls"} & set(proven_by))
    helpers += ["unmoved"] * (len(anchors) > 1 and "unmoved" not in proven_by)
    for omitted in [*proven_by, *helpers]:
        rest, time = _measure(anchors, [rule for rule in RULES if rule.name != omitted])
        shares = (
            f"{sum(own.values()) / len(anchors.claim.nominal):.3f}" for own in (rest, proven_by)
        )
        yield [name, omitted, *shares, f"{time / whole:.2g}"]


def _measure(anchors: Anchors, rules: Sequence[Rule]) -> tuple[dict[str, int], float]:
    found: dict[str, int] = {}
    time = seconds(lambda: found.update(screen_problems(anchors, Method(rules)).tally.proven_by()))
    return found, time


def _problems(setting: Setting) -> Iterator[tuple[str, Anchors]]:
    def anchors(X: Any, y: Any, shift: Any, lam: float, loss: str) -> Anchors:
        rows = torch.as_tensor(X, device=setting.device)
        return Screener(rows, y, lam, loss=loss, multi_class="ovo").anchors(shift)

    for own in many_groups.rows(setting.data):
        yield f"{own.data}, {own.groups}", anchors(own.X, own.y, own.shift, own.lam, own.loss)
    for row in (*rates.ROWS, *rates.LARGE_ROWS, *many_classes.ROWS):
        yield str(row), anchors(*rates.load_row(row, setting.data), row.lam, row.loss)
