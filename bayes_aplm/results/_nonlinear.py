"""Adjusted means that are not linear in the coefficients: under a link, or on the way to a ratio.

Each row's mean is found first, and the rows are averaged afterwards. Draws are taken a few at a
time, so that rows × draws numbers are never held at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.design._estimands import Estimand
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design.table._columns import Values
from bayes_aplm.errors import APLMError
from bayes_aplm.response._families import Family
from bayes_aplm.response._links import IDENTITY, Link
from bayes_aplm.results._averages import (
    GROUP_SLACK,
    STEP,
    Averages,
    Function,
    Over,
    Pairs,
    Table,
    crossed,
    paired,
)
from bayes_aplm.results._prediction import warn_beyond_ranges

_MOST_CELLS = 50_000
"""Of rows × draws at once, which stay in the processor's cache."""


@dataclass(frozen=True, eq=False)
class _Scenarios:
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
    directions: Floats | None = None
    """For slopes, the derivatives of `values`."""

    def averages(self, coefficients: Floats, wanted: Ints) -> tuple[Floats, Floats]:
        """The mean and its slope in the wanted scenarios, each (S, wanted), for c (S, width)."""
        means, slopes = np.zeros((2, len(coefficients), len(wanted)))
        step = max(_MOST_CELLS // len(self.matrix), 1)
        for first in range(0, len(coefficients), step):
            some = slice(first, first + step)
            for k, (eta, change) in enumerate(self._predictors(coefficients[some], wanted)):
                means[some, k] = self.family.mean(eta) @ self.shares
                if change is not None:
                    slopes[some, k] = (self.family.slope(eta) * change) @ self.shares
        return means, slopes

    def gradients(self, coefficients: Floats, wanted: Ints) -> tuple[Floats, Floats]:
        """Those of `averages`, each (wanted, width), at one c."""
        means, slopes = np.zeros((2, len(wanted), self.matrix.shape[1]))
        for k, (eta, change) in enumerate(self._predictors(coefficients[None], wanted)):
            weights = self.family.slope(eta[0]) * self.shares
            means[k] = self._summed(weights, wanted[k])
            if self.directions is not None and change is not None:
                slopes[k] = self._summed(weights * self.family.bend(eta[0]) * change[0], wanted[k])
                slopes[k, self.columns] += self._pooled(weights) @ self.directions[wanted[k]]
        return means[:, :-1], slopes[:, :-1]

    def _predictors(self, draws: Floats, wanted: Ints) -> Iterator[tuple[Floats, Floats | None]]:
        """η (S, n) in each scenario, and its derivative."""
        rest = np.column_stack([draws, np.ones(len(draws))])
        own = rest[:, self.columns]
        rest[:, self.columns] = 0
        shared = rest @ self.matrix.T
        for k in wanted:
            change = (
                None if self.directions is None else (own @ self.directions[k].T)[:, self.which]
            )
            yield shared + (own @ self.values[k].T)[:, self.which], change

    def _summed(self, weights: Floats, k: int) -> Floats:
        """Σ weight·row in scenario k."""
        total = weights @ self.matrix
        total[self.columns] = self._pooled(weights) @ self.values[k]
        return total

    def _pooled(self, weights: Floats) -> Floats:
        return np.bincount(np.broadcast_to(self.which, len(weights)), weights).astype(np.float64)


@dataclass(frozen=True, eq=False)
class _Averaged(Estimand):
    """With M a scenario's mean and t the `scale`: t(M), a difference of two, or its slope."""

    scenarios: _Scenarios
    scale: Link
    at: Ints
    less: Ints | None = None
    per: float = 1.0

    def __getitem__(self, at: Any) -> Self:
        less = None if self.less is None else self.less[at]
        return replace(self, rows=self.rows[at], at=self.at[at], less=less)

    def value(self, coefficients: Tensor) -> Tensor:
        means, slopes = self.scenarios.averages(np.atleast_2d(coefficients), self._wanted)
        found = self._on_scale(means)
        if self.scenarios.directions is not None:
            found = slopes / self.scale.slope(found)
        return self._compared(found.T).T.reshape(*coefficients.shape[:-1], len(self))

    def gradient(self, coefficients: Floats) -> Floats:
        wanted = self._wanted
        means, slopes = (part.T for part in self.scenarios.averages(coefficients[None], wanted))
        of_means, of_slopes = self.scenarios.gradients(coefficients, wanted)
        t = self._on_scale(means)
        found = of_means / self.scale.slope(t)
        if self.scenarios.directions is not None:
            found = (of_slopes - slopes * self.scale.bend(t) * found) / self.scale.slope(t)
        return self._compared(found)

    @property
    def _wanted(self) -> Ints:
        """The scenarios that are needed."""
        return np.unique(self.at if self.less is None else np.r_[self.at, self.less])

    def _compared(self, found: Floats) -> Floats:
        """From a row for each of those to one for each quantity."""
        own = found[np.searchsorted(self._wanted, self.at)]
        if self.less is None:
            return own
        return (own - found[np.searchsorted(self._wanted, self.less)]) / self.per

    def _on_scale(self, means: Floats) -> Floats:
        if self.scenarios.family.linear and self.scale is not IDENTITY and (means <= 0).any():
            raise APLMError(
                "A ratio needs adjusted means that are clearly above 0. Use the default measure, "
                'a log(...) response, or family="gamma".'
            )
        return self.scale(means)


class NonlinearAverages(Averages):
    """Changes and slopes are those of the means on some `scale`."""

    _linear = False

    def __init__(self, expansion: Expansion, over: Over, scale: Link) -> None:
        super().__init__(expansion, over)
        self.scale, self.family = scale, expansion.design.family

    def means(self, grid: Table, size: int) -> Estimand:
        rows, scenarios = super().means(grid, size).rows, self._scenarios(grid, grid, size)
        return _Averaged(rows, scenarios, self.family.link, np.arange(size))

    def changes(
        self, name: str, values: Values, pairs: Pairs, grid: Table, size: int, per: float = 1.0
    ) -> Estimand:
        rows = super().changes(name, values, pairs, grid, size, per).rows
        scenarios = self._scenarios([name], crossed(name, values, grid, size), len(values) * size)
        less, at = paired(pairs, size)
        return _Averaged(rows, scenarios, self.scale, at, less, per)

    def _derivative(self, name: str, grid: Table, size: int) -> Estimand | None:
        if (linear := super()._derivative(name, grid, size)) is None:
            return None
        scenarios = self._scenarios([name], grid, size, name)
        return _Averaged(linear.rows, scenarios, self.scale, np.arange(size))

    def _scenarios(
        self, moved: Any, grid: Table, size: int, along: str | None = None
    ) -> _Scenarios:
        """Every term that reads a predictor which is moved or held is computed again."""
        part = self._part({*moved, *grid})
        others, which = self._distinct(part, grid)
        cells = size * (which.max() + 1) * len(part.columns)
        require_memory(
            "The rows at each setting", cells, "Give fewer values, or some rows as data=."
        )

        def evaluated(function: Function) -> Floats:
            return np.concatenate(list(self._evaluate(part, grid, size, function, others)))

        values = evaluated(part) if part.columns else np.zeros((size, 1, 0))
        self._warn_of_held(self.predictors.readers, grid, moved)
        warn_beyond_ranges(self.expansion, part.seen, GROUP_SLACK)
        rows = len(self.columns)
        shares = np.full(rows, 1 / rows) if self.weights is None else self.weights
        scenarios = _Scenarios(self.family, self.columns, part.columns, values, which, shares)
        if along is None:
            return scenarios
        return replace(scenarios, directions=evaluated(self._differences(part, along, grid, STEP)))
