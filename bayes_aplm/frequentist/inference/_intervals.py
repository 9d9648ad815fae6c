"""Intervals that agree with their p-values, also where those come from the deviance."""

import numpy as np
from scipy import optimize, special

from bayes_aplm.core._types import Floats
from bayes_aplm.results._uncertainty import tails, wald_intervals


def agreeing_intervals(table: Floats, level: float) -> Floats:
    """Rows of (estimate, se, lower, upper) from rows of (estimate, se, degrees of freedom, p).

    Each interval excludes 0 just when p < 1 − `level`. It is Wald's, unless p is clearly below
    Wald's. Near separation, the deviance of a move δ is about 2(exp(kδ) − 1 − kδ)/(k·se)². Here k
    is set so that the move to 0 has the p-value, and the limits are the moves that reach t².
    """
    estimate, se, freedom, p = table.T
    found, freedom = wald_intervals(estimate, se**2, freedom, level), np.minimum(freedom, 1e12)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.abs(estimate) / se
    for row in np.flatnonzero(p < 1.8 * special.stdtr(freedom, -z)):
        reached = special.stdtrit(freedom[row], max(p[row], 1e-300) / 2)
        k = _steepness((reached / z[row]) ** 2) / estimate[row]
        half = (k * se[row] * special.stdtrit(freedom[row], tails(level)[1])) ** 2 / 2
        moves = -special.lambertw(-np.exp(-1 - half), [0, -1]).real - 1 - half
        found[row, 2:] = np.sort(estimate[row] - moves / k)
    return found


def _steepness(ratio: float) -> float:
    """The x at which 2(exp(x) − 1 − x)/x² is this ratio, which is above 1."""
    return optimize.brentq(lambda x: 2 * (np.expm1(x) - x) / x**2 - ratio, 1e-5, 700)
