"""Any structure V₀, with a free intercept for each subject: the limit of a random one.

A subject's rows part into the contrasts within it and its mean u'y. The contrasts have the
precision P = V₀⁻¹ − V₀⁻¹11'V₀⁻¹/(1'V₀⁻¹1), which no intercept can move. The mean gets the fixed
variance τ² that the subjects' means of the response have, so V⁻¹ = P + uu'/τ².

`Expansion.centred` gives each column the same mean in every subject. The subjects' means then
inform the model's intercept alone, and the other coefficients are those of GLS with dummies.

`Reduced` holds that of the contrasts. The table is one row: the shape of theirs, their table, and
the cross-products of the means. `values` ends with the part of log|V| that is free of θ.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from bayes_aplm.core._native import kernel, specialised
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance import _nested
from bayes_aplm.covariance._structure import Arithmetic, Parameter, Reduced, Structure, Wrapper
from bayes_aplm.design.table._clusters import Clusters

_FLAT = 1e7
"""The deviation of a random intercept that is free, to rounding error."""

# The kernels of the contrasts take these names in each structure's copies of the three below.
_within_gram: Any = None
_within_gradient: Any = None
_within_narrow: Any = None


@kernel
def _parts(table: Floats) -> tuple[Floats, Floats]:
    """The table of the contrasts, and the cross-products of the means."""
    cells = table.reshape(table.size)
    rows, columns = int(cells[0]), int(cells[1])
    end = 2 + rows * columns
    width = int(math.sqrt(len(cells) - end) + 0.5)
    return cells[2:end].reshape(rows, columns), cells[end:].reshape(width, width)


@kernel
def _joined(within: Floats, between: Floats) -> Floats:
    out, at = np.empty((1, 2 + within.size + between.size)), 2
    out[0, 0], out[0, 1] = within.shape
    for part in (within, between):
        for j in range(part.shape[0]):
            for k in range(part.shape[1]):
                out[0, at] = part[j, k]
                at += 1
    return out


@kernel
def _with_flat(theta: Floats) -> Floats:
    out = np.full(len(theta) + 1, _FLAT)
    for k in range(len(theta)):
        out[k] = theta[k]
    return out


def _gram(theta: Floats, table: Floats, values: Floats, indices: Ints) -> tuple[Floats, float, Any]:
    within, between = _parts(table)
    gram, log_det, tape = _within_gram(_with_flat(theta), within, values[:-1], indices)
    for j in range(len(gram)):
        for k in range(len(gram)):
            gram[j, k] += between[j, k]
    return gram, log_det + values[-1], tape


def _gradient(
    theta: Floats, table: Floats, values: Floats, indices: Ints, tape: Any, adjoint: Floats
) -> Floats:
    within = _parts(table)[0]
    slopes = _within_gradient(_with_flat(theta), within, values[:-1], indices, tape, adjoint)
    return slopes[: len(theta)].copy()


def _narrow(table: Floats, values: Floats, indices: Ints, weights: Floats) -> Floats:
    within, between = _parts(table)
    own = np.ascontiguousarray(weights)
    return _joined(_within_narrow(within, values[:-1], indices, weights), own @ between @ own.T)


@cache
def kernels(arithmetic: Arithmetic) -> tuple[Callable[..., Any], ...]:
    """`gram`, `gradient` and `narrow`, for any structure's arithmetic."""
    inner = _nested.kernels(arithmetic.plain, arithmetic.scaled, arithmetic.nested)
    if not arithmetic.absorbed:
        return inner
    names = dict(zip(("_within_gram", "_within_gradient", "_within_narrow"), inner, strict=True))
    return tuple(specialised(own, arithmetic.name, **names) for own in (_gram, _gradient, _narrow))


class Absorbed(Wrapper):
    """θ is the inner structure's. Covariances of pairs of rows are those given the intercept."""

    def __init__(self, inner: Structure) -> None:
        self.wrapped, self.schedule, self.scale = inner, inner.schedule, inner.scale
        self.stationary, self.scales_noise = inner.stationary, inner.scales_noise
        self.parameters, self.kinds = inner.parameters, inner.kinds
        self.is_variance, self.origin = inner.is_variance, inner.origin
        self.fixed, self.free = inner.fixed, inner.free
        self.is_cheap = inner.arithmetic.plain.is_white and not self.schedule.levels
        """Whether the contrasts are independent, with variances that θ only scales."""
        self._spread = self.schedule.level_spread / self.scale
        self.gram, self.gradient, self.narrow = kernels(self.arithmetic)

    @property
    def inner(self) -> Structure:
        return self.wrapped

    @property
    def arithmetic(self) -> Arithmetic:
        if self.is_cheap:
            return Arithmetic(self.inner.arithmetic.plain, absorbed=True)
        return self.inner.arithmetic._replace(nested=True, absorbed=True)

    def declare(self) -> list[Parameter]:
        return self.inner.parameters

    def reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        means, subjects = clusters.means(matrix), len(clusters)
        if self.is_cheap:
            gram, weights = np.zeros((matrix.shape[1],) * 2), clusters.row_weights
            for own, rows in clusters.blocks():
                within = matrix[rows] - means[clusters.membership[rows]]
                within *= np.sqrt(own.row_weights)[:, None]
                gram += within.T @ within
            found = Reduced(gram.reshape(1, -1), np.zeros(1), np.array([len(matrix) - subjects]))
            constant = np.log(clusters.sums(weights)).sum()
            constant -= 0 if clusters.weight is None else np.log(clusters.weight).sum()
        else:
            wide = _with_ones(matrix, clusters)
            found = _nested.reduce_units(self.inner, wide, clusters, clusters.starts)
            constant = -2 * subjects * math.log(_FLAT)
        between, constant = self._white(means, clusters), constant + subjects * self._log_variance
        table = _joined(found.table, between.T @ between)
        return Reduced(table, np.append(found.values, constant), found.indices)

    def whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        """A subject's first row stands for its mean, and the others for the contrasts."""
        white, diagonal = self.inner._whiten(theta, _with_ones(matrix, clusters), clusters)
        white, deviations = _nested.innovations(_FLAT**2, white, clusters.starts, False)
        diagonal, firsts = diagonal * deviations, clusters.starts[:-1]
        white[firsts] = self._white(clusters.means(matrix), clusters)
        diagonal[firsts] = self._spread
        return white, diagonal

    def _reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        raise NotImplementedError("The intercepts need the rows before they are weighted.")

    def _whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        raise NotImplementedError("The intercepts need the rows before they are weighted.")

    def unit_effects(
        self, theta: Floats, columns: Floats, clusters: Clusters
    ) -> tuple[Floats, Floats]:
        """The intercepts (subjects, ·) if each column were the errors, and their variances."""
        white = self.inner._whiten(theta, _with_ones(columns, clusters), clusters)[0]
        sums = clusters.sums(white[:, :1] * white)
        return sums[:, 1:] / sums[:, :1], 1 / sums[:, 0]

    def colour(self, theta: Floats, white: Floats, clusters: Clusters) -> Floats:
        """Errors less their subjects' means, as the residuals are."""
        return clusters.within(self.inner.colour(theta, white, clusters))

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        return self.inner.signal(theta, a, b, xp)

    def shared(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        return self.inner.shared(theta, a, b, xp)

    def entries(self, theta: Floats, clusters: Clusters, first: Ints, second: Ints) -> Floats:
        return self.inner.entries(theta, clusters, first, second)

    def noise(self, theta: Tensor) -> Tensor:
        return self.inner.noise(theta)

    def noises(self, theta: Tensor, points: Floats) -> Tensor:
        return self.inner.noises(theta, points)

    def boundary_notes(self, theta: Floats) -> list[Note]:
        return self.inner.boundary_notes(theta)

    def report(self, theta: Tensor, xp: Any = np) -> dict[str, Tensor]:
        return self.inner.report(theta, xp)

    @property
    def _log_variance(self) -> float:
        return 2 * math.log(self._spread)

    def _white(self, means: Floats, clusters: Clusters) -> Floats:
        """The subjects' means, whitened."""
        return means * (np.sqrt(clusters.subject_weights) / self._spread)[:, None]


def _with_ones(matrix: Floats, clusters: Clusters) -> Floats:
    return clusters.weighted(np.column_stack([np.ones(len(matrix)), matrix]))
