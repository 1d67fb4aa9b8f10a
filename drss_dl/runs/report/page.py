"""One self-contained HTML page for a run."""

import base64
import io
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from PIL import Image, ImageOps

from drss_dl.formats.images.pictures import Images
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.runs.report.charts import (
    HEIGHT,
    WIDTH,
    Axis,
    Curve,
    margin_histogram,
    residual_histogram,
)
from drss_dl.runs.screening import Screening
from drss_dl.runs.settings import Settings
from drss_dl.runs.summary_text import chance_warning, facts, next_step
from drss_dl.screening.certificate import SCOPE, Certificate, Verdicts
from drss_dl.screening.certifier import check_time_limit
from drss_dl.screening.curve import scaled_rates
from drss_dl.screening.features import screen_features
from drss_dl.screening.problems import Method
from drss_dl.screening.rules import CHOICES
from drss_dl.shifts import Shift

SHARES = (0, 0.03, 0.06, 0.125, 0.19, 0.25, 0.375, 0.5, 0.75, 1)  # of the plot's width
MANY_PROBLEMS = 100  # above it, each further point of the plot would take seconds
SHOWN_CHARACTERS = 300
LISTED_CHARACTERS = 400
THUMBNAILS = 12
THUMBNAIL_SIZE = 96
LISTED_FEATURES = 200


def report_of(
    run: Screening, kept: KeptSet | None, settings: Settings, folder: Path
) -> Callable[[dict[str, Any]], str]:
    """What renders the page for a summary."""
    certificate = run.certificate
    removable, widest = certificate.removable.cpu().numpy(), max([2, *settings.scales])
    page: dict[str, Any] = {
        "next_step": next_step(folder),
        "scope": SCOPE,
        "curves": _curves(run, settings, widest),
        "size": Axis(0, widest, WIDTH),
        "share": Axis(0, 100, -HEIGHT),
    }
    if isinstance(certificate, Certificate):
        margins = certificate.margins.cpu().numpy()
        order, mergeable = margins.argsort(kind="stable"), certificate.mergeable.cpu().numpy()
        # With no archive, the page holds nothing of a sample that the user is told to delete.
        is_shown = (
            np.isin(np.arange(len(margins)), kept.indices if kept else ()) | settings.keep.archive
        )
        if kept is not None and (target := kept.model.target):
            values = run.labels - kept.model.predict(run.X.cpu())
            page["histogram"] = residual_histogram(values, target.scale, removable, mergeable)
        else:
            values = margins
            page["histogram"] = margin_histogram(margins, removable, mergeable)
            page["classes"] = _by_class(run, removable, mergeable)
        page |= {
            "suspects": _suspects(run, is_shown),
            "needed": _examples(run, values, order[(~removable & is_shown)[order]]),
            "safest": _examples(run, values, order[removable[order]][::-1])
            if settings.keep.archive
            else None,
        }
    else:
        names = [
            n for n, go in zip(run.intake.feature_names or (), removable, strict=True) if not go
        ]
        page |= {"kept_features": names[:LISTED_FEATURES], "more": len(names[LISTED_FEATURES:])}

    def render(summary: dict[str, Any]) -> str:
        lines = {
            name: text
            for name, text in facts(summary, LISTED_CHARACTERS).items()
            if name != "Warning"
        }
        return _template().render(
            page, summary=summary, facts=lines, warning=chance_warning(summary)
        )

    return render


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("drss_dl.runs.report", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html")


def _curves(run: Screening, settings: Settings, widest: float) -> list[Curve]:
    """The percentage certified against the size of the shift. Every point is a certificate."""
    own = run.certificate
    if run.screener is None and isinstance(own, Certificate):
        return []  # each further point would scan the disk again
    certify = _certifier(run, settings)
    if run.screener is not None and len(run.screener.task) > MANY_PROBLEMS:
        searched = _searched(run, settings, {})
        return [searched] if len(searched.points) > 1 else []
    quick: dict[float, Verdicts] = {}
    latest = None
    with warnings.catch_warnings(action="ignore"):  # these shifts are not the user's
        for scale in (share * widest for share in SHARES):
            if latest is None or latest.n_removable:  # after none, a wider shift also gives none
                latest = certify(own.shift.scaled(scale), "sphere")
            quick[scale] = latest
    paper = Curve("the paper's rule", "paper", [(s, 100 * c.paper_rate) for s, c in quick.items()])
    sphere = [(scale, 100 * found.rate) for scale, found in quick.items()]
    if not isinstance(own, Certificate):
        return [paper, Curve("the proven rule", "best", sphere)]
    curves = [paper, Curve("the sphere rule", "sphere", sphere)]
    if own.rule == "best":
        curves.append(_searched(run, settings, {0.0: quick[0].rate}))
    return curves


def _searched(run: Screening, settings: Settings, known: dict[float, float]) -> Curve:
    own, deadline = run.certificate, time.time() + check_time_limit(settings.time_limit)
    assert run.screener is not None
    assert isinstance(own, Certificate)
    method = Method(
        CHOICES[own.rule], settings.effort, False, settings.n_jobs, settings.progress, deadline
    )
    rates = known | scaled_rates(
        run.screener, own, () if own.timed_out else settings.scales, method, run.work
    )
    return Curve("all rules", "best", sorted((s, 100 * rate) for s, rate in rates.items()))


def _certifier(run: Screening, settings: Settings) -> Callable[[Shift, str], Verdicts]:
    own = run.certificate
    if (screener := run.screener) is None:
        problem = run.X, run.labels, own.lam
        return lambda shift, rule: screen_features(*problem, shift, own.nominal_weights, rule)
    return lambda shift, rule: screener.certify(shift, rule)


def _by_class(
    run: Screening, removable: np.ndarray, mergeable: np.ndarray
) -> list[tuple[Any, ...]]:
    return [
        (
            name,
            int(members.sum()),
            int(removable[members].sum()),
            int(mergeable[members].sum()),
            int((run.data.labels == name).sum() - members.sum()),
        )
        for name in np.unique(run.labels)
        for members in [run.labels == name]
    ]


def _examples(run: Screening, values: np.ndarray, order: np.ndarray) -> list[dict[str, Any]]:
    order, name = order[:THUMBNAILS], "residual" if run.roster.values is not None else "margin"
    return _cards(run, run.roster.counted[order], [f"{name} {own:.3g}" for own in values[order]])


def _suspects(run: Screening, is_shown: np.ndarray) -> list[dict[str, Any]]:
    assert run.suspects is not None
    own = run.suspects.only(~np.isin(run.suspects.rows, run.roster.counted[~is_shown]))
    form = "" if run.roster.values is None else ".4g"
    notes = [f"or rather {label:{form}}?" for label in own.suggested[:THUMBNAILS].tolist()]
    return _cards(run, own.rows[:THUMBNAILS], notes)


def _cards(run: Screening, rows: np.ndarray, notes: list[str]) -> list[dict[str, Any]]:
    inputs, roster = run.inputs, run.roster
    return [
        {
            "id": name,
            "label": label,
            "note": note,
            "text": isinstance(inputs, list)
            and row < len(inputs)
            and inputs[row][:SHOWN_CHARACTERS],
            "picture": isinstance(inputs, Images)
            and row < len(inputs)
            and _thumbnail(inputs.load(row)),
        }
        for row, name, label, note in zip(
            rows.tolist(), roster.ids(rows), roster.labels(rows), notes, strict=True
        )
    ]


def _thumbnail(image: Image.Image) -> str:
    if max(image.size) > THUMBNAIL_SIZE:
        image = ImageOps.contain(image, (THUMBNAIL_SIZE, THUMBNAIL_SIZE))
    buffer = io.BytesIO()
    image.save(buffer, "PNG", icc_profile=None)
    return base64.b64encode(buffer.getvalue()).decode()
