"""The columns `weights`, `variance_by` and `sampling_weights`, by which rows count unequally."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._limits import MAX_VARIANCE_LEVELS, MAX_WEIGHT_RATIO
from bayes_aplm.core._notes import Note
from bayes_aplm.core._thresholds import FEW_TO_SELECT
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design.table._clusters import Clusters, Schedule
from bayes_aplm.design.table._columns import Values, is_factor, read_column
from bayes_aplm.errors import DataError, LimitError


def read_weights(frame: pd.DataFrame, name: str) -> Floats:
    """Weights of at least 0, or NaN where one is missing."""
    values, unit, _ = read_column(frame, name)
    if is_factor(values) or unit:
        wrong = np.asarray(pd.notna(values))
        numbers = pd.to_numeric(pd.Series(np.asarray(values, object)), errors="coerce")
        text = wrong & numbers.isna().to_numpy()
        wrong, what = text if text.any() else wrong, "dates" if unit else "text or categories"
        fix = "Convert it with pandas.to_numeric."
    else:
        wrong, what = (values < 0) | np.isinf(values), "negative or infinite values"
        fix = "Correct those rows, or give them 0 to leave them out."
    if wrong.any():
        raise DataError(
            f"The weights {name!r} hold {what} in {wrong.sum():,} row(s), with index "
            f"{listing(frame.index[wrong])}. {fix}"
        )
    positive = values[values > 0]
    if len(positive) and (ratio := positive.max() / np.median(positive)) > MAX_WEIGHT_RATIO:
        raise LimitError(
            f"The largest of the weights {name!r}, with index "
            f"{listing(frame.index[values == positive.max()], 1)}, is {ratio:.3g} times their "
            f"median; the limit is {MAX_WEIGHT_RATIO:,}. Correct it, or cap the weights."
        )
    return values


def _labelled(values: Values) -> tuple[Ints, list[str]]:
    """Each row's level, −1 if missing, and the levels' names in order."""
    codes, levels = pd.factorize(values, sort=True)
    return codes, [f"{level:.12g}" if isinstance(level, float) else str(level) for level in levels]


def attach(
    clusters: Clusters, schedule: Schedule, names: tuple[Any, Any], weights: Any, groups: Any
) -> tuple[Clusters, Schedule]:
    """Give the sorted rows their weights, over their geometric mean, and their levels."""
    if weights is not None:
        unit = float(np.exp(np.log(weights).mean()))
        clusters = replace(clusters, weight=weights / unit)
        schedule = replace(schedule, weights=names[0], weight_unit=unit)
    if groups is not None:
        codes, levels = _labelled(groups)
        if len(levels) > MAX_VARIANCE_LEVELS:
            raise LimitError(
                f"variance_by={names[1]!r} has {len(levels):,} levels; the limit is "
                f"{MAX_VARIANCE_LEVELS}. Cut it into groups, or use weights=."
            )
        if len(levels) < 2:
            raise DataError(f"variance_by={names[1]!r} has only one level. Leave it out.")
        if rare := [level for level, n in zip(levels, np.bincount(codes), strict=True) if n < 3]:
            raise DataError(
                f"The levels {listing(rare)} of variance_by={names[1]!r} have fewer than three "
                "rows, which cannot give a variance. Merge them with others."
            )
        clusters = replace(clusters, level=codes.astype(np.int64))
        schedule = replace(schedule, variance_by=names[1], levels=tuple(levels))
    return clusters, schedule


def attach_sampling(
    clusters: Clusters, schedule: Schedule, name: str, weights: Floats
) -> tuple[Clusters, Schedule, list[Note]]:
    """Give the sorted rows their sampling weights, over their mean."""
    clusters = replace(clusters, sampling=weights / weights.mean())
    totals, notes = np.add.reduceat(weights, clusters.unit_starts[:-1]), []
    worth, sizes = totals.sum() ** 2 / (totals @ totals), np.diff(clusters.unit_starts)
    if worth < min(FEW_TO_SELECT, sizes.sum() ** 2 / (sizes @ sizes) / 2):
        finding = (
            f"The sampling weights {name!r} are so unequal that the {len(totals):,} independent "
            f"units count for about {worth:.0f}. Intervals are then wide, and only "
            "strong effects can be selected."
        )
        remedy = "Cap the largest weights, as at their 95th percentile, or simplify their model."
        notes.append(Note("extreme_weights", finding, remedy, terms=(name,)))
    return clusters, replace(schedule, sampling=name, worth=float(worth)), notes


def sampling_varies(clusters: Clusters) -> bool:
    """Whether the sampling weights change within some independent unit."""
    if (weights := clusters.sampling) is None:
        return False
    starts = clusters.unit_starts
    return not np.allclose(weights, np.repeat(weights[starts[:-1]], np.diff(starts)), 1e-9, 0)


def read_new_scales(schedule: Schedule, frame: pd.DataFrame, what: str) -> Floats:
    """The weight and the level of new rows, shape (n, 2); NaN if missing, or if the weight is 0."""
    out = np.tile([1.0, 0.0], (len(frame), 1))
    for argument, name in (("weights", schedule.weights), ("variance_by", schedule.variance_by)):
        if name and name not in map(str, frame.columns):
            raise DataError(
                f"The variance of a row depends on {argument}={name!r}, so {what} needs that "
                "column."
            )
    if schedule.weights:
        weights = read_weights(frame, schedule.weights)
        out[:, 0] = np.where(weights > 0, weights / schedule.weight_unit, np.nan)
    if schedule.variance_by:
        codes, levels = _labelled(read_column(frame, schedule.variance_by).values)
        if unseen := [level for level in levels if level not in schedule.levels]:
            raise DataError(
                f"{schedule.variance_by!r} has levels whose variance the model does not know: "
                f"{listing(unseen)}. Its levels are {listing(schedule.levels, 10)}."
            )
        out[:, 1] = np.array([*map(schedule.levels.index, levels), np.nan])[codes]
    return out
