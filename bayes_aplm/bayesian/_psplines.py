"""P-splines as a straight line plus independent, equally scaled curved functions."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._expansion import Expansion, expand
from bayes_aplm.design._splines import (
    DEFAULT_KNOTS,
    Basis,
    basis_notes,
    largest_size,
    on_breaks,
    plain_basis,
    second_moments,
)
from bayes_aplm.design.formula._parser import Smooth

_KNOTS = 16
_RICHER = 30
"""For a curve that the fit's default basis does not hold."""

_PLACES = {"even": "evenly spaced", "quantile": "at quantiles", "visits": "at its values"}


class Bases(NamedTuple):
    """The posterior's bases, and those of the fit whose full model calibrates it."""

    expansion: Expansion
    notes: list[Note]
    fits: Expansion


def posterior_bases(fits: Expansion, knots: int | None) -> Bases:
    """Penalised splines with so many knots, beside the fit's default bases."""
    return Bases(*expand(fits.design, partial(pspline, knots=knots)), fits)


def borrowed_bases(fits: Expansion) -> Bases:
    """Where `knots="auto"` left the fit's default, more knots, placed as the fit's are."""
    design, (default, notes) = fits.design, expand(fits.design, pspline)
    bases, choices = list(default.bases), []
    for j, (smooth, chosen) in enumerate(
        zip(design.smooths, (b.chosen for b in fits.bases), strict=True)
    ):
        z, distinct = design.rows.z[:, j], np.unique(design.rows.z[:, j])
        if chosen:
            plain = plain_basis(
                z, _RICHER, smooth.degree, "uniform" if chosen == "even" else "quantile"
            )
            if len(distinct) <= _RICHER + 2:
                plain, chosen = on_breaks(distinct, smooth.degree), "visits"
            bases[j] = replace(_penalised(plain, z, adaptive=True), chosen=chosen)
            why = f"{_PLACES[chosen]}, because the fit's default basis does not suit it"
            choices.append(f"{smooth.label} has {plain.interior} interior knots, {why}.")
        elif smooth.knots is None:
            choices.append(f"{smooth.label} keeps its default basis.")
    return Bases(Expansion(design, tuple(bases), tuple(choices)), notes, fits)


def regression_bases(fits: Expansion, notes: list[Note]) -> Bases:
    """The fit's own bases. As for a P-spline, each curved part has a mean square of 1 in all."""
    bases = []
    for basis in fits.lines_first().bases:
        curved = np.full(basis.width - 1, max(basis.width - 1, 1) ** -0.5)
        bases.append(replace(basis, transform=basis.transform * np.r_[1, curved]))
    return Bases(replace(fits, bases=tuple(bases)), notes, fits)


def pspline(
    smooth: Smooth, z: Floats, groups: list[Bools], knots: int | None = None
) -> tuple[Basis, list[Note]]:
    """The prior carries a curve where one of the `groups` has no rows."""
    asked, distinct = knots if smooth.knots is None else smooth.knots, np.unique(z)
    size = largest_size(len(distinct), _KNOTS if asked is None else asked, smooth.degree)
    basis = _penalised(plain_basis(z, *size, smooth.placement), z, adaptive=False)
    return basis, basis_notes(smooth, basis, DEFAULT_KNOTS if asked is None else asked, distinct)


def _penalised(plain: Basis, z: Floats, adaptive: bool) -> Basis:
    """The standardised line, then functions Z whose N(0, s²) weights give the difference prior.

    The B-spline coefficients' second differences are independent normal. Z is made orthogonal to
    the constant and the line over the rows, and scaled so that E[mean of (Zw)²] = s². An `adaptive`
    prior counts steps between knots and not distance, so it bends more freely where they are dense.
    """
    moments = second_moments(plain, z)
    line = (plain.sites - z.mean()) / z.std()
    flat = np.column_stack([np.ones(len(line)), line])
    spans = (line[2:] - line[:-2])[:, None] if adaptive else 1
    curved = np.linalg.pinv(second_differences(line) * spans**1.5)
    curved -= flat @ np.linalg.solve(flat.T @ moments @ flat, flat.T @ moments @ curved)
    if curved.size:
        curved /= np.sqrt(np.trace(curved.T @ moments @ curved))
    return replace(plain, transform=np.column_stack([line, curved]))


def second_differences(sites: Floats) -> Floats:
    """Changes of slope between neighbouring coefficients, each over the root of its span."""
    slopes = np.diff(np.eye(len(sites)), axis=0) / np.diff(sites)[:, None]
    return np.diff(slopes, axis=0) / np.sqrt(sites[2:] - sites[:-2])[:, None]
