"""Any structure V₀, with a random intercept for each outer unit: V = V₀ + τ²·11' within the unit.

θ is the inner structure's, followed by τ. The inner kernels run on each unit's [1 D], which gives
m = 1'V₀⁻¹1, a = D'V₀⁻¹1 and G₀. With c = τ²/(1 + τ²m), the unit adds G₀ − c·aa' to D'V⁻¹D, and
log|V₀| + log(1 + τ²m) to log|V|.

`Reduced` holds the units' own in turn. `indices` begins with their number, then where their values
start, then where their indices do. The table's first cells say where their rows start, because
`narrow` moves those.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._native import kernel, specialised
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance import _scaled
from bayes_aplm.covariance._structure import (
    Arithmetic,
    Parameter,
    Reduced,
    Structure,
    Wrapper,
    boundary_note,
)
from bayes_aplm.design.table._clusters import Clusters

NAME = "unit_variance"

# Each inner structure's kernels take these names in its copies of the three below.
_inner_gram: Any = None
_inner_gradient: Any = None
_inner_narrow: Any = None


@kernel
def _own(table: Floats, values: Floats, indices: Ints, k: int) -> tuple[Floats, Floats, Ints]:
    """Unit k's `Reduced`."""
    rows, second = table.reshape(table.size), 2 + indices[0]
    return (
        table[int(rows[k]) : int(rows[k + 1])],
        values[indices[1 + k] : indices[2 + k]],
        indices[indices[second + k] : indices[second + k + 1]],
    )


def _gram(theta: Floats, table: Floats, values: Floats, indices: Ints) -> tuple[Floats, float, Any]:
    square, out, log_det = theta[-1] * theta[-1], np.zeros((0, 0)), 0.0
    for unit in range(indices[0]):
        own = _own(table, values, indices, unit)
        wide, its_log_det, _ = _inner_gram(theta[:-1], own[0], own[1], own[2])
        if unit == 0:
            out = np.zeros((len(wide) - 1, len(wide) - 1))
        grown = 1 + square * wide[0, 0]
        log_det += its_log_det + math.log(grown)
        for j in range(len(out)):
            shrunk = square / grown * wide[j + 1, 0]
            for k in range(len(out)):
                out[j, k] += wide[j + 1, k + 1] - shrunk * wide[0, k + 1]
    return out, log_det, 0.0


def _gradient(
    theta: Floats, table: Floats, values: Floats, indices: Ints, tape: Any, adjoint: Floats
) -> Floats:
    """The gradient. In the inner θ it is the inner one, for the adjoint [[√c, 0], [−c·Ra, R]].

    Each unit's tape is made again, so that none is stored.
    """
    square, width, out = theta[-1] * theta[-1], len(adjoint), np.zeros(len(theta))
    wider = np.zeros((width + 1, width + 1))
    for unit in range(indices[0]):
        own = _own(table, values, indices, unit)
        wide, _, its_tape = _inner_gram(theta[:-1], own[0], own[1], own[2])
        grown, length = 1 + square * wide[0, 0], 0.0
        wider[0, 0] = math.sqrt(square / grown)
        for j in range(width):
            along = 0.0
            for k in range(j + 1):
                along += adjoint[j, k] * wide[0, k + 1]
                wider[j + 1, k + 1] = adjoint[j, k]
            wider[j + 1, 0] = -square / grown * along
            length += along * along
        out[-1] += 2 * theta[-1] * (wide[0, 0] - length / grown) / grown
        slopes = _inner_gradient(theta[:-1], own[0], own[1], own[2], its_tape, wider)
        for k in range(len(slopes)):
            out[k] += slopes[k]
    return out


def _narrow(table: Floats, values: Floats, indices: Ints, weights: Floats) -> Floats:
    size, width = weights.shape
    wider = np.zeros((size + 1, width + 1))
    wider[0, 0] = 1
    for j in range(size):
        for k in range(width):
            wider[j + 1, k + 1] = weights[j, k]
    parts, total = [], 0
    for unit in range(indices[0]):
        own = _own(table, values, indices, unit)
        parts.append(_inner_narrow(own[0], own[1], own[2], wider))
        total += len(parts[unit])
    columns = parts[0].shape[1]
    row = 1 + len(parts) // columns
    out = np.zeros((row + total, columns))
    starts = out.reshape(out.size)
    for unit in range(len(parts)):
        starts[unit], part = row, parts[unit]
        for j in range(len(part)):
            for k in range(columns):
                out[row + j, k] = part[j, k]
        row += len(part)
    starts[len(parts)] = row
    return out


@kernel
def innovations(square: float, white: Floats, starts: Ints, undo: bool) -> tuple[Floats, Floats]:
    """Recursive least squares for each unit's intercept, whose whitened column comes first.

    It returns the other columns' standardised innovations, and their deviations. With `undo` it
    takes innovations, and returns the columns.
    """
    width = white.shape[1] - 1
    out, deviations = np.empty((len(white), width)), np.empty(len(white))
    for unit in range(len(starts) - 1):
        level, doubt = np.zeros(width), square
        for j in range(starts[unit], starts[unit + 1]):
            one = white[j, 0]
            variance = 1 + one * one * doubt
            deviations[j] = math.sqrt(variance)
            for k in range(width):
                if undo:
                    error = white[j, k + 1] * deviations[j]
                    out[j, k] = error + one * level[k]
                else:
                    error = white[j, k + 1] - one * level[k]
                    out[j, k] = error / deviations[j]
                level[k] += doubt * one / variance * error
            doubt /= variance
    return out, deviations


@cache
def kernels(plain: type[Structure], scaled: bool, nested: bool) -> tuple[Callable[..., Any], ...]:
    """`gram`, `gradient` and `narrow`, for subjects without intercepts of their own."""
    inner = _scaled.kernels(plain, scaled)
    if not nested:
        return inner
    names = dict(zip(("_inner_gram", "_inner_gradient", "_inner_narrow"), inner, strict=True))
    name = f"Nested{plain.__name__}{scaled}"
    return tuple(specialised(own, name, **names) for own in (_gram, _gradient, _narrow))


class Nested(Wrapper):
    """Covariances of pairs of rows, such as `shared` and `dense`, are those within one subject."""

    def __init__(self, inner: Structure) -> None:
        self.wrapped, self.schedule = inner, inner.schedule
        self.stationary, self.scales_noise = inner.stationary, inner.scales_noise
        self.origin, self.parameters = inner.origin, self.declare()
        self.kinds = np.append(inner.kinds, "deviation")
        self.is_variance = np.append(inner.is_variance, False)
        self.scale, self.fixed = inner.scale, np.append(inner.fixed, np.nan)
        self.free = np.isnan(self.fixed)
        self.gram, self.gradient, self.narrow = kernels(*self.arithmetic[:3])

    @property
    def inner(self) -> Structure:
        return self.wrapped

    @property
    def arithmetic(self) -> Arithmetic:
        return self.inner.arithmetic._replace(nested=True)

    def declare(self) -> list[Parameter]:
        return [*self.inner.parameters, Parameter(NAME, "deviation")]

    def _reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        return reduce_units(self.inner, _with_ones(matrix), clusters, clusters.unit_starts)

    def _whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        white, diagonal = self.inner._whiten(theta[:-1], _with_ones(matrix), clusters)
        white, deviations = innovations(theta[-1] ** 2, white, clusters.unit_starts, False)
        return white, diagonal * deviations

    def colour(self, theta: Floats, white: Floats, clusters: Clusters) -> Floats:
        ones = self.inner._whiten(theta[:-1], np.ones((len(white), 1)), clusters)[0]
        both = np.column_stack([ones, white])
        within = innovations(theta[-1] ** 2, both, clusters.unit_starts, True)[0][:, 0]
        return self.inner.colour(theta[:-1], within, clusters)

    def unit_effects(
        self, theta: Floats, columns: Floats, clusters: Clusters
    ) -> tuple[Floats, Floats]:
        """The intercepts' means (units, ·) if each column were the errors, and their variances."""
        white = self.inner.whiten(theta[:-1], _with_ones(columns), clusters)[0]
        sums = np.add.reduceat(white[:, :1] * white, clusters.unit_starts[:-1])
        variances = theta[-1] ** 2 / (1 + theta[-1] ** 2 * sums[:, 0])
        return variances[:, None] * sums[:, 1:], variances

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        return self.inner.signal(theta[:, :-1], a, b, xp) + theta[:, -1:] ** 2

    def shared(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        return self.inner.shared(theta[:, :-1], a, b, xp) + theta[:, -1:] ** 2

    def entries(self, theta: Floats, clusters: Clusters, first: Ints, second: Ints) -> Floats:
        return self.inner.entries(theta[:-1], clusters, first, second) + theta[-1] ** 2

    def noise(self, theta: Tensor) -> Tensor:
        return self.inner.noise(theta[:, :-1])

    def noises(self, theta: Tensor, points: Floats) -> Tensor:
        return self.inner.noises(theta[:, :-1], points)

    def boundary_notes(self, theta: Floats) -> list[Note]:
        notes = self.inner.boundary_notes(theta[:-1])
        if theta[-1] ** 2 < 1e-7 * theta[self.is_variance].sum():
            notes.append(boundary_note([NAME]))
        return notes

    def report(self, theta: Tensor, xp: Any = np) -> dict[str, Tensor]:
        return self.inner.report(theta[:, :-1], xp) | {NAME: (theta[:, -1] * self.scale) ** 2}


def reduce_units(inner: Structure, matrix: Floats, clusters: Clusters, starts: Ints) -> Reduced:
    """The `Reduced` of [1 D], for the units that begin at `starts`."""
    parts, cells = [], 0
    for ends in pairwise(starts):
        own, rows = clusters.run(np.array(ends))
        parts.append(inner._reduce(matrix[rows], own))
        cells += parts[-1].table.size
        require_memory("The cross-products for each intercept", 2 * cells, "Use fewer terms.")
    tables, values, indices = zip(*parts, strict=True)
    header = np.zeros((1 + len(parts) // tables[0].shape[1], tables[0].shape[1]))
    header.ravel()[: len(parts) + 1] = np.cumsum([len(header), *map(len, tables)])
    places = (
        np.cumsum([0, *map(len, values)]),
        np.cumsum([2 * len(parts) + 3, *map(len, indices)]),
    )
    return Reduced(
        np.ascontiguousarray(np.vstack([header, *tables])),  # the kernels read it flat
        np.concatenate(values),
        np.concatenate([[len(parts)], *places, *indices]).astype(np.int64),
    )


def _with_ones(matrix: Floats) -> Floats:
    return np.column_stack([np.ones(len(matrix)), matrix])
