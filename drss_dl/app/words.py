"""A run's summary in plain words, for the terminal and the report."""

from typing import Any


def facts(summary: dict[str, Any]) -> dict[str, str]:
    unit = summary["screened"]
    total = summary["n_train" if unit == "samples" else "n_features"]
    found = {
        "Removable": f"{summary['n_removable']:,} of {total:,} {unit} "
        f"({summary['screening_rate']:.1%}); the paper's rule: {summary['paper_rate']:.1%}",
        "Holds if": f"{summary['shift']}, at λ = {summary['lam']:g}",
    }
    if summary["test_accuracy"] is not None:
        found["Test accuracy"] = f"{summary['test_accuracy']:.1%}"
    if "bytes_saved" in summary:
        found["Space"] = (
            f"the removable samples take {_size(summary['bytes_saved'])} of "
            f"{_size(summary['bytes_total'])}; the kept set is {_size(summary['bytes_kept_set'])}"
        )
    if "lam_max" in summary:
        found["λ_max"] = f"{summary['lam_max']:.5g}, from which on no feature is used"
    if audit := summary.get("audit"):
        found["Audit"] = (
            f"{audit['violations']} violations under {audit['n_weights']:,} searched weights; "
            f"no safe rule can remove more than {audit['ceiling']:.1%}"
        )
    if summary.get("n_outside_margin") == 0:
        found["Why none"] = (
            "every sample is needed even with no shift, since some class is not told apart from "
            "the rest; try a smaller lam, better features or more head.epochs"
        )
    if summary.get("advice"):
        found["To certify more"] = summary["advice"]
    elif not summary["n_removable"] and "Why none" not in found:
        more = ", or a larger effort" if unit == "samples" and summary["rule"] == "best" else ""
        found["To certify more"] = f"try a smaller S, a larger lam{more}"
    return found


def _size(count: float) -> str:
    for unit in ("bytes", "kB", "MB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} GB"
