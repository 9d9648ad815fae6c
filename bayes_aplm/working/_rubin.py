"""Rubin's rules, by which the results of m imputed tables become one."""

import math
from collections.abc import Sequence

import numpy as np

from bayes_aplm.core._types import Floats
from bayes_aplm.working._gls import Solution

_NOTHING = 1e-12
"""A share of missing information below this is rounding error."""
FEWEST_IMPUTATIONS = 20
_MUCH_MISSING = 0.35


def enough_imputations(share: float) -> int:
    """Where much information is missing, one for each per cent of it (White et al. 2011)."""
    return 10 * math.ceil(10 * share) if share > _MUCH_MISSING else FEWEST_IMPUTATIONS


def between(estimates: Floats) -> Floats:
    """(1 + 1/m)·B, where B is the covariance of the estimates (m, p) between the tables.

    It is 0 for one table.
    """
    m, centred = len(estimates), estimates - estimates.mean(axis=0)
    return (1 + 1 / m) / max(m - 1, 1) * (centred.T @ centred)


def mean_solution(solutions: Sequence[Solution]) -> Solution:
    """The mean estimate, with the mean information. θ is the first table's."""
    information = np.mean([own.information for own in solutions], axis=0)
    estimate = np.mean([own.coefficients for own in solutions], axis=0)
    misfit = float(np.mean([own.misfit for own in solutions]))
    inverse = np.linalg.inv(information).astype(np.float64)
    return Solution(solutions[0].theta, information, inverse, estimate, misfit)


def barnard_rubin(complete: Floats | float, share: Floats | float, m: int) -> Floats:
    """The degrees of freedom of a pooled estimate (Barnard and Rubin 1999).

    1/ν = λ²/(m − 1) + (ν₀ + 3)/((ν₀ + 1)·ν₀·(1 − λ)), for the `complete` data's ν₀ and the `share`
    λ of the variance that lies between the tables. Where nothing is missing, ν is ν₀.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = (1 + 2 / np.add(complete, 1)) / np.multiply(complete, 1 - share)
        return np.where(share < _NOTHING, complete, 1 / (share**2 / (m - 1) + observed))


def joint_freedom(complete: float, increase: float, d: int, m: int) -> float:
    """The denominator degrees of freedom of the pooled test D1 of d contrasts, whose variance the
    imputations raise by the share `increase` on average.

    They are those of Li et al. (1991), and for a finite number in `complete` data, Reiter's (2007).
    """
    t = d * (m - 1)
    if increase < _NOTHING:
        return complete
    if np.isinf(complete):
        if t <= 4:
            return t * (1 + 1 / d) * (1 + 1 / increase) ** 2 / 2
        return 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    a, adjusted = increase * t / max(t - 2, 1), complete * (complete + 1) / (complete + 3)
    first, second = adjusted - 2 * (1 + a), adjusted - 4 * (1 + a)
    if t <= 4 or second <= 1:  # beyond the reach of Reiter's expansion
        return float(barnard_rubin(complete, increase / (1 + increase), t + 1))
    terms = (
        first / ((1 + a) ** 2 * second),
        8 * first / ((1 + a) * second**2),
        4 / ((1 + a) * second),
        4 / (second * first),
        16 * first / second**3,
        8 / second**2,
    )
    return 4 + 1 / (1 / second + a**2 * sum(terms) / (t - 4))
