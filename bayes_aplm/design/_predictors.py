"""The data's columns that a formula reads: their kinds, and their values in the rows used."""

import ast
from collections.abc import Collection, Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import choice
from bayes_aplm.design._design import Design
from bayes_aplm.design.formula._expressions import (
    FACTORS,
    SUBJECT_MEAN,
    column_names,
    dotted_name,
    mean_columns,
    parse,
)
from bayes_aplm.design.formula._parser import ParsedFormula, Variable, read_term
from bayes_aplm.design.formula._terms import Term
from bayes_aplm.design.table._columns import Values, in_user_units, is_factor
from bayes_aplm.errors import APLMError
from bayes_aplm.storage._refusal import not_saved

MOST_VISITS = 25
_JUMPS = ast.Compare | ast.FloorDiv | ast.Mod | ast.BitAnd | ast.BitOr | ast.Invert


def pack_columns(terms: ParsedFormula, values: dict[str, Values]) -> dict[str, Any]:
    """The predictors that x and z do not hold as they are. A factor is (codes, levels)."""
    bare = [
        *(term[0] for term in terms.linear[terms.absorbed :] if len(term) == 1),
        *(s.variable for s in terms.smooths),
    ]
    held, packed = {variable.name for variable in bare if variable.is_column}, dict[str, Any]()
    for name in terms.columns(list(values), response=False):
        if is_factor(column := values[name]):
            packed[name] = column.cat.codes.to_numpy(np.int32), column.cat.categories.tolist()
        elif name not in held:
            packed[name] = np.array(column)
    return packed


def as_values(name: str, levels: list[Any], codes: Any) -> Values:
    """Levels that are numbers stay numbers, since other terms may compute with them."""
    if all(isinstance(level, Real) and not isinstance(level, bool) for level in levels):
        return np.array(levels, dtype=np.float64)[codes]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)), name=name)


class Predictors:
    """Questions about a design's predictors, by their names in the data."""

    def __init__(self, design: Design) -> None:
        self.design, self.encoder = design, design.encoder
        terms, available = self.encoder.terms, list(self.encoder.units)
        self.reads = {variable: variable.columns(available) for variable in terms.variables}
        self._arguments = [smooth.variable for smooth in design.smooths]
        self.readers: dict[str, list[Variable]] = {}
        for variable, names in self.reads.items():
            for name in dict.fromkeys(names):
                self.readers.setdefault(name, []).append(variable)

    @cached_property
    def explanatory(self) -> list[str]:
        """The predictors that a term reads, but for offsets, subjects' means and absorbed terms."""
        terms = self.encoder.terms
        shown = {variable for term in terms.linear[terms.absorbed :] for variable in term}
        shown.update(smooth.variable for smooth in terms.smooths)
        calls = map(parse, self.encoder.averaged)
        means = {column for call in calls for column in mean_columns(call, self.encoder.units)}
        read = (name for name, readers in self.readers.items() if not shown.isdisjoint(readers))
        return [name for name in read if name not in means]

    def is_absorbed(self, *names: str) -> bool:
        """Whether one absorbed term reads all these predictors."""
        terms = self.encoder.terms
        reads = (
            {n for v in term for n in self.reads[v]} for term in terms.linear[: terms.absorbed]
        )
        return any(own.issuperset(names) for own in reads)

    def require_unabsorbed(self, name: str) -> None:
        """Refuse a predictor whose effect the fixed effects hold, in whole or in part."""
        if self.is_absorbed(name):
            remedy = "To estimate it, leave the factor that settles it out of fixed_effects."
            if partners := self.partners(name):
                remedy = (
                    f"Its interaction with {partners[0]!r} can be estimated: read coefficients(), "
                    f"or ask effects({name!r}, change={{{partners[0]!r}: (a, b)}})."
                )
            raise APLMError(f"The fixed effects absorb the effect of {name!r}. {remedy}")

    def has_subject_mean(self, name: str) -> bool:
        """Whether the model holds the subjects' means of a predictor, in each form that it has."""
        terms = {term.label for term in self.design.terms} | {s.name for s in self.design.smooths}
        own = [v for v in self.readers[name] if v.name in terms]
        return bool(own) and all(f"{SUBJECT_MEAN}({v.name})" in terms for v in own)

    def subject_mean_terms(self, name: str) -> list[Term]:
        """The terms that hold the subjects' means of a predictor."""
        available = [own for own in self.encoder.units if own not in self.encoder.averaged]
        calls = (call for call in map(parse, self.encoder.averaged) if isinstance(call, ast.Call))
        own = [call for call in calls if name in column_names(call.args[0], available)]
        columns = [column for call in own for column in mean_columns(call, self.encoder.units)]
        return [term for column in columns for term in self.terms_of(column)]

    def named(self, given: object) -> str:
        """A predictor, given by its name or as a term such as `C(dose)` or `s(week)` spells it."""
        if isinstance(given, str) and given not in self.readers:
            spelt = read_term(given)
            if len(spelt) == 1 and len(names := set(self.reads.get(spelt[0], ()))) == 1:
                return names.pop()
        return choice("predictor", given, self.readers)

    def read_by(self, labels: Collection[str], at: Any = None) -> list[str]:
        """The predictors that these terms read, but for those that `at` holds."""
        held, wanted = set(map(self.named, at if isinstance(at, Mapping) else ())), set(labels)
        terms = (t for t in (*self.design.terms, *self.design.smooth_terms) if t.label in wanted)
        names = dict.fromkeys(name for t in terms for v in t.variables for name in self.reads[v])
        return [name for name in names if name not in held and name in self.explanatory]

    def terms_of(self, name: str) -> list[Term]:
        """The terms that read a predictor."""
        readers, terms = set(self.readers[name]), (*self.design.terms, *self.design.smooth_terms)
        return [term for term in terms if not readers.isdisjoint(term.variables)]

    def partners(self, name: str) -> list[str]:
        """The other predictors with which it shares a term."""
        return [n for n in self.read_by([t.label for t in self.terms_of(name)]) if n != name]

    def follows_time(self, name: str) -> bool:
        """Whether it is the time, or varies and is settled by the time, as a visit's name is.

        Without a time column, the order of the rows settles species and eyes too. So only a number
        of several values can then be the time.
        """
        if name == self.design.time or self.design.stored_rows is None:
            return name == self.design.time
        codes = pd.factorize(self.values(name))[0]
        if self.design.time is None and (self.levels(name) is not None or codes.max() < 2):
            return False
        return self.design.rows.clusters.settled_by_time(codes)

    def focus(self, given: object) -> str:
        """The predictor that the argument `focus` names."""
        if not isinstance(given, str):
            raise APLMError(f"focus must be the name of one variable, not {given!r}.")
        name = self.named(given)
        if set(self.readers[name]) <= set(self.encoder.terms.offsets):
            raise APLMError(
                f"{name!r} is in the offset alone, so its effect is fixed and not estimated. To "
                "estimate it, add it to the formula as a term."
            )
        self.require_unabsorbed(name)
        return choice("variable for focus", name, self.explanatory)

    @cached_property
    def plain(self) -> dict[str, int]:
        """The numbers that enter the model only as their own column, with its position."""
        inside = [v for term in self.encoder.terms.linear if len(term) > 1 for v in term]
        tangled = {v.name for v in inside} | {
            v.name for s in self.design.smooths for v in s.variables
        }
        return {
            name: k
            for name, k in self._own_columns.items()
            if name not in tangled and len(self.readers[name]) == 1
        }

    @cached_property
    def _own_columns(self) -> dict[str, int]:
        return {
            term.label: term.columns[0]
            for term in self.design.terms
            if len(term.variables) == 1
            and term.variables[0].is_column
            and term.label not in self.encoder.levels
        }

    def factor(self, name: str) -> Variable | None:
        """The variable through which a column is a factor: itself, or `C(column, ...)`."""
        for variable in self.readers[name]:
            if variable.name in self.encoder.levels:
                call = None if variable.is_column else parse(variable.expression)
                if call is None or (isinstance(call, ast.Call) and dotted_name(call.args[0])):
                    return variable
        return None

    def levels(self, name: str) -> list[Any] | None:
        """A factor's levels, the reference first; None for a number."""
        if (variable := self.factor(name)) is None:
            rows = self.design.stored_rows
            packed = rows.columns.get(name) if rows else None
            return (
                [packed[1][k] for k in np.unique(packed[0])] if isinstance(packed, tuple) else None
            )
        levels = self.encoder.levels[variable.name]
        value = self.encoder.value(variable, {name: as_values(name, levels, [0])})
        base = getattr(getattr(value, "contrasts", None), "base", None)
        return sorted(levels, key=lambda level: level != base)

    def ordered_levels(self, name: str) -> list[Any] | None:
        """A factor's levels in their own order; None for a number."""
        variable = self.factor(name)
        return self.levels(name) if variable is None else self.encoder.levels[variable.name]

    def jumps(self, name: str) -> bool:
        """Whether the formula cuts or rounds a number, so that the mean has no slope in it."""
        trees = [parse(v.expression) for v in self.readers[name] if not v.is_column]
        return any(
            isinstance(node, _JUMPS)
            or (
                isinstance(node, ast.Call)
                and (dotted_name(node.func) or "").removeprefix("np.")
                in (*FACTORS, "floor", "ceil", "sign")
            )
            for tree in trees
            for node in ast.walk(tree)
        )

    def is_bent(self, name: str) -> bool:
        """Whether it is a number that a smooth or a transformation reads."""
        smoothed = any(name in self.reads[smooth.variable] for smooth in self.design.smooths)
        changed = not all(variable.is_column for variable in self.readers[name])
        return (smoothed or changed) and self.levels(name) is None

    def span(self, name: str) -> list[Any]:
        """The visits in order. With many values, the first to the ninth decile, rounded."""
        if (levels := self.ordered_levels(name)) is not None:
            return levels
        values = np.asarray(self.values(name))
        found = np.unique(values)
        inner = np.quantile(values, np.arange(1, 10) / 10, method="nearest")
        if len(found) > MOST_VISITS and inner[0] < inner[-1]:
            rounded = inner.round(1 - int(np.floor(np.log10(np.ptp(inner)))))
            found = np.unique(np.clip(rounded, found[0], found[-1]))
        return list(in_user_units(found, self.encoder.units[name]))

    def has_visits(self, name: str) -> bool:
        """Whether it has so few values that `span` lists them all."""
        return len(self.span(name)) == len(pd.unique(self.values(name)))

    def has_values(self, name: str) -> bool:
        """Whether the result holds the predictor's `values`."""
        rows, smoothed = self.design.stored_rows, Variable(name, True) in self._arguments
        return rows is not None and (name in rows.columns or name in self._own_columns or smoothed)

    def values(self, name: str) -> Values:
        """A predictor in the rows used, sorted by cluster and time."""
        if not self.has_values(name):
            raise not_saved(f"the values of {name!r}", "Pass the rows to average over as data=.")
        rows = self.design.rows
        if name in rows.columns:
            packed = rows.columns[name]
            return as_values(name, packed[1], packed[0]) if isinstance(packed, tuple) else packed
        if name in self._own_columns:
            return rows.x[:, self._own_columns[name]]
        return rows.z[:, self._arguments.index(Variable(name, True))]
