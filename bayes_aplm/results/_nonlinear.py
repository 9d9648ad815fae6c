"""Adjusted means that are not linear in the coefficients: under a link, or for a ratio."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.design._estimands import Estimand
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._parts import Table
from bayes_aplm.design.table._columns import Values
from bayes_aplm.errors import APLMError
from bayes_aplm.response._links import IDENTITY, Link
from bayes_aplm.results._averages import (
    STEP,
    Averages,
    Function,
    Pairs,
    Population,
    crossed,
    paired,
)
from bayes_aplm.results._scenarios import Scenarios


@dataclass(frozen=True, eq=False)
class _Averaged(Estimand):
    """A scenario's mean on the `scale`, a difference of two such means, or the slope of one."""

    scenarios: Scenarios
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
        if self.scenarios.has_slopes:
            found = slopes / self.scale.slope(found)
        return self._compared(found.T).T.reshape(*coefficients.shape[:-1], len(self))

    def gradient(self, coefficients: Floats) -> Floats:
        wanted = self._wanted
        means, slopes = (part.T for part in self.scenarios.averages(coefficients[None], wanted))
        of_means, of_slopes = self.scenarios.gradients(coefficients, wanted)
        t = self._on_scale(means)
        found = of_means / self.scale.slope(t)
        if self.scenarios.has_slopes:
            found = (of_slopes - slopes * self.scale.bend(t) * found) / self.scale.slope(t)
        return self._compared(found)

    @property
    def _wanted(self) -> Ints:
        """The scenarios that are needed."""
        return np.unique(self.at if self.less is None else np.r_[self.at, self.less])

    def _compared(self, found: Floats) -> Floats:
        """A row for each quantity, from a row for each scenario that it needs."""
        own = found[np.searchsorted(self._wanted, self.at)]
        if self.less is None:
            return own
        return (own - found[np.searchsorted(self._wanted, self.less)]) / self.per

    def _on_scale(self, means: Floats) -> Floats:
        if self.scenarios.family.additive and self.scale is not IDENTITY and (means <= 0).any():
            raise APLMError(
                "A ratio needs adjusted means that are clearly above 0. Use the default measure, "
                'a log(...) response, or family="gamma".'
            )
        return self.scale(means)


class NonlinearAverages(Averages):
    """Changes and slopes are those of the means on some `scale`."""

    def __init__(self, expansion: Expansion, population: Population, scale: Link) -> None:
        super().__init__(expansion, population)
        self.scale, self.family = scale, expansion.design.family
        self.workers = population.workers

    def means(self, grid: Table, size: int) -> Estimand:
        rows, scenarios = super().means(grid, size).rows, self._scenarios(grid, grid, size)
        return _Averaged(rows, scenarios, self.family.link_function, np.arange(size))

    def changes(
        self, name: str, values: Values, pairs: Pairs, grid: Table, size: int, per: float = 1.0
    ) -> Estimand:
        rows = super().changes(name, values, pairs, grid, size, per).rows
        scenarios = self._scenarios([name], crossed(name, values, grid, size), len(values) * size)
        less, at = paired(pairs, size)
        return _Averaged(rows, scenarios, self.scale, at, less, per)

    def sampling_variance(self, grid: Table, size: int, coefficients: Floats) -> Floats:
        """The variance of each mean, on the scale of the link, over samples of the units.

        The rows used then stand for a population, and their covariates are not fixed.
        """
        scenarios, units = self._scenarios(grid, grid, size), self.units
        link, count, found = self.family.link_function, len(np.unique(units)), []
        for means in scenarios.by_row(coefficients):
            mean = scenarios.shares @ means
            totals = np.bincount(units, scenarios.shares * (means - mean))
            found.append(totals @ totals * count / max(count - 1, 1) / link.slope(link(mean)) ** 2)
        return np.array(found)

    def _plain_slope(self, name: str, grid: Table, size: int) -> Estimand | None:
        if self._two_values(name) is not None:
            return None
        linear = super()._plain_slope(name, grid, size)
        assert linear is not None
        self._refuse_held(self.predictors.readers, grid, [name])
        steady = linear.rows[0] / self.family.scale
        scenarios = replace(self._scenarios([], grid, size), steady=steady)
        return _Averaged(linear.rows, scenarios, self.scale, np.arange(size))

    def _derivative(self, name: str, grid: Table, size: int) -> Estimand | None:
        if (linear := super()._derivative(name, grid, size)) is None:
            return None
        scenarios = self._scenarios([name], grid, size, name)
        return _Averaged(linear.rows, scenarios, self.scale, np.arange(size))

    def _scenarios(self, moved: Any, grid: Table, size: int, along: str | None = None) -> Scenarios:
        """Every term that reads a predictor which is moved or held is computed again."""
        part = self._part({*moved, *grid})
        others, which = self._distinct(part, grid)
        cells = size * (int(which.max()) + 1) * len(part.columns)
        require_memory(
            "The rows at each setting", cells, "Give fewer values, or some rows as data=."
        )

        def evaluated(function: Function) -> Floats:
            return np.concatenate(list(self._evaluate(part, grid, size, function, others)))

        values = evaluated(part) if part.columns else np.zeros((size, 1, 0))
        self._refuse_held(self.predictors.readers, grid, moved)
        self._note_ranges(part)
        rows = len(self.columns)
        shares = np.full(rows, 1 / rows) if self.weights is None else self.weights
        scenarios = Scenarios(
            self.family, self.columns, part.columns, values, which, shares, self.workers
        )
        if along is None:
            return scenarios
        return replace(scenarios, directions=evaluated(self._differences(part, along, grid, STEP)))
