"""Unconstrained coordinates u for θ, with its prior, as the Gibbs sampler moves in them.

`ThetaPrior.rows` describes that prior, and a test holds it to the one in PyMC. u lists the free
parameters in θ's order. RSM's components are a log radius and an angle, as they are for NUTS.
"""

import math

import numpy as np

from bayes_aplm.core._native import kernel, subroutine
from bayes_aplm.core._types import Floats

FIXED, VARIANCE, DEVIATION, CORRELATION, RATE, RATIO, RADIUS, ANGLE, NORMAL = range(9)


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
        if kind == FIXED:
            theta[k] = a
            continue
        if kind in (VARIANCE, DEVIATION):
            square = math.exp(2 * u[j])
            value, slope = _student(square, a, b)
            theta[k] = square if kind == VARIANCE else math.sqrt(square)
            prior += value + u[j]
            slopes[j] = 1 + 2 * square * slope + score[k] * theta[k] * (1 + (kind == VARIANCE))
        elif kind == RADIUS:
            angle_at, total, inside = j + 1, math.exp(2 * u[j]), math.tanh(u[j + 1])
            share = math.sin(math.pi / 2 * inside) ** 2
            turn = math.sin(math.pi * inside) * math.pi / 2 * (1 - inside * inside)
            theta[k], theta[k + 1] = total * share, total * math.cos(math.pi / 2 * inside) ** 2
            (first, up), (second, down) = _student(theta[k], a, b), _student(theta[k + 1], a, b)
            prior += first + second + 2 * u[j] - 2 * math.log(math.cosh(u[j + 1]))
            up, down = up + score[k], down + score[k + 1]
            slopes[j] = 2 + 2 * (up * theta[k] + down * theta[k + 1])
            slopes[j + 1] = (up - down) * total * turn - 2 * inside
        elif kind == CORRELATION:
            part = 1 / (1 + math.exp(-u[j]))
            theta[k] = a + (1 - a) * part
            prior += b * math.log(part * (1 - part))
            slopes[j] = b * (1 - 2 * part) + score[k] * (1 - a) * part * (1 - part)
        elif kind == RATE:
            theta[k], z = math.exp(u[j] + share) / rows[k, 3], (u[j] + share - a) / b
            prior -= z * z / 2
            slopes[j] = score[k] * theta[k] - z / b
            if angle_at >= 0:
                slopes[angle_at] += slopes[j] * turn
        elif kind == NORMAL:
            theta[k], z = u[j], (u[j] - a) / b
            prior -= z * z / 2
            slopes[j] = score[k] - z / b
        elif kind == RATIO:  # they come last, with the precision (I − 11'/levels)/spread²
            if rows[k - 1, 0] != RATIO:
                for i in range(j, len(u)):
                    ratios += u[i] / b
            theta[k] = math.exp(u[j])
            prior -= u[j] * (u[j] - ratios) / (2 * a * a)
            slopes[j] = score[k] * theta[k] - (u[j] - ratios) / (a * a)
        j += 1
    return theta, prior, slopes
