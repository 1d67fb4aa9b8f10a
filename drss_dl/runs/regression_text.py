"""The lines of a summary that only a regression has."""

from typing import Any


def target_line(summary: dict[str, Any]) -> dict[str, str]:
    own = summary["target"]
    return {
        "Target": f"a number, with median {own['center']:.5g} and standard deviation "
        f"{own['scale']:.4g}; errors of up to {own['epsilon'] * own['scale']:.3g} cost nothing"
    }


def error_lines(summary: dict[str, Any]) -> dict[str, str]:
    words = f"{error_words(summary['mae'], summary['r2'])} by {summary['accuracy_method']}"
    if summary.get("ridge_mae") is not None:
        ridge = error_words(summary["ridge_mae"], summary["ridge_r2"])
        words += f"; a ridge regression gets {ridge}"
    if "median_mae" in summary:
        words += f"; always naming the median gets {summary['median_mae']:.4g}"
    found = {"Mean error": words}
    if (worst := summary["worst_group"]) is not None:
        own, noun = (
            summary["by_group"][worst],
            "region" if summary["groups_are_regions"] else "group",
        )
        found[f"Worst {noun}"] = f"{worst}, with a mean error of {own['mae']:.4g} on {own['n']:,}"
    if (most := summary["most_test_mae"]) is not None:
        # So that it is never rounded down.
        found["Under shift"] = f"the mean test error is proven to stay below {1.001 * most:.4g}"
    return found


def error_words(mae: float, r2: float | None) -> str:
    return f"{mae:.4g}" + ("" if r2 is None else f" (R² {r2:.3f})")


def median_warning(summary: dict[str, Any]) -> str:
    noise = min(0.1, summary["n_scored"] ** -0.5)
    if summary["mae"] < (1 - noise) * summary["median_mae"]:
        return ""
    return (
        "This model is no better than always naming the median, or too little to tell. The "
        "certificate keeps that model intact, and no better one. Delete nothing yet: try "
        f"{'lam=auto, or ' * (not summary['lam_is_auto'])}better features."
    )
