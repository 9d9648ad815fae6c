"""Whitening in time linear in the cluster's size, and its derivative.

The error is noise + a random intercept u + a Markov process w, with wⱼ = φⱼ·wⱼ₋₁ + innovation.
The Kalman filter's standardised innovations are L⁻¹ times the data, for LL' = V. Most
structures are a special case. The algebra also holds for a negative intercept
variance, as long as V is positive definite.
"""

import math

import numpy as np

from bayes_aplm.core._native import kernel, subroutine
from bayes_aplm.core._types import Floats, Ints

# Columns of the filter's record: φ, the innovation's deviation, and the two gains.
_PHI, _SD, _GAIN_U, _GAIN_W = range(4)


@kernel
def filter_gains(
    noise: Floats, intercept: float, serial: float, forget: Floats, starts: Ints
) -> Floats:
    """The part of the filter that the data do not enter, shape (n, 4). `forget` is 1 − φ."""
    record = np.empty((len(forget), 4))
    for i in range(len(starts) - 1):
        var_u, var_w, cov = intercept, 0.0, 0.0
        for j in range(starts[i], starts[i + 1]):
            lost = 1.0 if j == starts[i] else forget[j]
            phi = 1 - lost
            var_w = phi * phi * var_w + serial * lost * (2 - lost)
            cov *= phi
            with_u, with_w = var_u + cov, cov + var_w
            variance = with_u + with_w + noise[j]
            gain_u, gain_w = with_u / variance, with_w / variance
            record[j, _PHI], record[j, _SD] = phi, math.sqrt(variance)
            record[j, _GAIN_U], record[j, _GAIN_W] = gain_u, gain_w
            var_u -= with_u * gain_u
            cov -= with_u * gain_w
            var_w -= with_w * gain_w
    return record


@kernel
def innovations(record: Floats, matrix: Floats, starts: Ints) -> Floats:
    """The rows of L⁻¹·matrix from starts[0] up to starts[-1]."""
    first, columns = starts[0], matrix.shape[1]
    out, u, w = np.empty((starts[-1] - first, columns)), np.empty(columns), np.zeros(columns)
    for i in range(len(starts) - 1):
        for k in range(columns):
            u[k] = 0.0
        for j in range(starts[i], starts[i + 1]):
            phi, precision = record[j, _PHI], 1 / record[j, _SD]
            gain_u, gain_w = record[j, _GAIN_U], record[j, _GAIN_W]
            for k in range(columns):
                carried = phi * w[k]
                error = matrix[j, k] - u[k] - carried
                out[j - first, k] = error * precision
                u[k] += gain_u * error
                w[k] = carried + gain_w * error
    return out


def whiten(
    noise: Floats | float,
    intercept: float,
    serial: float,
    forget: Floats,
    matrix: Floats,
    starts: Ints,
) -> tuple[Floats, Floats]:
    """L⁻¹·matrix and the diagonal of L."""
    record = filter_gains(
        np.zeros(len(forget)) + noise, float(intercept), float(serial), forget, starts
    )
    return innovations(record, np.ascontiguousarray(matrix), starts), record[:, _SD]


@subroutine
def log_determinant(record: Floats, weights: Floats, starts: Ints) -> float:
    """Σ weightᵢ·log|Vᵢ|. Deviations are multiplied up between logarithms, which cost far more."""
    total = 0.0
    for i in range(len(starts) - 1):
        product = 1.0
        for j in range(starts[i], starts[i + 1]):
            product *= record[j, _SD]
            if j == starts[i + 1] - 1 or not 1e-100 < product < 1e100:
                total, product = total + weights[i] * math.log(product), 1.0
    return 2 * total


@subroutine
def quadratic_forms(
    record: Floats, white: Floats, gaps: Floats, starts: Ints, own: Floats
) -> Floats:
    """Σ a'Ma over the columns a of L⁻ᵀ·white, for M = J, K and K∘lag. Each row's Σ a² is
    subtracted from `own`.

    Within a cluster J is all ones and K = exp(−decay·lag). The filter runs backwards, carrying
    three sums over the later rows: of a in u, of Ka in s, and of (K∘lag)a in t.
    """
    first, columns = starts[0], white.shape[1]
    u, s, t = np.zeros(columns), np.zeros(columns), np.zeros(columns)
    shared = serial = lagged = 0.0
    for i in range(len(starts) - 1):
        for j in range(starts[i + 1] - 1, starts[i] - 1, -1):
            phi, precision, gap = record[j, _PHI], 1 / record[j, _SD], gaps[j]
            gain_u, gain_w, renewal = record[j, _GAIN_U], record[j, _GAIN_W], 1 - phi * phi
            squares = 0.0
            for k in range(columns):
                a = white[j - first, k] * precision - gain_u * u[k] - gain_w * s[k]
                b = s[k] + a
                squares += a * a
                serial += renewal * b * b
                lagged += a * t[k]
                u[k], s[k], t[k] = u[k] + a, phi * b, phi * (t[k] + gap * b)
            own[j] -= squares
        for k in range(columns):
            shared += u[k] * u[k]
            u[k] = 0.0
    return np.array((shared, serial, 2 * lagged))


@subroutine
def traces(record: Floats, gaps: Floats, weights: Floats, starts: Ints, own: Floats) -> Floats:
    """Σ weightᵢ·tr(Vᵢ⁻¹M) for the same three M. `own` is set to weightᵢ times the diagonal of V⁻¹.

    Each trace is the mean of `quadratic_forms` for a standard normal column. A name of two letters
    is the covariance of those two quantities there.
    """
    shared = serial = lagged = 0.0
    for i in range(len(starts) - 1):
        uu = us = ss = ut = st = 0.0
        for j in range(starts[i + 1] - 1, starts[i] - 1, -1):
            phi, sd, gap = record[j, _PHI], record[j, _SD], gaps[j]
            gain_u, gain_w = record[j, _GAIN_U], record[j, _GAIN_W]
            ua, sa = -gain_u * uu - gain_w * us, -gain_u * us - gain_w * ss
            ta, aa = -gain_u * ut - gain_w * st, 1 / (sd * sd) - gain_u * ua - gain_w * sa
            bb, ub = ss + 2 * sa + aa, us + ua + sa + aa
            own[j] = weights[i] * aa
            serial += weights[i] * (1 - phi * phi) * bb
            lagged += weights[i] * ta
            uu, us, ss = uu + 2 * ua + aa, phi * ub, phi * phi * bb
            ut, st = phi * (ut + ta + gap * ub), phi * phi * (st + ta + gap * bb)
        shared += weights[i] * uu
    return np.array((shared, serial, 2 * lagged))
