"""Structures whose D'V⁻¹D is a weighted sum Σ wₖ(θ)·Sₖ of a few fixed matrices.

The rows are read once, so the cost of an evaluation does not grow with their number.
"""

import math

import numpy as np

from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._native import between_rows, cross_product, kernel, subroutine
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._structure import Structure


def empty_table(matrices: int, columns: int) -> Floats:
    """Zeros for the Sₖ, shape (matrices, columns, columns)."""
    require_memory("The cross-products", matrices * columns**2, "Use fewer terms or knots.")
    return np.zeros((matrices, columns, columns))


@subroutine
def combine(weights: Floats, table: Floats) -> Floats:
    """Σ wₖSₖ, where row k of `table` is Sₖ flattened."""
    size = int(math.sqrt(table.shape[1]) + 0.5)
    out = np.zeros(size * size)
    for k in range(len(weights)):
        weight, matrix = weights[k], table[k]
        for j in range(len(out)):
            out[j] += weight * matrix[j]
    return out.reshape((size, size))


@kernel
def _gradient(
    theta: Floats, table: Floats, values: Floats, indices: Ints, tape: Floats, adjoint: Floats
) -> Floats:
    """The gradient, from a tape whose rows are ∂wₖ/∂θ and, last, ∂log|V|/∂θ."""
    out, flat = np.zeros(len(theta)), cross_product(adjoint).reshape(adjoint.size)
    for k in range(len(tape)):
        trace = 1.0
        if k < len(table):
            trace, matrix = 0.0, table[k]
            for j in range(len(flat)):
                trace += flat[j] * matrix[j]
        for i in range(len(theta)):
            out[i] += trace * tape[k, i]
    return out


@kernel
def _narrow(table: Floats, values: Floats, indices: Ints, weights: Floats) -> Floats:
    """Each WSₖW', flattened."""
    size, width = weights.shape
    out = np.empty((len(table), size * size))
    for k in range(len(table)):
        part = between_rows(table[k].reshape((width, width)), weights)
        for j in range(size * size):
            out[k, j] = part[j // size, j % size]
    return out


class Moments(Structure):
    """Base of these structures. Each adds a `gram` that returns the tape described above."""

    is_cheap = True
    gradient = staticmethod(_gradient)
    narrow = staticmethod(_narrow)
