"""What a sandwich cannot see.

Where one unit has all the leverage, its residual is 0 whatever its errors are. So the sandwich
leaves the variance of that direction out, and CR2 cannot restore it.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.working._gls import Point, Regression, Solution

EXACT = 1 - 1e-10
NEARLY = 0.9
"""Beyond this leverage, the plain sandwich sees under a tenth of the variance."""
_REAL_SHARE = 0.25


class FullLeverage(NamedTuple):
    """The parts of a regression's model-based covariance where one unit has all the leverage."""

    exact: Floats
    """Along the directions in which one unit is fitted exactly."""
    whole: Floats
    """That, and what is lost along those that are fitted nearly so."""
    units: int
    """How many are fitted exactly."""


def find_full_leverage(
    regression: Regression, point: Point, meat: Floats, least: float
) -> FullLeverage | None:
    """What the sandwich misses in directions with a leverage above `least`, if there are any.

    `meat` is the unpenalised fit's. It is small along every such direction, which spares most
    large data sets the search.
    """
    active, units = point.active, regression.units
    if not active.any() or linalg.eigvalsh(meat, point.full.information)[0] > 0.5:
        return None
    root, theta = np.linalg.inv(np.linalg.cholesky(point.full.information)).T, point.full.theta
    runs = regression.whitened_runs(theta)
    largest = [_largest_leverages(white[:, :-1] @ root, starts) for _, starts, white in runs]
    if not (heavy := np.concatenate(largest) > 0.99 * least).any():
        return None
    white = regression.whitened(theta)[:, :-1]
    basis, found = linalg.qr(white[:, active], mode="economic", check_finite=False)[0], []
    for rows in (rows[heavy[units.membership[rows[:, 0]]]] for rows in units.by_size):
        left, singular, _ = np.linalg.svd(basis[rows], full_matrices=False)
        if (blind := singular**2 > least).any():
            loadings = (left.transpose(0, 2, 1) @ white[rows])[blind] @ point.bread
            found.append((loadings, singular[blind] ** 2, singular[:, 0] ** 2 > EXACT))
    if not found:
        return None
    loadings, leverage, hit = map(np.concatenate, zip(*found, strict=True))
    exact, whole = loadings[leverage > EXACT], loadings * np.sqrt(leverage)[:, None]
    return FullLeverage(exact.T @ exact, whole.T @ whole, int(hit.sum()))


def _largest_leverages(scores: Floats, starts: Ints) -> Floats:
    """An upper bound on each unit's, from rows of orthonormal columns: quick, but too rough to tell
    1 from nearly 1."""
    bounds = np.add.reduceat(np.einsum("ij,ij->i", scores, scores), starts[:-1])
    for i in np.flatnonzero((bounds > 0.5) & (np.diff(starts) > scores.shape[1])):
        own = scores[starts[i] : starts[i + 1]]
        bounds[i] = np.linalg.eigvalsh(own.T @ own)[-1]
    return bounds


def describe_full_leverage(
    expansion: Expansion, regression: Regression, full: Solution, unseen: FullLeverage | None
) -> str:
    """The terms that owe a real share of their variance to units that are fitted exactly, and the
    visit at which they do, as a phrase; empty if there are none."""
    if unseen is None or not unseen.units:
        return ""
    labels, read, design = [], set[str](), expansion.design
    for term in expansion.terms:
        own = np.flatnonzero(np.isin(regression.columns, term.columns))
        parts = (matrix[np.ix_(own, own)] for matrix in (unseen.exact, full.inverse))
        if len(own) and linalg.eigvalsh(*parts)[-1] > _REAL_SHARE:
            labels.append(term.label)
            read.update(*(v.columns(list(design.encoder.units)) for v in term.variables))
    if not labels:
        return ""
    x = regression.matrix[:, :-1]
    lost, whole = (((x @ matrix) * x).sum(axis=1) for matrix in (unseen.exact, full.inverse))
    times, where = np.unique(regression.clusters.time[2 * lost > whole]), ""
    if design.time in read and 0 < len(times) <= 2 and len(design.schedule.shared_times) > 2:
        where = f" at {design.time} {' and '.join(map(design.time_label, times))}"
    who = f"{unseen.units:,} {design.one_unit}(s)"
    return f"{listing(labels)}{where}, where the model fits {who} exactly"
