"""From a user's table to a `Design`, and from new rows to the same columns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note, unique
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._design import Design, Rows
from bayes_aplm.design._examine import examine, outnumber_subjects
from bayes_aplm.design._fixed_effects import Coded, absorb, level_spread
from bayes_aplm.design._group_codes import refuse_group_codes
from bayes_aplm.design._hidden_terms import find_products, two_valued_numbers
from bayes_aplm.design._jacobian import find_jacobian
from bayes_aplm.design._missing import any_of, rows_used
from bayes_aplm.design._modifiers import Modifier, build_modifier
from bayes_aplm.design._predictors import pack_columns
from bayes_aplm.design._rank import require_independent
from bayes_aplm.design._request import Columns, Request, read_table
from bayes_aplm.design._response import Reader
from bayes_aplm.design._response_notes import refuse_unlogged_offset, response_notes
from bayes_aplm.design._subject_means import learn_subject_means, with_subject_means
from bayes_aplm.design.formula._cells import thin_support
from bayes_aplm.design.formula._encoder import Encoder, Linear
from bayes_aplm.design.formula._expressions import extrapolation_notes
from bayes_aplm.design.formula._parser import ParsedFormula
from bayes_aplm.design.table._clusters import Schedule, group_rows, order_visits, shared_grid
from bayes_aplm.design.table._columns import (
    Values,
    get_series,
    is_factor,
    is_logical,
    read_columns,
    require_unit,
)
from bayes_aplm.design.table._crossing import find_crossings, refuse_crossed_key, with_items
from bayes_aplm.design.table._groups import Unused, find_groups
from bayes_aplm.design.table._nesting import nest
from bayes_aplm.design.table._subjects import check_shared_ids, key_columns
from bayes_aplm.design.table._unequal import attach, attach_sampling
from bayes_aplm.errors import DataError


class Encoded(NamedTuple):
    """Which new rows are complete, and the arrays of those."""

    complete: Bools
    x: Floats
    z: Floats
    y: Floats
    """Zeros, unless it was asked for."""
    offset: Floats
    notes: list[Note]


def build_design(
    request: Request, frame: pd.DataFrame, table: Columns | None = None
) -> tuple[Design, Unused]:
    """Check the data and build the arrays. The design's notes say what was left out.

    `table` holds the frame's columns, if they have been read already.
    """
    time, roles = request.time, request.roles
    notes: list[Note] = []
    try:
        design = _build(request, frame, table or read_table(request, frame), notes)
    except DataError as error:  # dropping rows may be its cause
        for note in (note for note in notes if note.kind == "dropped_rows"):
            error.add_note(note.text)
        raise
    used = {*design.encoder.units, time, roles.weights, roles.trials, roles.sampling_weights}
    used.add(roles.crossed_with)
    rows, units = design.rows, design.rows.grouping.units
    crossings = [
        own
        for own in find_crossings(frame, used, rows.source, units, rows.x)
        if time is None or not rows.clusters.settled_by_time(own.codes)
    ]
    return design, Unused(find_groups(frame, used, rows.source, units), crossings)


def _build(request: Request, frame: pd.DataFrame, table: Columns, notes: list[Note]) -> Design:
    formula, key, time, _, roles, family, ids_restart, *_ = request
    terms, columns, codes, labels, clock = table[:5]
    weights, groups, trials, sampling = table.further
    cluster, complete = ", ".join(key_columns(key)), rows_used(request, table, frame.index, notes)
    grid = () if clock is None else shared_grid(codes, clock.values)
    ordered, visit = order_visits(codes, None if clock is None else clock.values, grid)
    source, visit = ordered[complete[ordered]], visit[complete[ordered]]
    clusters = group_rows(codes[source], labels, clock and clock.values[source], visit)
    if len(clusters) < 2:
        raise DataError(
            f"Column {cluster!r} gives only one cluster; at least two are needed. "
            "Pass the column that identifies the subjects as cluster=."
        )

    schedule = replace(Schedule.of(clusters, time is not None, table.visits), grid=grid)
    if roles.nested_in is not None:
        (clusters, remarks), schedule = (
            nest(clusters, key, ids_restart),
            replace(schedule, nested_in=roles.nested_in),
        )
        notes += remarks
    scales = (column and column.take(source) for column in (weights, groups))
    clusters, schedule = attach(clusters, schedule, roles[:2], *scales)
    if sampling and roles.sampling_weights:
        named_weights = roles.sampling_weights, sampling.take(source)
        clusters, schedule, remarks = attach_sampling(clusters, schedule, *named_weights)
        notes += remarks
    if roles.crossed_with is not None:
        clusters, schedule = with_items(clusters, schedule, frame, roles.crossed_with, source)
    in_place = np.array_equal(source, np.arange(len(frame)))
    values = {name: c.values if in_place else c.take(source) for name, c in columns.items()}
    index = frame.index[source]
    encoder = Encoder(terms, {name: column.unit for name, column in columns.items()})
    values = values | learn_subject_means(encoder, values, clusters, index)
    available = list(values)
    logical = terms.response.is_column and is_logical(get_series(frame, terms.response.name))
    y, family, counted = Reader(encoder, values, index, roles.trials).read(
        family, trials and trials.take(source), logical
    )
    z, offset = encoder.smooths(values, index), encoder.offset(values, index)
    if time is not None:
        notes += check_shared_ids(key, frame, source, clusters)
    coded = Coded.of(encoder, values, index, z)
    if roles.absorbs_subjects or roles.factors:
        coded = absorb(coded, values, index, roles.factors, clusters, roles.absorbs_subjects)
    if roles.absorbs_subjects:
        schedule = replace(schedule, level_spread=level_spread(y - offset, clusters))
    encoder, linear, z, remarks, fixed_effects, deviations = coded
    terms = encoder.terms
    notes += remarks
    rows = Rows(linear.x, z, y, clusters, source, index, pack_columns(terms, values))
    rows = replace(rows, offset=offset if terms.offsets else None, trials=counted)
    rows = replace(rows, jacobian=None if family.discrete else find_jacobian(encoder, values))
    scaling, family, signature = examine(rows, linear.names, terms, family)
    if deviations is not None:
        scaling = replace(scaling, x_scale=np.where(deviations > 0, deviations, scaling.x_scale))
    if roles.absorbs_subjects:
        signature["the subjects' fixed effects"] = np.zeros(1)
    modifiers = _modifiers(terms, linear, rows)
    signature |= {smooth.label: np.zeros(1) for smooth in terms.smooths if smooth.by}
    thin, rests_on_one = _support(
        terms, linear, rows, "outer units" if roles.nested_in else roles.noun[1]
    )
    predictors = {name: values[name] for name in terms.columns(available, response=False)}
    products = find_products(predictors, len(clusters))
    notes += [*thin, *response_notes(terms.response.name, y, family)]
    refuse_unlogged_offset(terms, rows, family)
    refuse_crossed_key(clusters, y)
    refuse_group_codes(terms, linear.values, rows, time)
    units = encoder.units | ({time: clock.unit} if time and clock else {})
    timed = (f"{name!r} is measured in {unit}." for name, unit in units.items() if unit)
    notes += [Note("unit", finding, category=None) for finding in timed]
    return Design(
        formula=formula,
        encoder=encoder,
        names=linear.names,
        term_sizes=linear.term_sizes,
        cluster=key,
        time=time,
        time_unit=clock.unit if clock else "",
        schedule=schedule,
        scaling=scaling,
        family=family,
        n_rows=len(y),
        n_clusters=len(clusters),
        signature=signature,
        notes=unique(notes),
        stored_rows=rows,
        rests_on_one=rests_on_one,
        modifiers=modifiers,
        two_valued=two_valued_numbers(terms, predictors, family.additive),
        products=products,
        n_outer=len(rows.grouping.units) if roles.nested_in else 0,
        noun=roles.noun,
        fixed_effects=fixed_effects,
    )


def _modifiers(terms: ParsedFormula, linear: Linear, rows: Rows) -> tuple[Modifier, ...]:
    """Each smooth's `by`. A linear term that repeats a departure's line is refused."""
    z = rows.z
    edges = (terms.intercept + np.cumsum([0, *linear.term_sizes])).tolist()
    found, skip, common = [], int(terms.intercept), len(terms.common)
    parts = [linear.x[:, skip:], z[:, :common]]
    names = [*linear.names[skip:], *(smooth.label for smooth in terms.common)]
    for smooth, t in zip(terms.smooths[common:], z.T[common:], strict=True):
        by = smooth.variables[0]
        k = terms.linear.index((by,))
        columns = range(*edges[k : k + 2])
        found.append(build_modifier(smooth, linear.values[by.name], linear.x, columns, t))
        parts.append(found[-1](linear.x) * (t - t.mean())[:, None])
        names += [smooth.label] * found[-1].width
    if found and len(names) + skip < len(z) and not outnumber_subjects(rows, common):
        lines = np.hstack(parts)
        lines -= skip * lines.mean(axis=0)
        require_independent(lines.T @ lines, names)
    return tuple(found)


def _support(terms: ParsedFormula, linear: Linear, rows: Rows, who: str) -> tuple[list[Note], bool]:
    """`thin_support` of the terms that are shown, by the independent units."""
    products = [[variable.name for variable in term] for term in terms.linear]
    plain = [not all(is_factor(linear.values[name]) for name in term) for term in products]
    plain[: terms.absorbed] = [False] * terms.absorbed
    at = terms.intercept + np.flatnonzero(np.repeat(plain, linear.term_sizes or 0))
    numbers = {linear.names[k]: linear.x[:, k] for k in at}
    shown = products[terms.absorbed :]
    return thin_support(shown, linear.values, numbers, rows.grouping.units, who)


def read_new(
    design: Design, frame: pd.DataFrame, *, response: bool = False
) -> tuple[Bools, dict[str, Values]]:
    """Which new rows are complete, and the model's columns in those."""
    encoder = design.encoder
    (frame,) = with_subject_means(design, frame)
    needed = encoder.terms.columns(list(encoder.units), response=response)
    columns = read_columns(frame, needed)
    for name, column in columns.items():
        if not is_factor(column.values):
            require_unit(name, column, encoder.units[name])
    complete = ~any_of((column.missing() for column in columns.values()), len(frame))
    return complete, {name: column.take(complete) for name, column in columns.items()}


def read_outcomes(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Each row's response `y`, its `trials` and its `sampling` weight; NaN where one is missing."""
    encoder, response, family = design.encoder, design.encoder.terms.response, design.family
    further = {"trials": family.trials_column, "sampling": design.schedule.sampling}
    columns = read_columns(
        frame, [*response.columns(list(encoder.units)), *filter(None, further.values())]
    )
    known = ~any_of((column.missing() for column in columns.values()), len(frame))
    values = {name: column.take(known) for name, column in columns.items()}
    reader = Reader(encoder, values, frame.index[known], family.trials_column)
    found = {"y": reader.read(family, values.get(family.trials_column), False).y}
    found |= {part: np.asarray(values.get(name, 1.0)) for part, name in further.items()}
    return pd.DataFrame(found, np.flatnonzero(known)).reindex(range(len(frame)))


def encode_new(design: Design, frame: pd.DataFrame, *, response: bool = False) -> Encoded:
    encoder, (complete, values) = design.encoder, read_new(design, frame, response=response)
    if not complete.any():
        x, z = np.empty((0, len(design.names))), np.empty((0, len(design.smooths)))
        return Encoded(complete, x, z, np.empty(0), np.empty(0), [])
    index = frame.index[complete]
    x, names, *_ = encoder.linear(values, index)
    if names != design.names:
        raise DataError(f"The new rows give the columns {listing(names)}, not the model's.")
    y = encoder.response(values, index) if response else np.zeros(len(index))
    z, offset = encoder.smooths(values, index), encoder.offset(values, index)
    return Encoded(complete, x, z, y, offset, list(extrapolation_notes(values, encoder.state)))
