"""The lines of a summary that only a regression has."""

from typing import Any


def target_line(summary: dict[str, Any]) -> dict[str, str]:
    own = summary["target"]
    return {
        "Target": f"a number near {own['center']:.5g}; errors of up to "
        f"{own['epsilon'] * own['scale']:.3g} cost nothing"
    }


def error_lines(summary: dict[str, Any]) -> dict[str, str]:
    words = f"{error_words(summary['mae'], summary['r2'])} by {summary['accuracy_method']}"
    found = {"Mean error": words}
    if "median_mae" in summary:
        ridge = summary.get("ridge_mae")
        others = "" if ridge is None else f"a ridge regression gets {ridge:.4g}; "
        found["To compare"] = f"{others}the median gets {summary['median_mae']:.4g}"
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
    remedies = f"{'lam=auto, or ' * (not summary['lam_is_auto'])}better features"
    return chance_words("the median", summary["mae"] < summary["median_mae"], remedies)


def chance_words(guess: str, is_ahead: bool, remedies: str) -> str:
    verdict = "so little better than" if is_ahead else "no better than"
    luck = " that it may be luck" * is_ahead
    return (
        f"This model is {verdict} always naming {guess}{luck}. The certificate keeps that model "
        f"intact, and no better one. Delete nothing yet: try {remedies}."
    )
