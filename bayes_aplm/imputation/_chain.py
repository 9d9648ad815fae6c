"""The Gibbs sampler of the missing values.

A value is drawn from a covariate's observed ones, with its probability given the other covariates
times the likelihood of the subject's responses under the full model. So the imputations agree with
the model's squares, interactions and curves.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design._design import Design
from bayes_aplm.design._imputed import filled
from bayes_aplm.design._parts import Part, Table, distinct_rows
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.design._subject_means import averaged_values, subject_means
from bayes_aplm.design.table._clusters import Grouping
from bayes_aplm.design.table._columns import Column, Values
from bayes_aplm.imputation._covariates import covariate
from bayes_aplm.imputation._holes import Slot, Start, slot_of_groups, slots_of_rows
from bayes_aplm.imputation._predictors import OfGroups, OfRows
from bayes_aplm.imputation._response import Response

_MOST_ROWS = 50_000
"""So many rows are coded at a time."""
_TRIED = 12
"""Where each option means coding all of a subject's rows again, only so many are tried."""
_TIME, _WEIGHT = " time", " sampling weight"
"""Further predictors, under names that no column of a formula has."""


class Chain:
    """The completed table, in the rows used. `donors` says whose value each of them has."""

    def __init__(
        self,
        design: Design,
        columns: Mapping[str, Column],
        predictors: list[str],
        starts: Mapping[str, Start],
        rng: np.random.Generator,
    ) -> None:
        self._design, self._columns, self._rng, rows = design, columns, rng, design.rows
        self._starts = starts
        self.donors = {name: start.donors[rows.source] for name, start in starts.items()}
        self._covariates = {
            name: covariate(self._values(name)) for name in predictors if name not in starts
        }
        for name, own in ((_TIME, rows.clusters.time), (_WEIGHT, rows.clusters.sampling)):
            if own is not None and (name != _TIME or design.time not in (None, *predictors)):
                self._covariates[name] = covariate(own)
        self._slots: dict[str, list[Slot]] = {}
        self._groupings: dict[str, Grouping] = {}
        self._options: dict[str, Ints] = {}
        for name, start in starts.items():
            self._prepare(name, start)

    def _prepare(self, name: str, start: Start) -> None:
        """Find a column's options, and where it needs them."""
        rows, unknown = self._design.unweighted().rows, start.unknown[self._design.rows.source]
        values = self._values(name)
        own = self._covariates[name] = covariate(values, unknown)
        if not unknown.any():
            return
        self._options[name] = self.donors[name][own.donors]
        if start.depth is None:
            self._slots[name] = slots_of_rows(unknown, rows.clusters)
        else:
            grouping = rows.grouping if start.depth else Grouping(rows.clusters, rows.clusters)
            self._groupings[name], self._slots[name] = grouping, [slot_of_groups(unknown, grouping)]
        codes, holes = pd.factorize(values)[0], np.flatnonzero(unknown)
        nearest = np.zeros(codes.max() + 1, dtype=np.int64)
        nearest[codes[~unknown]] = own.option[~unknown]
        self._set(name, holes, nearest[codes[holes]])

    def follow(self, response: Response) -> None:
        """Take the full model of the table as it now stands."""
        self._response, expansion = response, response.expansion
        design, predictors = expansion.design, Predictors(expansion.design)
        self._encoder, self._parts, self._moved_means = design.encoder, {}, {}
        self._means = subject_means(
            design.encoder, self.table(), design.rows.clusters, design.rows.labels
        )
        self._coded: dict[str, tuple[Floats, Ints]] = {}
        for name in self._slots:
            terms = predictors.subject_mean_terms(name)
            read = {own for term in terms for v in term.variables for own in predictors.reads[v]}
            self._moved_means[name] = [own for own in self._means if own in read]
            focus = [own for own in (name, *self._moved_means[name]) if own in predictors.readers]
            self._parts[name] = Part(expansion, predictors, focus)
            self._parts[name].seen.clear()

    def table(self) -> Table:
        """The formula's columns, as they now stand."""
        return {name: self._values(name) for name in self._columns}

    def all_donors(self) -> dict[str, Ints]:
        """The donors of every row of the input, used or not."""
        source = self._design.rows.source
        return {k: filled(self._starts[k].donors, source, own) for k, own in self.donors.items()}

    def state(self) -> Floats:
        """What shows whether the chain has settled: the coefficients, and each column's means."""
        means = (self._covariates[name].features.mean(axis=0) for name in self._slots)
        return np.concatenate([self._response.peak, *means])

    def sweep(self) -> None:
        """Draw the full model's parameters, and then each column's parameters and values."""
        self._response.draw(self._rng)
        for name, slots in self._slots.items():
            own, grouping = self._covariates[name], self._groupings.get(name)
            given: OfRows | OfGroups
            if grouping is None:
                clusters, timed = self._design.rows.clusters, self._design.time is not None
                given = OfRows(name, self._covariates, clusters, timed)
            else:
                given = OfGroups(name, self._covariates, grouping.units)
            own.draw(given.rows, given(np.arange(len(given.rows))), given.groups, self._rng)
            priors = (own.log_probabilities(given(s.at), given.groups[s.at]) for s in slots)
            if self._moved_means[name]:
                for slot, prior in zip(slots, priors, strict=True):
                    self._move_with_means(name, slot, prior)
            else:
                self._move(name, priors)

    def _move(self, name: str, priors: Iterator[Floats]) -> None:
        """Draw each slot in turn, from all the options. Each of the `priors` awaits the last."""
        response, slots = self._response, self._slots[name]
        columns = np.array(self._parts[name].columns)
        coded, which = self._coded_options(name)
        shares = coded @ response.coefficients[columns]
        ends = np.cumsum([len(slot.changed) for slot in slots])[:-1]
        for slot, prior, kinds in zip(slots, priors, np.split(which, ends), strict=True):
            rows = slot.rows[slot.changed]
            now = response.matrix[np.ix_(rows, columns)] @ response.coefficients[columns]
            eta = (response.predictor(rows) - now)[:, None] + shares[kinds]
            if name in self._groupings:
                units = self._groupings[name].units is not self._groupings[name].clusters
                found = slot.groups.sums(response.of_rows(slot.clusters, rows, eta, units))
                chosen = self._choose(prior + found)[slot.groups.membership]
            else:
                found = response.of_cells(slot.clusters, slot.rows, slot.changed, eta)
                chosen = self._choose(prior + found)
            self._set(name, rows, chosen)
            response.matrix[np.ix_(rows, columns)] = coded[kinds, chosen]
        if name in self._groupings:
            response.draw_unit_effects(self._rng)

    def _move_with_means(self, name: str, slot: Slot, prior: Floats) -> None:
        """Draw values that move their subjects' means, among the present one and some from their
        prior. That leaves the posterior as it is (Andrieu et al. 2010)."""
        response, part, rows, member = (
            self._response,
            self._parts[name],
            slot.rows,
            slot.groups.membership,
        )
        tried = np.tile(np.arange(prior.shape[1]), (len(prior), 1))
        if prior.shape[1] > _TRIED:
            tried = np.column_stack([self._choose(prior) for _ in range(_TRIED)])
            tried[:, 0], prior = self._covariates[name].option[slot.at], np.zeros(tried.shape)
        count = tried.shape[1]
        donors = np.repeat(self.donors[name][rows, None], count, axis=1)
        donors[slot.changed] = self._options[name][tried]
        table = {own: self._values(own, np.repeat(rows, count)) for own in self._columns}
        table[name] = self._columns[name].take(donors.ravel())
        averaged = averaged_values(self._encoder, table, pd.RangeIndex(donors.size))
        for own, values in averaged.items():
            means = slot.groups.sums(values.reshape(-1, count)) / slot.groups.sizes[:, None]
            table[own] = means[member].ravel()
        coded = _code(part, table, donors.size).reshape(len(rows), count, -1)
        cells = np.ix_(rows, np.array(part.columns))
        change = coded - response.matrix[cells][:, None]
        eta = response.predictor(rows)[:, None] + change @ response.coefficients[part.columns]
        chosen = self._choose(
            prior + slot.groups.sums(response.of_rows(slot.clusters, rows, eta, False))
        )
        self._set(name, slot.at, tried[np.arange(len(tried)), chosen])
        picks = np.arange(len(rows)), chosen[member]
        response.matrix[cells] = coded[picks]
        for own in averaged:
            self._means[own][rows] = table[own].reshape(-1, count)[picks]

    def _coded_options(self, name: str) -> tuple[Floats, Ints]:
        """The columns (kinds of row, options, ·) of the terms that read a covariate, and the kind
        of each row in the slots. They are kept, unless another imputed column changes them."""
        if name in self._coded:
            return self._coded[name]
        part, options = self._parts[name], self._options[name]
        rows = np.concatenate([slot.rows[slot.changed] for slot in self._slots[name]])
        others = {own: self._values(own, rows) for own in part.reads if own != name}
        others, which = distinct_rows(others) if others else ({}, np.zeros(len(rows), np.int64))
        kinds = np.repeat(np.arange(which.max() + 1), len(options))
        table = {own: values.take(kinds) for own, values in others.items()}
        table[name] = self._columns[name].take(np.resize(options, len(kinds)))
        found = _code(part, table, len(kinds)).reshape(which.max() + 1, len(options), -1), which
        if not any(own in self._slots or own in self._means for own in others):
            self._coded[name] = found
        return found

    def _values(self, name: str, rows: Ints | slice = slice(None)) -> Values:
        if name not in self._columns:
            return self._means[name][rows]
        return self._columns[name].take(self.donors.get(name, self._design.rows.source)[rows])

    def _set(self, name: str, rows: Ints, options: Ints) -> None:
        self._covariates[name].set(rows, options)
        self.donors[name][rows] = self._options[name][options]

    def _choose(self, logs: Floats) -> Ints:
        """One column for each row, by log-probabilities. NaN marks an empty cell of the model."""
        logs = np.where(np.isnan(logs), -np.inf, logs)
        totals = np.cumsum(np.exp(logs - logs.max(axis=1, keepdims=True)), axis=1)
        return (totals < self._rng.random((len(logs), 1)) * totals[:, -1:]).sum(axis=1)


def _code(part: Part, table: Table, size: int) -> Floats:
    """A part's columns for a table of any size."""
    pieces = np.array_split(np.arange(size), 1 + size // _MOST_ROWS)
    return np.concatenate(
        [part({name: table[name].take(at) for name in part.reads}, len(at)) for at in pieces]
    )
