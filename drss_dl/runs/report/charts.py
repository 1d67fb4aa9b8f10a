"""The geometry of the report's charts. The template draws them as SVG."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

WIDTH, HEIGHT = 640, 260  # of the plotting area


class Axis(NamedTuple):
    low: float
    high: float
    pixels: int  # negative where larger values go up

    def place(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low)
        return round(float(share * self.pixels - min(0, self.pixels)), 1)

    @property
    def ticks(self) -> list[float]:
        """Round values, about six of them."""
        rough = (self.high - self.low) / 7
        power = 10 ** np.floor(np.log10(rough))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
        first, last = np.ceil(self.low / step), np.floor(self.high / step + 1e-9)
        return [float(step * count) + 0.0 for count in np.arange(first, last + 1)]


class Curve(NamedTuple):
    name: str
    style: str
    points: Sequence[tuple[float, float]]


class Histogram(NamedTuple):
    x: Axis
    y: Axis
    bars: list[tuple[float, float, int, int, int]]  # left, right, kept, mergeable, removable


def margin_histogram(
    margins: np.ndarray, removable: np.ndarray, mergeable: np.ndarray
) -> Histogram:
    """One bin's edge is at 1. The outermost bins take in the tails."""
    low, high = min(np.quantile(margins, 0.003), 0.5), max(np.quantile(margins, 0.997), 1.5)
    step = (high - low) / 60
    edges = 1 + step * np.arange(np.floor((low - 1) / step), np.ceil((high - 1) / step) + 1)
    return _histogram(margins, edges, removable, mergeable)


def residual_histogram(
    residuals: np.ndarray, scale: float, removable: np.ndarray, mergeable: np.ndarray
) -> Histogram:
    """`scale` is the target's, for a model that fits every sample."""
    widest = max(np.quantile(np.abs(residuals), 0.995), 1e-3 * scale)
    return _histogram(residuals, np.linspace(-widest, widest, 61), removable, mergeable)


def _histogram(
    values: np.ndarray, edges: np.ndarray, removable: np.ndarray, mergeable: np.ndarray
) -> Histogram:
    clipped = values.clip(edges[0], edges[-1])
    masks = ~(removable | mergeable), mergeable, removable
    counts = np.array([np.histogram(clipped[mask], edges)[0] for mask in masks])
    bars = list(zip(edges[:-1], edges[1:], *counts.tolist(), strict=True))
    top = max(7, 1.05 * counts.sum(0).max())
    return Histogram(Axis(edges[0], edges[-1], WIDTH), Axis(0, top, -HEIGHT), bars)
