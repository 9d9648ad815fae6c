"""The local quadratic approximation: the penalised estimate at one λ."""

import numpy as np

from bayes_aplm.core._native import cholesky, cholesky_solve, inner_loop, kernel
from bayes_aplm.core._types import Floats

EPSILON = 1e-6
MAX_ITERATIONS = 50_000
_TOLERANCE = 1e-7


@inner_loop
def ridge_weight(beta: float, lam: float, corners: Floats) -> float:
    """One entry of Σ_λ: p′_λ(|β|)/(ε + |β|), for the penalty with these corners (2, c)."""
    if lam == 0:
        return 0.0
    size, below, above = abs(beta) / lam, 0, corners.shape[1] - 1
    slope = corners[1, above]
    if size < corners[0, above]:
        while above - below > 1:
            middle = (below + above) // 2
            below, above = (below, middle) if size < corners[0, middle] else (middle, above)
        along = (size - corners[0, below]) / (corners[0, above] - corners[0, below])
        slope = corners[1, below] + along * (corners[1, above] - corners[1, below])
    return lam * slope / (EPSILON + abs(beta))


@kernel
def iterate(
    curvature: Floats,
    score: Floats,
    start: Floats,
    lams: Floats,
    lines: Floats,
    floors: Floats,
    se: Floats,
    rows: int,
    most: int,
) -> tuple[Floats, Floats, bool]:
    """Repeat β ← (Q̈ + n_T·Σ_λ(β))⁻¹·score from the unpenalised estimate `start`.

    `lines` has the corners of each βₖ's penalty, or one set for all. A penalised βₖ that falls
    below floors[k] becomes 0 and stays there. Returns β, the diagonal of n_T·Σ_λ, and whether every
    step fell below a ten-millionth of a standard error.
    """
    d = len(start)
    beta, ridge, active = start.copy(), np.zeros(d), np.empty(d, np.int64)
    space, target, settled = np.empty(d * d), np.empty(d), False
    for _ in range(most):
        size = 0
        for k in range(d):
            if lams[k] > 0 and abs(beta[k]) < floors[k]:
                settled = settled and beta[k] == 0
                beta[k] = ridge[k] = 0.0
            else:
                ridge[k] = rows * ridge_weight(beta[k], lams[k], lines[k % len(lines)])
                active[size] = k
                size += 1
        if settled or size == 0:
            return beta, ridge, True
        system = space[: size * size].reshape((size, size))
        for i in range(size):
            for j in range(i + 1):
                system[i, j] = curvature[active[i], active[j]]
            system[i, i] += ridge[active[i]]
            target[i] = score[active[i]]
        if not cholesky(system):
            break
        cholesky_solve(system, target)
        settled = True
        for i in range(size):
            k = active[i]
            settled = settled and abs(target[i] - beta[k]) < _TOLERANCE * se[k]
            beta[k] = target[i]
    return beta, ridge, False
