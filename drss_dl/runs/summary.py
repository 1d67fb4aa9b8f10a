"""The figures of summary.json."""

from typing import Any

import numpy as np

from drss_dl.arithmetic.rounding import CLEARANCE
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.update import never_needed
from drss_dl.runs.evaluation import Trials, figures, scored
from drss_dl.runs.regression import baselines, error_figures
from drss_dl.runs.scoring import probe_accuracy
from drss_dl.runs.screening import Screening
from drss_dl.runs.settings import Settings
from drss_dl.runs.shifts import described, with_settings
from drss_dl.runs.stability import proven_right
from drss_dl.screening.certificate import SCOPE, TIMED_OUT, Certificate
from drss_dl.shifts.groups import plain_groups

Summary = dict[str, Any]
WORTH_MERGING = 0.15  # the share of the samples inside the margin


def summarise(run: Screening, kept: KeptSet | None, trials: Trials, settings: Settings) -> Summary:
    certificate, roster = run.certificate, run.roster
    timed_out = getattr(certificate, "timed_out", False)
    effort = settings.effort * (certificate.rule == "best" and not timed_out)
    summary: Summary = {
        "screened": certificate.UNIT,
        "data": roster.parts[0].name,
        "n_train": len(run.labels),
        "n_held_out": int(roster.is_live.sum()) - len(run.labels),
        "n_features": run.X.shape[1],
        "columns": None,
        "n_removable": certificate.n_removable,
        "screening_rate": certificate.rate,
        "paper_rate": certificate.paper_rate,
        **_quality(run, kept, trials, settings, effort),
        "lam": certificate.lam,
        "S": settings.S,
        "shift": described(certificate.shift, roster.groups is None),
        "rule": certificate.rule,
        "trains_head": settings.head is not None,
        "lam_is_auto": settings.lam == "auto",
        "class_weighted": roster.class_weight is not None,
        "timed_out": timed_out,
        "notes": {},
        "hints": [],
        "scope": SCOPE,
    } | run.about
    if kept is None or not isinstance(certificate, Certificate):
        return summary | {"loss": "squared_hinge", "lam_max": vars(certificate)["lam_max"]}
    advice, margins = TIMED_OUT if timed_out else certificate.advice, certificate.margins
    sizes = roster.column("sizes")[roster.counted].astype(float)
    return (
        summary
        | of_kept_set(kept)
        | {"shift": summary["shift"]}
        | {
            "hints": [*summary["hints"], *_merging_hint(certificate)],
            "advice": with_settings(
                advice, certificate.shift, settings.shift, settings.data.kind != "table"
            ),
            "loss": certificate.loss,
            "multi_class": certificate.multi_class,
            "n_outside_margin": int((margins > 1 + CLEARANCE).sum()),
            "n_on_margin": int(((margins - 1).abs() <= CLEARANCE).sum()),
            "n_inside_margin": int((margins < 1 - CLEARANCE).sum()),
            "bytes_total": round(sizes.sum()),
            "bytes_saved": round(sizes[certificate.removable.cpu().numpy()].sum()),
            "bytes_merged": round(
                sizes[[] if kept.means is None else kept.means.positions.numpy()].sum()
            ),
        }
    )


def _quality(
    run: Screening, kept: KeptSet | None, trials: Trials, settings: Settings, effort: float
) -> Summary:
    """How well the model predicts, beside simpler ones."""
    data, trial, device = run.data, scored(trials), run.X.device
    if kept is not None and kept.model.target:
        own = error_figures(trial, trials, kept, data, run.embeddings, effort, device)
        return own | baselines(data, trial.rows, settings)
    names, counts = np.unique(run.labels, return_counts=True)
    proven = None if kept is None else proven_right(kept, run.embeddings, data, effort, device)
    return {
        "classes": dict(zip(map(str, names.tolist()), counts.tolist(), strict=True)),
        **figures(trials, data, names, proven),
        "probe_accuracy": probe_accuracy(data, trial.rows, settings),
        "majority_accuracy": float((data.labels[trial.rows] == names[counts.argmax()]).mean()),
    }


def of_kept_set(kept: KeptSet) -> Summary:
    """What holds with or without a certificate."""
    first, followed, verdicts = kept.roster.parts[0], kept.followed, dict[str, Any]()
    if kept.shift is not None:
        removable = never_needed(kept)[kept.roster.is_live[kept.roster.counted]]
        verdicts = {
            "shift": described(kept.shift, kept.roster.groups is None),
            "certified_lam": kept.lam,
            "n_removable": int(removable.sum()),
            "screening_rate": removable.double().mean().item(),
        }
    if target := kept.model.target:
        verdicts["target"] = target._asdict()
    return verdicts | {
        "is_certified": kept.shift is not None,
        "screened": "samples",
        "assurance": kept.model.assurance,
        "lam": kept.model_lam,
        "class_factors": followed.class_factors and {str(k): v for k, v in followed.class_factors},
        "group_factors": followed.group_factors and {str(k): v for k, v in followed.group_factors},
        "n_train": kept.n_total - len(kept.forgotten),
        "n_kept": len(kept),
        "n_reserve": int(kept.reserved.sum()),
        "n_merged": kept.n_merged,
        "merge": kept.merge,
        "headroom": kept.headroom,
        "unguarded": kept.unguarded,
        "has_shards": bool(first.shards),
        "source": {"path": first.path, "sha256": first.sha256},
        "scope": SCOPE,
    }


def _merging_hint(certificate: Certificate) -> list[str]:
    share = (certificate.margins < 1 - CLEARANCE).double().mean().item()
    if (
        certificate.merge
        or certificate.kernel
        or share < WORTH_MERGING
        or certificate.loss != "hinge"
    ):
        return []
    needs = "" if plain_groups(certificate.shift) else ", with shift=group or shift=regions,"
    return [
        f"{share:.0%} of the samples lie inside the margin, and keep.merge=true{needs} can replace "
        "many of them by a few means"
    ]
