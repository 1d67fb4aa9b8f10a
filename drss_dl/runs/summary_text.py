"""A run's summary in plain words, for the terminal and the report."""

import math
import re
import shlex
from collections.abc import Iterable, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any

from drss_dl.runs.names import SUSPECTS
from drss_dl.runs.regression_text import chance_words, error_lines, median_warning, target_line

LINE = 60  # characters of a list, so that a summary fits one screen
RARE = 4  # times fewer than the largest class
NO_PROBABILITIES = "It has no probabilities: no held-out samples were at hand to calibrate it."
ASSURANCES = {
    "certified": "The certificate covers these sample weights, so this is the full data's model.",
    "checked": "A check found that no deleted sample matters, so this is the full data's model.",
    "unproven": "This model is UNPROVEN: deleted samples may matter.",
}


def laid_out(lines: Mapping[str, str]) -> str:
    width = max(map(len, lines))
    return "\n".join(f"{name:<{width}}  {text}" for name, text in lines.items())


def facts(summary: dict[str, Any], width: int = LINE) -> dict[str, str]:
    found = _changes(summary["update"]) if "update" in summary else {}
    found |= _certified(summary, width) if "paper_rate" in summary else _checked(summary)
    found |= _suspects(summary)
    factors = [(summary.get(f"{kind}_factors") or {}, kind) for kind in ("class", "group")]
    if named := [f"{kind} {name} × {f:.3g}" for own, kind in factors for name, f in own.items()]:
        found["Follows"] = f"the factors of a refit: {_listed(named, 3 * width)}"
    return found


def _suspects(summary: dict[str, Any]) -> dict[str, str]:
    count, is_seen = summary.get("n_suspects"), summary.get("suspects_are_seen")
    words = f"{count:,} label{'s' * (count > 1)} may be wrong: see {SUSPECTS}" if count else "none"
    hidden = ". A head or your network has seen the labels, and so hides some" * bool(is_seen)
    return {"Suspects": words + hidden} if count or is_seen else {}


def _changes(counts: dict[str, Any]) -> dict[str, str]:
    words = "{n_added:,} added, {n_relabelled:,} relabelled, {n_forgotten:,} forgotten"
    classes = ", ".join(map(str, counts.get("new_classes", ())))
    found = {"Changed": words.format(**counts) + (classes and f"; new classes: {classes}")}
    if "n_now_needed" in counts:
        found["Model"] = "exact, and certified again"
        found["Verdicts"] = (
            f"{counts['n_now_needed']:,} of the removable samples are now needed, and are back in "
            f"the kept set; {counts['n_now_removable']:,} of the needed ones can now go"
        )
    return found


def _checked(summary: dict[str, Any]) -> dict[str, str]:
    """Of a run that has changed since it was certified."""
    found = {"Model": ASSURANCES[summary["assurance"]]}
    if "accuracy" in summary:
        found["Accuracy"] = f"{summary['accuracy']:.1%} by {summary['accuracy_method']}"
    elif "mae" in summary:
        found |= error_lines(summary)
    if "screening_rate" in summary:
        found["Certified"] = (
            f"{summary['n_removable']:,} samples ({summary['screening_rate']:.1%}) are removable "
            f"if {summary['shift']}, at λ = {summary['certified_lam']:g}"
        )
        found |= _under_shift(summary)
    elif not summary.get("is_certified"):
        found["Certificate"] = f"it has lapsed: {summary.get('lapse', 'the data has changed')}"
    found["Kept"] = f"{summary['n_kept']:,} of {summary['n_train']:,} samples"
    return found | ({"Space": _folder_size(summary)} if "bytes_run" in summary else {})


def _folder_size(summary: dict[str, Any]) -> str:
    kept = _size(summary["bytes_kept_set"])
    return f"the run's folder takes {_size(summary['bytes_run'])}, and its kept set {kept}"


def _certified(summary: dict[str, Any], width: int) -> dict[str, str]:
    unit, found = summary["screened"], {}
    total = summary["n_train" if unit == "samples" else "n_features"]
    if warning := chance_warning(summary):
        found["Warning"] = warning
    found["Data"] = summary["data"]
    if is_regression := "target" in summary:
        found |= target_line(summary)
    else:
        sizes = (f"{name} ({n:,})" for name, n in summary["classes"].items())
        counts = summary["classes"].values()
        found["Classes"] = ", ".join(sizes)
        if len(found["Classes"]) > width:
            found["Classes"] = (
                f"{len(counts):,}, with {min(counts):,} to {max(counts):,} training samples each"
            )
    if columns := summary["columns"]:
        found["Columns"] = _listed(columns["used"], width, columns["count"])
        if columns["left_out"]:
            found["Left out"] = _listed(
                (f"{name or 'the first'} ({why})" for name, why in columns["left_out"].items()),
                3 * width,
            )
    found |= summary["notes"]
    if held_out := summary["n_held_out"]:
        found["Held out"] = f"{held_out:,} samples, which are not certified and stay"
    found |= error_lines(summary) if is_regression else _accuracy_lines(summary)
    found["Removable"] = (
        f"{summary['n_removable']:,} of {total:,} {unit} ({summary['screening_rate']:.1%})"
    )
    if summary.get("merge"):
        merged = summary["n_merged"]
        found["Merged"] = f"{merged:,} more ({merged / total:.1%}), whose means are in the kept set"
    found["Holds if"] = f"{summary['shift']}, at λ = {summary['lam']:g}"
    if unit == "samples":
        found |= _keeping(summary) | _archiving(summary)
    if "lam_max" in summary:
        found["λ_max"] = f"{summary['lam_max']:.5g}, from which on no feature is used"
    if audit := summary.get("audit"):
        found["Audit"] = (
            f"{audit['violations']} violations under {audit['n_weights']:,} searched weights; "
            f"no safe rule can remove more than {audit['ceiling']:.1%}"
        )
    has_none = summary.get("n_outside_margin") == 0 and not is_regression
    if has_none and 2 * summary["n_on_margin"] > total:
        found["Why none"] = (
            f"{summary['n_on_margin']:,} samples are tied exactly on the margin, as when one "
            "column of words decides alone, and a tied sample cannot be proven removable; try "
            + ("loss=squared_hinge" if summary["loss"] == "hinge" else "better features")
        )
    elif has_none:
        found["Why none"] = (
            "every sample is needed even with no shift, since some class is not told apart from "
            f"the others; try {_remedies(summary)}"
        )
    if summary.get("advice"):
        found["To certify more"] = summary["advice"]
    elif not (summary["n_removable"] or has_none or (is_regression and summary["n_merged"])):
        found["To certify more"] = "try a smaller S" + " or a larger lam" * (
            not summary["lam_is_auto"]
        )
    if summary["hints"]:
        found["Hint"] = "; ".join(summary["hints"])
    return found


def _accuracy_lines(summary: dict[str, Any]) -> dict[str, str]:
    probe = summary["probe_accuracy"]
    others = "" if probe is None else f"a softmax regression gets {probe:.1%}; "
    return {
        "Accuracy": "{accuracy:.1%} of {n_scored:,}, by {accuracy_method}".format(**summary),
        "To compare": f"{others}the majority class is {summary['majority_accuracy']:.1%}",
        **_weakest(summary),
        **_under_shift(summary),
    }


def _under_shift(summary: dict[str, Any]) -> dict[str, str]:
    if (least := summary.get("least_test_accuracy")) is None:
        return {}
    floor = math.floor(1000 * least) / 1000
    return {"Under shift": f"at least {floor:.1%} of these test samples are proven to stay right"}


def chance_warning(summary: dict[str, Any]) -> str:
    if "target" in summary:
        return median_warning(summary)
    majority, accuracy, count = (summary[k] for k in ("majority_accuracy", "accuracy", "n_scored"))
    if summary["class_weighted"]:  # so the classes' own accuracies count, and not their sizes
        scored = [own for own in summary["by_class"].values() if own["n"]]
        majority, accuracy = 1 / len(scored), sum(own["recall"] for own in scored) / len(scored)
        count = len(scored) ** 2 / sum(1 / own["n"] for own in scored)
    noise = min(0.1, 2 * (majority * (1 - majority) / count) ** 0.5)
    if accuracy > min(majority + noise, (1 + majority) / 2):
        return ""
    return chance_words("the majority class", accuracy > majority, _remedies(summary))


def next_step(folder: Path) -> str:
    quoted = quoted_for_hydra(str(folder))  # and then for the shell
    plain = shlex.quote(str(folder)) == str(folder) and not set(str(folder)) & set("=,")
    return f"drss-dl export {f'kept={folder}' if plain else shlex.quote(f'kept={quoted}')} to=DEST"


def quoted_for_hydra(text: str) -> str:
    """So that it is neither a number, nor a list, nor an interpolation."""
    escaped = re.sub(
        r"(\\*)('|\Z)", lambda own: own[1] * 2 + (own[2] and "\\'"), text.replace("${", r"\${")
    )
    return f"'{escaped}'"


def _weakest(summary: dict[str, Any]) -> dict[str, str]:
    own, noun = (
        summary["by_group"][summary["worst_group"]],
        "class" if summary["groups_are_classes"] else "group",
    )
    words = f"{summary['worst_group']}, with {own['accuracy']:.1%} of {own['n']:,} right"
    return {f"Worst {noun}": words} if own["accuracy"] < 1 else {}


def _keeping(summary: dict[str, Any]) -> dict[str, str]:
    larger = ", which is more than the data" * (summary["bytes_run"] > summary["bytes_total"])
    going, kept = summary["bytes_saved"] + summary["bytes_merged"], summary["bytes_kept_set"]
    reserve = summary["n_reserve"]
    found = {
        "Kept": f"{summary['n_kept']:,} samples"
        + f", {reserve:,} of them as a random reserve" * bool(reserve)
        + f", in {_size(kept)}",
        "Space": f"{_size(going)} of the data's {_size(summary['bytes_total'])} can go; the run's "
        f"folder takes {_size(summary['bytes_run'])}{larger}",
    }
    if summary["n_kept"] < summary["n_train"] and not reserve:
        found["Caution"] = "the kept samples alone train other models badly (keep.reserve)"
    return found


def _archiving(summary: dict[str, Any]) -> dict[str, str]:
    size, found = summary["bytes_archive"], {}
    if held := ["your shards"] * summary["has_shards"] + [_size(size)] * bool(size):
        found["With the archive"] = (
            f"({' and '.join(held)}) any update is exact, and is certified again"
        )
    if summary["unguarded"]:
        others = "there is NO GUARD, so any other change is refused"
    elif summary.get("headroom"):
        others = "any other change needs a proof, which may fail"
    else:
        others = "most other changes need a larger keep.share"
    found["Without it" if held else "No archive"] = f"you can refit within the shift; {others}"
    return found


def _remedies(summary: dict[str, Any]) -> str:
    counts, samples = summary["classes"].values(), summary["screened"] == "samples"
    remedies = {
        "class_weight=balanced": max(counts) > RARE * min(counts) and not summary["class_weighted"],
        "lam=auto" if samples else "a smaller lam": not summary["lam_is_auto"],
        "more head.epochs": summary["trains_head"],
        "better features": True,
    }
    return ", or ".join(remedy for remedy, applies in remedies.items() if applies)


def _listed(items: Iterable[str], width: int, count: int | None = None) -> str:
    names = list(items)
    if len(", ".join(names)) > width or (count or 0) > len(names):
        ends = accumulate(len(name) + 2 for name in names)
        shown = max(1, sum(end <= width - len("and 999 more") for end in ends))
        more = (count or len(names)) - shown
        names = names[:shown] + [f"and {more:,} more"] * bool(more)
    return ", ".join(names)


def _size(count: float) -> str:
    for unit in ("bytes", "kB", "MB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} GB"
