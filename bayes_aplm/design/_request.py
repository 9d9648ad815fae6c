"""What a model asks of a table, and the table's columns that play those parts."""

from typing import Any, NamedTuple

import pandas as pd

from bayes_aplm.core._arguments import choice
from bayes_aplm.core._types import Bools, Ints
from bayes_aplm.design._fixed_effects import with_factors
from bayes_aplm.design.formula._parser import ParsedFormula, parse_formula
from bayes_aplm.design.table._columns import (
    Column,
    get_series,
    is_factor,
    read_column,
    read_columns,
)
from bayes_aplm.design.table._labels import refuse_blanks, refuse_cases
from bayes_aplm.design.table._misread import misread_as_text, require_real_factor
from bayes_aplm.design.table._subjects import Key, key_columns, number_subjects, require_clear_ids
from bayes_aplm.design.table._times import read_time
from bayes_aplm.design.table._unequal import read_weights
from bayes_aplm.errors import FormulaError
from bayes_aplm.response._family import Family


class Roles(NamedTuple):
    """The columns that play a part outside the formula, by the argument that names each."""

    weights: str | None = None
    variance_by: str | None = None
    trials: str | None = None
    sampling_weights: str | None = None
    nested_in: str | None = None
    noun: tuple[str, str] = "subject", "subjects"
    crossed_with: str | None = None
    absorbs_subjects: bool = False
    factors: tuple[str, ...] = ()
    """Whether `fixed_effects` names the subjects, and its other columns."""


class Request(NamedTuple):
    """The arguments of `APLM` that say how a table becomes a design."""

    formula: str
    key: Key
    time: str | None
    missing: str
    roles: Roles
    family: Family
    ids_restart: bool = False
    """Whether `cluster` named the column of `nested_in` too."""
    auxiliary: tuple[str, ...] = ()
    """The columns that inform the imputations, and stay out of the model."""

    @property
    def fixed(self) -> list[str]:
        """The columns that place or weigh a row, which are never imputed."""
        roles = *self.roles[:4], self.roles.crossed_with, *self.roles.factors
        return [name for name in (*key_columns(self.key), self.time, *roles) if name]


class Columns(NamedTuple):
    """The columns that a model reads, in all the rows of the input."""

    terms: ParsedFormula
    columns: dict[str, Column]
    """Those of the formula."""
    codes: Ints
    labels: pd.Index
    """Each row's cluster, −1 if missing, and the clusters' ids."""
    clock: Column | None
    visits: tuple[str, ...]
    further: tuple[Column | None, ...]
    """The columns of the first four `Roles`."""
    absent: dict[str, Bools]
    """Where each of all those columns is missing."""
    covariates: list[str]
    """The columns that only terms read, and that can therefore be imputed."""


def read_table(request: Request, frame: pd.DataFrame) -> Columns:
    """Read the formula and every column that the model needs."""
    formula, key, time, _, roles, *_ = request
    codes, labels = number_subjects(key, frame)
    clock, visits = (None, ()) if time is None else read_time(frame, time)
    available = list(map(str, frame.columns.tolist()))
    weights, sampling = (
        None if name is None else Column(read_weights(frame, name))
        for name in (roles.weights, roles.sampling_weights)
    )
    groups, trials = (
        None if name is None else read_column(frame, name)
        for name in (roles.variance_by, roles.trials)
    )
    reserved = {*key_columns(key), time, roles.weights, roles.trials, roles.sampling_weights}
    reserved.update(choice("auxiliary column", name, available) for name in request.auxiliary)
    reserved.update((roles.crossed_with, *roles.factors))
    terms = parse_formula(formula, available, {name for name in reserved if name})
    if roles.absorbs_subjects or roles.factors:
        terms = with_factors(terms, roles.factors, frame)
    columns = read_columns(frame, terms.columns(available, response=True))
    _check_roles(terms, columns)
    require_clear_ids(key, frame, labels)
    _require_clear_levels(terms, columns | ({roles.variance_by: groups} if groups else {}))

    absent = {name: column.missing() for name, column in columns.items()}
    labelled = filter(None, (*key_columns(key), roles.crossed_with))
    absent |= {name: get_series(frame, name).isna().to_numpy() for name in labelled}
    further = weights, groups, trials, sampling
    for name, column in zip((time, *roles[:4]), (clock, *further), strict=True):
        if name is not None and column is not None:
            absent[name] = column.missing()
    fixed = {name for own in (terms.response, *terms.offsets) for name in own.columns(available)}
    fixed.update(request.fixed)
    covariates = [name for name in columns if name not in fixed]
    return Columns(terms, columns, codes, labels, clock, visits, further, absent, covariates)


def _check_roles(terms: ParsedFormula, columns: dict[str, Column]) -> None:
    predictors = [*terms.linear_variables, *(smooth.variable for smooth in terms.smooths)]
    if terms.response in predictors:
        raise FormulaError(f"The response {terms.response.name!r} is also a predictor. Remove it.")
    bare = (columns[variable.name] for variable in terms.linear_variables if variable.is_column)
    for column in bare:
        if is_factor(column.values):
            require_real_factor(column.values, column.declared)


def _require_clear_levels(terms: ParsedFormula, columns: dict[Any, Column]) -> None:
    """A categorical column has the levels that its user means. In `C`, case may matter."""
    for name, column in columns.items():
        if is_factor(column.values) and not column.declared:
            in_c, levels = name in terms.factor_columns, column.values.cat.categories
            if in_c or not misread_as_text(column.values):  # that has a message of its own
                refuse_blanks(name, levels)
            if not in_c:
                refuse_cases(name, levels)
