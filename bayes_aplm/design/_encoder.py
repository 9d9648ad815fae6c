"""Columns become the linear design matrix, the same way in training and in prediction."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._limits import require_columns, require_memory
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats
from bayes_aplm.design._columns import Values, as_numbers, is_factor, label_notes, require_finite
from bayes_aplm.design._expressions import Coded, evaluate
from bayes_aplm.design._formula import ParsedFormula, Variable
from bayes_aplm.errors import DataError, DataWarning, FormulaError
from bayes_aplm.storage._tags import stored


class Linear(NamedTuple):
    """The linear columns (n, d₁), their names, and how many of them each term has."""

    x: Floats
    names: tuple[str, ...]
    term_sizes: tuple[int, ...]


@stored("encoder")
@dataclass(frozen=True)
class Encoder:
    """The formula with what it learnt from the training rows.

    The first call of `linear` with `notes` fills `levels` and `state`; later calls only read them.
    """

    terms: ParsedFormula
    units: dict[str, str]
    """Each column read, with its unit if it holds dates or durations."""
    levels: dict[str, list[Any]] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)

    def response(self, columns: Mapping[str, Values], labels: pd.Index) -> Floats:
        """The response, shape (n,)."""
        return self._vector(self.terms.response, columns, labels)

    def smooths(self, columns: Mapping[str, Values], labels: pd.Index) -> Floats:
        """The arguments of the smooths, shape (n, d₂)."""
        out = np.empty((len(labels), len(self.terms.smooths)), order="F")
        for j, smooth in enumerate(self.terms.smooths):
            out[:, j] = self._vector(smooth.variable, columns, labels)
        return out

    def linear(
        self, columns: Mapping[str, Values], labels: pd.Index, notes: list[Note] | None = None
    ) -> Linear:
        """The linear columns. Training passes `notes`."""
        values, widths = {}, {}
        for variable in self.terms.linear_variables:
            values[variable.name], widths[variable] = self._factor(variable, columns, labels, notes)
        total = sum(math.prod(widths[v] for v in term) for term in self.terms.linear)
        require_columns(total)
        require_memory("The design matrix", len(labels) * total, "Use fewer rows or terms.")

        terms = [Term([Factor("1", eval_method="literal")])] if self.terms.intercept else []
        for term in [*((variable,) for variable in self.terms.implied), *self.terms.linear]:
            terms.append(Term([Factor(variable.name, eval_method="lookup") for variable in term]))
        spec = ModelSpec(SimpleFormula(terms), na_action="ignore", output="pandas")
        try:
            matrix = spec.get_model_matrix(pd.DataFrame(index=range(len(labels))), context=values)
        except (FormulaicError, ValueError) as error:
            raise FormulaError(f"Cannot code the formula's terms: {error}") from None
        coded = matrix.model_spec.structure[len(terms) - len(self.terms.linear) :]
        if self.terms.implied:
            matrix = matrix.drop(columns=[variable.name for variable in self.terms.implied])
        names, sizes = tuple(map(str, matrix.columns)), tuple(len(term.columns) for term in coded)
        return Linear(matrix.to_numpy(dtype=np.float64), names, sizes)

    def _value(self, variable: Variable, columns: Mapping[str, Values]) -> Any:
        if variable.is_column:
            return columns[variable.name]
        return evaluate(variable.name, columns, self.state)

    def _vector(
        self, variable: Variable, columns: Mapping[str, Values], labels: pd.Index
    ) -> Floats:
        value = self._value(variable, columns)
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
    ) -> tuple[Any, int]:
        """A variable as formulaic takes it, and at most how many columns it gives."""
        name, value = variable.name, self._value(variable, columns)
        if (
            isinstance(value, Coded)
            or name in self.levels
            or (notes is not None and is_factor(value))
        ):
            coded = value if isinstance(value, Coded) else Coded(value)
            if not is_factor(coded.values):
                coded = coded._replace(values=_numbers_as_factor(name, coded.values, labels))
            if notes is not None:
                self.levels[name] = _learn_levels(name, coded, notes)
            levels = self.levels[name]
            return C(_with_levels(name, coded.values, levels), coded.contrasts), len(levels)
        if isinstance(value, dict):  # a spline basis: one array for each column
            array = np.column_stack(list(value.values()))
        else:
            array = np.asarray(as_numbers(value), dtype=np.float64)
        if array.shape[:1] != (len(labels),):
            raise FormulaError(f"{name!r} must give a value for each row.")
        require_finite(name, array, labels)
        if array.ndim == 1:
            return FactorValues(array, kind="numerical"), 1
        return value, array.shape[1]


def _numbers_as_factor(name: str, values: Any, labels: pd.Index) -> pd.Series:
    """Numbers as levels. Whole numbers are labelled alike however they were stored."""
    array = np.asarray(values, dtype=np.float64)
    if array.shape != (len(labels),):
        raise FormulaError(f"{name!r} must give one value for each row.")
    require_finite(name, array, labels)
    distinct, codes = np.unique(array, return_inverse=True)
    levels = [int(level) if level.is_integer() else level for level in distinct.tolist()]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)))


def _learn_levels(name: str, coded: Coded, notes: list[Note]) -> list[Any]:
    present = set(coded.values.unique())
    declared = list(coded.values.cat.categories) if coded.levels is None else coded.levels
    levels = [level for level in declared if level in present]
    if empty := [level for level in declared if level not in present]:
        text = f"Levels of {name!r} with no rows are left out: {listing(empty)}."
        notes.append(Note(text, DataWarning))
    if len(levels) < 2:
        raise DataError(
            f"{name!r} is constant: its only level with rows is {listing(levels)}. "
            "Remove it from the formula."
        )
    notes.extend(label_notes(name, levels))
    return levels


def _with_levels(name: str, factor: pd.Series, levels: list[Any]) -> pd.Series:
    if unseen := [level for level in factor.unique() if level not in set(levels)]:
        raise DataError(
            f"{name!r} has levels that the model does not know: {listing(unseen)}. "
            f"Its levels are {listing(levels, 10)}. Recode or remove those rows."
        )
    position = {level: i for i, level in enumerate(levels)}
    recode = np.array([position.get(level, -1) for level in factor.cat.categories])
    codes = recode[factor.cat.codes.to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)))
