"""Covariances of the estimate: model-based, the paper's sandwich (CR0), and CR2.

Each is taken jointly over the linear and spline coefficients that are not 0. Its linear block is
the paper's formula, because the linear rows of bread·D' are (Q̈ + n_T·Σ_λ)⁻¹X̂'.
"""

import numpy as np

from bayes_aplm.core._native import kernel
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design.table._clusters import Partition
from bayes_aplm.working._gls import Point, Regression

_MOST_LEVERAGE = 0.75


@kernel
def _cluster_scores(white: Floats, residual: Floats, starts: Ints) -> Floats:
    out = np.zeros((len(starts) - 1, white.shape[1]))
    for i in range(len(out)):
        for j in range(starts[i], starts[i + 1]):
            for k in range(out.shape[1]):
                out[i, k] += white[j, k] * residual[j]
    return out


def robust_meats(regression: Regression, theta: Floats, candidates: list[Floats]) -> Floats:
    """Σᵢ Dᵢ'Vᵢ⁻¹rᵢrᵢ'Vᵢ⁻¹Dᵢ for the residuals of each vector of coefficients."""
    meats = np.zeros((len(candidates), regression.width, regression.width))
    for starts in regression.units.runs():
        clusters, rows = regression.clusters.run(starts)
        white = regression.structure.whiten(theta, regression.matrix[rows], clusters)[0]
        for meat, coefficients in zip(meats, candidates, strict=True):
            residual = white @ regression.residual_weights(coefficients)
            scores = _cluster_scores(white, residual, starts - starts[0])[:, :-1]
            meat += scores.T @ scores
    return meats


class Corrected:
    """CR2 on the whitened regression (Bell and McCaffrey 2002; Pustejovsky and Tipton 2018).

    With bread = CC' and U = L⁻¹DC, the hat matrix is UU', and a cluster's residuals are
    multiplied by Aᵢ = (I − UᵢUᵢ')^(−1/2), a pseudo-inverse where the cluster is fitted exactly.
    For a skewed response they are multiplied by Aᵢ twice, which gives the jackknife, CR3 (Mancl and
    DeRouen 2001). The second time, a leverage counts for at most ¾ (Fay and Graubard 2001).
    """

    def __init__(self, regression: Regression, point: Point) -> None:
        self.units, active = regression.units, point.active
        sampling = regression.clusters.sampling
        self._spread = 1.0 if sampling is None else np.sqrt(sampling)[:, None]
        """Of the whitened errors. A sampling weight is no precision."""
        self.root = np.zeros((regression.width, active.sum()))
        # Near a covariance's boundary, the bread itself may not be positive definite once rounded.
        curvature = (point.full.information + np.diag(point.ridge))[np.ix_(active, active)]
        self.root[active] = np.linalg.inv(np.linalg.cholesky(curvature)).T
        white = regression.whitened(point.full.theta)
        self.residual = white @ regression.residual_weights(point.coefficients)
        self.plain = white[:, :-1] @ self.root
        self._again = _MOST_LEVERAGE if regression.family.skewed else 0
        self.adjusted = adjusted_rows(self.units, self.plain, -0.5, self._again)

    @property
    def overlap(self) -> Floats | None:
        """As `Normal.overlap`."""
        return None

    def covariance(self) -> Floats:
        """C·Σᵢ(Uᵢ'Aᵢrᵢ)(Uᵢ'Aᵢrᵢ)'·C'."""
        scores = self.units.sums(self.adjusted * self.residual[:, None]) @ self.root.T
        return scores.T @ scores

    def freedom(self, contrasts: Floats) -> float:
        """The degrees of freedom of the covariance of some contrasts."""
        loadings = np.atleast_2d(contrasts) @ self.root
        return hotelling_freedom(self.units, self.plain, self.adjusted, loadings, self._spread)

    def f_law(self, contrasts: Floats) -> tuple[float, float]:
        """(m, ν) such that m times the Wald statistic over d is about F(d, ν): Hotelling's
        approximation, HTZ. ν is not above 0 if the units are too few."""
        eta, d = self.freedom(contrasts), len(contrasts)
        return 1 - (d - 1) / eta, eta - d + 1

    def departures(self, contrasts: Floats) -> tuple[Floats, Floats, Floats]:
        """For each unit and contrast: how far the unit moves the estimate, the model-based variance
        of that, and the unit's part of the CR2 variance. V is held as it is."""
        loadings, residual = (contrasts @ self.root).T, self.residual[:, None]
        g, sums = adjusted_rows(self.units, self.plain, -0.5) @ loadings, self.units.sums
        return (
            sums(adjusted_rows(self.units, self.plain, -1) @ loadings * residual),
            sums(g**2),
            sums(g * residual) ** 2,
        )


def hotelling_freedom(
    units: Partition,
    plain: Floats,
    adjusted: Floats,
    loadings: Floats,
    spread: Floats | float = 1.0,
) -> float:
    """The degrees of freedom of the covariance of d contrasts: Hotelling's, or Satterthwaite's.

    η = d(d + 1)/Σᵢⱼ{tr(Pᵢⱼ²) + tr(Pᵢⱼ)²}, for Pᵢⱼ = δᵢⱼ·gᵢ'gᵢ − gᵢ'UᵢUⱼ'gⱼ. Here gᵢ is
    AᵢUᵢ·loadings', scaled so that Σᵢ Pᵢᵢ = I. `plain` is U, and `adjusted` is AU.
    """
    g = adjusted @ loadings.T * spread
    width, d = plain.shape[1], g.shape[1]
    own, through = np.empty((len(units), d, d)), np.empty((len(units), d, width))
    for k in range(d):
        own[:, k], through[:, k] = (
            _cluster_scores(m, g[:, k].copy(), units.starts) for m in (g, plain)
        )
    shared = through @ through.transpose(0, 2, 1)
    values, vectors = np.linalg.eigh((own - shared).sum(axis=0))
    if not (seen := values > 1e-12 * (loadings**2).sum()).any():  # of the model-based variance
        return np.inf
    scale = (vectors[:, seen] / np.sqrt(values[seen])).T
    own, shared, through = scale @ own @ scale.T, scale @ shared @ scale.T, scale @ through
    total = _spread(own - shared)
    # The sum below includes i = j, which cannot be subtracted accurately for a cluster that
    # is fitted almost exactly. Such clusters are paired with the others one by one.
    for i in np.flatnonzero(np.trace(shared, axis1=1, axis2=2) > 100):
        heavy, through[i], shared[i] = through[i].copy(), 0, 0
        total += 2 * _spread(through @ heavy.T)
    total -= _spread(shared)
    for one in through.transpose(1, 0, 2):
        cross = (one.T @ through.reshape(len(one), -1)).reshape(width, -1, width)
        total += (cross * (cross + cross.transpose(2, 1, 0))).sum()
    return float(len(scale) * (len(scale) + 1) / total)


def adjusted_rows(units: Partition, plain: Floats, power: float, again: float = 0) -> Floats:
    """(I − UᵢUᵢ')^power·Uᵢ for each unit. The power is applied once more, with the leverages cut at
    `again`."""
    out = np.empty_like(plain)
    for rows in units.by_size:
        out[rows] = _adjust(plain[rows], power, again)
    return out


def _adjust(u: Floats, power: float, again: float) -> Floats:
    """(I − UU')^power·U for each matrix U, by the eigenvectors of UU' or U'U: the smaller."""
    if u.shape[1] > u.shape[2]:
        return _adjust(u.transpose(0, 2, 1), power, again).transpose(0, 2, 1)
    leverage, vectors = np.linalg.eigh(u @ u.transpose(0, 2, 1))
    factor = np.where(1 - leverage > 1e-10, np.maximum(1 - leverage, 1e-10) ** power, 0)
    factor *= (1 - np.minimum(leverage, again)) ** power
    return ((vectors * factor[:, None, :]) @ vectors.transpose(0, 2, 1)) @ u


def _spread(matrices: Floats) -> float:
    """Σ tr(M²) + tr(M)² over the matrices."""
    squares = (matrices * matrices.transpose(0, 2, 1)).sum()
    return float(squares + (np.trace(matrices, axis1=1, axis2=2) ** 2).sum())
