"""Prediction for new rows: the population mean, or a subject's course given their history."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._limits import row_chunks
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.covariance._absorbed import Absorbed
from bayes_aplm.covariance._nested import Nested
from bayes_aplm.covariance._structure import Structure
from bayes_aplm.design._build import encode_new
from bayes_aplm.design._estimands import Inverse
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._subject_means import with_subject_means
from bayes_aplm.design.table._clusters import Clusters, group_rows, order_visits
from bayes_aplm.design.table._columns import as_frame
from bayes_aplm.design.table._subjects import number_subjects
from bayes_aplm.design.table._unequal import read_new_scales
from bayes_aplm.errors import APLMError, DataError
from bayes_aplm.results._ranges import range_notes
from bayes_aplm.results._uncertainty import Draws, Normal
from bayes_aplm.working._model import WorkingModel


@dataclass(frozen=True, eq=False)
class _History:
    """The observed rows of some subjects, and where the new rows lie among them."""

    matrix: Floats
    clusters: Clusters
    subject: Ints
    """For each new row, its cluster in the history; −1 if it has none."""
    coordinates: Floats
    """For each new row; NaN if it has no subject or time."""
    unit: Ints
    """For each new row, its outer unit in the history; −1 if it has none."""
    notes: list[Note]


def predict(
    model: WorkingModel,
    uncertainty: Normal | Draws,
    freedom_of: Callable[[Floats], Any],
    frame: pd.DataFrame,
    history: Any,
    observation: bool,
    level: float,
) -> tuple[Floats, list[Note]]:
    """(estimate, se, lower, upper) for each row, NaN for an incomplete one; and the notes."""
    expansion, structure, family = model.expansion, model.structure, model.design.family
    if not family.has_likelihood and (history is not None or observation):
        raise APLMError(
            f"Under the {family.name} family, predict gives the population's mean alone: a "
            "marginal model has no law for one subject's next value. Leave out history and "
            "interval, or simulate from the model that to_pymc returns."
        )
    if history is not None:
        history = as_frame(history, "history")
        frame, history = with_subject_means(model.design, frame, history)
    complete, x, z, _, offset, notes = encode_new(expansion.design, frame)
    notes += range_notes(expansion, {c: expansion.arguments(c, x, z) for c in expansion.curves})
    columns, places = expansion.columns(x, z, offset), np.flatnonzero(complete)
    contrasts, out = columns[:, :-1], np.full((len(frame), 4), np.nan)
    absorbed = model.design.absorbs_subjects
    if history is None and not (observation or absorbed):
        means = Inverse.of(expansion.predictors(columns), family.link_function)
        out[places] = uncertainty.interval(means, level, freedom_of(contrasts))
        return out, [*notes, *uncertainty.notes_on(means)]
    if history is None:
        past = _no_history(expansion, structure, frame)
    else:
        past = _read_history(expansion, structure, frame, history)
    if absorbed:
        past = _with_levels(expansion, frame, past, history is None)
    points = np.column_stack([past.coordinates, np.tile([1, 0], (len(frame), 1))])
    if observation or not (structure.scales_noise or history is None):
        points[:, 1:] = read_new_scales(structure.schedule, frame, "data")
    placed = ~np.isnan(points[places]).any(axis=1)
    contrasts, places = contrasts[placed], places[placed]
    kind: Any = _NestedConditioner if isinstance(structure, Nested | Absorbed) else _Conditioner
    kind = _LevelConditioner if absorbed and history is None else kind
    for part in row_chunks(len(places)):
        condition = kind(structure, past, places[part], points, observation)
        freedom = freedom_of(contrasts[part])
        out[places[part]] = uncertainty.conditional(contrasts[part], condition, level, freedom)
    out[:, 1] *= family.slope(out[:, 0])
    out[:, [0, 2, 3]] = family.mean(out[:, [0, 2, 3]])
    out[complete] += np.outer(offset, [1, 0, 1, 1])
    return out, notes + past.notes


class _Conditioner:
    """E[ε_new | ε_history] = (L⁻¹k)'L⁻¹ε_history, where k is their covariance and LL' = V."""

    def __init__(
        self, structure: Structure, past: _History, at: Ints, points: Floats, observation: bool
    ) -> None:
        self.structure, self.matrix, self.observation = structure, past.matrix, observation
        self.new, self.known = points[at], past.subject[at] >= 0
        self.copies, self.rows = past.clusters.take(past.subject[at][self.known])
        self.pairs = (self.new[self.known][self.copies.membership], structure.points(self.copies))

    def __call__(self, theta: Floats, weights: Floats) -> tuple[Floats, Floats]:
        variance = self.structure.shared(theta[None], self.new, self.new)[0]
        shift = np.zeros((len(self.new), weights.shape[1]))
        if self.known.any():
            link = self.structure.shared(theta[None], *self.pairs)[0]
            columns = np.column_stack([link, (self.matrix @ weights)[self.rows]])
            white = self.structure.whiten(theta, columns, self.copies)[0]
            products = self.copies.sums(white[:, :1] * white)
            variance[self.known] -= products[:, 0]
            shift[self.known] = products[:, 1:]
        observed = variance + self.structure.noises(theta[None], self.new)[0]
        if not (observed > -1e-9 * np.abs(theta).max()).all():
            raise DataError(
                "The fitted correlation is too negative for a subject with this many rows. "
                "Shorten the history, or use another covariance."
            )
        # Under a negative exchangeable correlation a subject has no level of their own to be
        # unsure of, and the mean's interval reflects the coefficients alone.
        return shift, np.maximum(observed if self.observation else variance, 0)


class _NestedConditioner:
    """Conditions on the history of an outer unit. Given its intercept u, only a subject's own rows
    inform a new one. They leave the share 1 − h of u in it, where h is what they would predict from
    errors of 1."""

    def __init__(
        self, structure: Any, past: _History, at: Ints, points: Floats, observation: bool
    ) -> None:
        self.structure, self.past, self.unit = structure, past, past.unit[at]
        wider = replace(past, matrix=np.column_stack([np.ones(len(past.matrix)), past.matrix]))
        self.own = _Conditioner(structure.inner, wider, at, points, observation)

    def __call__(self, theta: Floats, weights: Floats) -> tuple[Floats, Floats]:
        shift, variance = self.own(
            theta[: len(self.structure.inner.parameters)], linalg.block_diag(1, weights)
        )
        left, shift = 1 - shift[:, 0], shift[:, 1:]
        doubt, known = np.full(len(left), theta[-1] ** 2), self.unit >= 0
        if known.any():
            columns = self.past.matrix @ weights
            means, variances = self.structure.unit_effects(theta, columns, self.past.clusters)
            shift[known] += left[known, None] * means[self.unit[known]]
            doubt[known] = variances[self.unit[known]]
        return shift, variance + left**2 * doubt


class _LevelConditioner:
    """Adds each subject's free intercept, as the rows fitted estimate it, and nothing else."""

    def __init__(
        self, structure: Any, past: _History, at: Ints, points: Floats, observation: bool
    ) -> None:
        self.structure, self.new, self.observation = structure, points[at], observation
        subjects, self.place = np.unique(past.unit[at], return_inverse=True)
        self.clusters, rows = past.clusters.take(subjects)
        self.matrix = past.matrix[rows]

    def __call__(self, theta: Floats, weights: Floats) -> tuple[Floats, Floats]:
        levels, variances = self.structure.unit_effects(theta, self.matrix @ weights, self.clusters)
        own = self.structure.shared(theta[None], self.new, self.new)
        own = own + self.structure.noises(theta[None], self.new)
        return levels[self.place], variances[self.place] + own[0] * self.observation


def _with_levels(
    expansion: Expansion, frame: pd.DataFrame, past: _History, fitted: bool
) -> _History:
    """The rows that give each new row its subject's free intercept: the `fitted` ones, or else the
    history."""
    design, subject = expansion.design, past.subject
    codes, labels = number_subjects(design.cluster, frame)
    if fitted:
        rows = design.rows
        subject = np.append(rows.clusters.labels.get_indexer(labels), -1)[codes]
        matrix = expansion.matrix(rows.x, rows.z, rows.y - rows.offsets)
        past = replace(past, matrix=matrix, clusters=rows.clusters)
    if len(unknown := np.unique(codes[(subject < 0) & (codes >= 0)])):
        source = "The model was fitted to" if fitted else "history has"
        raise DataError(
            f"{source} no rows of {design.cluster_label} "
            f"{listing(labels[unknown])}, so with "
            "fixed_effects their level cannot be predicted. Pass some of their rows as history=, "
            "or use means(data=...) for an average subject."
        )
    return replace(past, unit=subject, coordinates=np.where(codes < 0, np.nan, past.coordinates))


def _no_history(expansion: Expansion, structure: Structure, frame: pd.DataFrame) -> _History:
    """New subjects. Only a variance that changes over time needs their times."""
    n, empty = len(frame), np.zeros(0, dtype=np.int64)
    coordinates = np.zeros(n)
    if not structure.stationary:
        time = expansion.design.times_of(frame)
        if time is None:
            codes = number_subjects(expansion.design.cluster, frame)[0]
        else:
            codes = np.arange(n)
        coordinates = _coordinates(structure, codes, pd.RangeIndex(n), time)[0]
    nobody = Clusters(np.zeros(1, dtype=np.int64), pd.Index([]), np.zeros(0), empty)
    none = np.full(n, -1)
    return _History(np.zeros((0, expansion.width + 1)), nobody, none, coordinates, none, [])


def _coordinates(
    structure: Structure, codes: Ints, labels: pd.Index, time: Floats | None
) -> tuple[Floats, Ints, Ints]:
    """Each row's coordinate, the rows in the order of visits, and their visit numbers."""
    ordered, visit = order_visits(codes, time, structure.schedule.grid)
    clusters = group_rows(codes[ordered], labels, None if time is None else time[ordered], visit)
    coordinates = np.full(len(codes), np.nan)
    coordinates[ordered] = structure.coordinates(clusters)
    structure.check_forecast(clusters)
    return coordinates, ordered, visit


def _read_history(
    expansion: Expansion, structure: Structure, frame: pd.DataFrame, history: pd.DataFrame
) -> _History:
    """History and new rows are numbered as one series of visits, the history first if untimed."""
    design, size = expansion.design, len(history)
    codes, labels = number_subjects(design.cluster, history, frame)
    times = design.times_of(history), design.times_of(frame)
    time = None if design.time is None else np.r_[times]
    coordinates, ordered, visit = _coordinates(structure, codes, labels, time)

    complete, x, z, y, offset, notes = encode_new(design, history, response=True)
    scales = read_new_scales(design.schedule, history, "history")
    known = complete & ~np.isnan(scales).any(axis=1)
    usable: Bools = np.r_[known, np.zeros(len(frame), dtype=np.bool_)][ordered]
    rows = ordered[usable]
    if len(rows) == 0:
        raise DataError("history has no complete row. Leave it out to predict the population mean.")
    if len(rows) < size:
        finding = f"{size - len(rows):,} row(s) of history have missing values and are not used."
        notes.append(Note("dropped_history", finding))
    clusters = group_rows(codes[rows], labels, None if time is None else time[rows], visit[usable])
    clusters = replace(clusters, weight=scales[rows, 0], level=scales[rows, 1].astype(np.int64))
    structure.check(clusters)
    place = np.full(len(labels) + 1, -1)
    place[codes[rows]] = clusters.membership
    new, unit = codes[size:], np.full(len(labels) + 1, -1)
    if design.n_outer:
        outer = np.asarray(labels.codes[0])
        numbers, seen = pd.factorize(outer[codes[rows]])
        clusters, unit[:-1] = replace(clusters, unit=numbers), pd.Index(seen).get_indexer(outer)
    if len(absent := np.unique(new[(place[new] < 0) & (unit[new] < 0) & (new >= 0)])):
        finding = "history has no rows for {}. They are predicted as new subjects."
        named = finding.format(f"{design.cluster_label} {listing(labels[absent])}")
        notes.append(Note("no_history", finding.format(f"{len(absent):,} subject(s)"), named=named))
    matrix = expansion.matrix(x, z, y - offset)[(np.cumsum(complete) - 1)[rows]]
    return _History(matrix, clusters, place[new], coordinates[size:], unit[new], notes)
