"""The rows' mean under a link, when some of their columns are replaced.

Each row's mean is found first, and the rows are averaged afterwards. Draws are taken a few at a
time, so that rows × draws numbers are never held at once.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bayes_aplm.core._memory import Memory, digest
from bayes_aplm.core._threads import one_blas_thread
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.response._family import Family
from bayes_aplm.response._links import LOG

_MOST_CELLS = 40_000
"""Of rows × draws at once, which stay in the processor's cache."""
_LARGE = 1_000_000
"""Of rows × draws in all, beyond which the work is shared among threads and remembered."""


class Workers(NamedTuple):
    """What a posterior lends to its averages."""

    memory: Memory
    """A report asks for the same averages again: for each measure, and for each plain slope."""
    cores: int | None

    @classmethod
    def of(cls, cores: int | None = None) -> "Workers":
        """New workers on this many cores; by default on all."""
        return cls(Memory(64), cores)


@dataclass(frozen=True, eq=False)
class Scenarios:
    """The rows, with the `columns` of one part replaced in each of several ways."""

    family: Family
    matrix: Floats
    """[X B offset] as observed, shape (n, width + 1)."""
    columns: list[int]
    values: Floats
    """Shape (scenarios, distinct rows, columns)."""
    which: Ints
    """Each row's place among the distinct ones; a single 0 if there is only one."""
    shares: Floats
    """Each row's weight in the average."""
    workers: Workers | None
    directions: Floats | None = None
    """For slopes, the derivatives of `values`."""
    steady: Floats | None = None
    """For slopes, instead: a derivative (width,) of the columns that is the same in all rows."""

    @property
    def has_slopes(self) -> bool:
        return self.directions is not None or self.steady is not None

    def averages(self, coefficients: Floats, wanted: Ints) -> tuple[Floats, Floats]:
        """The mean and its slope in the wanted scenarios, each (S, wanted), for c (S, width)."""
        draws = len(coefficients)
        if self.workers is None or draws * len(self.matrix) < _LARGE:
            means, slopes = self._averages(coefficients, wanted)
        else:
            compute = partial(self._in_threads, coefficients, wanted, self.workers.cores)
            if 2 * draws * len(wanted) <= _MOST_CELLS:
                key = digest(self._key, coefficients, wanted)
                compute = partial(self.workers.memory.recall, key, compute)
            means, slopes = compute().copy()
        return means, slopes * (1 if self.steady is None else coefficients @ self.steady[:, None])

    def by_row(self, coefficients: Floats) -> Iterator[Floats]:
        """Each scenario's means (n,), at one c."""
        for eta, _ in self._predictors(coefficients[None], np.arange(len(self.values))):
            yield self.family.mean(eta[0])

    def gradients(self, coefficients: Floats, wanted: Ints) -> tuple[Floats, Floats]:
        """The gradients of `averages`, each (wanted, width), at one c."""
        means, slopes = np.zeros((2, len(wanted), self.matrix.shape[1]))
        for k, (eta, change) in enumerate(self._predictors(coefficients[None], wanted)):
            weights = self.family.slope(eta[0]) * self.shares
            means[k] = self._summed(weights, wanted[k])
            if self.directions is not None and change is not None:
                slopes[k] = self._summed(weights * self.family.bend(eta[0]) * change[0], wanted[k])
                slopes[k, self.columns] += self._pooled(weights) @ self.directions[wanted[k]]
            elif self.steady is not None:
                bent = self._summed(weights * self.family.bend(eta[0]), wanted[k])
                slopes[k] = bent * (coefficients @ self.steady)
                slopes[k, :-1] += weights.sum() * self.steady
        return means[:, :-1], slopes[:, :-1]

    def _in_threads(self, coefficients: Floats, wanted: Ints, cores: int | None) -> Floats:
        from joblib import cpu_count  # a fit has no need of it

        parts = np.array_split(coefficients, min(cores or cpu_count(), len(coefficients)))
        with one_blas_thread(), ThreadPoolExecutor(len(parts)) as pool:
            return np.hstack(list(pool.map(lambda own: self._averages(own, wanted), parts)))

    @cached_property
    def _key(self) -> bytes:
        about = self.columns, self.has_slopes
        further = [] if self.directions is None else [self.directions]
        return digest(about, self.matrix, self.values, self.which, self.shares, *further)

    def _averages(self, coefficients: Floats, wanted: Ints) -> Floats:
        """The averages and derivatives (2, S, wanted). A `steady` one is not yet applied."""
        alike = self.values.shape[1] == 1 and self.directions is None
        method = self._by_factors if alike and self.family.link_function is LOG else self._by_rows
        return method(coefficients, wanted)

    def _by_factors(self, coefficients: Floats, wanted: Ints) -> Floats:
        """Under the log link, values that all the rows share multiply one common average."""
        usual = self.shares @ self.matrix[:, self.columns]
        at_usual = replace(self, values=usual[None, None], steady=None)
        common = at_usual._by_rows(coefficients, np.zeros(1, np.int64))[0]
        own = np.column_stack([coefficients, np.ones(len(coefficients))])[:, self.columns]
        means = common * LOG.inverse(self.family.scale * own @ (self.values[wanted, 0] - usual).T)
        return np.array([means, self.family.scale * means])

    def _by_rows(self, coefficients: Floats, wanted: Ints) -> Floats:
        out = np.zeros((2, len(coefficients), len(wanted)))
        step = _MOST_CELLS // len(self.matrix) + 1
        for first in range(0, len(coefficients), step):
            some = slice(first, first + step)
            for k, (eta, change) in enumerate(self._predictors(coefficients[some], wanted)):
                out[0, some, k] = self.family.mean(eta) @ self.shares
                if self.has_slopes:
                    slopes = self.family.slope(eta)
                    out[1, some, k] = (slopes if change is None else slopes * change) @ self.shares
        return out

    def _predictors(self, draws: Floats, wanted: Ints) -> Iterator[tuple[Floats, Floats | None]]:
        """η (S, n) in each scenario, and its derivative along the `directions`."""
        rest = np.column_stack([draws, np.ones(len(draws))])
        own = rest[:, self.columns]
        rest[:, self.columns] = 0
        shared = rest @ self.matrix.T
        for k in wanted:
            change = None if self.directions is None else self._spread(own @ self.directions[k].T)
            yield shared + self._spread(own @ self.values[k].T), change

    def _spread(self, distinct: Floats) -> Floats:
        return distinct if distinct.shape[1] == 1 else distinct.take(self.which, axis=1)

    def _summed(self, weights: Floats, k: int) -> Floats:
        """Σ weight·row in scenario k."""
        total = weights @ self.matrix
        total[self.columns] = self._pooled(weights) @ self.values[k]
        return total

    def _pooled(self, weights: Floats) -> Floats:
        return np.bincount(np.broadcast_to(self.which, len(weights)), weights).astype(np.float64)
