"""The bases that the rows of one smooth can carry, among which `knots="auto"` chooses."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._thresholds import STEADY, SWING
from bayes_aplm.core._types import Floats
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._splines import (
    DEFAULT_KNOTS,
    Basis,
    centred,
    natural,
    on_breaks,
    recentred,
)
from bayes_aplm.design.table._clusters import Partition

KNOTS = range(2, 21)
_FEW_VISITS = 12
_BINS = 200
_FINER = 3
"""How many knots the fine basis has for each of a candidate's."""


class _Values(NamedTuple):
    """The distinct values of a column and their counts; of many, the means of narrow bins."""

    points: Floats
    counts: Floats

    @classmethod
    def of(cls, z: Floats) -> "_Values":
        points, counts = np.unique(z, return_counts=True)
        if len(points) > 2 * _BINS:
            even = np.searchsorted(points, np.linspace(points[0], points[-1], _BINS))
            firsts = np.union1d(even, np.linspace(0, len(points) - 1, _BINS).astype(np.int64))
            sums, counts = np.add.reduceat(points * counts, firsts), np.add.reduceat(counts, firsts)
            points = sums / counts
        return cls(points, counts / len(z))

    def moments(self, basis: Basis) -> Floats:
        values = basis(self.points)
        return (values.T * self.counts) @ values

    def swing(self, basis: Basis, moments: Floats | None = None) -> float:
        """The largest standard error of the curve within a gap, over the larger at the gap's ends.

        The basis must span the constants. It is infinite if the rows do not pin the curve down.
        """
        scales, vectors = np.linalg.eigh(self.moments(basis) if moments is None else moments)
        if scales[0] <= 1e-10 * scales[-1]:
            return np.inf
        gaps = np.diff(self.points)
        if not len(at := np.flatnonzero(gaps > 0.01 * (self.points[-1] - self.points[0]))):
            return 1.0
        across = self.points[at] + np.outer(np.linspace(0, 1, 5), gaps[at])
        variances = ((basis(across.ravel()) @ vectors) ** 2 / scales).sum(axis=1).reshape(5, -1)
        return float(np.sqrt((variances / np.maximum(variances[0], variances[-1])).max()))


class Candidates:
    """Those of smooth j. They are centred over `_Values`, and `exact` centres one over the rows."""

    def __init__(self, default: Expansion, j: int) -> None:
        design, rows = default.design, default.design.rows
        self.j, self.term, self.default = j, design.smooths[j], default.bases[j]
        self._sorted, modifier = np.sort(rows.z[:, j]), design.modifier(j)
        self.distinct, self._values = np.unique(self._sorted), _Values.of(self._sorted)
        groups = modifier.groups(rows.x) if modifier else []
        self._parts = [_Values.of(rows.z[group, j]) for group in groups] or [self._values]
        self._grouped = bool(groups)
        members = [rows.clusters.membership[group] for group in groups]
        # A test needs more subjects than columns. A baseline column's curve takes theirs away.
        most = min(design.n_clusters - 1, min(map(len, members), default=design.n_rows) // 3)
        if rows.clusters.constant(rows.z[:, [j]])[0]:
            most = min((len(np.unique(own)) for own in members), default=design.n_clusters) // 4
        if rows.clusters.item is not None:  # and that of a column of the items takes theirs
            order, items = Partition.by(rows.clusters.item)
            most = len(items) // 4 if items.constant(rows.z[order][:, [j]])[0] else most
        self._most = max(most, self.default.width)
        self.exact, self.common_basis = cache(self._exact), cache(self._common_basis)

    def swing(self, basis: Basis) -> float:
        """That of a centred basis, in the group where it is largest."""
        ones = np.ones((len(basis.transform), 1))
        whole = replace(basis, transform=np.hstack([ones, basis.transform]))
        return max(part.swing(whole) for part in self._parts)

    def carries(self, basis: Basis) -> bool:
        return basis.width <= self._most and self.swing(basis) < STEADY

    def _exact(self, basis: Basis) -> Basis:
        return basis if basis is self.default else recentred(basis, self._sorted)

    @cached_property
    def through_visits(self) -> Basis | None:
        """The natural cubic spline with a knot at each distinct value."""
        if not 2 < len(self.distinct) <= max(KNOTS) + 2 or self.term.degree != 3:
            return None
        return self._built(natural(on_breaks(self.distinct, 3), (0, -1)), "visits")

    @cached_property
    def usual(self) -> list[Basis]:
        """The bases to try: one that fits each of a few visits, or else even or quantile knots."""
        if self.through_visits is not None and len(self.distinct) <= _FEW_VISITS:
            return [self.through_visits]
        return [*filter(None, [self.through_visits]), *self.with_knots(KNOTS)]

    def with_knots(self, numbers: Iterable[int]) -> list[Basis]:
        """The bases with so many even or quantile knots that the rows can carry."""
        found, degree = [], self.term.degree
        for knots, chosen in product(numbers, ("even", "quantile")):
            shares = np.linspace(0, 1, knots + 2)
            breaks = self._even(shares) if chosen == "even" else self._quantiles(shares)
            if (np.diff(breaks) > 0).all():
                # A cubic is apt to swing at an end where the data are sparse, and a line is not.
                plain = on_breaks(breaks, degree)
                ends = [(), (0,), (-1,), (0, -1)] if degree == 3 else [()]
                tried = (self._built(natural(plain, straight), chosen) for straight in ends)
                found.append(next(filter(None, tried), None))
        return [basis for basis in found if basis is not None]

    @cached_property
    def cramped(self) -> bool:
        """Whether a few uneven visits cut the default's knots, so that it cannot follow them."""
        cut = self.default.interior < DEFAULT_KNOTS and self.default.width + 1 < len(self.distinct)
        return cut and len(self.distinct) <= _FEW_VISITS and self.through_visits is not None

    @cached_property
    def steady(self) -> Basis:
        """The default, or if that swings or is cramped, the nearest in size that is neither."""
        if not (self.swing(self.default) > SWING or self.cramped) or not self.usual:
            return self.default
        return min(self.usual, key=lambda b: (abs(b.width - self.default.width), -b.width))

    def _common_basis(self, *bases: Basis) -> tuple[Basis, list[Floats]]:
        """One fine basis, and the weights on it that give each of these.

        They are exact if the values are few. Otherwise the fine knots lie halfway between even and
        quantile ones, and the weights are those of least squares.
        """
        count = _FINER * (max(basis.interior for basis in bases) + 1)
        if len(self.distinct) <= count:
            return on_breaks(self.distinct, 1), [basis(self.distinct) for basis in bases]
        shares = np.linspace(0, 1, 10 * count)
        points = np.union1d(self._even(shares), self._quantiles(shares))
        ranks = np.searchsorted(self._sorted, points) / (len(self._sorted) - 1)
        places = ranks + (points - points[0]) / np.ptp(points)
        breaks = np.interp(np.linspace(0, places[-1], count), places, points)
        fine, thirds = on_breaks(np.unique(breaks), self.term.degree), np.arange(3 * count - 2) / 3
        values = fine(points := np.interp(thirds, np.arange(count), breaks))
        projection = np.linalg.solve(values.T @ values, values.T)
        return fine, [projection @ basis(points) for basis in bases]

    def _even(self, shares: Floats) -> Floats:
        return np.linspace(self._sorted[0], self._sorted[-1], len(shares))

    def _quantiles(self, shares: Floats) -> Floats:
        rest, below = np.modf(shares * (len(self._sorted) - 1))
        low, high = (self._sorted.take(below.astype(np.int64) + k, mode="clip") for k in (0, 1))
        return low + rest * (high - low)

    def _built(self, plain: Basis, chosen: str) -> Basis | None:
        if plain.width > min(self._most + 1, len(self.distinct)):
            return None
        swing = self._values.swing(plain, moments := self._values.moments(plain))
        if swing == np.inf or (swing >= STEADY and not self._grouped):
            return None
        basis = replace(centred(plain, moments), chosen=chosen)
        return None if self._grouped and not self.carries(basis) else basis
