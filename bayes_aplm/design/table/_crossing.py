"""Columns that cross the subjects, as the items of an experiment do."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_aplm.core._thresholds import FEWEST_GROUPS, LEVEL_OF_WARNING
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design.table._clusters import Clusters, Partition, Schedule
from bayes_aplm.design.table._subjects import number_subjects
from bayes_aplm.errors import DataError

_PROBES = 200


class Crossing(NamedTuple):
    """A column outside the model, each of whose values is shared by rows of several units."""

    name: str
    codes: Ints
    """Each row's value, by number."""


def with_items(
    clusters: Clusters, schedule: Schedule, frame: pd.DataFrame, name: str, source: Ints
) -> tuple[Clusters, Schedule]:
    """The clusters and the schedule with the items of `crossed_with`, in the rows used."""
    codes = pd.factorize(number_subjects(name, frame)[0][source])[0]
    units, count = Partition(clusters.unit_starts, pd.Index([])), int(codes.max()) + 1
    cells = len(np.unique(units.membership * count + codes))
    if cells == len(units):
        raise DataError(
            f"{name!r} has one value in each subject, so it does not cross them. If it holds the "
            f"subjects, as a site does, pass nested_in={name!r}."
        )
    if cells == count:
        raise DataError(
            f"No value of {name!r} is shared by two subjects, so it does not cross them. Robust "
            "errors allow for it already: leave out crossed_with."
        )
    return replace(clusters, item=codes), replace(schedule, crossed_with=name, items=count)


def find_crossings(
    frame: pd.DataFrame, used: Collection[Any], source: Ints, units: Partition, x: Floats
) -> list[Crossing]:
    """The crossing columns that are laid out as a design is, or that settle a column of `x`."""
    found = []
    for k, name in enumerate(map(str, frame.columns)):
        if name in used or _is_measurement(column := frame.iloc[:, k], source[:_PROBES]):
            continue
        try:
            codes = column.array.take(source).factorize(use_na_sentinel=False)[0]
        except (TypeError, NotImplementedError):  # cells such as lists group nobody
            continue
        sizes = np.bincount(codes)
        if len(sizes) < FEWEST_GROUPS or np.median(sizes) < 3:
            continue
        cells = np.unique(units.membership * len(sizes) + codes, return_counts=True)[1]
        if len(cells) < 3 * max(len(units), len(sizes)):
            continue
        even = 2 * sizes.min() >= np.median(sizes) and np.mean(cells == np.median(cells)) >= 0.9
        if even or _settles_a_column(codes, x, column.iloc[source]):
            found.append(Crossing(name, codes))
    return found


def _is_measurement(column: pd.Series, some: Ints) -> bool:
    if not pd.api.types.is_float_dtype(column):
        return False
    return bool((np.modf(column.array.take(some).to_numpy(float, na_value=0))[0] != 0).any())


def _settles_a_column(codes: Ints, x: Floats, column: pd.Series) -> bool:
    """Whether a column of `x` varies, and yet has one value for each code.

    One that rises or falls with the `column`, as its logarithm does, shows it to be a measurement.
    """
    firsts = np.unique(codes, return_index=True)[1]
    likely = x[:, (x[:_PROBES] == x[firsts[codes[:_PROBES]]]).all(axis=0)]
    settled = likely[firsts][:, (likely == likely[firsts[codes]]).all(axis=0)]
    settled = settled[:, np.ptp(settled, axis=0) > 0]
    if pd.api.types.is_numeric_dtype(column):
        order = np.argsort(column.iloc[firsts].to_numpy(float, na_value=np.inf))
        steps = np.sign(np.diff(settled[order], axis=0))
        if (np.abs(steps.sum(axis=0)) == len(steps)).any():
            return False
    return bool(settled.size)


def refuse_crossed_key(clusters: Clusters, y: Floats) -> None:
    """Refuse two columns of `cluster` that cross, if both bear on the response.

    Ids that start again in each site cross the sites too. But such an id has no effect of its own.
    """
    labels = clusters.labels
    if labels.nlevels != 2 or clusters.unit is not None:
        return
    names = [str(name) for name in labels.names]
    first, second = (pd.factorize(labels.get_level_values(k))[0] for k in range(2))
    if len(labels) < 2 * (max(first.max(), second.max()) + 1):
        return
    means = clusters.averages(y)
    p = max(_effect_p(means, first, second), _effect_p(means, second, first))
    if p <= LEVEL_OF_WARNING or len(y) == len(clusters):
        raise DataError(
            f"{names[0]!r} and {names[1]!r} cross, and cluster={names} would treat each pair of "
            "them as an independent subject. If each pair is one, number them in a column, as "
            f"data.groupby({names}).ngroup() does, and pass that. If they are subjects and "
            f"items, pass cluster={names[0]!r} and crossed_with={names[1]!r}."
        )


def _effect_p(values: Floats, factor: Ints, other: Ints) -> float:
    """The p-value of one factor's F test, once the means of another are taken out."""
    rest = values - (np.bincount(other, values) / np.bincount(other))[other]
    means = (np.bincount(factor, rest) / np.bincount(factor))[factor]
    freedom = factor.max(), len(values) - factor.max() - other.max() - 1
    if min(freedom) < 1 or not (within := ((rest - means) ** 2).sum()):
        return 1.0
    return float(special.fdtrc(*freedom, (means @ means / freedom[0]) / (within / freedom[1])))
