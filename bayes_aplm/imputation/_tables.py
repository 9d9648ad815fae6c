"""Several imputed tables as one design. The first sets the scaling, the levels and the bases."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.design._design import Design, Rows
from bayes_aplm.design._imputed import Imputation, Imputed
from bayes_aplm.design._missing import any_of
from bayes_aplm.design._predictors import pack_columns
from bayes_aplm.design._request import Columns, Request, read_table
from bayes_aplm.design._response import Reader
from bayes_aplm.design._subject_means import subject_means
from bayes_aplm.design.table._columns import Values, get_series, is_factor
from bayes_aplm.design.table._unequal import sampling_varies
from bayes_aplm.errors import APLMError, DataError

_ALIKE = (
    "Imputed tables must hold the same rows in the same order, and differ only in imputed values."
)


class _Table(NamedTuple):
    """One imputed table, in the rows used."""

    values: dict[str, Values]
    """The formula's columns."""
    weights: dict[str, Floats]
    """The `weight` and `sampling` of `Clusters`."""


def with_tables(design: Design, request: Request, frames: list[pd.DataFrame]) -> Design:
    """The design of the first of some tables that were imputed elsewhere, with all of them."""
    first, source = read_table(request, frames[0]), design.rows.source
    values = {name: column.take(source) for name, column in first.columns.items()}
    tables = [_Table(values, _weights(design, first))]
    for number, frame in enumerate(frames[1:], 2):
        try:
            table = read_table(request, frame)
            values = _values_like(first, frames[0], request, table, frame, source)
            tables.append(_Table(values, _weights(design, table)))
        except APLMError as error:
            raise type(error)(f"Imputed table {number}: {error}") from None
    plain = [{name: np.asarray(own) for name, own in table.values.items()} for table in tables]
    holes = {
        name: np.flatnonzero(any_of((other[name] != own for other in plain), len(own)))
        for name, own in plain[0].items()
    }
    holes = {name: at for name, at in holes.items() if len(at)}
    about = Imputation(len(frames), {name: len(at) for name, at in holes.items()})
    each = {name: np.stack([own.weights[name] for own in tables]) for name in tables[0].weights}
    weights = {name: own for name, own in each.items() if np.ptp(own, axis=0).any()}
    return with_imputations(design, request, (own.values for own in tables), holes, about, weights)


def _weights(design: Design, table: Columns) -> dict[str, Floats]:
    """A table's weights, scaled as the design's are. They must suit the first table's model."""
    (precision, _, _, sampling), rows, found = table.further, design.rows, {}
    for name, column in (("weight", precision), ("sampling", sampling)):
        if column is not None:
            found[name] = np.asarray(column.take(rows.source))
            if not (found[name] > 0).all():
                raise DataError(
                    f"Its weights are 0 or missing in other rows than the first's. {_ALIKE}"
                )
            found[name] = found[name] / (
                design.schedule.weight_unit if column is precision else found[name].mean()
            )
    if sampling_varies(replace(rows.clusters, sampling=found.get("sampling"))) > sampling_varies(
        rows.clusters
    ):
        raise DataError(
            f"Its sampling weights change within {design.unit_noun}, and the first's do not. Put "
            "this table first."
        )
    return found


def with_imputations(
    design: Design,
    request: Request,
    tables: Iterable[dict[str, Values]],
    holes: dict[str, Ints],
    about: Imputation,
    weights: dict[str, Floats],
) -> Design:
    """The design with each table's values of the formula's columns in the rows used."""
    rows, marked = design.rows, np.zeros(design.n_rows, dtype=np.bool_)
    for own in holes.values():
        marked[own] = True
    if design.encoder.averaged:  # a subject's mean moves all their rows
        marked = (rows.clusters.sums(marked.astype(np.float64)) > 0)[rows.clusters.membership]
    at = np.flatnonzero(marked)
    cells = about.count * len(at) * (rows.x.shape[1] + rows.z.shape[1] + len(rows.columns) + 1)
    require_memory("The imputed tables", cells, "Use fewer imputations or terms.")
    parts = [_parts(own, marked) for own in _encoded(design, request, tables)]
    arrays, columns = (
        {name: np.stack([part[k][name] for part in parts]) for name in parts[0][k]} for k in (0, 1)
    )
    checksum = sum(float(np.square(own).sum()) for own in (arrays | weights).values())
    return replace(
        design,
        stored_rows=replace(rows, imputed=Imputed(at, arrays, columns, holes, weights)),
        imputation=about,
        signature=design.signature | {"the imputations": np.array([about.count, checksum])},
    )


def _encoded(
    design: Design, request: Request, tables: Iterable[dict[str, Values]]
) -> Iterator[Rows]:
    """Each table's rows, coded as the first's are."""
    rows, encoder, index = design.rows, design.encoder, design.rows.labels
    for number, given in enumerate(tables, 1):
        try:
            values = given | subject_means(encoder, given, rows.clusters, index)
            reader = Reader(encoder, values, index, request.roles.trials)
            y = reader.read(request.family, rows.trials, False).y
            linear = encoder.linear(values, index)
            z, offset = encoder.smooths(values, index), encoder.offset(values, index)
            for name, levels in encoder.levels.items():
                if lost := [level for level in levels if not (linear.values[name] == level).any()]:
                    raise DataError(
                        f"{name!r} lacks the level(s) {listing(lost)}. Merge rare levels."
                    )
        except APLMError as error:
            raise type(error)(f"Imputed table {number}: {error}") from None
        columns = pack_columns(encoder.terms, values)
        own = None if rows.offset is None else offset
        yield replace(rows, x=linear.x, z=z, y=y, offset=own, columns=columns)


def _parts(rows: Rows, at: Bools) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """One table's share of the `arrays` and the `columns` of `Imputed`."""
    arrays = {"x": rows.x, "z": rows.z, "y": rows.y, "offset": rows.offset}
    return (
        {name: own[at] for name, own in arrays.items() if own is not None},
        {k: (own[0] if isinstance(own, tuple) else own)[at] for k, own in rows.columns.items()},
    )


def _values_like(
    first: Columns,
    reference: pd.DataFrame,
    request: Request,
    table: Columns,
    frame: pd.DataFrame,
    source: Ints,
) -> dict[str, Values]:
    """A further table's values in the rows used. It is refused unless it is like the first."""
    if len(frame) != len(reference):
        raise DataError(f"It has {len(frame):,} rows, and the first {len(reference):,}. {_ALIKE}")
    weights = request.roles.weights, request.roles.sampling_weights
    for name in (name for name in request.fixed if name not in weights):
        ours, theirs = (get_series(own, name).astype(object) for own in (frame, reference))
        if not ours.reset_index(drop=True).equals(theirs.reset_index(drop=True)):
            raise DataError(f"Its column {name!r} differs from the first's. {_ALIKE}")
    if odd := set(table.columns) ^ set(first.columns):
        raise DataError(f"The formula reads {listing(sorted(odd))} in only one of the tables.")
    values = {}
    for name, (like, unit, _) in first.columns.items():
        column = table.columns[name]
        if is_factor(like) != is_factor(column.values) or unit != column.unit:
            raise DataError(f"Its column {name!r} has another type than the first's. Convert it.")
        if (table.absent[name] != first.absent[name]).any():
            raise DataError(
                f"Its column {name!r} is missing in other rows than the first's. {_ALIKE}"
            )
        values[name] = column.take(source)
        if is_factor(like):
            if odd := set(values[name]) ^ set(like.iloc[source]):
                raise DataError(
                    f"{name!r} has the level(s) {listing(sorted(odd, key=str))} in only one of "
                    "this table and the first. Give every table the same levels."
                )
            values[name] = values[name].cat.set_categories(like.cat.categories)
    return values
