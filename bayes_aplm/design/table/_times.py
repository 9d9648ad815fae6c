"""The column of visit times: numbers, dates, durations or an ordered factor."""

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_aplm.core._arguments import unknown
from bayes_aplm.core._types import Floats
from bayes_aplm.design.table._columns import (
    Column,
    as_numbers,
    is_factor,
    read_column,
    require_finite,
    require_unit,
)
from bayes_aplm.design.table._misread import refuse_digit_dates
from bayes_aplm.errors import DataError


def read_time(frame: pd.DataFrame, name: str) -> tuple[Column, tuple[str, ...]]:
    """The time column as numbers. An ordered factor gives its positions, and its levels too."""
    column = _numbers_of_categories(read_column(frame, name))
    if is_factor(column.values) and column.values.cat.ordered:
        visits = tuple(map(str, column.values.cat.categories))
        return _positions(column.values, visits), visits
    known = ~column.missing()
    hint = "For named visits, use pandas.Categorical(..., categories=[...], ordered=True)."
    require_finite(name, as_numbers(column.values, hint)[known], frame.index[known])
    refuse_digit_dates(name, column.values[known])
    return column, ()


def read_new_times(frame: pd.DataFrame, name: str, unit: str, visits: tuple[str, ...]) -> Floats:
    """The times of new rows, on the scale of the training data."""
    column = read_column(frame, name)
    if visits:
        return _positions(pd.Series(column.values, name=name), visits).values
    column = _numbers_of_categories(column)
    known = ~column.missing()
    require_finite(name, as_numbers(column.values)[known], frame.index[known])
    require_unit(name, column, unit)
    return column.values


def _numbers_of_categories(column: Column) -> Column:
    if column.declared and types.is_numeric_dtype(column.values.cat.categories.infer_objects()):
        return Column(column.values.to_numpy(dtype=np.float64, na_value=np.nan))
    return column


def _positions(values: pd.Series, visits: tuple[str, ...]) -> Column:
    names = values.astype(object).map(str, na_action="ignore")
    found = names.map({visit: k for k, visit in enumerate(visits)})
    if len(odd := names[found.isna() & names.notna()].unique()):
        raise DataError(f"Column {values.name!r}: {unknown('visit', odd[0], visits)}")
    return Column(found.to_numpy(dtype=np.float64, na_value=np.nan))
