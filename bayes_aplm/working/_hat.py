"""The blocks of a hat matrix, from which CR2 takes its adjustment and its degrees of freedom."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_aplm.core._native import kernel
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design.table._clusters import Partition

_SLIGHT, _AMPLE = 0.005, 1_000
"""Leverages so slight hardly move degrees of freedom that are so many."""


@kernel
def unit_scores(columns: Floats, residual: Floats, starts: Ints) -> Floats:
    """Each unit's sum of the columns times the residual, shape (units, width)."""
    out = np.zeros((len(starts) - 1, columns.shape[1]))
    for i in range(len(out)):
        for j in range(starts[i], starts[i + 1]):
            for k in range(out.shape[1]):
                out[i, k] += columns[j, k] * residual[j]
    return out


class Columns(Protocol):
    """U, of shape (n, width), which need never be held whole."""

    def runs(self) -> Iterable[tuple[slice, Ints, Floats]]:
        """A few units at a time: their rows, each one's start among those, and that part of U."""

    def times(self, weights: Floats) -> Floats:
        """U·weights."""


class Held(NamedTuple):
    """`Columns` that are one array."""

    units: Partition
    plain: Floats

    def runs(self) -> Iterable[tuple[slice, Ints, Floats]]:
        return [(slice(None), self.units.starts, self.plain)]

    def times(self, weights: Floats) -> Floats:
        return self.plain @ weights


class Hat:
    """UU' for some `columns` U. Unit i has the block UᵢUᵢ' = QᵢhᵢQᵢ', and Aᵢ = (I − UᵢUᵢ')^(−1/2).

    A is a pseudo-inverse where a unit is fitted exactly. It is applied once more with the leverages
    h cut at `again`. `spread` is the deviation of each whitened error.
    """

    def __init__(
        self, units: Partition, columns: Columns, again: float, spread: Floats | float = 1.0
    ) -> None:
        self.units, self._columns, self._spread = units, columns, spread
        parts = [_eigenvectors(starts, plain) for _, starts, plain in columns.runs()]
        entries, self._leverages, ranks = map(np.concatenate, zip(*parts, strict=True))
        by_row, firsts = ranks[units.membership], np.cumsum(ranks) - ranks
        pointers = np.r_[0, np.cumsum(by_row)]
        places = np.repeat(firsts[units.membership] - pointers[:-1], by_row) + np.arange(
            len(entries)
        )
        self._vectors = sparse.csr_array((entries, places, pointers), (len(by_row), ranks.sum()))
        self._transposed, self._excess = self._vectors.T, self._factors(-0.5, again) - 1
        self._largest = np.append(0, self._leverages)[np.cumsum(ranks)]

    @cached_property
    def plain(self) -> Floats:
        """U."""
        return np.concatenate([plain for _, _, plain in self._columns.runs()])

    def adjusted(self, columns: Floats, power: float | None = None) -> Floats:
        """A·columns, for columns (n, ·); or with a `power`, (I − UᵢUᵢ')^power·columns."""
        excess = self._excess if power is None else self._factors(power, 0) - 1
        return columns + self._vectors @ (excess[:, None] * (self._transposed @ columns))

    def freedom(self, loadings: Floats) -> float:
        """Hotelling's degrees of freedom for d contrasts of U's coefficients, or Satterthwaite's.

        η = d(d + 1)/Σᵢⱼ{tr(Pᵢⱼ²) + tr(Pᵢⱼ)²}, for Pᵢⱼ = δᵢⱼ·gᵢ'gᵢ − gᵢ'UᵢUⱼ'gⱼ. Here gᵢ is
        AᵢUᵢ·loadings', scaled so that Σᵢ Pᵢᵢ = I.
        """
        least = 1e-12 * (loadings**2).sum()  # of the model-based variance
        if len(self.units) > _AMPLE and (rough := self._without_leverage(loadings, least)) > _AMPLE:
            return rough
        g = self.adjusted(self.plain @ loadings.T) * self._spread
        own, through = (_products(g, other, self.units.starts) for other in (g, self.plain))
        shared = through @ through.transpose(0, 2, 1)
        if not len(scale := inverse_root((own - shared).sum(axis=0), least)):
            return np.inf
        own, shared, through = scale @ own @ scale.T, scale @ shared @ scale.T, scale @ through
        total = _spread(own - shared)
        # The sum below includes i = j, which cannot be subtracted accurately for a cluster that
        # is fitted almost exactly. Such clusters are paired with the others one by one.
        for i in np.flatnonzero(np.trace(shared, axis1=1, axis2=2) > 100):
            heavy, through[i], shared[i] = through[i].copy(), 0, 0
            total += 2 * _spread(through @ heavy.T)
        total -= _spread(shared)
        through = np.ascontiguousarray(through.transpose(1, 0, 2))
        for k, one in enumerate(through):
            cross = one.T @ through[k:]
            pairs = np.einsum("ijk,ijk->i", cross, cross) + np.einsum("ijk,ikj->i", cross, cross)
            total += 2 * pairs.sum() - pairs[0]
        return float(len(scale) * (len(scale) + 1) / total)

    def _without_leverage(self, loadings: Floats, least: float) -> float:
        """η with A = I and Pᵢⱼ = δᵢⱼ·gᵢ'gᵢ; or 0 unless the leverages that matter are slight."""
        g = self._columns.times(loadings.T) * self._spread
        if not len(scale := inverse_root(g.T @ g, least)):
            return 0.0
        shares, total = [], 0.0
        for starts in self.units.runs():
            some = g[starts[0] : starts[-1]] @ scale.T
            own = _products(some, some, starts - starts[0])
            shares.append(np.einsum("ijj->i", own) ** 2)
            total += _spread(own)
        slight = np.average(self._largest, weights=np.concatenate(shares)) < _SLIGHT
        return len(scale) * (len(scale) + 1) / total if slight else 0.0

    def _factors(self, power: float, again: float) -> Floats:
        left = 1 - self._leverages
        factors = np.where(left > 1e-10, np.maximum(left, 1e-10) ** power, 0)
        return factors * np.maximum(left, 1 - again) ** power


def _products(g: Floats, columns: Floats, starts: Ints) -> Floats:
    """gᵢ'·columnsᵢ for each unit."""
    return np.stack([unit_scores(columns, one, starts) for one in g.T.copy()], axis=1)


def _eigenvectors(starts: Ints, plain: Floats) -> tuple[Floats, Floats, Ints]:
    """Each unit's Q row by row, its h in rising order, and how many those are.

    They come from UᵢUᵢ' or Uᵢ'Uᵢ, whichever is smaller.
    """
    units = Partition(starts, pd.Index([]))
    ranks = np.minimum(units.sizes, plain.shape[1])
    firsts, pointers = np.cumsum(ranks) - ranks, np.r_[0, np.cumsum(ranks[units.membership])]
    entries, leverages = np.empty(pointers[-1]), np.empty(ranks.sum())
    for rows in units.by_size:
        u = plain[rows]
        if u.shape[1] <= u.shape[2]:
            values, vectors = np.linalg.eigh(u @ u.transpose(0, 2, 1))
        else:
            values, vectors = np.linalg.eigh(u.transpose(0, 2, 1) @ u)
            vectors = u @ (vectors / np.sqrt(np.maximum(values, 1e-14))[:, None, :])
        each = np.arange(values.shape[1])
        entries[pointers[rows][..., None] + each] = vectors
        leverages[firsts[units.membership[rows[:, :1]]] + each] = values
    return entries, leverages, ranks


def inverse_root(matrix: Floats, least: float) -> Floats:
    """S such that S·matrix·S' = I, along the directions with an eigenvalue above `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors[:, values > least] / np.sqrt(values[values > least])).T


def _spread(matrices: Floats) -> float:
    """Σ tr(M²) + tr(M)² over the matrices."""
    squares = np.einsum("ijk,ikj->", matrices, matrices)
    return float(squares + (np.einsum("ijj->i", matrices) ** 2).sum())
