"""Any structure V₀, with each row's whole error scaled by `weights` and `variance_by`: V = SV₀S.

Let D_l hold the rows of level l times the roots of their weights, and zeros elsewhere. Then
S⁻¹D = Σ D_l/ratio_l. So the structure's own kernels run once on [D_1 … D_L], and the blocks of
their result are summed.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba.extending import register_jitable

from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._native import cross_product, kernel
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance._structure import Arithmetic, Parameter, Reduced, Structure, Wrapper
from bayes_aplm.design._design import Rows
from bayes_aplm.design.table._clusters import Clusters, Schedule


@kernel
def _shares(theta: Floats, levels: int) -> Floats:
    """1/ratio for each level; the first level's is 1."""
    shares = np.ones(levels)
    for level in range(1, levels):
        shares[level] = 1 / theta[len(theta) - levels + level]
    return shares


@kernel
def _summed(wide: Floats, shares: Floats, values: Floats) -> tuple[Floats, float]:
    """D'V⁻¹D from the blocks, and log|S²|. `values` ends with each level's rows and −Σ log w."""
    levels = len(shares)
    width, log_det = len(wide) // levels, values[-1]
    gram = np.zeros((width, width))
    for level in range(levels):
        log_det -= 2 * values[level - levels - 1] * math.log(shares[level])
        for j in range(width):
            for other in range(levels):
                both, row = shares[level] * shares[other], wide[level * width + j, other * width :]
                for k in range(width):
                    gram[j, k] += both * row[k]
    return gram, log_det


@kernel
def _spread_adjoint(adjoint: Floats, shares: Floats) -> Floats:
    """[R/ratio_1 … R/ratio_L] as the last rows of a matrix, which is then lower triangular."""
    width, levels = len(adjoint), len(shares)
    out = np.zeros((levels * width, levels * width))
    for j in range(width):
        for level in range(levels):
            for k in range(j + 1):
                out[(levels - 1) * width + j, level * width + k] = shares[level] * adjoint[j, k]
    return out


@kernel
def _with_ratios(
    own: Floats, wide: Floats, adjoint: Floats, shares: Floats, values: Floats
) -> Floats:
    """The structure's `own` gradient, followed by that in the ratios."""
    width, levels, square = len(adjoint), len(shares), cross_product(adjoint)
    out = np.empty(len(own) + levels - 1)
    for k in range(len(own)):
        out[k] = own[k]
    for level in range(1, levels):
        total = 0.0
        for j in range(width):
            for other in range(levels):
                for k in range(width):
                    total += (
                        shares[other] * square[j, k] * wide[level * width + j, other * width + k]
                    )
        out[len(own) + level - 1] = (
            2 * shares[level] * (values[level - levels - 1] - shares[level] * total)
        )
    return out


@kernel
def _by_level(weights: Floats, levels: int) -> Floats:
    """The block diagonal matrix with `weights` once for each level."""
    size, width = weights.shape
    out = np.zeros((levels * size, levels * width))
    for level in range(levels):
        for j in range(size):
            for k in range(width):
                out[level * size + j, level * width + k] = weights[j, k]
    return out


@cache
def kernels(plain: type[Structure], scaled: bool) -> tuple[Callable[..., Any], ...]:
    """`gram`, `gradient` and `narrow`, for clusters that are not nested.

    The `scaled` ones are plain Python that numba can also compile. Their `indices` ends with L.
    """
    gram_of, gradient_of, narrow_of = plain.gram, plain.gradient, plain.narrow
    if not scaled:
        return gram_of, gradient_of, narrow_of

    def gram(
        theta: Floats, table: Floats, values: Floats, indices: Ints
    ) -> tuple[Floats, float, Any]:
        levels = indices[-1]
        wide, log_det, tape = gram_of(
            theta[: len(theta) - levels + 1], table, values[: -levels - 1], indices[:-1]
        )
        summed, log_scales = _summed(wide, _shares(theta, levels), values)
        return summed, log_det + log_scales, (wide, tape)

    def gradient(
        theta: Floats, table: Floats, values: Floats, indices: Ints, tape: Any, adjoint: Floats
    ) -> Floats:
        levels = indices[-1]
        own, shares = theta[: len(theta) - levels + 1], _shares(theta, levels)
        spread = _spread_adjoint(adjoint, shares)
        slopes = gradient_of(own, table, values[: -levels - 1], indices[:-1], tape[1], spread)
        return _with_ratios(slopes, tape[0], adjoint, shares, values)

    def narrow(table: Floats, values: Floats, indices: Ints, weights: Floats) -> Floats:
        return narrow_of(
            table, values[: -indices[-1] - 1], indices[:-1], _by_level(weights, indices[-1])
        )

    for function in (gram, gradient, narrow):  # numba confuses cached functions of one name
        function.__qualname__ += plain.__name__
    return tuple(map(register_jitable, (gram, gradient, narrow)))


class Scaled(Wrapper):
    """θ is the plain structure's, followed by the ratios."""

    def __init__(self, plain: Structure, schedule: Schedule) -> None:
        self.wrapped, self.stationary, self.size = plain, plain.stationary, len(plain.parameters)
        self.gram, self.gradient, self.narrow = kernels(type(plain), True)
        super().__init__({}, schedule, plain.scale)
        self.fixed[: self.size], self.free[: self.size] = plain.fixed, plain.free

    @property
    def arithmetic(self) -> Arithmetic:
        return Arithmetic(type(self.wrapped), scaled=True)

    def declare(self) -> list[Parameter]:
        return self.wrapped.parameters

    def _reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        (_, weight, level), levels = self.points(clusters).T, max(len(self.schedule.levels), 1)
        require_memory(
            "The columns for each level of variance_by", matrix.size * levels, "Merge levels."
        )
        wide, level = np.zeros((len(matrix), levels, matrix.shape[1])), level.astype(np.int64)
        wide[np.arange(len(matrix)), level] = matrix * np.sqrt(weight)[:, None]
        table, values, indices = self.wrapped._reduce(wide.reshape(len(matrix), -1), clusters)
        counts = np.bincount(level, minlength=levels)
        return Reduced(table, np.r_[values, counts, -np.log(weight).sum()], np.r_[indices, levels])

    def _whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        scales = np.sqrt(self.multipliers(theta[None], self.points(clusters))[0])
        white, diagonal = self.wrapped._whiten(
            theta[: self.size], matrix / scales[:, None], clusters
        )
        return white, diagonal * scales

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        return self.wrapped.signal(theta[:, : self.size], a, b, xp)

    def shared(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        scales = (self.multipliers(theta, a) * self.multipliers(theta, b)) ** 0.5
        return super().shared(theta, a, b, xp) * scales

    def entries(self, theta: Floats, clusters: Clusters, first: Ints, second: Ints) -> Floats:
        scales = np.sqrt(self.multipliers(theta[None], self.points(clusters))[0])
        plain = self.wrapped.entries(theta[: self.size], clusters, first, second)
        return plain * scales[first] * scales[second]

    def dense(self, theta: Tensor, points: Floats, xp: Any = np, sizes: Any = None) -> Tensor:
        scales = self.multipliers(theta, points.reshape(-1, 3)) ** 0.5
        scales = scales.reshape((-1, *points.shape[:-1]))
        plain = self.wrapped.dense(theta[:, : self.size], points, xp, sizes)
        return plain * scales[..., :, None] * scales[..., None, :]

    def boundary_notes(self, theta: Floats) -> list[Note]:
        return self.wrapped.boundary_notes(theta[: self.size])

    def noise(self, theta: Tensor) -> Tensor:
        return self.wrapped.noise(theta[:, : self.size])

    def noises(self, theta: Tensor, points: Floats) -> Tensor:
        return self.wrapped.noises(theta[:, : self.size], points) * self.multipliers(theta, points)

    def examine(self, rows: Rows) -> list[Note]:
        self.wrapped.check_levels(rows.clusters)
        self.refuse_exact_levels(rows)
        return self.wrapped.examine(rows)

    def report(self, theta: Tensor, xp: Any = np) -> dict[str, Tensor]:
        ratios = list(super().report(theta).items())[self.size :]
        return self.wrapped.report(theta[:, : self.size], xp) | dict(ratios)
