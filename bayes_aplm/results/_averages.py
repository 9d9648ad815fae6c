"""The mean with some predictors set and the others averaged over rows, as contrasts Lc.

Averaging the columns before the coefficients are applied is exact under the identity link alone.
`_nonlinear.py` averages afterwards.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from bayes_aplm.core._arguments import choice
from bayes_aplm.core._notes import Note, first_of_each_topic
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design._build import encode_new, read_new
from bayes_aplm.design._design import Design
from bayes_aplm.design._estimands import Estimand
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._hidden_terms import product_error
from bayes_aplm.design._parts import Part, Table, distinct_rows
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.design.formula._cells import two_valued
from bayes_aplm.design.table._columns import Values, as_frame
from bayes_aplm.design.table._subjects import key_columns, number_subjects
from bayes_aplm.design.table._unequal import read_weights
from bayes_aplm.errors import APLMError, DataError
from bayes_aplm.results._ranges import GROUP_SLACK, range_notes, shared_rows
from bayes_aplm.results._scenarios import Workers
from bayes_aplm.storage._refusal import not_saved

Function: TypeAlias = Callable[[Table, int], Floats]
"""Of a table with so many rows, a row of numbers for each."""

Pairs: TypeAlias = list[tuple[int, int]]

STEP = 1e-6
"""Of a central difference, as a share of the range."""
AVERAGES = "rows", "subjects", "trials"
_MOST_CELLS = 4_000_000
_MOST_TABLES = 4
"""Under a link every draw visits every row, so only so many imputed tables are averaged over."""
_STILL = 0.25
"""A column stands still if its spread is below this share of that in the rows fitted."""


class Population(NamedTuple):
    """The arguments that say what is averaged over, and what a posterior lends to the work."""

    data: Any = None
    average: str | None = None
    workers: Workers | None = None


def usual_average(design: Design, frame: pd.DataFrame | None) -> str:
    """The default `average` over the rows used, or over those of a `frame`.

    It is over trials or exposure if the rows have any, and else over subjects if they are known.
    Without a time, sampling weights cannot be making up for dropout, so each row keeps its own.
    """
    if design.has_exposure or _has(frame, design.family.trials_column):
        return "trials"
    if design.time is None and design.schedule.sampling:
        return "rows"
    return "subjects" if all(_has(frame, name) for name in key_columns(design.cluster)) else "rows"


def _has(frame: pd.DataFrame | None, column: str) -> bool:
    """Whether the rows used, or else those of a `frame`, have a column that the model names."""
    return bool(column) and (frame is None or column in map(str, frame.columns))


class Averages:
    """Averages over the rows used, or the complete ones of `data`. A `grid` has `size` settings."""

    def __init__(self, expansion: Expansion, population: Population) -> None:
        self.expansion, self.predictors = expansion, Predictors(expansion.design)
        self.frame = None if population.data is None else as_frame(population.data)
        average = population.average
        if average is None:
            average = usual_average(expansion.design, self.frame)
        self._average_over = choice("value of average", average, AVERAGES)
        self._given: Table = {}
        self._kept: Ints | None = None
        """The rows that count, unless all do."""
        self.notes: list[Note] = []
        """Those of the questions that have been asked so far."""
        if self.frame is not None:
            complete, self._given = read_new(expansion.design, self.frame)
            self._complete = complete
            if not complete.any():
                raise DataError("data has no complete row to average over.")
            if not complete.all():
                finding = (
                    f"{(~complete).sum():,} row(s) of data have missing values and are not used."
                )
                self.notes.append(Note("dropped_data", finding))

    def values(self, name: str) -> Values:
        found = self._of_population.values(name) if self.frame is None else self._given[name]
        return found if self._kept is None else found.take(self._kept)

    def where_shared(self, groups: Collection[str], given: Collection[str]) -> Self:
        """The averages over those of the rows used where each of some `groups` has a curve.

        A group's curve is known only where it has rows. That does not matter if its column is
        `given`, or if the user has chosen the rows.
        """
        design, reads, masks = self.expansion.design, self.predictors.reads, []
        for j, smooth in enumerate(design.smooths if self.frame is None else ()):
            grouped = smooth.by and smooth.by.name in design.encoder.levels
            moved = grouped and not set(reads[smooth.variables[0]]).isdisjoint(groups)
            if moved and set(reads[smooth.variable]).isdisjoint(given):
                inside, notes = shared_rows(self.expansion, j, self._encoded[1][:, j])
                masks.append(inside)
                self.notes += notes
        if np.all(masks):
            return self
        some = copy(self)
        some._kept = np.flatnonzero(np.all(masks, axis=0))
        some.columns = self.columns[some._kept]
        if self.weights is not None:
            some.weights = self.weights[some._kept] / self.weights[some._kept].sum()
        return some

    @property
    def units(self) -> Ints:
        """The independent unit of each of the rows used that are averaged over."""
        found = self.expansion.design.rows.grouping.units.membership[self._stacked[1]]
        return found if self._kept is None else found[self._kept]

    @cached_property
    def _stacked(self) -> tuple[Design, Ints | slice, Floats | float]:
        """The design whose rows are averaged over, the row used that each of them stands for, and
        its share of that row. Imputed tables are stacked."""
        design = self.expansion.design
        if design.imputation is None or design.stored_rows is None or self.frame is not None:
            return design, slice(None), 1.0
        count = design.imputation.count
        rows, origin, shares = design.rows.stacked(
            count if design.family.additive else min(count, _MOST_TABLES)
        )
        return replace(design, stored_rows=rows), origin, shares

    @cached_property
    def _of_population(self) -> Predictors:
        design = self._stacked[0]
        return self.predictors if design is self.expansion.design else Predictors(design)

    @cached_property
    def columns(self) -> Floats:
        """[X B offset] of the rows. A row that counts by its exposure has one unit of it."""
        x, z, offset = self._encoded
        return self.expansion.columns(x, z, 0.0 if self._by_exposure else offset)

    @property
    def _by_exposure(self) -> bool:
        return self._average_over == "trials" and self.expansion.design.has_exposure

    @cached_property
    def _encoded(self) -> tuple[Floats, Floats, Floats | float]:
        """The rows' linear columns, arguments of smooths and offsets."""
        design = self._stacked[0]
        if self.frame is not None:
            new = encode_new(design, self.frame)
            self.notes += new.notes
            return new.x, new.z, new.offset
        if (rows := design.stored_rows) is None:
            raise not_saved("the subjects' rows", "Pass the rows to average over as data=.")
        return rows.x, rows.z, rows.offsets

    @cached_property
    def weights(self) -> Floats | None:
        """Each row's share of the average, unless all are equal."""
        (design, origin, shares), sampling = self._stacked, self._sampling_weights()
        if self._average_over == "rows" and sampling is None and isinstance(origin, slice):
            return None
        offset, own = self._encoded[2], sampling
        if own is None:
            own = np.ones(design.n_rows if self.frame is None else self._complete.sum())
        if self._average_over == "subjects":
            # A subject counts by their weight at entry: later weights only make up for dropout.
            _, first, subject = np.unique(self._subjects(), return_index=True, return_inverse=True)
            own = own * (own[first] / np.bincount(subject, own))[subject]
        elif self._by_exposure:
            shares = shares * special.softmax(offset)
        elif self._average_over == "trials":
            own = own * self._trials()
        found = own[origin] * shares
        return found / found.sum()

    def _trials(self) -> Floats:
        design = self.expansion.design
        if not _has(self.frame, name := design.family.trials_column):
            raise APLMError(
                'average="trials" needs a model with trials=, and that column in any data=; or a '
                "model with an offset under a log link."
            )
        if self.frame is None:
            return np.asarray(design.rows.trials)
        return self._positive("trials", name)

    def _sampling_weights(self) -> Floats | None:
        """Those of the rows used. Those of `data` count if it has the column."""
        design = self.expansion.design
        if self.frame is None:
            return None if design.stored_rows is None else design.rows.sampling_weights
        name = design.schedule.sampling
        return self._positive("sampling weights", name) if _has(self.frame, name) else None

    def _positive(self, what: str, name: str) -> Floats:
        """A column of weights, in the complete rows of `data`."""
        assert self.frame is not None
        if not ((weights := read_weights(self.frame, name)[self._complete]) > 0).all():
            raise DataError(
                f"Some {what} {name!r} of data are 0 or missing. Remove those rows, or the column."
            )
        return weights

    def _subjects(self) -> Ints:
        """The subject of each row used, or of each complete row of `data`."""
        design = self.expansion.design
        if self.frame is None:
            return design.rows.clusters.membership
        fix = f"An average over subjects needs the {design.cluster_label} of every row of data."
        try:
            subject = number_subjects(design.cluster, self.frame)[0][self._complete]
        except DataError as error:
            raise DataError(f"{fix} {error}") from None
        if (subject < 0).any():
            raise DataError(f"{fix} Remove the rows that lack it, or pass average='rows'.")
        return subject

    def means(self, grid: Table, size: int) -> Estimand:
        """The mean at each setting, on the scale of the link."""
        out = np.tile(np.average(self.columns, axis=0, weights=self.weights), (size, 1))
        self._refuse_held(self.predictors.readers, grid)
        if grid:
            part = self._part(grid)
            out[:, part.columns] = self._average(part, grid, size, part)
            self._note_ranges(part)
        return self.expansion.predictors(out)

    def changes(
        self, name: str, values: Values, pairs: Pairs, grid: Table, size: int, per: float = 1.0
    ) -> Estimand:
        """For each pair of a predictor's `values`, the mean at the second less that at the first,
        over `per`. The settings vary fastest."""
        part, both = self._part([name]), crossed(name, values, grid, size)
        self._refuse_held(part.varied, both)
        found = self._average(part, both, len(values) * size, part)
        self._note_ranges(part)
        less, at = paired(pairs, size)
        return self._contrast(part, (found[at] - found[less]) / per)

    def dependence(self, name: str) -> Floats:
        """A basis (·, width) of the contrasts that are 0 if the mean is free of a predictor."""
        part, values = self._part([name]), self.values(name)
        table = self._distinct(part, {})[0]
        rows, commonest = len(table[name]), np.bincount(pd.factorize(values)[0]).argmax()
        usual = values.take(np.full(rows, np.argmax(pd.factorize(values)[0] == commonest)))
        changes = part(table, rows) - part(table | {name: usual}, rows)
        out = np.zeros((len(part.columns), self.expansion.width + 1))
        changes = changes[np.isfinite(changes).all(axis=1)]
        changes[:, np.equal(part.columns, self.expansion.width)] = 0  # the offset
        squares, vectors = np.linalg.eigh(changes.T @ changes)
        out[:, part.columns] = vectors.T
        return out[squares > 1e-12 * squares[-1], :-1]

    def slopes(self, name: str, grid: Table, size: int) -> Estimand | None:
        """The average derivative in a number, at each setting; None if there is none.

        With only two values it is the slope between them.
        """
        if name in self.predictors.plain and (plain := self._plain_slope(name, grid, size)):
            return plain
        if (pair := self._two_values(name)) is not None:
            held = {other: values for other, values in grid.items() if other != name}
            return self.changes(name, pair, [(0, 1)], held, size, float(np.ptp(pair)))
        return None if self.predictors.jumps(name) else self._derivative(name, grid, size)

    def _plain_slope(self, name: str, grid: Table, size: int) -> Estimand | None:
        """The slope of a number that enters only as its own column."""
        self._refuse_held([], grid, [name])
        out, k = np.zeros((size, self.expansion.width)), self.predictors.plain[name]
        out[:, k] = 1 / self.expansion.design.scaling.x_scale[k]
        return self.expansion.contrast(out)

    def _derivative(self, name: str, grid: Table, size: int) -> Estimand | None:
        """The average derivative by differences, which must not depend on the step."""
        part = self._part([name])
        self._refuse_held(part.varied, grid, [name])
        coarse, fine = (
            self._average(part, grid, size, self._differences(part, name, grid, step))
            for step in (10 * STEP, STEP)
        )
        self._note_ranges(part)
        if (np.abs(coarse - fine) > 0.02 * np.abs(fine).max(axis=1, keepdims=True)).any():
            return None
        return self._contrast(part, fine)

    def _differences(self, part: Part, name: str, grid: Table, share: float) -> Function:
        """The part's central differences, which stay within the range of the values."""
        limits = np.r_[self.values(name), grid.get(name, [])]
        span = np.ptp(limits)
        low, high = (limits.min(), limits.max()) if span else (-np.inf, np.inf)
        step = share * float(span or np.maximum(abs(limits[0]), 1))

        def differences(table: Table, rows: int) -> Floats:
            below, above = (np.clip(table[name] + h, low, high) for h in (-step, step))
            rise = part(table | {name: above}, rows) - part(table | {name: below}, rows)
            return rise / (above - below)[:, None]

        return differences

    def _two_values(self, name: str) -> Floats | None:
        """The values of a number that has only two in the rows fitted."""
        if self.predictors.has_values(name):
            values = self.predictors.values(name)
            return np.unique(values) if two_valued(values) else None
        # Without the rows, a number that is a plain column counts if `data` has only 0 and 1.
        is_dummy = name in self.predictors.plain and np.isin(self.values(name), (0, 1)).all()
        return self.expansion.design.two_valued.get(name, np.arange(2.0) if is_dummy else None)

    def _refuse_held(
        self, read: Iterable[str], given: Collection[str], moved: Iterable[str] = ()
    ) -> None:
        """Refuse columns that stay as they are, and should not: a product whose factor changes,
        and a time in `data` that stands still. The answer depends on those `read`."""
        for product in self.expansion.design.products:
            if product[0] not in given and not {*given, *moved}.isdisjoint(product[1:]):
                raise product_error(product)
        for name in read if self.frame is not None else ():
            if name not in given and self._stands_still(name):
                raise DataError(
                    f"data holds {name!r} at about one value. For the answer at one time, set "
                    f"{name!r} with at=. For the whole follow-up, pass all the visits."
                )

    def _stands_still(self, name: str) -> bool:
        """Whether `data` barely varies the time, or another column that counts the visits."""
        design = self.expansion.design
        now = pd.Series(np.asarray(self._given[name]))
        if not self.predictors.has_values(name):
            return name == design.time and now.nunique() == 1
        fitted = pd.Series(np.asarray(self.predictors.values(name)))
        first = fitted[design.rows.clusters.visit == 0]
        if fitted.dtype.kind != "f":
            return now.nunique() == 1 and (name == design.time or first.nunique() == 1)
        narrow = _STILL * fitted.std()
        return bool(now.std(ddof=0) < narrow and (name == design.time or first.std() < narrow))

    def _part(self, focus: Collection[str]) -> Part:
        return Part(self.expansion, self.predictors, focus)

    def _note_ranges(self, part: Part) -> None:
        """Note where the part has been evaluated beyond the data."""
        self.notes += first_of_each_topic(part.notes)
        self.notes += range_notes(self.expansion, part.seen, GROUP_SLACK)

    def _average(self, part: Part, grid: Table, size: int, function: Function) -> Floats:
        """The mean of `function` over the rows, for each setting."""
        others, which = self._distinct(part, grid)
        shares = np.bincount(which, self.weights if others else None)
        shares = shares / shares.sum()
        runs = self._evaluate(part, grid, size, function, others)
        return np.concatenate([shares @ run for run in runs])

    def _evaluate(
        self, part: Part, grid: Table, size: int, function: Function, others: Table
    ) -> Iterator[Floats]:
        """`function` for runs of the settings, shape (settings, distinct rows, ·)."""
        distinct = max(map(len, others.values()), default=1)
        step = max(_MOST_CELLS // (distinct * self.expansion.width), 1)
        for first in range(0, size, step):
            settings = np.arange(first, min(first + step, size))
            at, rows = np.repeat(settings, distinct), np.tile(np.arange(distinct), len(settings))
            table = {name: grid[name].take(at) for name in part.reads if name in grid}
            table |= {name: values.take(rows) for name, values in others.items()}
            yield function(table, len(at)).reshape(len(settings), distinct, -1)

    def _distinct(self, part: Part, grid: Table) -> tuple[Table, Ints]:
        """The distinct rows of the part's other predictors, and which of them each row is."""
        table = {name: self.values(name) for name in part.reads if name not in grid}
        if not (table and part.columns):
            return {}, np.zeros(1, dtype=np.int64)
        return distinct_rows(table)

    def _contrast(self, part: Part, found: Floats) -> Estimand:
        out = np.zeros((len(found), self.expansion.width + 1))
        out[:, part.columns] = found
        return self.expansion.predictors(out, centred=False)


def crossed(name: str, values: Values, grid: Table, size: int) -> Table:
    """The grid once for each of a predictor's values."""
    count = len(values)
    both = {other: own.take(np.tile(np.arange(size), count)) for other, own in grid.items()}
    return both | {name: values.take(np.repeat(np.arange(count), size))}


def paired(pairs: Pairs, size: int) -> tuple[Ints, Ints]:
    """The places in a `crossed` grid of the pairs' first values, and of their second."""
    first, second = (np.array(pairs).T[..., None] * size + np.arange(size)).reshape(2, -1)
    return first, second
