"""Clusters found by value, with their visits in order."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import interpolate, sparse

from bayes_aplm.core._folds import assign_folds
from bayes_aplm.core._limits import MAX_SHARED_VISITS
from bayes_aplm.core._memory import Memory, digest
from bayes_aplm.core._types import Bools, Floats, Ints
from bayes_aplm.storage._tags import stored

_CHUNK_ROWS = 4_096


@dataclass(frozen=True, eq=False)
class Partition:
    """Sorted rows in consecutive groups. Group i has rows starts[i]:starts[i + 1]."""

    starts: Ints
    labels: pd.Index

    @staticmethod
    def by(codes: Ints) -> tuple[Ints, "Partition"]:
        """The order that brings equal codes together, and their groups in that order."""
        order = np.argsort(codes, kind="stable")
        values, firsts = np.unique(codes[order], return_index=True)
        return order, Partition(np.append(firsts, len(codes)), pd.Index(values))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def membership(self) -> Ints:
        """Each row's group number."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def by_size(self) -> list[Ints]:
        """For each size m, the row numbers of the groups of that size, shape (groups, m)."""
        firsts, sizes = self.starts[:-1], self.sizes
        return [firsts[sizes == size, None] + np.arange(size) for size in np.unique(sizes)]

    def sums(self, values: Floats) -> Floats:
        """Sums within groups along the first axis."""
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def averages(self, values: Floats) -> Floats:
        """Unweighted means within groups along the first axis."""
        return (self.sums(values).T / self.sizes).T

    def constant(self, columns: Floats) -> Bools:
        """Which of the columns (n, p) keep one value throughout each group."""
        later = np.flatnonzero(np.diff(self.membership) == 0) + 1
        found = np.arange(columns.shape[1])
        for some in (later[:8], later):  # a few pairs of rows rule out most columns
            same = columns[np.ix_(some, found)] == columns[np.ix_(some - 1, found)]
            found = found[same.all(axis=0)]
        return np.isin(np.arange(columns.shape[1]), found)

    def runs(self) -> Iterator[Ints]:
        """The `starts` of runs of whole groups, each small enough for the processor's cache."""
        marks = np.searchsorted(self.starts, np.arange(0, self.starts[-1], _CHUNK_ROWS))
        for first, last in pairwise(np.unique(np.append(marks, len(self)))):
            yield self.starts[first : last + 1]

    def rows_of(self, chosen: Ints) -> tuple[Ints, Ints]:
        """The `starts` of the chosen groups in turn, repeats included, and the rows they hold."""
        sizes = self.sizes[chosen]
        starts = np.concatenate([[0], np.cumsum(sizes)])
        return starts, np.arange(starts[-1]) + np.repeat(self.starts[chosen] - starts[:-1], sizes)


@stored("clusters")
@dataclass(frozen=True, eq=False)
class Clusters(Partition):
    """The blocks of the covariance, each with its rows in the order of time."""

    time: Floats
    """Each row's time; its visit number when the model has no time column."""
    visit: Ints
    """Each row's visit number from 0, counting visits that were skipped or dropped."""
    weight: Floats | None = None
    """Each row's precision weight, over `Schedule.weight_unit`."""
    level: Ints | None = None
    """Each row's level of `variance_by`."""
    unit: Ints | None = None
    """Each row's outer unit, if the clusters are nested. A unit's rows are consecutive."""
    sampling: Floats | None = None
    """Each row's sampling weight, over their mean."""
    item: Ints | None = None
    """Each row's value of `crossed_with`, by number."""

    @cached_property
    def row_weights(self) -> Floats:
        """The product of the two kinds of weight."""
        given = (own for own in (self.weight, self.sampling) if own is not None)
        return reduce(np.multiply, given, np.ones(len(self.time)))

    @cached_property
    def subject_weights(self) -> Floats:
        """Each cluster's mean sampling weight."""
        return np.ones(len(self)) if self.sampling is None else self.averages(self.sampling)

    def means(self, values: Floats) -> Floats:
        """Means within clusters along the first axis, by the `row_weights`."""
        return self._averager @ values

    def within(self, values: Floats) -> Floats:
        """Values less their clusters' `means`."""
        return values - self.means(values)[self.membership]

    @cached_property
    def _averager(self) -> sparse.csr_array:
        shares = self.row_weights / self.sums(self.row_weights)[self.membership]
        return sparse.csr_array((shares, np.arange(len(shares)), self.starts))

    @cached_property
    def unit_starts(self) -> Ints:
        if self.unit is None:
            return self.starts
        return np.append(np.flatnonzero(np.diff(self.unit, prepend=-1)), len(self.unit))

    @cached_property
    def follows(self) -> Bools:
        """Whether a row has an earlier row in its cluster."""
        follows = np.ones(len(self.time), dtype=np.bool_)
        follows[self.starts[:-1]] = False
        return follows

    def gaps(self, coordinate: Floats | Ints) -> Floats:
        """The step in `coordinate` from the cluster's previous row; 0 on its first."""
        return np.where(self.follows, np.diff(coordinate, prepend=coordinate[0]), 0.0)

    def patterns(self, features: Floats) -> tuple[Ints, Ints]:
        """Each cluster's pattern of `features` (n, ·) by number, and a cluster of each pattern.

        Patterns are numbered in order of size. The latest answer is remembered.
        """

        def find() -> tuple[Ints, Ints]:
            numbers, examples = np.empty(len(self), np.int64), list[int]()
            for rows in self.by_size:
                members, own = self.membership[rows[:, 0]], features[rows].reshape(len(rows), -1)
                keys = own.view(np.dtype((np.void, own.shape[1] * own.itemsize))).ravel()
                _, first, which = np.unique(keys, return_index=True, return_inverse=True)
                numbers[members] = len(examples) + which
                examples.extend(members[first])
            return numbers, np.array(examples, dtype=np.int64)

        return self._patterns.recall(digest("patterns", features), find)

    @cached_property
    def _patterns(self) -> Memory:
        return Memory(1)

    def settled_by_time(self, values: Any) -> bool:
        """Whether the clusters share their times, and all rows at one time have one value."""
        times, first, slot = np.unique(self.time, return_index=True, return_inverse=True)
        return 2 * len(times) <= len(slot) and bool((values == values[first][slot]).all())

    def weighted(self, matrix: Floats) -> Floats:
        """Rows (n, ·) on the scale that the covariance structure describes."""
        return matrix if self.sampling is None else matrix * np.sqrt(self.sampling)[:, None]

    def take(self, chosen: Ints) -> tuple["Clusters", Ints]:
        """The chosen clusters, repeats counting as new ones, and the rows that they hold."""
        starts, rows = self.rows_of(chosen)
        return self._part(starts, chosen, rows), rows

    def subset(self, rows: Bools) -> "Clusters":
        """The clusters of only these rows."""
        chosen, sizes = np.unique(self.membership[rows], return_counts=True)
        return self._part(np.r_[0, np.cumsum(sizes)], chosen, np.flatnonzero(rows))

    def run(self, starts: Ints) -> tuple["Clusters", slice]:
        """The clusters and the rows between the first and the last of `starts`."""
        (first, last), rows = np.searchsorted(self.starts, starts[[0, -1]]), slice(*starts[[0, -1]])
        return self._part(self.starts[first : last + 1] - starts[0], slice(first, last), rows), rows

    def blocks(self) -> Iterator[tuple["Clusters", slice]]:
        """Each of the `runs`."""
        return map(self.run, self.runs())

    def _part(self, starts: Ints, chosen: Ints | slice, rows: Ints | slice) -> "Clusters":
        optional = self.weight, self.level, self.unit, self.sampling, self.item
        further: Any = (None if own is None else own[rows] for own in optional)
        return Clusters(starts, self.labels[chosen], self.time[rows], self.visit[rows], *further)


@dataclass(frozen=True, eq=False)
class Reweighted(Clusters):
    """Clusters under a link. A working residual times its row's `root` is a Pearson residual."""

    root: Floats = field(kw_only=True)
    """The root of the working weight."""

    @classmethod
    def of(cls, plain: Clusters, root: Floats) -> "Reweighted":
        return cls(*(getattr(plain, own.name) for own in fields(Clusters)), root=root)

    def weighted(self, matrix: Floats) -> Floats:
        return super().weighted(matrix) * self.root[:, None]

    def _part(self, starts: Ints, chosen: Ints | slice, rows: Ints | slice) -> Clusters:
        return self.of(super()._part(starts, chosen, rows), self.root[rows])


class Grouping(NamedTuple):
    """The two ways in which rows belong together."""

    clusters: Clusters
    units: Partition
    """The independent units of the sandwich, the folds, the bootstrap and `loo`. Each is a run of
    whole clusters."""

    def take(self, chosen: Ints) -> tuple["Grouping", Ints]:
        """The chosen units, repeats counting as new ones, and the rows that they hold."""
        starts, rows = self.units.rows_of(chosen)
        clusters = self.clusters.take(self.clusters.membership[rows[~self.clusters.follows[rows]]])
        own, units = clusters[0], Partition(starts, self.units.labels[chosen])
        return Grouping(
            own if own.unit is None else replace(own, unit=units.membership), units
        ), rows

    def folds(self, number: int, seed: int | None) -> Ints:
        """A balanced random assignment of the units to folds. A resample's repeats share one."""
        codes, distinct = pd.factorize(self.units.labels)
        return assign_folds(len(distinct), number, seed)[codes]


@stored("schedule")
@dataclass(frozen=True)
class Schedule:
    """What a covariance structure needs to know about the visits. It names no subject."""

    timed: bool
    largest: int
    typical_lag: float
    """The geometric mean of the median gap and the median follow-up: the priors' unit of time."""
    shared_times: tuple[float, ...]
    """The distinct times, or nothing if there are more than an unstructured covariance takes."""
    visits: tuple[str, ...] = ()
    """The names of the visits, if time is an ordered factor. Times are then their positions."""
    step: float = field(default=0.0, compare=False)
    """The distance between the distinct times, if they are shared and evenly spaced; else 0."""
    centre: float = field(default=0.0, compare=False)
    spread: float = field(default=1.0, compare=False)
    """The mean and the standard deviation of the times."""
    weights: str = field(default="", compare=False)
    weight_unit: float = field(default=1.0, compare=False)
    """The column of weights, if there is one, and their geometric mean."""
    variance_by: str = field(default="", compare=False)
    levels: tuple[str, ...] = field(default=(), compare=False)
    """The column whose levels have their own variances, if there is one, and those levels."""
    nested_in: str = field(default="", compare=False)
    """The column of the outer units, if there is one."""
    limits: tuple[float, float] = field(default=(0.0, 1.0), compare=False)
    """The first and the last time."""
    sampling: str = field(default="", compare=False)
    """The column of sampling weights, if there is one."""
    worth: float = field(default=0.0, compare=False)
    """Kish's effective number of independent units under those weights; 0 if it is not known."""
    grid: tuple[float, ...] = field(default=(), compare=False)
    """The times of the visits that the subjects share, by which skipped ones are counted."""
    level_spread: float = field(default=0.0, compare=False)
    """If each subject has a free intercept, the deviation of their means of the response."""
    crossed_with: str = field(default="", compare=False)
    items: int = field(default=0, compare=False)
    """The column that crosses the subjects, if there is one, and the number of its values."""

    @property
    def unequal(self) -> bool:
        return bool(self.weights or self.variance_by)

    @classmethod
    def of(cls, clusters: Clusters, timed: bool, visits: tuple[str, ...] = ()) -> "Schedule":
        gaps = clusters.gaps(clusters.time)
        spans = clusters.sums(gaps)
        lag = np.sqrt(np.median(gaps[gaps > 0]) * np.median(spans[spans > 0])) if gaps.any() else 1
        times = np.sort(pd.unique(clusters.time))
        shared = tuple(times.tolist()) if len(times) <= MAX_SHARED_VISITS else ()
        steps = np.diff(times)
        # Calendar months count as even.
        even = 1 < len(times) <= len(gaps) / 2 and steps.max() < 1.15 * steps.min()
        step = float(steps.mean()) if even else 0.0
        moments = float(clusters.time.mean()), float(clusters.time.std()) or 1.0
        known = timed, int(clusters.sizes.max()), float(lag), shared, visits, step, *moments
        return cls(*known, limits=(float(times[0]), float(times[-1])))


def order_visits(
    codes: Ints, time: Floats | None, grid: tuple[float, ...] = ()
) -> tuple[Ints, Ints]:
    """The rows that have a cluster and a time, in order, and their visit numbers.

    Tied times share a visit number. Without times, the rows' own order is the order of visits.
    A visit of the `grid` counts even if a subject has no row for it.
    """
    clock = np.arange(len(codes), dtype=np.float64) if time is None else time
    rows = np.flatnonzero((codes >= 0) & ~np.isnan(clock))
    step = np.diff(codes[rows])
    if ((step < 0) | ((step == 0) & (np.diff(clock[rows]) < 0))).any():
        rows = rows[np.lexsort((clock[rows], codes[rows]))]
    first = np.diff(codes[rows], prepend=-1) != 0
    steps = 1 * (first | (np.diff(clock[rows], prepend=np.nan) != 0))
    if grid:
        places = interpolate.make_interp_spline(grid, np.arange(len(grid)), k=1)(clock[rows])
        steps = np.maximum(steps, np.rint(np.diff(places, prepend=0)).astype(np.int64) * ~first)
    ticks = np.cumsum(steps)
    return rows, ticks - np.maximum.accumulate(np.where(first, ticks, 0))


def shared_grid(codes: Ints, time: Floats) -> tuple[float, ...]:
    """The times at which a fifth of the subjects under follow-up have a row.

    There are none if most subjects have times of their own, since no visit is then skipped.
    """
    rows = order_visits(codes, time)[0]
    times, rank = np.unique(time[rows], return_inverse=True)
    first = np.diff(codes[rows], prepend=-1) != 0
    steps = np.diff(rank, prepend=0)[~first]
    if 2 * len(times) > len(rank) or 4 * (steps == 1).sum() < (steps > 0).sum():
        return ()
    entered = np.bincount(rank[first], minlength=len(times))
    left = np.bincount(rank[np.roll(first, -1)], minlength=len(times))
    seen, followed = np.bincount(rank), np.cumsum(entered - left) + left
    grid = times[5 * seen >= followed]
    return tuple(grid.tolist()) if len(grid) > 1 else ()


def group_rows(codes: Ints, labels: pd.Index, time: Floats | None, visit: Ints) -> Clusters:
    """Clusters from rows that `order_visits` has sorted."""
    first = np.flatnonzero(np.diff(codes, prepend=-1))
    clock = visit.astype(np.float64) if time is None else time
    return Clusters(np.append(first, len(codes)), labels[codes[first]], clock, visit)
