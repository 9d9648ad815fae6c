"""Generalised least squares on some columns and rows, reduced to small matrices."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_aplm.core._limits import require_joint
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.covariance._marginal import marginal_deviance
from bayes_aplm.covariance._structure import Reduced, Structure
from bayes_aplm.design._design import Design
from bayes_aplm.design._rank import require_independent
from bayes_aplm.design.table._clusters import Clusters, Grouping
from bayes_aplm.errors import DataError
from bayes_aplm.working._reml import Reml, reml


@dataclass(frozen=True, eq=False)
class Solution:
    """The unpenalised fit at one θ."""

    theta: Floats
    information: Floats
    """D'V⁻¹D for D = [X B], shape (width, width)."""
    inverse: Floats
    coefficients: Floats
    misfit: float
    """r'V⁻¹r."""

    def restricted(self, columns: Bools, values: Floats) -> Floats:
        """The best coefficients (..., width) when those of `columns` are held at `values`."""
        rest = ~columns
        information = self.information[rest]
        spill = np.linalg.solve(information[:, rest], information[:, columns])
        out = np.empty((*values.shape[:-1], len(columns)))
        out[..., columns] = values
        out[..., rest] = self.coefficients[rest] - (values - self.coefficients[columns]) @ spill.T
        return out

    def profile(self, columns: Bools) -> Floats:
        """Q̈ = X̂'V⁻¹X̂: the information on `columns`, with all others projected out."""
        root = self.profile_root(columns)
        return root @ root.T

    def profile_root(self, columns: Bools) -> Floats:
        """The Cholesky factor of `profile`. It avoids the inverse, which near collinearity is not
        positive definite once rounded."""
        order, rest = np.argsort(columns, kind="stable"), int((~columns).sum())
        root = np.linalg.cholesky(self.information[np.ix_(order, order)])
        return np.array(root[rest:, rest:], dtype=np.float64)

    def recoded(self, coding: Floats, undo: Floats) -> "Solution":
        """The same fit for the design D·`coding`, whose inverse is `undo`."""
        information, inverse = coding.T @ self.information @ coding, undo @ self.inverse @ undo.T
        return Solution(self.theta, information, inverse, undo @ self.coefficients, self.misfit)

    def widened(self, factors: Floats) -> "Solution":
        """The same estimate, with each standard error multiplied by its factor."""
        both = np.outer(factors, factors)
        return replace(self, information=self.information / both, inverse=self.inverse * both)


@dataclass(frozen=True, eq=False)
class Point:
    """An estimate, penalised or not, with what a sandwich needs."""

    full: Solution
    coefficients: Floats
    ridge: Floats
    """The diagonal of n_T·Σ_λ, shape (width,)."""
    active: Bools

    @classmethod
    def unpenalised(cls, full: Solution) -> "Point":
        width = len(full.coefficients)
        return cls(full, full.coefficients, np.zeros(width), np.ones(width, dtype=np.bool_))

    @cached_property
    def bread(self) -> Floats:
        """(D'V⁻¹D + n_T·Σ_λ)⁻¹ on the active columns, and 0 on the others."""
        block, out = np.ix_(self.active, self.active), np.zeros_like(self.full.information)
        out[block] = np.linalg.inv((self.full.information + np.diag(self.ridge))[block])
        return out


class Regression:
    """Some rows and columns of a `WorkingModel`, which builds it, ready for any θ.

    It takes the matrix over, and replaces z by its least-squares residual.
    """

    def __init__(
        self,
        matrix: Floats,
        grouping: Grouping,
        structure: Structure,
        names: list[str],
        support: Ints | None,
        design: Design,
    ) -> None:
        self.matrix, self.structure, self.support = matrix, structure, support
        (self.clusters, self.units), self._memory = grouping, design.memory
        self.family = design.family
        self.rows, self.width = len(matrix), matrix.shape[1] - 1
        self.columns = np.arange(self.width) if support is None else support
        _require_room(matrix[:, :-1], self.clusters)
        gram = matrix.T @ matrix
        require_independent(gram[:-1, :-1], names)
        if (weighted := self.clusters.weighted(matrix)) is not matrix:
            gram = weighted.T @ weighted
        # Working with the least-squares residual avoids cancellation when the fit is very close.
        self.start = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]).astype(np.float64)
        matrix[:, -1] = matrix @ np.append(-self.start, 1)
        residual = self.clusters.weighted(matrix[:, -1:])[:, 0]
        self.residual_variance = float(residual @ residual) / (self.rows - self.width)
        if self.residual_variance < 1e-22:
            raise DataError(
                "The predictors reproduce the response exactly, which leaves no error to model. "
                "Remove the predictor that is computed from the response."
            )

    @cached_property
    def reduced(self) -> Reduced:
        return self.structure.reduce(self.matrix, self.clusters)

    def under(self, structure: Structure) -> "Regression":
        """The same rows and columns with another covariance."""
        other = copy(self)
        other.structure, other.reduced = structure, structure.reduce(self.matrix, self.clusters)
        return other

    def estimate_covariance(self, used: Bools | None = None) -> Reml:
        """REML with the `used` columns in the mean: by default, all."""
        if used is None or used.all():
            parts = self.reduced, np.ones(self.width)
        else:
            matrix = self.matrix.copy()
            matrix[:, -1] += matrix[:, :-1] @ (self.start * ~used)
            parts = self.structure.reduce(matrix, self.clusters), 1.0 * used
        return reml(self.structure, *parts, self.rows, self.residual_variance, self._memory)

    def solve(self, theta: Floats) -> Solution:
        """ĉ = (D'V⁻¹D)⁻¹D'V⁻¹y."""
        gram = self.structure.gram(theta, *self.reduced)[0]
        inverse = np.linalg.inv(gram[:-1, :-1]).astype(np.float64)
        step = inverse @ gram[:-1, -1]
        misfit = float(gram[-1, -1] - step @ gram[:-1, -1])
        return Solution(theta, gram[:-1, :-1], inverse, self.start + step, misfit)

    def underdispersion(self, theta: Floats) -> float:
        """How many times a discrete response's estimated scale is below the nominal 1, if it is.

        Rows without events have almost no residual, and so lower the estimate for all.
        """
        if not self.family.discrete:
            return 1.0
        return max(1 / self.structure.typical_variance(theta, self.clusters), 1)

    def embedded(self, values: Floats, width: int, fill: float = 0.0) -> Floats:
        """Values for its own columns, among all the working model's."""
        out = np.full(width, fill)
        out[self.columns] = values
        return out

    def log_likelihood(self, theta: Floats) -> float:
        """The restricted log-likelihood, for the standardised columns."""
        gram, log_det, _ = self.structure.gram(theta, *self.reduced)
        squares = marginal_deviance(gram, np.ones(self.width), 0.0)[0]
        return float(self.family.log_density(squares, log_det, self.rows - self.width))

    def whitened(self, theta: Floats) -> Floats:
        """L⁻¹·`matrix`, for LL' = V."""
        return self.structure.whiten(theta, self.matrix, self.clusters)[0]

    def whitened_runs(self, theta: Floats) -> Iterator[tuple[slice, Ints, Floats]]:
        """`whitened`, a few units at a time: their rows, each one's start among those, and L⁻¹D."""
        for starts in self.units.runs():
            clusters, rows = self.clusters.run(starts)
            yield (
                rows,
                starts - starts[0],
                self.structure.whiten(theta, self.matrix[rows], clusters)[0],
            )

    def residual_weights(self, coefficients: Floats) -> Floats:
        """w such that `matrix`·w is the residual for these coefficients."""
        return np.append(self.start - coefficients, 1)


def require_estimable(columns: Floats, clusters: Clusters, names: list[str]) -> None:
    """Refuse columns that no regression could take."""
    _require_room(columns, clusters)
    require_independent(columns.T @ columns, names)


def _require_room(columns: Floats, clusters: Clusters) -> None:
    (rows, width), subjects = columns.shape, len(clusters)
    if width >= rows:
        raise DataError(
            f"The model has {width:,} columns, splines included, and only {rows:,} rows. This "
            "needs more rows than columns: use fewer terms, or fit() with no options."
        )
    require_joint(width - 1)
    if width > subjects and (constant := int(clusters.constant(columns).sum())) > subjects:
        raise DataError(
            f"The model has {constant:,} columns that are constant in each subject, splines "
            f"included, and only {subjects:,} subjects. This needs more subjects than such "
            "columns: use fewer terms, or fit() with no options."
        )
