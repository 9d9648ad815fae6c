"""P-splines as a straight line plus independent, equally scaled curved functions."""

from dataclasses import replace

import numpy as np

from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._splines import (
    DEFAULT_KNOTS,
    Basis,
    basis_notes,
    largest_size,
    plain_basis,
    second_moments,
)
from bayes_aplm.design.formula._parser import Smooth

_KNOTS = 16


def pspline(smooth: Smooth, z: Floats, groups: list[Bools]) -> tuple[Basis, list[Note]]:
    """The standardised line, then functions Z whose N(0, s²) weights give the difference prior.

    The B-spline coefficients' second differences are independent normal. Z is made orthogonal to
    the constant and the line over the rows, and scaled so that E[mean of (Zw)²] = s².
    The prior carries a curve where one of the `groups` has no rows.
    """
    wanted = _KNOTS if smooth.knots is None else smooth.knots
    distinct = np.unique(z)
    plain = plain_basis(z, *largest_size(len(distinct), wanted, smooth.degree), smooth.placement)
    moments = second_moments(plain, z)
    line = (plain.sites - z.mean()) / z.std()
    flat = np.column_stack([np.ones(len(line)), line])
    curved = np.linalg.pinv(second_differences(line))
    curved -= flat @ np.linalg.solve(flat.T @ moments @ flat, flat.T @ moments @ curved)
    if curved.size:
        curved /= np.sqrt(np.trace(curved.T @ moments @ curved))
    basis = replace(plain, transform=np.column_stack([line, curved]))
    return basis, basis_notes(
        smooth, basis, DEFAULT_KNOTS if smooth.knots is None else wanted, distinct
    )


def second_differences(sites: Floats) -> Floats:
    """Changes of slope between neighbouring coefficients, each over the root of its span."""
    slopes = np.diff(np.eye(len(sites)), axis=0) / np.diff(sites)[:, None]
    return np.diff(slopes, axis=0) / np.sqrt(sites[2:] - sites[:-2])[:, None]
