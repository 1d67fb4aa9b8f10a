"""A run's summary in plain words, for the terminal and the report."""

import math
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from drss_dl.app.overrides import as_text
from drss_dl.runs.names import ARCHIVE
from drss_dl.screening.certificate import HAZARD

LISTED = 12
RARE = 4  # times fewer than the largest class
ASSURANCES = {
    "certified": "The certificate covers these sample weights, so this is the full data's model.",
    "checked": "A check found that no deleted sample matters, so this is the full data's model.",
    "unproven": "This model is UNPROVEN: deleted samples may matter.",
}


def print_facts(lines: dict[str, str], closing: str) -> None:
    width = max(map(len, lines))
    print("", *(f"{name:<{width}}  {text}" for name, text in lines.items()), "", closing, sep="\n")


def facts(summary: dict[str, Any]) -> dict[str, str]:
    unit, found = summary["screened"], {}
    total = summary["n_train" if unit == "samples" else "n_features"]
    if warning := chance_warning(summary):
        found["Warning"] = warning
    found["Data"] = summary["data"]
    found["Classes"] = _listed(f"{name} ({count:,})" for name, count in summary["classes"].items())
    if columns := summary["columns"]:
        found["Columns"] = _listed(columns["used"], columns["count"])
        if columns["left_out"]:
            found["Left out"] = _listed(
                f"{name or 'the first'} ({why})" for name, why in columns["left_out"].items()
            )
    found |= summary["notes"]
    held_out = summary["n_held_out"]
    found["Held out"] = (
        f"{held_out:,} samples, which are not certified and stay" if held_out else "none"
    )
    found["Accuracy"] = (
        f"{summary['accuracy']:.1%} by {summary['accuracy_method']}; "
        + (
            ""
            if (probe := summary["probe_accuracy"]) is None
            else f"a softmax regression gets {probe:.1%}; "
        )
        + f"always naming the majority class gets {summary['majority_accuracy']:.1%}"
    )
    found |= _weakest(summary)
    if (least := summary.get("least_test_accuracy")) is not None:
        found["Under shift"] = (
            f"the test accuracy is proven to stay at or above {math.floor(1000 * least) / 1000:.1%}"
        )
    found["Removable"] = (
        f"{summary['n_removable']:,} of {total:,} {unit} ({summary['screening_rate']:.1%}); "
        f"the paper's rule alone certifies {summary['paper_rate']:.1%}"
    )
    if summary.get("merge"):
        found["Merged"] = (
            f"{summary['n_merged']:,} more ({summary['n_merged'] / total:.1%}) are replaced by "
            "their means, which only the kept set holds"
        )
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
    if summary.get("n_outside_margin") == 0 and 2 * summary["n_on_margin"] > total:
        found["Why none"] = (
            f"{summary['n_on_margin']:,} samples are tied exactly on the margin, as when one "
            "column of words decides alone, and a tied sample cannot be proven removable; try "
            + ("loss=squared_hinge" if summary["loss"] == "hinge" else "better features")
        )
    elif summary.get("n_outside_margin") == 0:
        found["Why none"] = (
            "every sample is needed even with no shift, since some class is not told apart from "
            f"the others; try {_remedies(summary)}"
        )
    if summary.get("advice"):
        found["To certify more"] = summary["advice"]
    elif not summary["n_removable"] and "Why none" not in found:
        found["To certify more"] = "try a smaller S" + " or a larger lam" * (
            not summary["lam_is_auto"]
        )
    if summary["hints"]:
        found["Hint"] = "; ".join(summary["hints"])
    return found


def chance_warning(summary: dict[str, Any]) -> str:
    majority = summary["majority_accuracy"]
    noise = min(0.1, 2 * (majority * (1 - majority) / summary["n_scored"]) ** 0.5)
    if summary["accuracy"] > min(majority + noise, (1 + majority) / 2):
        return ""
    return (
        "This model is no better than always naming the majority class. The certificate keeps that "
        f"model intact, and no better one. Delete nothing yet: try {_remedies(summary)}."
    )


def next_step(folder: Path) -> str:
    quoted = as_text(str(folder))  # for Hydra, and then for the shell
    plain = shlex.quote(str(folder)) == str(folder) and not set(str(folder)) & set("=,")
    return f"drss-dl export {f'kept={folder}' if plain else shlex.quote(f'kept={quoted}')} to=DEST"


def _weakest(summary: dict[str, Any]) -> dict[str, str]:
    own, noun = (
        summary["by_group"][summary["worst_group"]],
        "class" if summary["groups_are_classes"] else "group",
    )
    words = f"{summary['worst_group']}, with {own['accuracy']:.1%} of {own['n']:,} right"
    if own["least_accuracy"] is not None:
        words += (
            f", and at least {math.floor(1000 * own['least_accuracy']) / 1000:.1%} under the shift"
        )
    return {"Macro F1": f"{summary['macro_f1']:.3f}", f"Worst {noun}": words}


def _keeping(summary: dict[str, Any]) -> dict[str, str]:
    guard = (
        f"no guard, since {summary['unguarded']}"
        if summary["unguarded"]
        else "a guard, which checks that later refits do not need the others"
    )
    larger = (
        ", which is larger than the data"
        if summary["bytes_kept_set"] > summary["bytes_total"]
        else ""
    )
    merged = summary["bytes_merged"]
    going = "removable and merged" if merged else "removable"
    # It matters only once something is deleted, and a reserve is the remedy.
    hazardous = summary["n_kept"] < summary["n_train"] and not summary["n_reserve"]
    return {
        "Kept": f"{summary['n_kept']:,} samples ({summary['n_reserve']:,} as a random reserve), "
        f"and {guard}",
        "Space": f"the {going} samples take {_size(summary['bytes_saved'] + merged)} of "
        f"{_size(summary['bytes_total'])}; the kept set is "
        f"{_size(summary['bytes_kept_set'])}{larger}",
    } | ({"Caution": f"{HAZARD} See keep.reserve."} if hazardous else {})


def _archiving(summary: dict[str, Any]) -> dict[str, str]:
    size, found = summary["bytes_archive"], {}
    held = [f"{ARCHIVE} ({_size(size)}), which you may move"] * bool(size)
    if held := ["your shards"] * summary["has_shards"] + held:
        found["With the archive"] = (
            f"while you keep {' and '.join(held)}, 'drss-dl update' can add, correct and forget "
            "samples and take new classes, exactly, and certifies again"
        )
    others = "work only if the guard can prove them, and end the certificate"
    found["Without it" if held else "No archive"] = (
        "refits within the shift, and forgetting a removable sample, always work; other changes "
        f"{'are refused' if summary['unguarded'] else others}; a new class needs all the data again"
    )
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


def _listed(items: Iterable[str], count: int | None = None) -> str:
    names = list(items)
    more = (count or len(names)) - LISTED
    return ", ".join(names[:LISTED]) + (f", and {more:,} more" if more > 0 else "")


def _size(count: float) -> str:
    for unit in ("bytes", "kB", "MB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} GB"
