"""Reading a user's table: every column becomes float64 or categorical, or is refused."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_aplm.core._arguments import listing, unknown
from bayes_aplm.core._types import DURATION_UNIT, Bools, Floats
from bayes_aplm.design.table._labels import unified
from bayes_aplm.design.table._misread import misread_as_text
from bayes_aplm.errors import DataError

Values: TypeAlias = Any
"""A float64 array, or a categorical Series named after its column."""

DATE_UNIT = "days since 1970-01-01"
_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp("1970-01-01")

_MANY_COLUMNS = 100
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


class Column(NamedTuple):
    """A column's values, the unit of dates and durations, and whether the user made it a factor."""

    values: Values
    unit: str = ""
    declared: bool = False

    def missing(self) -> Bools:
        return self.values.isna().to_numpy() if is_factor(self.values) else np.isnan(self.values)

    def take(self, rows: Any) -> Values:
        return self.values.iloc[rows] if is_factor(self.values) else self.values[rows]


def is_factor(values: Values) -> bool:
    return isinstance(values, pd.Series)


def is_logical(series: pd.Series) -> bool:
    return types.infer_dtype(series) == "boolean"


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A pandas view of a pandas, polars or Arrow table, or of a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    frame = None
    if isinstance(data, Mapping):
        if any(hasattr(own, "columns") for own in data.values()):
            raise DataError(
                f"{what} is a dictionary of tables. If they are imputations, pass "
                f"list({what}.values()). If they are parts of one table, join them with "
                "pandas.concat."
            )
        try:
            frame = pd.DataFrame(dict(data))
        except ValueError as error:
            raise DataError(f"{what} must map names to columns of one length: {error}") from None
    elif hasattr(data, "to_pandas"):
        frame = _from_arrow(data) if _is_arrow(data) else data.to_pandas()
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"{what} must be a pandas or polars DataFrame with one row per visit, "
            f"not {type(data).__name__}."
        )
    return frame


def _is_arrow(data: Any) -> bool:
    return type(data).__module__.split(".")[0] in ("polars", "pyarrow") and hasattr(data, "schema")


def _from_arrow(table: Any) -> Any:
    """Integers with nulls stay integers: as floats, large ids would merge."""
    try:
        return table.to_pandas(integer_object_nulls=True)
    except ImportError as error:
        raise DataError(
            "Reading a polars frame needs pyarrow. Install it with pip install pyarrow."
        ) from error


def get_series(frame: pd.DataFrame, name: str) -> pd.Series:
    """The one column called `name`."""
    if not isinstance(name, str):
        raise DataError(f"Name a column with a string, not with {type(name).__name__}.")
    names = list(map(str, frame.columns.tolist()))
    if names.count(name) > 1:
        raise DataError(f"The data have more than one column called {name!r}. Rename one.")
    if name not in names:
        raise DataError(
            f"{unknown('column', name, names)} A column in the index needs reset_index(). If these "
            "names look misread, check read_csv's sep=, skiprows= and encoding=, and strip spaces."
        )
    series = frame.iloc[:, names.index(name)]
    if hasattr(getattr(series.dtype, "pyarrow_dtype", None), "index_type"):  # Arrow's dictionary
        return series.array.__arrow_array__().to_pandas().set_axis(series.index).rename(name)
    return series


def read_column(frame: pd.DataFrame, name: str) -> Column:
    """Numbers, booleans, dates and durations as float64; anything else as a factor."""
    series = get_series(frame, name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return Column(_factor(series.array, name, declared=True), declared=True)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if types.is_complex_dtype(series.dtype):
        raise DataError(f"Column {name!r} holds complex numbers. Take their real part.")
    if types.is_numeric_dtype(series.dtype) or types.is_bool_dtype(series.dtype):
        return Column(_floats(series))
    if isinstance(series.dtype, pd.StringDtype):
        return Column(_factor(pd.Categorical(series), name))
    kind = series.dtype.kind
    if kind not in "mM":
        series = series.astype(object)
        kind = types.infer_dtype(series.dropna())
    if kind in {"M", "datetime", "datetime64", "date"}:
        dates = pd.to_datetime(series, utc=True).astype("datetime64[us, UTC]").dt.tz_localize(None)
        return Column(_floats((dates - _EPOCH) / _DAY), DATE_UNIT)
    if kind in {"m", "timedelta", "timedelta64"}:
        return Column(
            _floats(pd.to_timedelta(series).astype("timedelta64[us]") / _DAY), DURATION_UNIT
        )
    if kind in _NUMERIC_OBJECTS:
        return Column(_floats(series))
    text = series if kind == "string" else series.map(str, na_action="ignore")
    return Column(_factor(pd.Categorical(text), name))


def read_columns(frame: pd.DataFrame, names: list[str]) -> dict[str, Column]:
    """`read_column` for each name. Many columns of plain numbers are read in one step."""
    found = {}
    if len(names) > _MANY_COLUMNS:
        labels, wanted = list(map(str, frame.columns.tolist())), set(names)
        times = Counter(labels)
        at = [
            k
            for k, (label, kind) in enumerate(zip(labels, frame.dtypes.tolist(), strict=True))
            if isinstance(kind, np.dtype) and kind.kind in "fiub"
            if label in wanted and times[label] == 1
        ]
        block = np.ascontiguousarray(frame.iloc[:, at].to_numpy(dtype=np.float64).T)
        found = {labels[k]: Column(values) for k, values in zip(at, block, strict=True)}
    return {name: found.get(name) or read_column(frame, name) for name in names}


def _floats(series: pd.Series) -> Floats:
    if series.dtype == np.float64:
        return series.to_numpy()
    return series.to_numpy(dtype=np.float64, na_value=np.nan)


def _factor(values: Any, name: str, declared: bool = False) -> pd.Series:
    """A categorical Series whose levels are plain strings or numbers, which a file can hold.

    Levels of one spelling are merged. They are sorted, unless the user has `declared` their order.
    """
    given = [v if isinstance(v, str | int | float) else str(v) for v in values.categories.tolist()]
    same = np.array(unified(given), dtype=object)
    places, levels = pd.factorize(same, sort=not declared)
    if declared and len(levels) < len(given):  # a level stands where it was spelt rightly
        levels = pd.unique(np.r_[same[same == np.array(given, dtype=object)], same])
        places = pd.Index(levels, dtype=object).get_indexer(same)
    codes = np.append(places, -1)[values.codes]
    plain = pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object), values.ordered)
    return pd.Series(plain, name=name)


def in_user_units(values: Floats, unit: str) -> Any:
    """Days back as dates or durations."""
    if not unit:
        return values
    durations = pd.to_timedelta(np.round(values * 86_400e3), unit="ms")
    return _EPOCH + durations if unit == DATE_UNIT else durations


def as_numbers(values: Values, hint: str = "") -> Floats:
    """`values`, refused if they are a factor."""
    if not is_factor(values):
        return values
    raise DataError(
        misread_as_text(values)
        or f"Column {values.name!r} must be numeric here, but holds "
        f"{listing(values.dropna().unique())}. Convert it to numbers. {hint}".strip()
    )


class NotFiniteError(DataError):
    """A variable is infinite or undefined in some rows."""


def require_finite(name: str, values: Floats, labels: pd.Index) -> None:
    """Refuse infinite or undefined values, naming the rows by their index labels."""
    finite = np.isfinite(values)
    if not finite.all():
        bad = ~finite.reshape(len(labels), -1).all(axis=1)
        raise NotFiniteError(
            f"{name!r} is infinite or undefined (not finite) in {bad.sum():,} row(s), with index "
            f"{listing(labels[bad])}. Correct or remove those rows, or change the transformation."
        )


def require_unit(name: str, column: Column, unit: str) -> None:
    """Refuse dates where the model learnt from numbers, and the reverse."""
    if column.unit != unit and not column.missing().all():
        kinds = {"": "plain numbers", "days": "durations"}
        raise DataError(
            f"Column {name!r} held {kinds.get(unit, 'dates')} when the model was built, and now "
            f"holds {kinds.get(column.unit, 'dates')}. Give it the same type."
        )


def read_points(name: str, given: Any, unit: str) -> Floats:
    """One number or several, given for a column that is measured in `unit`."""
    given = list(given) if np.ndim(given) else [given]
    frame = pd.DataFrame(
        {name: [_from_text(name, v, unit) if isinstance(v, str) else v for v in given]}
    )
    column = read_column(frame, name)
    points = as_numbers(column.values)
    require_unit(name, column, unit)
    require_finite(name, points, frame.index)
    return points


def _from_text(name: str, text: str, unit: str) -> Any:
    """A date must have its year first, since day and month could be swapped otherwise."""
    with suppress(ValueError):
        if unit == DATE_UNIT:
            return pd.to_datetime(text, format="ISO8601")
        if not unit:
            return float(text)
    wanted = {DATE_UNIT: "a date, such as '2021-01-31'", DURATION_UNIT: "a pandas.Timedelta"}
    raise DataError(f"{text!r} is text, and {name!r} takes {wanted.get(unit, 'a number')}.")
