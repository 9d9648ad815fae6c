"""A free covariance matrix over a few shared visit times.

θ holds the m variances and then the partial correlations zⱼₖ of visits j > k given the visits
before k, row by row. Any values in (−1, 1) give a positive definite matrix.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._limits import MAX_SHARED_VISITS
from bayes_aplm.core._native import cross_product, subroutine, times_lower
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._dense import Dense, corners
from bayes_aplm.covariance._structure import (
    Parameter,
    is_exact,
    order_notes,
    refuse_ties,
)
from bayes_aplm.design._design import Rows
from bayes_aplm.design.table._clusters import Clusters
from bayes_aplm.errors import DataError, LimitError
from bayes_aplm.storage._tags import stored


@subroutine
def _root(theta: Floats) -> tuple[Floats, Floats]:
    """The Cholesky factor Lⱼₖ = zⱼₖ·rⱼₖ of the whole matrix, and r: the unexplained deviation."""
    size = int(math.sqrt(2 * len(theta)))
    root, rest, at = np.zeros((size, size)), np.zeros((size, size)), size
    for j in range(size):
        rest[j, 0] = math.sqrt(theta[j])
        for k in range(j):
            root[j, k] = theta[at] * rest[j, k]
            rest[j, k + 1] = rest[j, k] * math.sqrt(1 - theta[at] * theta[at])
            at += 1
        root[j, j] = rest[j, j]
    return root, rest


@subroutine
def _blocks(theta: Floats, slots: Floats, edges: Ints, size: int) -> Floats:
    whole, at = cross_product(_root(theta)[0].T.copy()), 0
    out = np.empty(corners(edges)[-1])
    for p in range(len(edges) - 1):
        for j in range(edges[p], edges[p + 1]):
            for k in range(edges[p], edges[p + 1]):
                out[at] = whole[int(slots[j]), int(slots[k])]
                at += 1
    return out


@subroutine
def _pull(theta: Floats, slots: Floats, edges: Ints, size: int, slopes: Floats) -> Floats:
    (root, rest), half, at = _root(theta), np.zeros((size, size)), 0
    for p in range(len(edges) - 1):
        for j in range(edges[p], edges[p + 1]):
            for k in range(edges[p], edges[p + 1]):
                half[int(slots[j]), int(slots[k])] += slopes[at]
                at += 1
    times_lower(half, root, False)
    out, at = np.empty(len(theta)), len(theta)
    for j in range(len(root) - 1, -1, -1):
        later = half[j, j] * root[j, j]
        for k in range(j - 1, -1, -1):
            at -= 1
            z = theta[at]
            out[at] = 2 * (half[j, k] * rest[j, k] - later * z / (1 - z * z))
            later += half[j, k] * root[j, k]
        out[j] = later / theta[j]
    return out


class _Unstructured(Dense, blocks=_blocks, pull=_pull):
    stationary = False

    def declare(self) -> list[Parameter]:
        if not self.schedule.shared_times:
            raise LimitError(
                f"An unstructured covariance takes at most {MAX_SHARED_VISITS} distinct visit "
                "times, shared by the clusters, and these data have more. Pass the planned visit "
                "as time=, or use covariance='rsm' for irregular times."
            )
        names = self._names()
        self.setting = len(names)
        # These beta shapes make the correlation matrix LKJ distributed.
        return [Parameter(f"variance[{name}]", "variance") for name in names] + [
            Parameter(
                f"partial[{names[k]},{names[j]}]", "correlation", -1, (len(names) - 2 - k) / 2
            )
            for j, k in zip(*np.tril_indices(len(names), -1), strict=True)
        ]

    def _names(self) -> list[str]:
        times, visits = self.schedule.shared_times, self.schedule.visits
        return [visits[int(time)] if visits else f"{time:.12g}" for time in times]

    def check(self, clusters: Clusters) -> list[Note]:
        refuse_ties(clusters, "An unstructured covariance")
        return order_notes(self.schedule)

    def examine(self, rows: Rows) -> list[Note]:
        notes, slots = super().examine(rows), self.coordinates(rows.clusters)
        for slot, name in enumerate(self._names()):
            if is_exact(rows, slots == slot):
                raise DataError(
                    f"At visit {name} the response does not vary, or the predictors reproduce it, "
                    "so an unstructured covariance would give that visit a variance of 0 and "
                    "infinite weight. If it is the baseline, remove its rows."
                )
        return notes + self._doubts(rows.clusters)

    def check_levels(self, clusters: Clusters) -> None:
        if clusters.level is None:
            return
        cells = pd.crosstab(self.coordinates(clusters), clusters.level).to_numpy() > 0
        if csgraph.connected_components(cells.T @ cells)[0] > 1:
            raise DataError(
                "An unstructured covariance already has a variance for each visit, which "
                f"variance_by={self.schedule.variance_by!r} repeats. Leave that argument out."
            )

    def overreaches(self, clusters: Clusters) -> bool:
        return bool(self._doubts(clusters))

    def _doubts(self, clusters: Clusters) -> list[Note]:
        names, notes = self._names(), []
        seen = np.zeros((len(clusters), len(names)))
        seen[clusters.membership, self.coordinates(clusters).astype(np.int64)] = 1
        if rare := [
            f"{names[j]} and {names[k]}" for j, k in np.argwhere(np.triu(seen.T @ seen < 3, 1))
        ]:
            finding = (
                f"Fewer than three clusters have both of the visits {listing(rare)}, so those "
                "correlations are not identified."
            )
            notes.append(Note("rare_visits", finding, "Use a covariance with fewer parameters."))
        if len(clusters) < max(len(self.parameters), 3 * len(names)):
            finding = (
                f"The unstructured covariance has {len(self.parameters)} parameters, which "
                f"{len(clusters)} clusters cannot determine. Estimates may be far off, with errors "
                "that are too small."
            )
            remedy = "Use a smaller covariance, such as 'ar1' or 'rsm'."
            notes.append(Note("many_parameters", finding, remedy))
        return notes

    def coordinates(self, clusters: Clusters) -> Floats:
        times = np.array(self.schedule.shared_times)
        if len(other := clusters.time[~np.isin(clusters.time, times)]):
            raise DataError(
                f"The unstructured covariance knows the times {listing(times, MAX_SHARED_VISITS)}, "
                f"not {listing(np.unique(other))}. Use those times, or a serial covariance."
            )
        return np.searchsorted(times, clusters.time).astype(np.float64)

    def features(self, clusters: Clusters) -> Floats:
        return self.coordinates(clusters)[:, None]

    def signal(self, theta: Tensor, a: Floats, b: Floats, xp: Any = np) -> Tensor:
        size = len(self.schedule.shared_times)
        below, place = np.tri(size, k=-1), np.zeros((size, size), dtype=np.int64)
        place[np.tril_indices(size, -1)] = np.arange(size, len(self.parameters))
        partial = theta[:, place.ravel()].reshape((-1, size, size)) * below
        shrink = xp.log1p(-(partial**2)) / 2
        rest = xp.sqrt(theta[:, :size, None]) * xp.exp(xp.cumsum(shrink, axis=2) - shrink)
        root = (partial + np.eye(size)) * rest
        full = (root[:, :, None, :] * root[:, None, :, :]).sum(axis=3)
        return full.reshape((-1, size * size))[:, (a * size + b).astype(np.int64)]

    def report(self, theta: Tensor, xp: Any = np) -> dict[str, Tensor]:
        names = self._names()
        later, earlier = np.tril_indices(len(names), -1)
        rho = self.signal(theta, later.astype(float), earlier.astype(float), xp) / xp.sqrt(
            theta[:, later] * theta[:, earlier]
        )
        variances = list(super().report(theta).items())[: len(names)]
        labels = [f"rho[{names[k]},{names[j]}]" for j, k in zip(later, earlier, strict=True)]
        return dict(variances) | {label: rho[:, k] for k, label in enumerate(labels)}


@stored("covariance.unstructured")
@dataclass(frozen=True, repr=False)
class Unstructured(Covariance):
    """A free variance for each shared visit time and a free correlation for each pair of them.

    A cluster may miss some of the times.
    """

    _structure = _Unstructured
    _level = None
    _meaning = "each visit has its own variance, and each pair of visits its own correlation"
