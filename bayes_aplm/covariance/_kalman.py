"""Whitening in time linear in the cluster's size, and its derivative.

The error is noise + a random intercept u + a Markov process w, with wⱼ = φⱼ·wⱼ₋₁ + innovation.
The Kalman filter's standardised innovations are L⁻¹ times the data, for LL' = V. Every structure
but the unstructured one is a special case. The algebra also holds for a negative intercept
variance, as long as V is positive definite.
"""

import math

import numpy as np

from bayes_aplm._native import kernel, times_lower
from bayes_aplm._types import Floats, Ints

# Columns of the filter's record: φ, the innovation's deviation, the two gains, and the variance
# of w and its covariance with u after the previous row.
_PHI, _SD, _GAIN_U, _GAIN_W, _VAR_W, _COV = range(6)


@kernel
def filter_gains(
    noise: float, intercept: float, serial: float, forget: Floats, starts: Ints
) -> Floats:
    """The part of the filter that the data do not enter, shape (n, 6). `forget` is 1 − φ."""
    record = np.empty((len(forget), 6))
    for i in range(len(starts) - 1):
        var_u, var_w, cov = intercept, 0.0, 0.0
        for j in range(starts[i], starts[i + 1]):
            lost = 1.0 if j == starts[i] else forget[j]
            phi = 1 - lost
            record[j, _PHI], record[j, _VAR_W], record[j, _COV] = phi, var_w, cov
            var_w = phi * phi * var_w + serial * lost * (2 - lost)
            cov *= phi
            with_u, with_w = var_u + cov, cov + var_w
            variance = with_u + with_w + noise
            gain_u, gain_w = with_u / variance, with_w / variance
            record[j, _SD] = math.sqrt(variance)
            record[j, _GAIN_U], record[j, _GAIN_W] = gain_u, gain_w
            var_u -= with_u * gain_u
            cov -= with_u * gain_w
            var_w -= with_w * gain_w
    return record


@kernel
def innovations(record: Floats, matrix: Floats, starts: Ints) -> Floats:
    """L⁻¹·matrix, shape (n, p)."""
    columns = matrix.shape[1]
    out, u, w = np.empty(matrix.shape), np.empty(columns), np.zeros(columns)
    for i in range(len(starts) - 1):
        for k in range(columns):
            u[k] = 0.0
        for j in range(starts[i], starts[i + 1]):
            phi, precision = record[j, _PHI], 1 / record[j, _SD]
            gain_u, gain_w = record[j, _GAIN_U], record[j, _GAIN_W]
            for k in range(columns):
                carried = phi * w[k]
                error = matrix[j, k] - u[k] - carried
                out[j, k] = error * precision
                u[k] += gain_u * error
                w[k] = carried + gain_w * error
    return out


def whiten(
    noise: float, intercept: float, serial: float, forget: Floats, matrix: Floats, starts: Ints
) -> tuple[Floats, Floats]:
    """L⁻¹·matrix and the diagonal of L."""
    record = filter_gains(float(noise), float(intercept), float(serial), forget, starts)
    return innovations(record, np.ascontiguousarray(matrix), starts), record[:, _SD]


@kernel
def log_determinant(record: Floats) -> float:
    """log|V|. Deviations are multiplied up between logarithms, which cost far more."""
    total, product = 0.0, 1.0
    for j in range(len(record)):
        product *= record[j, _SD]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return 2 * (total + math.log(product))


@kernel
def filter_gradient(
    serial: float, record: Floats, white: Floats, gaps: Floats, starts: Ints, adjoint: Floats
) -> Floats:
    """∂/∂(noise, intercept, serial, decay) of |WR'|² + log|V|, where φ = exp(−decay·gap).

    This is the filter run backwards, on WR', which overwrites W. A name that starts with d_ is the
    derivative of the objective with respect to that quantity.
    """
    columns, longest = white.shape[1], 0
    for i in range(len(starts) - 1):
        longest = max(longest, starts[i + 1] - starts[i])
    times_lower(white, adjoint, True)
    earlier_w = np.zeros((longest + 1, columns))
    d_u, d_w, out = np.empty(columns), np.empty(columns), np.zeros(4)
    for i in range(len(starts) - 1):
        first, last = starts[i], starts[i + 1]
        for j in range(first, last - 1):
            phi, step = record[j, _PHI], record[j, _GAIN_W] * record[j, _SD]
            before, after = earlier_w[j - first], earlier_w[j - first + 1]
            for k in range(columns):
                after[k] = phi * before[k] + step * white[j, k]
        for k in range(columns):
            d_u[k] = d_w[k] = 0.0
        d_var_u = d_var_w = d_cov = 0.0
        for j in range(last - 1, first - 1, -1):
            phi, sd = record[j, _PHI], record[j, _SD]
            gain_u, gain_w = record[j, _GAIN_U], record[j, _GAIN_W]
            before, twice_precision = earlier_w[j - first], 2 / sd
            d_gain_u = d_gain_w = d_phi = quadratic = 0.0
            for k in range(columns):
                value, back_u, back_w = white[j, k], d_u[k], d_w[k]
                d_gain_u += back_u * value
                d_gain_w += back_w * value
                quadratic += value * value
                d_error = twice_precision * value + gain_u * back_u + gain_w * back_w
                d_phi += (back_w - d_error) * before[k]
                d_u[k] = back_u - d_error
                d_w[k] = phi * (back_w - d_error)

            # The gains' derivatives, divided by the innovation variance.
            d_gain_u = d_gain_u / sd - gain_u * d_var_u
            d_gain_w = d_gain_w / sd - gain_u * d_cov - gain_w * d_var_w
            d_variance = (1 - quadratic) / (sd * sd) - d_gain_u * gain_u - d_gain_w * gain_w
            d_with_u = d_gain_u - gain_u * d_var_u - gain_w * d_cov + d_variance
            d_with_w = d_gain_w - gain_w * d_var_w + d_variance
            d_var_u += d_with_u
            d_cov += d_with_u + d_with_w
            d_var_w += d_with_w
            d_phi += record[j, _COV] * d_cov + 2 * phi * (record[j, _VAR_W] - serial) * d_var_w
            out[0] += d_variance
            out[2] += (1 - phi * phi) * d_var_w
            out[3] -= gaps[j] * phi * d_phi
            d_var_w *= phi * phi
            d_cov *= phi
        out[1] += d_var_u
    return out
