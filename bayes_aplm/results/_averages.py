"""The mean with some predictors set and the others averaged over rows, as contrasts Lc.

Averaging the columns before the coefficients are applied is exact under the identity link alone.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_aplm.core._notes import warn
from bayes_aplm.core._types import Floats
from bayes_aplm.design._build import encode_new, read_new
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.design.formula._parser import ParsedFormula, Variable
from bayes_aplm.design.table._columns import Values, as_frame
from bayes_aplm.errors import APLMError, DataError, DataWarning
from bayes_aplm.results._prediction import warn_beyond_ranges

Table: TypeAlias = dict[str, Values]

_MOST_CELLS = 4_000_000
# Averaging gives every group every row's t, so a group's range is exceeded by a little as a rule.
_GROUP_SLACK = 0.05


class _Part:
    """The terms that read some predictors. It computes their columns alone, which is quicker."""

    def __init__(
        self, expansion: Expansion, predictors: Predictors, focus: Collection[str]
    ) -> None:
        self.expansion, self.design = expansion, expansion.design
        moved = {variable for name in focus for variable in predictors.readers[name]}
        terms = [term for term in expansion.terms if not moved.isdisjoint(term.variables)]
        self.columns = [k for term in terms for k in term.columns]
        smooths = [term.smooth for term in terms]
        self.seen = {curve: np.empty(0) for curve in expansion.curves if curve.smooth in smooths}
        involved = {variable for term in terms for variable in term.variables}
        encoder, whole = self.design.encoder, self.design.encoder.terms
        some = replace(
            whole,
            linear=tuple(term for term in whole.linear if involved.issuperset(term)),
            smooths=tuple(s for s in whole.smooths if involved.issuperset(s.variables)),
        )
        alone = not encoder.aliases and _coded_alike(some, encoder.levels)
        self.encoder = replace(encoder, terms=some) if alone else encoder
        self.reads = self.encoder.terms.columns(list(encoder.units), response=False)

    def __call__(self, table: Table, rows: int) -> Floats:
        """Its standardised columns (rows, ·). A row in an empty cell is NaN.

        `seen` gathers the points at which each curve has been evaluated.
        """
        design, index = self.design, pd.RangeIndex(rows)
        x, z = np.zeros((rows, len(design.names))), np.empty((rows, len(design.smooths)))
        z[:] = [basis.limits[0] for basis in self.expansion.bases]
        if self.encoder.terms.linear:
            linear = self.encoder.linear(table, index, strict=False)
            x[:, pd.Index(design.names).get_indexer(linear.names)] = linear.x
        at = [design.smooths.index(smooth) for smooth in self.encoder.terms.smooths]
        z[:, at] = self.encoder.smooths(table, index)
        for curve, values in self.seen.items():
            self.seen[curve] = np.union1d(values, self.expansion.arguments(curve, x, z))
        return self.expansion.matrix(x, z, np.zeros(rows))[:, self.columns] + 0 * x[:, :1]


def _coded_alike(terms: ParsedFormula, factors: Collection[str]) -> bool:
    """Whether every factor is coded against a margin, and so whatever other terms there are."""
    present = {frozenset(term) for term in [*terms.linear, *((v,) for v in terms.implied)]}
    present |= {frozenset[Variable]()} if terms.intercept else set()
    return all(
        frozenset(term) - {variable} in present
        for term in terms.linear
        for variable in term
        if variable.name in factors or not variable.is_column
    )


class Averages:
    """Over the rows used, or over the complete rows of `data`. A `grid` has `size` settings."""

    def __init__(self, expansion: Expansion, data: Any) -> None:
        self.expansion, self.predictors = expansion, Predictors(expansion.design)
        self.frame = None if data is None else as_frame(data)
        self._given: Table = {}
        if self.frame is not None:
            complete, self._given = read_new(expansion.design, self.frame)
            if not complete.any():
                raise DataError("data has no complete row to average over.")
            if not complete.all():
                text = f"{(~complete).sum():,} row(s) of data have missing values and are not used."
                warn(text, DataWarning)

    def values(self, name: str) -> Values:
        return self.predictors.values(name) if self.frame is None else self._given[name]

    def means(self, grid: Table, size: int) -> Floats:
        """L, shape (size, width)."""
        design = self.expansion.design
        if self.frame is not None:
            matrix = self.expansion.matrix(*encode_new(design, self.frame)[1:])
        elif design.stored_rows is not None:
            matrix = self.expansion.training_matrix()
        else:
            raise APLMError(
                "Means average over the subjects' rows, and the result was saved with rows=False. "
                "Pass the rows to average over as data=."
            )
        out = np.tile(matrix[:, :-1].mean(axis=0), (size, 1))
        if grid:
            part = _Part(self.expansion, self.predictors, grid)
            out[:, part.columns] = self._average(part, grid, size, part)
        return out

    def changes(self, name: str, values: Values, grid: Table, size: int) -> Floats:
        """The mean at each of a predictor's `values` less that at the first: (·, size, width)."""
        part, count = _Part(self.expansion, self.predictors, [name]), len(values)
        both = {other: own.take(np.tile(np.arange(size), count)) for other, own in grid.items()}
        both[name] = values.take(np.repeat(np.arange(count), size))
        found = self._average(part, both, count * size, part).reshape(count, size, -1)
        return self._widened(part, found[1:] - found[0])

    def slopes(self, name: str, grid: Table, size: int) -> Floats | None:
        """The average derivative in a number, shape (size, width); None if there is none.

        It is a central difference that stays within the range of the values, and must not depend
        on the step. With only two values it is the slope between them.
        """
        design = self.expansion.design
        if (k := self.predictors.plain.get(name)) is not None:
            out = np.zeros((size, self.expansion.width))
            out[:, k] = 1 / design.scaling.x_scale[k]
            return out
        distinct = np.unique(self.values(name))
        if np.isin(distinct, (0, 1)).all():
            distinct = np.array([0.0, 1.0])
        if len(distinct) == 2 and (self.frame is None or distinct.tolist() == [0, 1]):
            return self.changes(name, distinct, grid, size)[0] / np.ptp(distinct)
        if self.predictors.jumps(name):
            return None
        part = _Part(self.expansion, self.predictors, [name])
        limits = np.r_[distinct, grid.get(name, [])]
        span = np.ptp(limits)
        low, high = (limits.min(), limits.max()) if span else (-np.inf, np.inf)

        def derivatives(table: Table, rows: int) -> Floats:
            found = []
            for step in np.array([1e-5, 1e-6]) * float(span or np.maximum(abs(limits[0]), 1)):
                below, above = (np.clip(table[name] + h, low, high) for h in (-step, step))
                rise = part(table | {name: above}, rows) - part(table | {name: below}, rows)
                found.append(rise / (above - below)[:, None])
            return np.hstack(found)

        coarse, fine = np.split(self._average(part, grid, size, derivatives), 2, axis=1)
        if (np.abs(coarse - fine) > 0.02 * np.abs(fine).max(axis=1, keepdims=True)).any():
            return None
        return self._widened(part, fine)

    def _average(
        self, part: _Part, grid: Table, size: int, function: Callable[[Table, int], Floats]
    ) -> Floats:
        """The mean of `function` over the rows, for each setting. Equal rows are computed once."""
        others, shares = self._distinct(name for name in part.reads if name not in grid)
        step, found = max(_MOST_CELLS // (len(shares) * self.expansion.width), 1), []
        for first in range(0, size, step):
            settings = np.arange(first, min(first + step, size))
            at = np.repeat(settings, len(shares))
            rows = np.tile(np.arange(len(shares)), len(settings))
            table = {name: grid[name].take(at) for name in part.reads if name in grid}
            table |= {name: values.take(rows) for name, values in others.items()}
            found.append(shares @ function(table, len(at)).reshape(len(settings), len(shares), -1))
        warn_beyond_ranges(self.expansion, part.seen, _GROUP_SLACK)
        return np.concatenate(found)

    def _distinct(self, names: Iterable[str]) -> tuple[Table, Floats]:
        """The distinct rows of some predictors, and the share of the rows that each stands for."""
        if not (table := {name: self.values(name) for name in names}):
            return {}, np.ones(1)
        codes = np.column_stack([pd.factorize(values)[0] for values in table.values()])
        _, first, counts = np.unique(codes, axis=0, return_index=True, return_counts=True)
        return {name: values.take(first) for name, values in table.items()}, counts / counts.sum()

    def _widened(self, part: _Part, found: Floats) -> Floats:
        out = np.zeros((*found.shape[:-1], self.expansion.width))
        out[..., part.columns] = found
        return out
