"""Unconstrained coordinates u for θ, with its prior, as the Gibbs sampler moves in them.

This is the prior of `Hierarchy.theta`, and a test holds the two together. u lists the free
parameters in θ's order. RSM's components are a log radius and an angle, as they are for NUTS.
"""

import math

import numpy as np

from bayes_aplm.bayesian._hierarchy import Hierarchy
from bayes_aplm.core._native import kernel, subroutine
from bayes_aplm.core._types import Floats

_FIXED, _VARIANCE, _DEVIATION, _CORRELATION, _RATE, _RATIO, _RADIUS, _ANGLE, _NORMAL = range(9)


def layout(hierarchy: Hierarchy) -> Floats:
    """A row for each entry of θ: its kind, and two numbers that describe its prior."""
    structure, prior = hierarchy.structure, hierarchy.priors.covariance
    variances, deviations, correlations, rates, ratios, reals = hierarchy.groups
    rows = np.zeros((len(structure.fixed), 4))
    rows[:, 1] = np.nan_to_num(structure.fixed)
    for at, kind in ((variances, _VARIANCE), (deviations, _DEVIATION)):
        rows[at, :3] = kind, prior.df, prior.df * prior.scale**2
    if hierarchy.polar:
        rows[variances[-2:], 0] = _RADIUS, _ANGLE
    for k in correlations:
        own = structure.parameters[k]
        rows[k, :3] = _CORRELATION, own.lower, prior.concentration + own.concentration
    lag = structure.schedule.typical_lag
    rows[rates] = _RATE, math.log(prior.decay), prior.decay_spread, lag
    rows[ratios, :3] = _RATIO, prior.ratio_spread, len(ratios) + 1
    rows[reals, 0], (rows[reals, 1], rows[reals, 2]) = _NORMAL, hierarchy.normal_priors()
    return rows


@subroutine
def _student(square: float, df: float, spread: float) -> tuple[float, float]:
    """The log-density of Student's t at a value with this square, and its slope in the square."""
    return -(df + 1) / 2 * math.log1p(square / spread), -(df + 1) / 2 / (spread + square)


@kernel
def constrain(u: Floats, rows: Floats, score: Floats) -> tuple[Floats, float, Floats]:
    """θ, the log prior of u, and the gradient in u of that plus `score`·θ."""
    theta, slopes, prior, j = np.empty(len(rows)), np.zeros(len(u)), 0.0, 0
    angle_at, share, turn, ratios = -1, 0.0, 0.0, 0.0
    for k in range(len(rows)):
        kind, a, b = rows[k, 0], rows[k, 1], rows[k, 2]
        if kind == _FIXED:
            theta[k] = a
            continue
        if kind in (_VARIANCE, _DEVIATION):
            square = math.exp(2 * u[j])
            value, slope = _student(square, a, b)
            theta[k] = square if kind == _VARIANCE else math.sqrt(square)
            prior += value + u[j]
            slopes[j] = 1 + 2 * square * slope + score[k] * theta[k] * (1 + (kind == _VARIANCE))
        elif kind == _RADIUS:
            angle_at, total, inside = j + 1, math.exp(2 * u[j]), math.tanh(u[j + 1])
            share = math.sin(math.pi / 2 * inside) ** 2
            turn = math.sin(math.pi * inside) * math.pi / 2 * (1 - inside * inside)
            theta[k], theta[k + 1] = total * share, total * math.cos(math.pi / 2 * inside) ** 2
            (first, up), (second, down) = _student(theta[k], a, b), _student(theta[k + 1], a, b)
            prior += first + second + 2 * u[j] - 2 * math.log(math.cosh(u[j + 1]))
            up, down = up + score[k], down + score[k + 1]
            slopes[j] = 2 + 2 * (up * theta[k] + down * theta[k + 1])
            slopes[j + 1] = (up - down) * total * turn - 2 * inside
        elif kind == _CORRELATION:
            part = 1 / (1 + math.exp(-u[j]))
            theta[k] = a + (1 - a) * part
            prior += b * math.log(part * (1 - part))
            slopes[j] = b * (1 - 2 * part) + score[k] * (1 - a) * part * (1 - part)
        elif kind == _RATE:
            theta[k], z = math.exp(u[j] + share) / rows[k, 3], (u[j] + share - a) / b
            prior -= z * z / 2
            slopes[j] = score[k] * theta[k] - z / b
            if angle_at >= 0:
                slopes[angle_at] += slopes[j] * turn
        elif kind == _NORMAL:
            theta[k], z = u[j], (u[j] - a) / b
            prior -= z * z / 2
            slopes[j] = score[k] - z / b
        elif kind == _RATIO:  # they come last, with the precision (I − 11'/levels)/spread²
            if rows[k - 1, 0] != _RATIO:
                for i in range(j, len(u)):
                    ratios += u[i] / b
            theta[k] = math.exp(u[j])
            prior -= u[j] * (u[j] - ratios) / (2 * a * a)
            slopes[j] = score[k] * theta[k] - (u[j] - ratios) / (a * a)
        j += 1
    return theta, prior, slopes
