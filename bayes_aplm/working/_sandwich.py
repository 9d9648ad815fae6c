"""Covariances of the estimate: model-based, the paper's sandwich (CR0), and CR2.

Each is taken jointly over the linear and spline coefficients that are not 0. Its linear block is
the paper's formula, because the linear rows of bread·D' are (Q̈ + n_T·Σ_λ)⁻¹X̂'.
"""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.working._gls import Point, Regression
from bayes_aplm.working._hat import Hat, unit_scores

_MOST_LEVERAGE = 0.75


def robust_meats(regression: Regression, theta: Floats, candidates: list[Floats]) -> Floats:
    """Σᵢ Dᵢ'Vᵢ⁻¹rᵢrᵢ'Vᵢ⁻¹Dᵢ for the residuals of each vector of coefficients."""
    meats = np.zeros((len(candidates), regression.width, regression.width))
    for _, starts, white in regression.whitened_runs(theta):
        for meat, coefficients in zip(meats, candidates, strict=True):
            scores = unit_scores(white, white @ regression.residual_weights(coefficients), starts)
            meat += scores[:, :-1].T @ scores[:, :-1]
    return meats


class _Whitened(NamedTuple):
    """The `Columns` L⁻¹DC."""

    regression: Regression
    theta: Floats
    root: Floats

    def runs(self) -> Iterator[tuple[slice, Ints, Floats]]:
        for rows, starts, white in self.regression.whitened_runs(self.theta):
            yield rows, starts, white[:, :-1] @ self.root

    def times(self, weights: Floats) -> Floats:
        return self.of(np.pad(self.root @ weights, [(0, 1), (0, 0)]))

    def of(self, weights: Floats) -> Floats:
        """L⁻¹·[D z]·weights."""
        own = self.regression
        return own.structure.whiten(self.theta, own.matrix @ weights, own.clusters)[0]


class Corrected:
    """CR2 on the whitened regression (Bell and McCaffrey 2002; Pustejovsky and Tipton 2018).

    With bread = CC' and U = L⁻¹DC, the hat matrix is UU', and a cluster's residuals are
    multiplied by Aᵢ = (I − UᵢUᵢ')^(−1/2), a pseudo-inverse where the cluster is fitted exactly.
    For a skewed response they are multiplied by Aᵢ twice, which gives the jackknife, CR3 (Mancl and
    DeRouen 2001). The second time, a leverage counts for at most ¾ (Fay and Graubard 2001).
    """

    def __init__(self, regression: Regression, point: Point) -> None:
        self.units, active = regression.units, point.active
        self.root = np.zeros((regression.width, active.sum()))
        # Near a covariance's boundary, the bread itself may not be positive definite once rounded.
        curvature = (point.full.information + np.diag(point.ridge))[np.ix_(active, active)]
        self.root[active] = np.linalg.inv(np.linalg.cholesky(curvature)).T
        self._columns = _Whitened(regression, point.full.theta, self.root)
        self._residual = self._columns.of(regression.residual_weights(point.coefficients)[:, None])
        sampling = regression.clusters.sampling  # it is no precision, so it spreads the errors
        spread = 1.0 if sampling is None else np.sqrt(sampling)[:, None]
        self._again = _MOST_LEVERAGE if regression.family.skewed else 0
        self.hat = Hat(self.units, self._columns, self._again, spread)

    @property
    def overlap(self) -> Floats | None:
        """As `Normal.overlap`."""
        return None

    def covariance(self) -> Floats:
        """C·Σᵢ(Uᵢ'Aᵢrᵢ)(Uᵢ'Aᵢrᵢ)'·C'."""
        residual, runs = self.hat.adjusted(self._residual)[:, 0], self._columns.runs()
        scores = (unit_scores(plain, residual[rows], starts) for rows, starts, plain in runs)
        return self.root @ reduce(np.add, (own.T @ own for own in scores)) @ self.root.T

    def freedom(self, contrasts: Floats) -> float:
        """The degrees of freedom of the covariance of some contrasts."""
        return self.hat.freedom(np.atleast_2d(contrasts) @ self.root)

    def f_law(self, contrasts: Floats) -> tuple[float, float]:
        """(m, ν) such that m times the Wald statistic over d is about F(d, ν): Hotelling's
        approximation, HTZ. ν is not above 0 if the units are too few."""
        eta, d = self.freedom(contrasts), len(contrasts)
        return 1 - (d - 1) / eta, eta - d + 1

    def departures(self, contrasts: Floats) -> tuple[Floats, Floats, Floats]:
        """For each unit and contrast: how far the unit moves the estimate, the model-based variance
        of that, and the unit's part of the CR2 variance. V is held as it is."""
        moved, residual = self._columns.times((contrasts @ self.root).T), self._residual
        (whole, g), sums = (self.hat.adjusted(moved, k) for k in (-1, -0.5)), self.units.sums
        return sums(whole * residual), sums(g**2), sums(g * residual) ** 2
