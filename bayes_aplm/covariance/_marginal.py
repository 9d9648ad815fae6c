"""The likelihood with the coefficients integrated out, from G = D'V⁻¹D for D = [X B y].

With independent N(0, sₖ²) priors this is the Bayesian engine's collapsed likelihood. With flat
priors it is REML. Columns whose scale is 0 drop out, and cost nothing.
"""

import math

import numpy as np

from bayes_aplm.core._native import cholesky, invert_lower, kernel
from bayes_aplm.core._types import Floats, Ints


@kernel
def conditional_root(
    gram: Floats, scales: Floats, prior: float
) -> tuple[Ints, Floats, Floats, float]:
    """The active columns, L⁻¹, L⁻¹Sg and log|A|, where LL' = A = prior·I + SGS and g = G[:, y].

    Given the scales, the coefficients over their scales are N(A⁻¹Sg, A⁻¹). `prior` is 1 for
    normal priors and 0 for flat ones. The log-determinant is infinite if A is singular.
    """
    active, size = np.empty(len(scales), np.int64), 0
    for k in range(len(scales)):
        if scales[k] != 0:
            active[size] = k
            size += 1
    root, projected, log_det = np.zeros((size, size)), np.zeros(size), 0.0
    for i in range(size):
        row, scale = gram[active[i]], scales[active[i]]
        for j in range(i + 1):
            root[i, j] = scale * row[active[j]] * scales[active[j]]
        root[i, i] += prior
    if size > 0:
        if not cholesky(root):
            return active[:size], root, projected, math.inf
        invert_lower(root)
    for i in range(size):
        log_det -= 2 * math.log(root[i, i])
        total = 0.0
        for j in range(i + 1):
            total += root[i, j] * scales[active[j]] * gram[-1, active[j]]
        projected[i] = total
    return active[:size], root, projected, log_det


@kernel
def marginal_deviance(gram: Floats, scales: Floats, prior: float) -> tuple[float, Floats, Floats]:
    """log|A| + y'V⁻¹y − g'SA⁻¹Sg, and its derivatives with respect to G and to the scales.

    Adding log|V| + n·log 2π gives −2 times the log-likelihood. The derivative with respect to G
    is R'R, and the lower triangular R is returned: L⁻¹S above the row (−ĉ', 1).
    """
    active, root, projected, deviance = conditional_root(gram, scales, prior)
    size, adjoint, d_scales = len(active), np.zeros(gram.shape), np.zeros(len(scales))
    deviance += gram[-1, -1]
    adjoint[-1, -1] = 1.0
    if size == 0 or not deviance < math.inf:
        return deviance, adjoint, d_scales
    mean, variance = np.zeros(size), np.zeros(size)
    for i in range(size):
        deviance -= projected[i] * projected[i]
        for j in range(i + 1):
            mean[j] += root[i, j] * projected[i]
            variance[j] += root[i, j] * root[i, j]
        for j in range(i + 1):
            adjoint[active[i], active[j]] = root[i, j] * scales[active[j]]
    for i in range(size):
        k = active[i]
        adjoint[-1, k] = -scales[k] * mean[i]
        d_scales[k] = 2 * (1 - prior * (variance[i] + mean[i] * mean[i])) / scales[k]
    return deviance, adjoint, d_scales
