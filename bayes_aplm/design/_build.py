"""From a user's table to a `Design`, and from new rows to the same columns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_aplm.core._arguments import choice, listing
from bayes_aplm.core._limits import row_chunks
from bayes_aplm.core._notes import Note, announce
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._clusters import Schedule, group_rows, number_ids, order_visits
from bayes_aplm.design._columns import (
    Column,
    as_frame,
    as_numbers,
    get_series,
    is_factor,
    label_notes,
    read_column,
    refuse_digit_dates,
    require_finite,
    require_real_factor,
)
from bayes_aplm.design._design import Design, Rows, Scaling
from bayes_aplm.design._encoder import Encoder
from bayes_aplm.design._formula import ParsedFormula, parse_formula
from bayes_aplm.design._rank import require_independent
from bayes_aplm.errors import DataError, DataWarning, FormulaError


def build_design(formula: str, data: Any, cluster: str, time: str | None, missing: str) -> Design:
    """Check the data and build the arrays, warning about whatever was left out."""
    choice("value of missing", missing, ("drop", "raise"))
    frame = as_frame(data)
    ids = get_series(frame, cluster)
    clock = None if time is None else read_time(frame, time)
    available = [str(name) for name in frame.columns]
    terms = parse_formula(formula, available, [name for name in (cluster, time) if name])
    columns = {name: read_column(frame, name) for name in terms.columns(available, response=True)}
    _check_roles(terms, columns)

    codes, labels = number_ids(ids)
    notes = [] if types.is_numeric_dtype(labels) else label_notes(cluster, labels)
    absent = {name: column.missing() for name, column in columns.items()} | {cluster: codes < 0}
    if time is not None and clock is not None:
        absent[time] = clock.missing()
    complete = _complete_rows(absent, missing, frame.index, codes, notes)
    ordered, visit = order_visits(codes, None if clock is None else clock.values)
    source, visit = ordered[complete[ordered]], visit[complete[ordered]]
    clusters = group_rows(codes[source], labels, clock and clock.values[source], visit)
    if len(clusters) < 2:
        raise DataError(
            f"Column {cluster!r} gives only one cluster; at least two are needed. "
            "Pass the column that identifies the subjects as cluster=."
        )

    in_place = np.array_equal(source, np.arange(len(frame)))
    values = {name: c.values if in_place else c.take(source) for name, c in columns.items()}
    index = frame.index[source]
    encoder = Encoder(terms, {name: column.unit for name, column in columns.items()})
    y, z = encoder.response(values, index), encoder.smooths(values, index)
    x, names, term_sizes = encoder.linear(values, index, notes)
    rows = Rows(x, z, y, clusters, source, index)
    scaling, signature = _examine(rows, names, terms)
    units = encoder.units | ({time: clock.unit} if time and clock else {})
    notes += [Note(f"{name!r} is measured in {unit}.") for name, unit in units.items() if unit]
    return Design(
        formula=formula,
        encoder=encoder,
        names=names,
        term_sizes=term_sizes,
        cluster=cluster,
        time=time,
        time_unit=clock.unit if clock else "",
        schedule=Schedule.of(clusters, timed=time is not None),
        scaling=scaling,
        n_rows=len(y),
        n_clusters=len(clusters),
        signature=signature,
        notes=announce(notes),
        stored_rows=rows,
    )


def read_time(frame: pd.DataFrame, name: str, unit: str | None = None) -> Column:
    """The time column as numbers, in the unit of the training data if that is given."""
    column = read_column(frame, name)
    if column.declared and types.is_numeric_dtype(column.values.cat.categories.infer_objects()):
        column = Column(column.values.to_numpy(dtype=np.float64, na_value=np.nan))
    known = ~column.missing()
    require_finite(name, as_numbers(column.values)[known], frame.index[known])
    if unit is None:
        refuse_digit_dates(name, column.values[known])
    else:
        require_unit(name, column, unit)
    return column


def require_unit(name: str, column: Column, unit: str) -> None:
    """Refuse dates where the model learnt from numbers, and the reverse."""
    if column.unit != unit and not column.missing().all():
        kinds = {"": "plain numbers", "days": "durations"}
        raise DataError(
            f"Column {name!r} held {kinds.get(unit, 'dates')} when the model was built, and now "
            f"holds {kinds.get(column.unit, 'dates')}. Give it the same type."
        )


def encode_new(
    design: Design, frame: pd.DataFrame, *, response: bool = False
) -> tuple[Bools, Floats, Floats, Floats]:
    """Which new rows are complete, and x, z and (if asked, else zeros) y for those."""
    encoder = design.encoder
    needed = encoder.terms.columns(list(encoder.units), response=response)
    columns = {name: read_column(frame, name) for name in needed}
    for name, column in columns.items():
        if not is_factor(column.values):
            require_unit(name, column, encoder.units[name])
    complete = ~_any((column.missing() for column in columns.values()), len(frame))
    if not complete.any():
        shapes = (0, len(design.names)), (0, len(design.smooths)), (0,)
        return complete, np.empty(shapes[0]), np.empty(shapes[1]), np.empty(shapes[2])
    values = {name: column.take(complete) for name, column in columns.items()}
    index = frame.index[complete]
    x, names, _ = encoder.linear(values, index)
    if names != design.names:
        raise DataError(f"The new rows give the columns {listing(names)}, not the model's.")
    y = encoder.response(values, index) if response else np.zeros(len(index))
    return complete, x, encoder.smooths(values, index), y


def _any(masks: Iterable[Bools], length: int) -> Bools:
    out = np.zeros(length, dtype=np.bool_)
    for mask in masks:
        out |= mask
    return out


def _check_roles(terms: ParsedFormula, columns: dict[str, Column]) -> None:
    predictors = [*terms.linear_variables, *(smooth.variable for smooth in terms.smooths)]
    if terms.response in predictors:
        raise FormulaError(f"The response {terms.response.name!r} is also a predictor. Remove it.")
    for variable in terms.linear_variables:
        if variable.is_column and is_factor(columns[variable.name].values):
            require_real_factor(columns[variable.name].values, columns[variable.name].declared)


def _complete_rows(
    absent: dict[str, Bools], missing: str, index: pd.Index, codes: Any, notes: list[Note]
) -> Bools:
    if len(index) == 0:
        raise DataError("The data have no rows.")
    dropped = _any(absent.values(), len(index))
    if not dropped.any():
        return ~dropped
    counts = ", ".join(f"{name}: {mask.sum():,}" for name, mask in absent.items() if mask.any())
    problem = f"{dropped.sum():,} of {len(index):,} rows have missing values ({counts})"
    if dropped.all():
        raise DataError(f"{problem}. Remove the emptiest columns from the formula.")
    if missing == "raise":
        raise DataError(
            f"{problem}, with index {listing(index[dropped])}. Fill them, or pass missing='drop'."
        )
    lost = len(np.setdiff1d(codes[dropped & (codes >= 0)], codes[~dropped]))
    whole = f" That removes {lost:,} whole cluster(s)." if lost else ""
    notes.append(Note(f"{problem} and were dropped.{whole}", DataWarning))
    return ~dropped


def _examine(
    rows: Rows, names: tuple[str, ...], terms: ParsedFormula
) -> tuple[Scaling, dict[str, Floats]]:
    """Refuse constant and collinear columns; return the scaling and the data's signature."""
    skip, n = int(terms.intercept), len(rows.y)
    labels = [*names[skip:], *(s.label for s in terms.smooths), terms.response.name]
    if len(set(names)) < len(names):
        raise FormulaError("Two terms have the same name. Rename the column that imitates a term.")
    parts = rows.x[:, skip:], rows.z, rows.y[:, None]
    mean = np.concatenate([part.mean(axis=0) for part in parts])
    gram = np.zeros((len(mean), len(mean)))
    for some in row_chunks(n):
        block = np.concatenate([part[some].T for part in parts])
        block -= mean[:, None]
        gram += block @ block.T
    spread = np.sqrt(np.diag(gram) / n)
    if not np.isfinite(spread).all():
        huge = [label for label, sd in zip(labels, spread, strict=True) if not np.isfinite(sd)]
        raise DataError(f"The values of {listing(huge)} overflow. Express them in larger units.")
    if flat := [
        name for name, sd, m in zip(labels, spread, mean, strict=True) if sd <= 1e-12 * abs(m)
    ]:
        raise DataError(
            f"These columns are constant in the rows used: {listing(flat, 12)}. Remove them from "
            "the formula; for an interaction of factors, merge levels that never occur together."
        )
    for smooth, values in zip(terms.smooths, rows.z.T, strict=True):
        refuse_digit_dates(smooth.name, values)
        if not ((values > values.min()) & (values < values.max())).any():
            raise DataError(
                f"{smooth.label} has only two distinct values, which cannot show a curve. "
                f"Enter {smooth.name!r} as a linear term."
            )

    between = rows.clusters.sums(rows.y - mean[-1])
    moments = np.column_stack([mean / spread, np.log(spread), gram[-1] / (n * spread * spread[-1])])
    signature = dict(zip(labels, moments, strict=True))
    signature["the clusters"] = np.array([n, len(between), between @ between / gram[-1, -1]])

    width = len(names) - skip
    if not terms.intercept:  # nothing would absorb the centres
        mean[width:-1] = 0
        gram += n * np.outer(mean, mean)
        mean, spread = np.zeros_like(mean), np.sqrt(np.diag(gram) / n)
    if len(labels) > 1:
        require_independent(gram[:-1, :-1], labels[:-1], pairs_only=len(labels) >= n)
    center, scale = np.r_[[0.0] * skip, mean[:width]], np.r_[[1.0] * skip, spread[:width]]
    return Scaling(center, scale, float(mean[-1]), float(spread[-1])), signature
