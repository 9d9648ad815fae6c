"""Gaps in a curve's rows, where a spline without a penalty is free to swing."""

from dataclasses import replace

import numpy as np

from bayes_aplm.core._thresholds import SWING
from bayes_aplm.core._types import Floats
from bayes_aplm.design._expansion import Curve, Expansion

_NARROWEST = 0.01
"""A gap below this share of the range cannot hold a swing."""


def with_swings(expansion: Expansion) -> Expansion:
    """The expansion, marked with the gaps in which each curve swings."""
    found = {curve.name: _swinging_gaps(expansion, curve) for curve in expansion.curves}
    return replace(expansion, swings={name: gaps for name, gaps in found.items() if len(gaps)})


def _swinging_gaps(expansion: Expansion, curve: Curve) -> Floats:
    """The gaps (·, 2) in which the standard error is far above that at both ends.

    A group has gaps too between its own range and that of all the rows. Their outer ends lie just
    beyond that range, so that they hold its limits.
    """
    values, limits = np.unique(expansion.observed(curve)), expansion.bases[curve.smooth].limits
    edges, reach = np.r_[limits[0], values, limits[1]], np.ptp(limits)
    at = np.flatnonzero(np.diff(edges) > _NARROWEST * reach)
    if not len(at):
        return np.empty((0, 2))
    ends = np.clip([edges[at], edges[at + 1]], values[0], values[-1])
    inside = edges[at] + np.outer([0, 0.25, 0.5, 0.75, 1], np.diff(edges)[at])
    errors = _relative_errors(expansion, curve, np.r_[ends, inside].ravel()).reshape(-1, len(at))
    at = at[errors[2:].max(axis=0) > SWING * errors[:2].max(axis=0)]
    edges[[0, -1]] += [-1e-9 * reach, 1e-9 * reach]
    return np.column_stack([edges[at], edges[at + 1]])


def _relative_errors(expansion: Expansion, curve: Curve, at: Floats) -> Floats:
    """The errors of a curve with its own level, by least squares on those columns alone."""
    design, rows = expansion.design, expansion.design.rows
    smooth, modifier = design.smooths[curve.smooth], design.modifier(curve.smooth)
    common = [own.name for own in design.smooths].index(smooth.name)
    smooths = [curve.smooth] if curve.level is None else [common, curve.smooth]
    if modifier is None:
        levels = np.ones((design.n_rows, 1))
    elif curve.level is None:
        levels = modifier(rows.x)
    else:
        levels = np.column_stack(modifier.groups(rows.x)).astype(np.float64)
    parts = [expansion.smooth_columns(j, expansion.bases[j], rows.x, rows.z) for j in smooths]
    columns = np.hstack([levels, *parts])
    contrasts = np.tile(np.eye(levels.shape[1])[curve.level or 0], (len(at), 1))
    own = expansion.curve(curve, at).rows / design.family.scale
    if modifier is not None and curve.level is None:
        contrasts *= modifier.weights[0]
    contrasts = np.hstack([contrasts, *(own[:, expansion.slices[j]] for j in smooths)])
    spread = np.linalg.pinv(columns.T @ columns, hermitian=True)
    return np.sqrt(((contrasts @ spread) * contrasts).sum(axis=1))
