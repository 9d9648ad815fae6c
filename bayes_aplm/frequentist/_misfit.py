"""Whether a richer basis explains clearly more than a smooth's own."""

import numpy as np
from scipy import special

from bayes_aplm.core._limits import ENOUGH_ROWS
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._splines import plain_basis
from bayes_aplm.design.table._clusters import Grouping, Partition
from bayes_aplm.frequentist.paths._scores import sandwiches
from bayes_aplm.working._gls import Regression, Solution
from bayes_aplm.working._hat import inverse_root

_KNOTS = 12
_RARE = 0.002


def misfit_smooths(expansion: Expansion, regression: Regression, full: Solution) -> list[str]:
    """The smooths that fail one score test, against twelve knots at quantiles.

    It runs in every fit, so of a large data set it reads evenly spaced units alone.
    """
    design, found = expansion.design, []
    inside = [j for j, place in enumerate(expansion.slices) if place.stop - 1 in regression.columns]
    if not inside:
        return []
    every = 1 + regression.rows // ENOUGH_ROWS
    grouping = Grouping(regression.clusters, regression.units)
    rows: Ints | slice = slice(None)
    if every > 1:
        grouping, rows = grouping.take(np.arange(0, len(regression.units), every))
    clusters = grouping.clusters
    x, z = design.rows.x[rows], design.rows.z[rows]
    white = regression.structure.whiten(full.theta, regression.matrix[rows], clusters)[0]
    fixed = orthonormal(white[:, :-1], 1e-9)
    residual = white[:, -1] - fixed @ (white[:, -1] @ fixed)
    for j in inside:
        if (basis := expansion.bases[j]).chosen == "visits" or not np.ptp(z[:, j]):
            continue
        richer = expansion.smooth_columns(
            j, plain_basis(z[:, j], _KNOTS, basis.degree, "quantile"), x, z
        )
        if design.absorbs_subjects:
            richer = clusters.within(richer)
        richer = regression.structure.whiten(full.theta, richer, clusters)[0]
        gain, size = explained(residual, fixed, richer)
        if 0 < 2 * size < (spare := len(x) - fixed.shape[1]):
            left = max(residual @ residual - gain, 1e-12) / (spare - size)
            needed = size * special.fdtri(size, spare - size, 1 - _RARE)
            if gain > needed * left and gain > needed * design_effect(
                fixed, beyond(fixed, richer), residual, grouping, left
            ):
                found.append(design.smooths[j].label)
    return found


def orthonormal(columns: Floats, least: float) -> Floats:
    """A basis of the columns' directions whose squared length is above `least`."""
    return columns @ inverse_root(columns.T @ columns, least).T


def _new_directions(fixed: Floats, columns: Floats) -> Floats:
    """Weights on the columns, whose parts beyond the orthonormal `fixed` ones are orthonormal."""
    gram, shared = columns.T @ columns, fixed.T @ columns
    return inverse_root(gram - shared.T @ shared, 1e-9 * gram.trace() / len(gram)).T


def beyond(fixed: Floats, columns: Floats) -> Floats:
    """An orthonormal basis of what the columns add to the orthonormal `fixed` ones."""
    return (columns - fixed @ (fixed.T @ columns)) @ _new_directions(fixed, columns)


def explained(residual: Floats, fixed: Floats, columns: Floats) -> tuple[float, int]:
    """The sum of squares along `beyond` of a residual from `fixed`, and that basis's size."""
    scores = residual @ columns @ _new_directions(fixed, columns)
    return float(scores @ scores), len(scores)


def design_effect(
    fixed: Floats, new: Floats, residual: Floats, grouping: Grouping, scale: float = 1.0
) -> float:
    """What one `new` direction gains by chance beside the `fixed` ones, all being orthonormal.

    It is their squared calibration factor, and falls below the model-based `scale` only as far as
    the data show that scale to be too large. With crossed items it is the larger of the units' and
    the items'.
    """
    found = _design_effect(fixed, new, residual, grouping.units, scale)
    if grouping.clusters.item is None:
        return found
    order, items = Partition.by(grouping.clusters.item)
    return max(found, _design_effect(fixed[order], new[order], residual[order], items, scale))


def _design_effect(
    fixed: Floats, new: Floats, residual: Floats, units: Partition, scale: float
) -> float:
    size = new.shape[1]
    _, meat, freedom = sandwiches(new.T.copy(), np.array([0, size]), residual, units.starts)[:, 0]
    left = max(1 - _leverage(np.hstack([fixed, new]), new, units), 1 / len(units))
    ratio, freedom = meat / size / left, max(freedom * left, 1)
    caution = special.stdtrit(freedom, 0.975) / special.ndtri(0.975)
    return float(
        max(ratio * caution**2, min(ratio * freedom / special.chdtri(freedom, 0.95), scale))
    )


def _leverage(fitted: Floats, new: Floats, units: Partition) -> float:
    """The share of the variance of the units' scores that the orthonormal `fitted` columns take.

    It is the mean of Σᵢ‖Qᵢ'uᵢ‖² over the `new` directions u. For the curve of a baseline column
    that is about the columns over the subjects, and not over the rows.
    """
    return float(np.mean([(units.sums(fitted * own[:, None]) ** 2).sum() for own in new.T]))
