"""Where a covariate is missing, and which of its missing values can be drawn at once."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._types import Bools, Ints
from bayes_aplm.design.table._clusters import Clusters, Grouping, Partition
from bayes_aplm.design.table._columns import Column
from bayes_aplm.errors import DataError

_SELDOM = 0.25


class CannotImputeError(DataError):
    """The table cannot be imputed, though its whole rows might be used."""


class Start(NamedTuple):
    """A first filling of one column. A missing value is always that of another row, its donor."""

    donors: Ints
    """For each row of the input, the row whose value it takes."""
    unknown: Bools
    """Which rows' values must be drawn."""
    depth: int | None
    """The number of the grouping in which the column is constant, if there is one."""


def first_filling(
    name: str, column: Column, usable: Bools, groupings: list[Ints], rng: np.random.Generator
) -> Start:
    """Each missing value is one of the same subject's, or else one of another subject's.

    `groupings` number the rows' subjects, and then any outer units. A column is constant in those
    if none of them shows two values. Rows that are not used can then supply the value too.
    """
    codes, subjects = pd.factorize(column.values)[0], groupings[0]
    known, depth = np.flatnonzero((codes >= 0) & (subjects >= 0)), None
    for k, groups in enumerate(groupings):
        seen = pd.Series(codes[known]).groupby(groups[known])
        shows_it = k == 0 or pd.Series(subjects[known]).groupby(groups[known]).nunique().max() > 1
        if not shows_it or seen.nunique().max() != 1:
            break
        depth = k
    groups = groupings[depth or 0]
    known = rng.permutation(known[usable[known]] if depth is None else known)
    donors, count = np.arange(len(codes)), groups.max() + 1
    shown = known[np.isin(groups[known], groups[usable])]
    if len(distinct := pd.unique(column.take(shown))) < 2:
        what = f"only the value {listing(distinct)}" if len(distinct) else "no value"
        raise CannotImputeError(
            f"{name!r} has {what} in the rows used, so it cannot be imputed. Remove it from the "
            "formula."
        )
    own = rng.choice(shown, count)
    own[groups[known]] = known
    donors[codes < 0] = own[groups[codes < 0]]
    told = np.isin(groups, groups[known]) & (depth is not None)
    return Start(donors, (codes < 0) & ~told, depth)


def seldom_changes(codes: Ints, unknown: Bools, clusters: Clusters) -> bool:
    """Whether a subject's successive values differ far less often than any two values do."""
    known, subjects = codes[~unknown], clusters.membership[~unknown]
    changes = (np.diff(known) != 0)[np.diff(subjects) == 0]
    by_chance = 1 - np.square(np.bincount(known) / len(known)).sum()
    return bool(changes.sum() < _SELDOM * by_chance * len(changes))


def nearest_known(unknown: Bools, groups: Ints) -> Ints:
    """For each row, the last known row of its group up to it, or else the next; or else itself."""
    rows = pd.Series(np.arange(len(unknown)))
    known = rows.mask(unknown).groupby(groups)
    return known.ffill().fillna(known.bfill()).fillna(rows).to_numpy(np.int64)


class Slot(NamedTuple):
    """Missing values that are independent given the rest: at most one in each group."""

    at: Ints
    """The row of each; or its first row, if it is the value of a `whole` group."""
    clusters: Clusters
    groups: Partition
    rows: Ints
    """The groups' clusters, the groups themselves, and their rows."""
    changed: Ints
    """The places among those rows of the ones that take the new values."""
    whole: bool = False

    @property
    def owners(self) -> Ints:
        """Which of the values each changed row takes."""
        return self.groups.membership[self.changed]


def slots_of_rows(unknown: Bools, clusters: Clusters) -> list[Slot]:
    """Each subject's first missing value, then their second, and so on."""
    holes = np.flatnonzero(unknown)
    subjects = clusters.membership[holes]
    turns, found = np.arange(len(holes)) - np.searchsorted(subjects, subjects), []
    for turn in range(turns.max(initial=-1) + 1):
        at = holes[turns == turn]
        own, rows = clusters.take(clusters.membership[at])
        found.append(Slot(at, own, own, rows, np.searchsorted(rows, at)))
    return found


def slots_of_groups(unknown: Bools, grouping: Grouping) -> list[Slot]:
    """One slot for all the units of a grouping that lack their one value, if there are any."""
    if not unknown.any():
        return []
    (clusters, groups), rows = grouping.take(np.unique(grouping.units.membership[unknown]))
    return [Slot(rows[groups.starts[:-1]], clusters, groups, rows, np.arange(len(rows)), True)]
