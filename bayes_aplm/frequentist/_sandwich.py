"""Covariances of the estimate: model-based, the paper's sandwich (CR0), and CR2.

Each is taken jointly over the linear and spline coefficients that are not 0. Its linear block is
the paper's formula, because the linear rows of bread·D' are (Q̈ + n_T·Σ_λ)⁻¹X̂'.
"""

import numpy as np

from bayes_aplm.core._native import kernel
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.frequentist._gls import Regression
from bayes_aplm.frequentist._selection import Estimate


def bread(estimate: Estimate) -> Floats:
    """(D'V⁻¹D + n_T·Σ_λ)⁻¹ on the active columns, and 0 on the others."""
    block = np.ix_(estimate.active, estimate.active)
    out = np.zeros_like(estimate.full.information)
    out[block] = np.linalg.inv((estimate.full.information + np.diag(estimate.ridge))[block])
    return out


@kernel
def _cluster_scores(white: Floats, residual: Floats, starts: Ints) -> Floats:
    out = np.zeros((len(starts) - 1, white.shape[1] - 1))
    for i in range(len(out)):
        for j in range(starts[i], starts[i + 1]):
            for k in range(out.shape[1]):
                out[i, k] += white[j, k] * residual[j]
    return out


def robust_meats(regression: Regression, theta: Floats, candidates: list[Floats]) -> Floats:
    """Σᵢ Dᵢ'Vᵢ⁻¹rᵢrᵢ'Vᵢ⁻¹Dᵢ for the residuals of each vector of coefficients."""
    meats = np.zeros((len(candidates), regression.width, regression.width))
    for block, rows in regression.clusters.blocks():
        white = regression.structure.whiten(theta, regression.matrix[rows], block)[0]
        for meat, coefficients in zip(meats, candidates, strict=True):
            residual = white @ regression.residual_weights(coefficients)
            scores = _cluster_scores(white, residual, block.starts)
            meat += scores.T @ scores
    return meats


def unseen_scores(regression: Regression, estimate: Estimate) -> Floats:
    """D'L⁻ᵀu, shape (m, width), for each direction u in which one cluster is fitted exactly.

    Its residual is 0 there whatever its errors are, so a sandwich leaves that variance out.
    """
    white = regression.whitened(estimate.full.theta)[:, :-1]
    basis, found = np.linalg.qr(white[:, estimate.active])[0], []
    for rows in regression.clusters.by_size():
        left, singular, _ = np.linalg.svd(basis[rows], full_matrices=False)
        found.append((left.transpose(0, 2, 1) @ white[rows])[singular**2 > 1 - 1e-10])
    return np.concatenate(found)


class Corrected:
    """CR2 on the whitened regression (Bell and McCaffrey 2002; Pustejovsky and Tipton 2018).

    With bread = CC' and U = L⁻¹DC, the hat matrix is UU', and a cluster's residuals are
    multiplied by Aᵢ = (I − UᵢUᵢ')^(−1/2), a pseudo-inverse where the cluster is fitted exactly.
    """

    def __init__(self, regression: Regression, estimate: Estimate) -> None:
        self.clusters, active = regression.clusters, estimate.active
        self.root = np.zeros((regression.width, active.sum()))
        self.root[active] = np.linalg.cholesky(bread(estimate)[np.ix_(active, active)])
        white = regression.whitened(estimate.full.theta)
        self.residual = white @ regression.residual_weights(estimate.coefficients)
        self.plain = white[:, :-1] @ self.root
        self.adjusted = np.empty_like(self.plain)
        for rows in self.clusters.by_size():
            left, singular, right = np.linalg.svd(self.plain[rows], full_matrices=False)
            spare = 1 - singular**2
            factor = np.where(spare > 1e-10, singular / np.sqrt(np.maximum(spare, 1e-10)), 0)
            self.adjusted[rows] = (left * factor[:, None, :]) @ right

    def covariance(self) -> Floats:
        """C·Σᵢ(Uᵢ'Aᵢrᵢ)(Uᵢ'Aᵢrᵢ)'·C'."""
        scores = self.clusters.sums(self.adjusted * self.residual[:, None]) @ self.root.T
        return scores.T @ scores

    def freedom(self, contrast: Floats) -> float:
        """Satterthwaite's tr(P)²/tr(P²), for Pᵢⱼ = δᵢⱼ·gᵢ'gᵢ − gᵢ'UᵢUⱼ'gⱼ.

        Here gᵢ = AᵢUᵢC'·contrast.
        """
        g = self.adjusted @ (contrast @ self.root)
        if not g.any():
            return np.inf
        own, through = self.clusters.sums(g * g), self.clusters.sums(self.plain * g[:, None])
        shared = (through**2).sum(axis=1)
        squares = own @ (own - 2 * shared) + ((through.T @ through) ** 2).sum()
        return float((own - shared).sum() ** 2 / squares)
