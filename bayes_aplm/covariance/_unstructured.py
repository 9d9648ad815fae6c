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
from bayes_aplm.core._native import cross_product, kernel, subroutine, times_lower
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._pooling import narrow_rows, pool
from bayes_aplm.covariance._structure import (
    Parameter,
    Reduced,
    Structure,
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


@kernel
def _whiten(
    theta: Floats, matrix: Floats, slots: Floats, starts: Ints
) -> tuple[Floats, Floats, Ints]:
    """L⁻¹·matrix, the rows of the clusters' L, and where each cluster's begin.

    A cluster with the visits of the one before shares its L.
    """
    root, width = _root(theta)[0], matrix.shape[1]
    white, lower = np.empty((len(matrix), width)), np.empty((len(matrix), len(root)))
    sources, source = np.empty(len(starts) - 1, np.int64), 0
    for i in range(len(starts) - 1):
        first, m = starts[i], starts[i + 1] - starts[i]
        same = i > 0 and first - starts[i - 1] == m
        for j in range(first, first + m):
            same = same and slots[j] == slots[j - m]
        sources[i] = source = source if same else first
        for j in range(0 if same else m):
            for k in range(j + 1):
                a, b, value = int(slots[first + j]), int(slots[first + k]), 0.0
                for h in range(min(a, b) + 1):
                    value += root[a, h] * root[b, h]
                for h in range(k):
                    value -= lower[first + j, h] * lower[first + k, h]
                lower[first + j, k] = value / lower[first + k, k] if k < j else math.sqrt(value)
        for j in range(m):
            own, precision = lower[source + j], 1 / lower[source + j, j]
            if width == 1:  # the sampler's residual, which is too short for a vector loop
                value = matrix[first + j, 0]
                for k in range(j):
                    value -= own[k] * white[first + k, 0]
                white[first + j, 0] = value * precision
                continue
            for c in range(width):
                white[first + j, c] = matrix[first + j, c] * precision
            for k in range(j):
                entry = own[k] * precision
                for c in range(width):
                    white[first + j, c] -= entry * white[first + k, c]
    return white, lower, sources


@kernel
def _gram(theta: Floats, matrix: Floats, values: Floats, starts: Ints) -> tuple[Floats, float, Any]:
    white, lower, sources = _whiten(theta, matrix, values, starts)
    log_det = own = 0.0
    for i in range(len(starts) - 1):
        if sources[i] == starts[i]:
            own = 0.0
            for j in range(starts[i], starts[i + 1]):
                own += 2 * math.log(lower[j, j - starts[i]])
        log_det += values[len(matrix) + i] * own
    return cross_product(white), log_det, (lower, white, sources)


@subroutine
def _matrix_gradient(
    lower: Floats, white: Floats, sources: Ints, values: Floats, starts: Ints, adjoint: Floats
) -> Floats:
    """The derivative in the whole matrix: Σᵢ Lᵢ⁻ᵀ(weightᵢ·I − WᵢR'RWᵢ')Lᵢ⁻¹, each in its slots.

    The brackets of clusters that share an L are summed first.
    """
    times_lower(white, adjoint, True)
    size = lower.shape[1]
    out, inner = np.zeros((size, size)), np.zeros((size, size))
    for i in range(len(starts) - 1):
        first, m = starts[i], starts[i + 1] - starts[i]
        for j in range(m):
            inner[j, j] += values[len(white) + i]
            for k in range(j + 1):
                value = white[first + j, 0] * white[first + k, 0]
                for c in range(1, white.shape[1]):
                    value += white[first + j, c] * white[first + k, c]
                inner[j, k] -= value
        if i + 1 < len(sources) and sources[i + 1] == sources[i]:
            continue
        first = sources[i]
        for again in range(2):  # fill or transpose, then solve from the left
            for j in range(m):
                for k in range(j):
                    inner[j, k], inner[k, j] = inner[k, j] if again else inner[j, k], inner[j, k]
            for j in range(m - 1, -1, -1):
                for k in range(m):
                    for h in range(j + 1, m):
                        inner[j, k] -= lower[first + h, j] * inner[h, k]
                    inner[j, k] /= lower[first + j, j]
        for j in range(m):
            for k in range(m):
                out[int(values[first + j]), int(values[first + k])] += inner[j, k]
                inner[j, k] = 0.0
    return out


@kernel
def _gradient(
    theta: Floats, matrix: Floats, values: Floats, starts: Ints, tape: Any, adjoint: Floats
) -> Floats:
    root, rest = _root(theta)
    half = _matrix_gradient(tape[0], tape[1], tape[2], values, starts, adjoint)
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


class _Unstructured(Structure):
    gram = staticmethod(_gram)
    gradient = staticmethod(_gradient)
    narrow = staticmethod(narrow_rows)
    stationary = False

    def declare(self) -> list[Parameter]:
        if not self.schedule.shared_times:
            raise LimitError(
                f"An unstructured covariance takes at most {MAX_SHARED_VISITS} distinct visit "
                "times, shared by the clusters, and these data have more. Pass the planned visit "
                "as time=, or use covariance='rsm' for irregular times."
            )
        names = self._names()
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

    def _reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        """Clusters with the same visits are brought together."""
        visits = clusters.sums(2 ** self.coordinates(clusters))
        if (np.diff(visits) < 0).any():
            clusters, rows = clusters.take(np.argsort(visits, kind="stable"))
            matrix = matrix[rows]
        return pool(matrix, clusters, self.coordinates(clusters))

    def _whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        white, lower, sources = _whiten(
            theta, np.ascontiguousarray(matrix), self.coordinates(clusters), clusters.starts
        )
        place = np.arange(len(matrix)) - clusters.starts[clusters.membership]
        return white, lower[sources[clusters.membership] + place, place]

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
    _meaning = "each visit has its own variance, and each pair of visits its own correlation"
