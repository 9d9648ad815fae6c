"""The Gibbs sampler of the missing values.

A value is drawn from a covariate's observed ones, with its probability given the other covariates
times the likelihood of the subject's responses under the full model. So the imputations agree with
the model's squares, interactions and curves.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design._imputed import filled
from bayes_aplm.design._parts import Part, Table, distinct_rows
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.design._subject_means import averaged_values, subject_means
from bayes_aplm.design.table._clusters import Grouping
from bayes_aplm.design.table._columns import Column, Values
from bayes_aplm.imputation._covariates import covariate
from bayes_aplm.imputation._holes import (
    Slot,
    Start,
    nearest_known,
    seldom_changes,
    slots_of_groups,
    slots_of_rows,
)
from bayes_aplm.imputation._predictors import Conditional, OfGroups, OfRows, OfSpells
from bayes_aplm.imputation._response import Response

_MOST_ROWS = 50_000
"""So many rows are coded at a time."""
_TRIED = 12
"""Where each option means coding all of a subject's rows again, only so many are tried."""


class Chain:
    """The completed table, in the rows used. `donors` says whose value each of them has."""

    def __init__(
        self,
        response: Response,
        columns: Mapping[str, Column],
        predictors: list[str],
        starts: Mapping[str, Start],
        rng: np.random.Generator,
    ) -> None:
        """`response` is the full model of the table that the `starts` have filled."""
        self._design = design = response.expansion.design
        self._columns, self._starts, self._rng, rows = columns, starts, rng, design.rows
        self.donors = {name: start.donors[rows.source] for name, start in starts.items()}
        self.unknown = {name: start.unknown[rows.source] for name, start in starts.items()}
        self._covariates = {
            name: covariate(self._values(name), self.unknown.get(name, False))
            for name in predictors
        }
        self._slots: dict[str, list[Slot]] = {}
        self._laws: dict[str, Conditional] = {}
        self._options: dict[str, Ints] = {}
        for name in starts:
            if self.unknown[name].any():
                self._prepare(name)
        self._varying = [
            name
            for name in predictors
            if not rows.clusters.constant(pd.factorize(self._values(name))[0][:, None])[0]
        ]
        self._given = _complete_terms(response, list(starts))
        self.follow(response)

    def add_predictor(self, name: str, values: Floats) -> None:
        """Let a complete column that the formula does not read predict the covariates."""
        self._covariates[name] = covariate(values)

    def _prepare(self, name: str) -> None:
        """Find a column's options, where it needs them, and its law."""
        rows, unknown, own = self._design.rows, self.unknown[name], self._covariates[name]
        clusters, codes = rows.clusters, pd.factorize(self._values(name))[0]
        subjects, depth = Grouping(clusters, clusters), self._starts[name].depth
        self._options[name] = self.donors[name][own.donors]
        if depth is not None:
            grouping = rows.grouping if depth else subjects
            self._laws[name] = OfGroups(own, grouping.units)
            self._slots[name] = slots_of_groups(unknown, grouping)
        elif seldom_changes(codes, unknown, clusters):
            self._laws[name], nearest = (
                OfSpells(own, clusters),
                nearest_known(unknown, clusters.membership),
            )
            never, codes = unknown[nearest], codes[nearest]
            self._slots[name] = slots_of_rows(unknown & ~never, clusters)
            self._slots[name] += slots_of_groups(never, subjects)
        else:
            self._laws[name] = OfRows(own, clusters, self._design.time is not None)
            self._slots[name] = slots_of_rows(unknown, clusters)
        options = np.zeros(codes.max() + 1, dtype=np.int64)
        options[codes[~unknown]] = own.option[~unknown]
        self._set(name, np.flatnonzero(unknown), options[codes[unknown]])

    def follow(self, response: Response) -> None:
        """Take another full model of the table."""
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
        found = {}
        for name, own in self.donors.items():
            if isinstance(self._laws.get(name), OfSpells):  # an option stands for a range of values
                changes = np.diff(self._covariates[name].option, prepend=0) != 0
                spells = np.cumsum(changes | ~self._design.rows.clusters.follows)
                own = own[nearest_known(self.unknown[name], spells)]
            found[name] = filled(self._starts[name].donors, self._design.rows.source, own)
        return found

    def restart(self) -> None:
        """Start a new chain: draw each column from parameters that only its observed rows inform.

        What those rows cannot tell then differs from chain to chain.
        """
        for name in self._slots:
            self._response.draw_afresh(~self.unknown[name], self._rng)
            self._draw(name, ~self.unknown[name])

    def sweep(self) -> None:
        """Draw the full model's parameters, and then each column's parameters and values."""
        self._response.draw(self._rng)
        for name in self._slots:
            self._draw(name, np.ones(self._design.n_rows, dtype=np.bool_))

    def _draw(self, name: str, used: Bools) -> None:
        """Draw a column's parameters given the `used` rows, and then its missing values."""
        law, slots = self._laws[name], self._slots[name]
        law.draw(self._others(name), used, self._rng)
        priors = map(law.log_probabilities, slots)
        if self._moved_means[name]:
            for slot, prior in zip(slots, priors, strict=True):
                self._move_with_means(name, slot, prior)
        else:
            self._move(name, priors)

    def _others(self, name: str) -> Floats:
        """What predicts a column: the other covariates, the model's complete terms and, unless it
        is constant in each subject, the subjects' means."""
        others = {other: own.features for other, own in self._covariates.items() if other != name}
        clusters, (steady, changing) = self._design.rows.clusters, self._given
        if isinstance(self._laws[name], OfGroups):
            return np.hstack([steady, *others.values()])
        varying = np.hstack([steady[:, :0], *(others[k] for k in self._varying if k != name)])
        means = clusters.averages(varying)[clusters.membership]
        return np.hstack([steady, changing, *others.values(), means])

    def _move(self, name: str, priors: Iterator[Floats]) -> None:
        """Draw each slot in turn, from all the options. Each of the `priors` awaits the last."""
        response, slots = self._response, self._slots[name]
        columns, robust = np.array(self._parts[name].columns), self._is_robust(name)
        coded, which = self._coded_options(name)
        shares = coded @ response.coefficients[columns]
        ends = np.cumsum([len(slot.changed) for slot in slots])[:-1]
        for slot, prior, kinds in zip(slots, priors, np.split(which, ends), strict=True):
            rows = slot.rows[slot.changed]
            now = response.matrix[np.ix_(rows, columns)] @ response.coefficients[columns]
            eta = (response.predictor(rows) - now)[:, None] + shares[kinds]
            if slot.whole:
                units = bool(self._starts[name].depth)
                found = slot.groups.sums(response.of_rows(slot.clusters, rows, eta, units, robust))
            else:
                found = response.of_cells(slot.clusters, slot.rows, slot.changed, eta, robust)
            chosen = self._choose(prior + found)[slot.owners]
            self._set(name, rows, chosen)
            response.matrix[np.ix_(rows, columns)] = coded[kinds, chosen]
        if slots[-1].whole:
            response.draw_unit_effects(self._rng)

    def _is_robust(self, name: str) -> bool:
        """A rare change must not be drawn only to explain an outlying response."""
        return isinstance(self._laws[name], OfSpells)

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
        donors[slot.changed] = self._options[name][tried[slot.owners]]
        table = {own: self._values(own, np.repeat(rows, count)) for own in self._columns}
        table[name] = self._columns[name].take(donors.ravel())
        averaged = averaged_values(self._encoder, table, pd.RangeIndex(donors.size))
        for own, values in averaged.items():
            means = slot.groups.averages(values.reshape(-1, count))
            table[own] = means[member].ravel()
        coded = _code(part, table, donors.size).reshape(len(rows), count, -1)
        cells = np.ix_(rows, np.array(part.columns))
        change = coded - response.matrix[cells][:, None]
        eta = response.predictor(rows)[:, None] + change @ response.coefficients[part.columns]
        found = response.of_rows(slot.clusters, rows, eta, False, self._is_robust(name))
        chosen = self._choose(prior + slot.groups.sums(found))
        self._set(name, rows[slot.changed], tried[np.arange(len(tried)), chosen][slot.owners])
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


def _complete_terms(response: Response, holed: list[str]) -> tuple[Floats, Floats]:
    """Ones and the columns of the curves, interactions and expressions that read no `holed` column:
    those that are constant in each subject, and the others."""
    design = response.expansion.design
    predictors = Predictors(design)
    unsure = {
        term.label
        for name in holed
        for term in predictors.subject_mean_terms(name)
        + (predictors.terms_of(name) if name in predictors.readers else [])
    }
    at = [
        k
        for term in response.expansion.terms
        if term.label not in unsure and term.label not in predictors.readers
        for k in term.columns
    ]
    columns = response.matrix[:, at] - response.matrix[:, at].mean(axis=0)
    columns = np.c_[np.ones(design.n_rows), columns / np.maximum(columns.std(axis=0), 1e-8)]
    steady = design.rows.clusters.constant(columns)
    return columns[:, steady], columns[:, ~steady]


def _code(part: Part, table: Table, size: int) -> Floats:
    """A part's columns for a table of any size."""
    pieces = np.array_split(np.arange(size), 1 + size // _MOST_ROWS)
    return np.concatenate(
        [part({name: table[name].take(at) for name in part.reads}, len(at)) for at in pieces]
    )
