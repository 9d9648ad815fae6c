"""B-spline bases: the knots, their evaluation, and the centred basis of the paper."""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy.interpolate import BSpline

from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design.formula._parser import Smooth
from bayes_aplm.storage._tags import stored

DEFAULT_KNOTS = 4
# An unpenalised curve counts as wild where its standard error is over 3 residual deviations.
_MAX_LEVERAGE = 9.0
_LONG_GAP = 0.4


@stored("basis")
@dataclass(frozen=True, eq=False)
class Basis:
    """Functions B(z)·T: B-splines on `knots`, combined by the matrix `transform`."""

    knots: Floats
    """The whole sequence, with `degree` further knots beyond each end of the observed range."""
    degree: int
    transform: Floats
    chosen: str = ""
    """If `knots="auto"` took it in place of the default: "even", "quantile" or "visits"."""

    @property
    def interior(self) -> int:
        return len(self.knots) - 2 * self.degree - 2

    @property
    def width(self) -> int:
        return self.transform.shape[1]

    @property
    def limits(self) -> tuple[float, float]:
        return float(self.knots[self.degree]), float(self.knots[-self.degree - 1])

    @property
    def sites(self) -> Floats:
        """B-spline coefficients equal to these reproduce the line z (Greville's abscissae)."""
        return np.convolve(self.knots[1:-1], np.full(self.degree, 1 / self.degree), "valid")

    def line_first(self) -> "Basis":
        """A centred, orthonormal basis, rotated so that its first function is the straight line."""
        functions = np.column_stack([self.transform, np.ones(len(self.transform))])
        line = np.linalg.lstsq(functions, self.sites - self.sites.mean(), rcond=1e-15)[0][:-1]
        return replace(self, transform=self.transform @ np.linalg.qr(line[:, None], "complete")[0])

    def __call__(self, z: Floats) -> Floats:
        """The functions at `z`, shape (len(z), width), continued linearly beyond the range."""
        spline = BSpline.construct_fast(
            self.knots, np.ascontiguousarray(self.transform), self.degree
        )
        inside = np.clip(z, *self.limits)
        values = spline(inside)
        if (beyond := z != inside).any():
            values[beyond] += spline(inside[beyond], nu=1) * (z - inside)[beyond, None]
        return values


def plain_basis(z: Floats, interior: int, degree: int, placement: str) -> Basis:
    """The B-splines themselves. Quantile knots that coincide are merged."""
    if placement == "uniform":
        breaks = np.linspace(z.min(), z.max(), interior + 2)
    else:
        breaks = np.unique(np.quantile(z, np.linspace(0, 1, interior + 2)))
    return on_breaks(breaks, degree)


def on_breaks(breaks: Floats, degree: int) -> Basis:
    """The B-splines with these knots, the two ends included."""
    steps = np.arange(1, degree + 1)
    before = breaks[0] - (breaks[1] - breaks[0]) * steps[::-1]
    after = breaks[-1] + (breaks[-1] - breaks[-2]) * steps
    return Basis(np.concatenate([before, breaks, after]), degree, np.eye(len(breaks) + degree - 1))


def natural(plain: Basis, ends: tuple[int, ...]) -> Basis:
    """The functions of a plain cubic basis that have no curvature at these ends: 0, −1 or both.

    They still sum to 1: an outermost B-spline is shared out between its two neighbours.
    """
    if not ends:
        return plain
    transform = plain.transform.copy()
    bends = BSpline.construct_fast(plain.knots, plain.transform, 3)(plain.limits, nu=2)
    for end in ends:
        transform[end] = -bends[end] / bends[end, end]
    return replace(plain, transform=np.delete(transform, ends, axis=1))


def second_moments(basis: Basis, z: Floats) -> Floats:
    """B'B/n for a plain basis. As B-splines sum to 1, its row sums are their means."""
    blocks = (basis(z[first : first + 16_384]) for first in range(0, len(z), 16_384))
    return np.sum([block.T @ block for block in blocks], axis=0) / len(z)


def largest_size(distinct: int, interior: int, degree: int) -> tuple[int, int]:
    """The knots and degree, cut down to as many functions as there are distinct values."""
    degree = min(degree, distinct - 1)
    return min(interior, distinct - degree - 1), degree


def centred_basis(
    smooth: Smooth, z: Floats, groups: list[Bools], default_knots: int
) -> tuple[Basis, list[Note]]:
    """The paper's basis: B-splines centred over the rows, less one, made orthonormal there.

    Knots are removed, with a warning, until the data pin the curve down over its whole range,
    and each group's rows do over theirs.
    """
    wanted = default_knots if smooth.knots is None else smooth.knots
    distinct = np.unique(z)
    interior, degree = largest_size(len(distinct), wanted, smooth.degree)
    while True:
        plain = plain_basis(z, interior, degree, smooth.placement)
        moments = second_moments(plain, z)
        is_line = (interior, degree) == (0, 1)
        parts = ((second_moments(plain, z[rows]), z[rows]) for rows in groups)
        if is_line or all(_pins_down(plain, *part) for part in chain([(moments, z)], parts)):
            break
        interior, degree = (interior - 1, degree) if interior else (0, degree - 1)
    basis = centred(plain, moments)
    return basis, basis_notes(smooth, basis, wanted, distinct)


def centred(plain: Basis, moments: Floats) -> Basis:
    """Functions that sum to 1, centred over the rows, less one, and made orthonormal there."""
    means = moments.sum(axis=1)
    centring = np.delete(np.eye(len(means)) - means, np.argmax(means), axis=1)
    factor = np.linalg.cholesky(centring.T @ moments @ centring)
    return replace(plain, transform=plain.transform @ np.linalg.solve(factor, centring.T).T)


def recentred(basis: Basis, z: Floats) -> Basis:
    """A basis that is nearly centred and orthonormal over some rows, made exactly so."""
    moments = second_moments(replace(basis, transform=np.eye(len(basis.transform))), z)
    transform = basis.transform - moments.sum(axis=1) @ basis.transform
    factor = np.linalg.cholesky(transform.T @ moments @ transform)
    return replace(basis, transform=np.linalg.solve(factor, transform.T).T)


def _pins_down(plain: Basis, moments: Floats, z: Floats) -> bool:
    """Whether B'B is regular, and the leverage b'(B'B)⁻¹b stays moderate over the range of z."""
    values, vectors = np.linalg.eigh(moments)
    if values[0] <= 1e-13 * values[-1]:
        return False
    loadings = plain(np.linspace(z.min(), z.max(), 400)) @ vectors
    return bool((loadings**2 / values).sum(axis=1).max() <= _MAX_LEVERAGE * len(z))


def basis_notes(smooth: Smooth, basis: Basis, wanted: int, distinct: Floats) -> list[Note]:
    """Notes for a basis smaller than the one wanted, and for a long stretch without data.

    A default basis that can pass through every distinct value lacks nothing, and draws no warning.
    """
    notes, asked = [], smooth.knots is not None or wanted != DEFAULT_KNOTS
    if basis.interior < wanted or basis.degree < smooth.degree:
        if basis.width + 1 == len(distinct) and not asked:
            return []
        where = " in some group" if smooth.by else ""
        finding = (
            f"{smooth.label} uses {basis.interior} interior knot(s) of degree {basis.degree}, not "
            f"{wanted} of degree {smooth.degree}: its {len(distinct):,} distinct values are too "
            f"few, too tied or too unevenly spread{where} for more."
        )
        remedy = "Set knots=, degree= or placement= in s(...), or transform the column."
        notes.append(Note("fewer_knots", finding, remedy, terms=(smooth.label,)))
    return notes + gap_notes(smooth, distinct)


def gap_notes(smooth: Smooth, distinct: Floats) -> list[Note]:
    """A warning for a long stretch without data, unless the values are a few visits."""
    widest = int(np.argmax(np.diff(distinct)))
    low, high = distinct[widest : widest + 2]
    if smooth.by or len(distinct) <= 10 or high - low <= _LONG_GAP * np.ptp(distinct):
        return []
    finding = f"{smooth.label} has a long stretch without data."
    named = f"{smooth.label} has no data between {low:.4g} and {high:.4g}."
    remedy = "The curve there is an interpolation: do not interpret it."
    return [Note("gap", finding, remedy, terms=(smooth.label,), named=named)]
