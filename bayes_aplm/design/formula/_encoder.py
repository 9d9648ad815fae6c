"""Columns become the linear design matrix, the same way in training and in prediction."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C

from bayes_aplm.core._arguments import listing, unknown
from bayes_aplm.core._limits import require_columns, require_memory
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design.formula._cells import alias_note, aliases_in, has_hollow_cell
from bayes_aplm.design.formula._expressions import FACTOR_USAGE, Coded, evaluate
from bayes_aplm.design.formula._parser import ParsedFormula, Variable
from bayes_aplm.design.table._columns import Values, as_numbers, is_factor, require_finite
from bayes_aplm.design.table._labels import spelling
from bayes_aplm.errors import DataError, FormulaError
from bayes_aplm.storage._tags import stored

_MARK = "\ue000"


class Linear(NamedTuple):
    """The linear columns (n, d₁), their names, and how many of them each term has."""

    x: Floats
    names: tuple[str, ...]
    term_sizes: tuple[int, ...]
    values: dict[str, Values]
    """Each variable, as a factor or as an array."""


@stored("encoder")
@dataclass(frozen=True)
class Encoder:
    """The formula with what it learnt from the training rows.

    The first call of `linear` with `notes` fills `levels`, `state` and `aliases`.
    """

    terms: ParsedFormula
    units: dict[str, str]
    """Each column read, with its unit if it holds dates or durations."""
    levels: dict[str, list[Any]] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    aliases: dict[int, Floats] = field(default_factory=dict)
    """The columns that are dropped, by position, with their weights on all the columns."""
    averaged: dict[str, list[Any]] = field(default_factory=dict)
    """By `subject_mean` call, the levels of its factor; none for a number."""

    def response(self, columns: Mapping[str, Values], labels: pd.Index) -> Floats:
        """The response, shape (n,)."""
        return self._vector(self.terms.response, columns, labels)

    def offset(self, columns: Mapping[str, Values], labels: pd.Index) -> Floats:
        """The sum of the offsets, shape (n,)."""
        parts = (self._vector(variable, columns, labels) for variable in self.terms.offsets)
        return sum(parts, np.zeros(len(labels)))

    def smooths(self, columns: Mapping[str, Values], labels: pd.Index) -> Floats:
        """The arguments of the smooths, shape (n, d₂)."""
        out = np.empty((len(labels), len(self.terms.smooths)), order="F")
        for j, smooth in enumerate(self.terms.smooths):
            out[:, j] = self._vector(smooth.variable, columns, labels)
        return out

    def linear(
        self,
        columns: Mapping[str, Values],
        labels: pd.Index,
        notes: list[Note] | None = None,
        *,
        strict: bool = True,
    ) -> Linear:
        """The linear columns. Training passes `notes`.

        A new row in an empty cell is refused if `strict`, and is NaN otherwise.
        """
        plain, coded, widths = {}, {}, {}
        for variable in self.terms.linear_variables:
            name = variable.name
            plain[name], coded[name] = self._factor(variable, columns, labels, notes)
            widths[name] = len(self.levels[name]) if name in self.levels else plain[name][0].size
        terms = [[variable.name for variable in term] for term in self.terms.linear]
        total = sum(math.prod(widths[name] for name in term) for term in terms)
        require_columns(total)
        require_memory("The design matrix", len(labels) * total, "Use fewer rows or terms.")

        x, names, owner = self._multiply(terms, coded, len(labels))
        absorbed = int((owner < self.terms.absorbed).sum())
        if notes is not None:
            self.aliases.update(_aliases(terms, plain, x, owner))
            if shown := [names[k] for k in self.aliases if k >= absorbed]:
                notes.append(alias_note(shown))
            if self.terms.absorbed > 1:
                self.aliases.update(_repeats(x, absorbed))
        if self.aliases:
            if notes is None:
                lacking = self._inestimable(x, names, labels, strict, absorbed)
                x = np.where(lacking[:, None], np.nan, x)
            kept = np.delete(np.arange(len(names)), list(self.aliases))
            x, names, owner = x[:, kept], names[kept], owner[kept]
        sizes = np.bincount(owner[owner >= 0], minlength=len(terms))
        return Linear(x, tuple(names), tuple(sizes.tolist()), plain)

    def _multiply(
        self, terms: list[list[str]], coded: dict[str, Any], rows: int
    ) -> tuple[Floats, Any, Ints]:
        """The columns, their names, and each one's term; −1 for the intercept.

        Products of numbers that meet no factor or basis need no coding, and go past formulaic.
        """
        numbers = {name for name, value in coded.items() if _is_number(value)}
        inside = {name for term in terms if not numbers.issuperset(term) for name in term}
        bare = {
            k: reduce(np.multiply, (coded[name] for name in term))
            for k, term in enumerate(terms)
            if inside.isdisjoint(term)
        }
        by_degree = sorted(range(len(terms)), key=lambda k: len(terms[k]))  # as formulaic has them
        rest = np.array([k for k in by_degree if k not in bare] + [-1])
        some, names, owner = self._code([terms[k] for k in rest[:-1]], coded, rows)
        owner = np.r_[rest[owner], list(bare)].astype(np.int64)
        names = np.array([*names, *(":".join(terms[k]) for k in bare)], dtype=object)
        order, columns = np.argsort(owner, kind="stable"), [*some.T, *bare.values()]
        x = np.array([columns[k] for k in order]).reshape(len(order), rows).T
        return x, names[order], owner[order]

    def _code(
        self, terms: list[list[str]], coded: dict[str, Any], rows: int
    ) -> tuple[Floats, Any, Ints]:
        """`_multiply`, by formulaic."""
        if not terms:
            ones = int(self.terms.intercept)
            return np.ones((rows, ones)), ["Intercept"] * ones, np.full(ones, -1)
        # Under its own name, a column such as `1` or `Intercept` would merge with another.
        known = list(dict.fromkeys(name for term in terms for name in term))
        implied = [[variable.name] for variable in self.terms.implied if variable.name in known]
        stand_in = {name: f"{_MARK}{k}{_MARK}" for k, name in enumerate(known)}
        products = [Term([Factor("1", eval_method="literal")])] if self.terms.intercept else []
        for term in [*implied, *terms]:
            products.append(Term([Factor(stand_in[name], eval_method="lookup") for name in term]))

        def restore(text: str) -> str:
            return re.sub(rf"{_MARK}(\d+){_MARK}", lambda found: known[int(found[1])], text)

        spec = ModelSpec(SimpleFormula(products), na_action="ignore", output="pandas")
        context = {stand_in[name]: _for_formulaic(coded[name]) for name in known}
        try:
            matrix = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=context)
        except (FormulaicError, ValueError) as error:
            raise FormulaError(
                f"Cannot code the formula's terms: {restore(str(error))} {FACTOR_USAGE}"
            ) from None
        numbers = [-1] * self.terms.intercept + [-2] * len(implied) + list(range(len(terms)))
        owner = np.repeat(numbers, [len(term.columns) for term in matrix.model_spec.structure])
        if implied:
            matrix, owner = matrix.loc[:, owner > -2], owner[owner > -2]
        names = np.array([restore(str(name)) for name in matrix.columns], dtype=object)
        return matrix.to_numpy(dtype=np.float64), names, owner

    def _inestimable(
        self, x: Floats, names: Any, labels: pd.Index, strict: bool, absorbed: int
    ) -> Bools:
        """The first, `absorbed` columns cancel in effects, and so judge only `strict` rows."""
        found = np.zeros(len(x), dtype=np.bool_)
        for k, weights in self.aliases.items():
            if k < absorbed and not strict:
                continue
            size = 1 + np.abs(x) @ np.abs(weights)
            found |= (apart := np.abs(x[:, k] - x @ weights) > 1e-6 * size)
            if strict and apart.any():
                raise DataError(
                    f"The model cannot estimate {apart.sum():,} of these rows, with index "
                    f"{listing(labels[apart])}: they need the column {names[k]!r}, which was "
                    "dropped because its cell is empty in the data. Leave those rows out."
                )
        return found

    def value(self, variable: Variable, columns: Mapping[str, Values]) -> Any:
        """A variable before it is coded."""
        if variable.is_column:
            return columns[variable.name]
        return evaluate(variable.expression, columns, self.state)

    def _vector(
        self, variable: Variable, columns: Mapping[str, Values], labels: pd.Index
    ) -> Floats:
        value = self.value(variable, columns)
        if isinstance(value, Coded) or np.shape(value) != (len(labels),):
            raise FormulaError(f"{variable.name!r} must give one number for each row.")
        vector = np.array(as_numbers(value), dtype=np.float64)
        require_finite(variable.name, vector, labels)
        return vector

    def _factor(
        self,
        variable: Variable,
        columns: Mapping[str, Values],
        labels: pd.Index,
        notes: list[Note] | None,
    ) -> tuple[Values, Any]:
        """A variable as a factor or an array, and as formulaic takes it."""
        name, value = variable.name, self.value(variable, columns)
        if (
            isinstance(value, Coded)
            or name in self.levels
            or (notes is not None and is_factor(value))
        ):
            coded = value if isinstance(value, Coded) else Coded(value)
            if not is_factor(coded.values):
                coded = coded._replace(values=_numbers_as_factor(name, coded.values, labels))
            if notes is not None:
                self.levels[name] = _learn_levels(name, coded)
            factor = _with_levels(name, coded.values, self.levels[name])
            return factor, C(factor, coded.contrasts)
        if isinstance(value, dict):  # a spline basis: one array for each column
            array = np.column_stack(list(value.values()))
        else:
            array = np.asarray(as_numbers(value), dtype=np.float64)
        if array.shape[:1] != (len(labels),):
            raise FormulaError(f"{name!r} must give a value for each row.")
        require_finite(name, array, labels)
        return array, array if array.ndim == 1 else value


def _is_number(value: Any) -> bool:
    return type(value) is np.ndarray and value.ndim == 1


def _for_formulaic(value: Any) -> Any:
    return FactorValues(value, kind="numerical") if _is_number(value) else value


def _aliases(
    terms: list[list[str]], values: dict[str, Values], x: Floats, owner: Ints
) -> dict[int, Floats]:
    """The columns of interactions with a hollow cell that related, earlier columns reproduce."""
    if not (hollow := [k for k, term in enumerate(terms) if has_hollow_cell(term, values)]):
        return {}
    involved = {name for k in hollow for name in terms[k]}
    related = [-1, *(k for k, term in enumerate(terms) if involved.issuperset(term))]
    at, found = np.flatnonzero(np.isin(owner, related)), {}
    for k, weights in aliases_in(
        x[:, at].T @ x[:, at], np.isin(owner[at], hollow).tolist()
    ).items():
        found[int(at[k])] = np.bincount(at, weights, len(owner)).astype(np.float64)
    return found


def _repeats(x: Floats, count: int) -> dict[int, Floats]:
    """Those of the first columns that earlier ones reproduce."""
    found = aliases_in(x[:, :count].T @ x[:, :count], [True] * count)
    return {k: np.pad(weights, (0, x.shape[1] - count)) for k, weights in found.items()}


def _numbers_as_factor(name: str, values: Any, labels: pd.Index) -> pd.Series:
    """Numbers as levels. Whole numbers are labelled alike however they were stored."""
    array = np.asarray(values, dtype=np.float64)
    if array.shape != (len(labels),):
        raise FormulaError(f"{name!r} must give one value for each row.")
    require_finite(name, array, labels)
    distinct, codes = np.unique(array, return_inverse=True)
    levels = [int(level) if level.is_integer() else level for level in distinct.tolist()]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)))


def _learn_levels(name: str, coded: Coded) -> list[Any]:
    present = set(coded.values.unique())
    declared = list(coded.values.cat.categories) if coded.levels is None else coded.levels
    levels = [level for level in declared if level in present]
    if len(levels) < 2:
        raise DataError(
            f"{name!r} is constant: its only level in the rows used, which have no missing value, "
            f"is {listing(levels)}. Remove it from the formula."
        )
    if (base := getattr(coded.contrasts, "base", None)) not in levels and isinstance(
        base, str | int | float
    ):
        raise FormulaError(f"{name}: {unknown('reference level', base, list(map(str, levels)))}")
    return levels


def _with_levels(name: str, factor: pd.Series, levels: list[Any]) -> pd.Series:
    position: dict[Any, int] = {spelling(k): i for i, k in enumerate(levels) if isinstance(k, str)}
    position |= {level: i for i, level in enumerate(levels)}

    def place(level: Any) -> int:
        return position.get(level, position.get(spelling(level), -1))

    if unseen := [level for level in factor.unique() if place(level) < 0]:
        raise DataError(
            f"{name!r} has levels that the model does not know: {listing(unseen)}. "
            f"Its levels are {listing(levels, 10)}. Recode or remove those rows."
        )
    recode = np.array(list(map(place, factor.cat.categories)))
    codes = recode[factor.cat.codes.to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)))
