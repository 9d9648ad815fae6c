"""Errors for subjects that are crossed with items (Cameron, Gelbach and Miller 2011).

The variance is the sandwich by subject plus that by item, less that by their cells, which both
count. It is never below either of the first two, which have the correction of CR2.
"""

import numpy as np

from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design.table._clusters import Clusters, Partition
from bayes_aplm.working._gls import Point, Regression
from bayes_aplm.working._hat import Hat, Held
from bayes_aplm.working._leverage import NEARLY
from bayes_aplm.working._sandwich import Corrected

_SWEEPS = 10
_POWERS = 20


def corrected(regression: Regression, point: Point) -> Corrected:
    """CR2 by the independent units, and by the items too if there are any."""
    return (Corrected if regression.clusters.item is None else TwoWay)(regression, point)


class TwoWay(Corrected):
    """`covariance` is the sum of the two ways. The least of `overlap` comes off each variance.

    Whitening would mix the items, so a row's score is (V⁻¹D)ⱼ·rⱼ. Item k has the share
    Mₖ = Σⱼ (V⁻¹D)ⱼ'Dⱼ of the information, and CR2 multiplies its score by (I − Mₖ)^(−1/2).
    The items' degrees of freedom are those of least squares.
    """

    def __init__(self, regression: Regression, point: Point) -> None:
        super().__init__(regression, point)
        clusters, items = regression.clusters, np.asarray(regression.clusters.item)
        weights = _times_root(regression, point.full.theta, self.hat.plain)
        residuals = regression.matrix @ regression.residual_weights(point.coefficients)
        precisions = clusters.weighted(np.ones((len(items), 1)))[:, 0] ** 2
        residuals = _without_levels(residuals, precisions, clusters, items)
        scores = weights * residuals[:, None]

        columns, (order, by_item) = regression.matrix[:, :-1] @ self.root, Partition.by(items)
        require_memory("The two-way errors", len(by_item) * len(self.root) ** 2, "Use fewer terms.")
        groups = np.split(order, by_item.starts[1:-1])
        shares = np.array([weights[own].T @ columns[own] for own in groups])
        seen = _over_root(self._again * shares, _over_root(shares, by_item.sums(scores[order])))

        both = (np.column_stack([columns, residuals]) * precisions[:, None])[order]
        means = by_item.sums(both) / by_item.sums(precisions[order, None])
        of_items = np.vstack([seen, _unseen_levels(by_item.sums(weights[order]), means)])

        basis, triangle = np.linalg.qr(clusters.weighted(columns)[order])
        self._items = Hat(by_item, Held(by_item, basis), self._again)
        self._item_root = np.linalg.solve(triangle.T, self.root.T).T

        order, cells = Partition.by(self.units.membership * len(by_item) + items)
        ways = (own @ self.root.T for own in (of_items, cells.sums(scores[order])))
        self._parts = np.array([super().covariance(), *(own.T @ own for own in ways)])

    def covariance(self) -> Floats:
        return self._parts[0] + self._parts[1]

    @property
    def overlap(self) -> Floats:
        return self._parts

    def freedom(self, contrasts: Floats) -> float:
        """Satterthwaite's combination of each way's, by their shares of the variance."""
        rows = np.atleast_2d(contrasts)
        parts = rows @ self._parts @ rows.T
        shares = np.trace(np.linalg.pinv(parts[0] + parts[1]) @ parts, axis1=1, axis2=2)
        of_items = self._items.freedom(rows @ self._item_root)
        own = np.array([super().freedom(rows), of_items])
        if not (noise := (shares[:2] ** 2 / own).sum()):
            return np.inf
        return float(max((shares[:2].sum() - shares.min()) ** 2 / noise, own.min()))


def _over_root(shares: Floats, scores: Floats) -> Floats:
    """(I − M)^(−1/2)·s for each M and s, by the binomial series, since M is not symmetric."""
    total, term = scores.copy(), scores
    for k in range(1, _POWERS):
        term = np.einsum("kij,kj->ki", shares, term) * (1 - 0.5 / k)
        total += term
    return total


def _unseen_levels(loadings: Floats, means: Floats) -> Floats:
    """Scores for the items whose level the model fits, as it does that of the only item of a kind.

    Such a level leaves no residual, so it is taken to vary as the other items' levels do.
    `loadings` are each item's sum of V⁻¹D, and `means` its means of [D r].
    """
    leverages = (loadings * means[:, :-1]).sum(axis=1)
    if (fitted := leverages > NEARLY).all():
        return loadings[:0]
    return loadings[fitted] * np.sqrt((means[~fitted, -1] ** 2 / (1 - leverages[~fitted])).mean())


def _times_root(regression: Regression, theta: Floats, white: Floats) -> Floats:
    """(L⁻¹)'·white, which for white = L⁻¹D is V⁻¹D."""
    units, rows = regression.units, np.arange(len(white))
    largest, fix = int(units.sizes.max()), "Exchange cluster and crossed_with."
    require_memory("The two-way errors", 3 * len(white) * largest, fix)
    identities = np.eye(largest)[rows - units.starts[units.membership]]
    roots = regression.structure.whiten(theta, identities, regression.clusters)[0]
    out = np.empty_like(white)
    for own in units.by_size:
        out[own] = roots[own, : own.shape[1]].transpose(0, 2, 1) @ white[own]
    return out


def _without_levels(residuals: Floats, weights: Floats, clusters: Clusters, items: Ints) -> Floats:
    """Residuals less their subjects' levels, which would only add noise to the items' scores.

    Backfitting finds those levels beside the items' own, and so leaves the latter whole.
    """
    rest = residuals
    for _ in range(_SWEEPS):
        own = (np.bincount(items, weights * rest) / np.bincount(items, weights))[items]
        levels = clusters.sums(weights * (residuals - own)) / clusters.sums(weights)
        rest = residuals - levels[clusters.membership]
    return rest
