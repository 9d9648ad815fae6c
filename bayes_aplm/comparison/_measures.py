"""Measures of agreement between two selections, two intervals and two curves."""

import math

import numpy as np

from bayes_aplm.core._types import Bools, Floats


def selection_agreement(fit: Bools, posterior: Bools) -> dict[str, float]:
    """The two-by-two counts, the share in agreement, Jaccard's index and Cohen's kappa.

    Jaccard is NaN when neither side selects a term. Kappa is NaN when both select every term or
    both select none, because chance alone then agrees perfectly.
    """
    both, neither = int((fit & posterior).sum()), int((~fit & ~posterior).sum())
    first, second = int((fit & ~posterior).sum()), int((~fit & posterior).sum())
    chance = (both + first) * (first + neither) + (both + second) * (second + neither)
    return {
        "both": both,
        "fit_only": first,
        "posterior_only": second,
        "neither": neither,
        "share": _ratio(both + neither, len(fit)),
        "jaccard": _ratio(both, both + first + second),
        "kappa": _ratio(2 * (both * neither - first * second), chance),
    }


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom else math.nan


def overlap(first: Floats, second: Floats) -> Floats:
    """The length that two intervals (n, 2) share, over the length that they cover."""
    shared = np.maximum(np.minimum(first, second)[:, 1] - np.maximum(first, second)[:, 0], 0)
    with np.errstate(invalid="ignore"):  # two intervals of no width share no length
        return shared / (np.diff(first)[:, 0] + np.diff(second)[:, 0] - shared)


def width_ratio(fit: Floats, posterior: Floats) -> Floats:
    """The width of the posterior's intervals (n, 2) over that of the fit's."""
    return np.diff(posterior)[:, 0] / np.diff(fit)[:, 0]


def mass_inside(draws: Floats, intervals: Floats) -> Floats:
    """The share of draws (S, n) inside each interval (n, 2); NaN where there is no interval."""
    lower, upper = intervals.T
    return np.where(np.isnan(lower), np.nan, ((draws >= lower) & (draws <= upper)).mean(axis=0))


def curve_distance(first: Floats, second: Floats) -> tuple[float, float]:
    """The root mean square and the largest absolute difference."""
    return float(np.sqrt(np.mean((first - second) ** 2))), float(np.abs(first - second).max())


def stretches(flags: Bools) -> list[tuple[int, int]]:
    """The first and last position of each run of true values."""
    edges = np.flatnonzero(np.diff(np.r_[False, flags, False]))
    return [(int(start), int(stop) - 1) for start, stop in edges.reshape(-1, 2)]
