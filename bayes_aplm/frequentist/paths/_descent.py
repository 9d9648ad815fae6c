"""Block coordinate descent for ½‖y − Xb‖² + Σ_g p_λg(‖b_g‖), where each block is orthonormal."""

import math

import numpy as np

from bayes_aplm.core._native import kernel, subroutine
from bayes_aplm.core._types import Floats, Ints

MAX_SWEEPS = 20_000
_TOLERANCE = 1e-4
"""A step in b, whose unit is a standard error."""


@kernel
def threshold(z: float, corners: Floats) -> float:
    """The t ≥ 0 that minimises ½(t − z)² + p(t) at λ = 1, for the penalty with these corners."""
    best, least, penalty = 0.0, z * z / 2, 0.0
    for c in range(corners.shape[1]):
        start, slope, length, bend = corners[0, c], corners[1, c], math.inf, 0.0
        if start >= z:  # a penalty only shrinks
            break
        if c + 1 < corners.shape[1]:
            length = corners[0, c + 1] - start
            bend = (corners[1, c + 1] - slope) / length
        # A concave stretch has its minimum at an end.
        step = min(max((z - start - slope) / (1 + bend), 0.0), length) if bend > -1 else length
        value = (start + step - z) ** 2 / 2 + penalty + step * (slope + bend * step / 2)
        if value < least:
            best, least = start + step, value
        penalty += length * (slope + bend * length / 2)
    return best


@subroutine
def _update(columns: Floats, residual: Floats, b: Floats, lam: float, corners: Floats) -> float:
    """Minimise over one block, and return the largest step."""
    target, squares = np.empty(len(b)), 0.0
    for k in range(len(b)):
        total = b[k]
        for i in range(len(residual)):
            total += columns[k, i] * residual[i]
        target[k] = total
        squares += total * total
    size, kept, largest = math.sqrt(squares), 1.0, 0.0
    if lam > 0 and size > 0:
        kept = lam * threshold(size / lam, corners) / size
    for k in range(len(b)):
        step = kept * target[k] - b[k]
        if step != 0:
            b[k], largest = kept * target[k], max(largest, abs(step))
            for i in range(len(residual)):
                residual[i] -= step * columns[k, i]
    return largest


@kernel
def descend(
    columns: Floats, residual: Floats, b: Floats, edges: Ints, lams: Floats, corners: Floats
) -> bool:
    """Update b and `residual` = y − Xb in place, and say whether they converged.

    `columns` is X', and block g is edges[g]:edges[g + 1]. Between sweeps over all the blocks come
    sweeps over those that are not 0.
    """
    every, active = True, np.zeros(len(lams), np.bool_)
    for _ in range(MAX_SWEEPS):
        largest = 0.0
        for g in range(len(lams)):
            if every or active[g]:
                first, last = edges[g], edges[g + 1]
                step = _update(columns[first:last], residual, b[first:last], lams[g], corners)
                largest, active[g] = max(largest, step), b[first] != 0
        if largest < _TOLERANCE and every:
            return True
        every = largest < _TOLERANCE
    return False
