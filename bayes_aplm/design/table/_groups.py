"""Columns outside the model that put the subjects in groups, as a site's name does."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm.core._thresholds import FEWEST_GROUPS
from bayes_aplm.core._types import Ints
from bayes_aplm.design.table._clusters import Partition
from bayes_aplm.design.table._crossing import Crossing

_PROBES = 50


class Groups(NamedTuple):
    """One such column."""

    name: str
    codes: Ints
    """Each independent unit's group; −1 if it is missing."""
    numbers: Any
    """The groups' values, if they are numbers; else None."""


class Unused(NamedTuple):
    """What the columns outside the model say of its rows. A result must never hold it."""

    groups: list[Groups]
    crossings: list[Crossing]


def find_groups(
    frame: pd.DataFrame, used: Collection[Any], source: Ints, units: Partition
) -> list[Groups]:
    """The columns that are constant in each unit, with enough groups, and units that share one.

    A few pairs of rows rule out most columns.
    """
    found, firsts = [], source[units.starts[:-1]]
    several = np.flatnonzero(units.sizes > 1)[:_PROBES]
    probes = np.r_[firsts[several], source[units.starts[several + 1] - 1]]
    for k, name in enumerate(map(str, frame.columns)):
        if name in used:
            continue
        try:
            column = frame.iloc[:, k].array
            first, last = column.take(probes).factorize()[0].reshape(2, -1)
            if (first != last).any():
                continue
            codes, values = column.take(firsts).factorize()
            spare = (codes >= 0).sum() - len(values)
            if len(values) < FEWEST_GROUPS or 3 * spare < len(firsts):
                continue
            if np.array_equal(column.take(source).factorize()[0], codes[units.membership]):
                number = pd.api.types.is_numeric_dtype(values.dtype)
                found.append(Groups(name, codes, np.asarray(values, float) if number else None))
        except (TypeError, NotImplementedError):  # cells such as lists group nobody
            continue
    return found
