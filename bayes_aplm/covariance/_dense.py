"""Any covariance whose blocks can be written out, factorised once for each pattern of visits.

A structure of this kind gives each row some `features`, and two subroutines. `blocks` returns the
patterns' matrices, flat and end to end. `pull` turns a derivative in those into one in θ.

`values` holds each cluster's weight in log|V|, and then the features of each pattern's rows.
`indices` holds the numbers of clusters and of patterns, and the structure's `setting`; then where
the clusters start, their patterns, and where the patterns start.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm.core._limits import MAX_DENSE_ROWS, require_memory
from bayes_aplm.core._native import cross_product, kernel, specialised, subroutine, times_lower
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._pooling import narrow_rows, pool
from bayes_aplm.covariance._structure import Reduced, Structure
from bayes_aplm.design._design import Rows
from bayes_aplm.design.table._clusters import Clusters, Partition
from bayes_aplm.errors import LimitError

# Each structure's subroutines take these names in its copies of the last three functions.
_blocks: Any = None
_pull: Any = None


@subroutine
def _parts(indices: Ints) -> tuple[Ints, Ints, Ints]:
    """The clusters' starts, their patterns, and the patterns' starts."""
    clusters = indices[0]
    return (
        indices[3 : 4 + clusters],
        indices[4 + clusters : 4 + 2 * clusters],
        indices[4 + 2 * clusters :],
    )


@subroutine
def corners(edges: Ints) -> Ints:
    """Where each pattern's matrix starts among the flat ones."""
    out = np.zeros(len(edges), np.int64)
    for p in range(len(edges) - 1):
        out[p + 1] = out[p] + (edges[p + 1] - edges[p]) * (edges[p + 1] - edges[p])
    return out


@kernel
def _whiten(lower: Floats, matrix: Floats, indices: Ints) -> tuple[Floats, Floats]:
    """L⁻¹·matrix and the diagonal of L. The flat matrices are overwritten with their L, which
    holds NaN if one is not positive definite."""
    starts, patterns, edges = _parts(indices)
    at, width = corners(edges), matrix.shape[1]
    for p in range(len(edges) - 1):
        m, own = edges[p + 1] - edges[p], lower[at[p] : at[p + 1]]
        for j in range(m):
            for k in range(j + 1):
                value = own[j * m + k]
                for h in range(k):
                    value -= own[j * m + h] * own[k * m + h]
                own[j * m + k] = value / own[k * m + k] if k < j else math.sqrt(value)
    white, diagonal = np.empty((len(matrix), width)), np.empty(len(matrix))
    for i in range(len(patterns)):
        first, m, own = starts[i], starts[i + 1] - starts[i], lower[at[patterns[i]] :]
        for j in range(m):
            diagonal[first + j], precision = own[j * m + j], 1 / own[j * m + j]
            if width == 1:  # the sampler's residual, which is too short for a vector loop
                value = matrix[first + j, 0]
                for k in range(j):
                    value -= own[j * m + k] * white[first + k, 0]
                white[first + j, 0] = value * precision
                continue
            for c in range(width):
                white[first + j, c] = matrix[first + j, c] * precision
            for k in range(j):
                entry = own[j * m + k] * precision
                for c in range(width):
                    white[first + j, c] -= entry * white[first + k, c]
    return white, diagonal


@kernel
def _log_det(diagonal: Floats, weights: Floats, indices: Ints) -> float:
    starts, patterns, _ = _parts(indices)
    total = own = 0.0
    for i in range(len(patterns)):
        if i == 0 or patterns[i] != patterns[i - 1]:
            own = 0.0
            for j in range(starts[i], starts[i + 1]):
                own += 2 * math.log(diagonal[j])
        total += weights[i] * own
    return total


@kernel
def _in_blocks(
    lower: Floats, white: Floats, weights: Floats, indices: Ints, adjoint: Floats
) -> Floats:
    """The derivative in each pattern's matrix: L⁻ᵀ(Σᵢ weightᵢ·I − WᵢR'RWᵢ')L⁻¹, flat."""
    times_lower(white, adjoint, True)
    starts, patterns, edges = _parts(indices)
    at, out = corners(edges), np.zeros(len(lower))
    for i in range(len(patterns)):
        first, m, inner = starts[i], starts[i + 1] - starts[i], out[at[patterns[i]] :]
        for j in range(m):
            inner[j * m + j] += weights[i]
            for k in range(j + 1):
                value = white[first + j, 0] * white[first + k, 0]
                for c in range(1, white.shape[1]):
                    value += white[first + j, c] * white[first + k, c]
                inner[j * m + k] -= value
    for p in range(len(edges) - 1):
        m, own, inner = edges[p + 1] - edges[p], lower[at[p] :], out[at[p] :]
        for again in range(2):  # fill or transpose, then solve from the left
            for j in range(m):
                for k in range(j):
                    below, above = inner[j * m + k], inner[k * m + j]
                    inner[j * m + k], inner[k * m + j] = above if again else below, below
            for j in range(m - 1, -1, -1):
                for h in range(j + 1, m):
                    entry = own[h * m + j]
                    for k in range(m):
                        inner[j * m + k] -= entry * inner[h * m + k]
                precision = 1 / own[j * m + j]
                for k in range(m):
                    inner[j * m + k] *= precision
    return out


def _matrices(theta: Floats, values: Floats, indices: Ints) -> Floats:
    return _blocks(theta, values[indices[0] :], _parts(indices)[2], indices[2])


def _gram(theta: Floats, table: Floats, values: Floats, indices: Ints) -> tuple[Floats, float, Any]:
    lower = _blocks(theta, values[indices[0] :], _parts(indices)[2], indices[2])
    white, diagonal = _whiten(lower, table, indices)
    return cross_product(white), _log_det(diagonal, values, indices), (lower, white)


def _gradient(
    theta: Floats, table: Floats, values: Floats, indices: Ints, tape: Any, adjoint: Floats
) -> Floats:
    slopes = _in_blocks(tape[0], tape[1], values, indices, adjoint)
    return _pull(theta, values[indices[0] :], _parts(indices)[2], indices[2], slopes)


class Dense(Structure):
    """Base of these structures. Each names its two subroutines in its class statement."""

    narrow = staticmethod(narrow_rows)
    matrices: Callable[..., Floats]
    setting = 0
    """The last argument of `blocks` and `pull`: a matrix's size, a number of lags, or a handle."""

    def __init_subclass__(cls, blocks: Any, pull: Any) -> None:
        templates: dict[str, Any] = {"matrices": _matrices, "gram": _gram, "gradient": _gradient}
        for name, own in templates.items():
            compiled = specialised(own, cls.__name__, _blocks=blocks, _pull=pull)
            setattr(cls, name, staticmethod(compiled))

    @abstractmethod
    def features(self, clusters: Clusters) -> Floats:
        """All that decides a row's entries of V, shape (n, ·)."""

    def examine(self, rows: Rows) -> list[Note]:
        self._require_small(rows.clusters)
        return super().examine(rows)

    def _reduce(self, matrix: Floats, clusters: Clusters) -> Reduced:
        """Clusters with the same pattern are brought together, and pooled."""
        features = self._limited(clusters)
        patterns, examples = clusters.patterns(features)
        edges, own = clusters.rows_of(examples)
        table, values, starts = pool(matrix, clusters, patterns[clusters.membership].astype(float))
        numbers, weights = values[starts[:-1]].astype(np.int64), values[len(table) :]
        order = np.argsort(numbers, kind="stable")
        starts, rows = Partition(starts, pd.Index(numbers)).rows_of(order)
        counts = len(starts) - 1, len(examples), self.setting
        indices = np.concatenate([counts, starts, numbers[order], edges])
        return Reduced(table[rows], np.append(weights[order], features[own]), indices)

    def _whiten(self, theta: Floats, matrix: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        flat, indices = self._flat(theta, clusters)
        return _whiten(flat, np.ascontiguousarray(matrix), indices)

    def entries(self, theta: Floats, clusters: Clusters, first: Ints, second: Ints) -> Floats:
        flat, indices = self._flat(theta, clusters)
        (starts, patterns, edges), member = _parts(indices), clusters.membership[first]
        within = (first - starts[member]) * clusters.sizes[member] + second - starts[member]
        return flat[np.append(0, np.cumsum(np.diff(edges) ** 2))[patterns[member]] + within]

    def _flat(self, theta: Floats, clusters: Clusters) -> tuple[Floats, Ints]:
        """The patterns' matrices, and the `indices` of the clusters as they are."""
        features = self._limited(clusters)
        patterns, examples = clusters.patterns(features)
        (edges, own), counts = (
            clusters.rows_of(examples),
            (len(clusters), len(examples), self.setting),
        )
        indices = np.concatenate([counts, clusters.starts, patterns, edges])
        values = np.append(np.ones(len(clusters)), features[own])
        return self.matrices(np.ascontiguousarray(theta), values, indices), indices

    def _limited(self, clusters: Clusters) -> Floats:
        """The `features`, if the clusters are small enough."""
        self._require_small(clusters)
        return np.ascontiguousarray(self.features(clusters), dtype=np.float64)

    def _require_small(self, clusters: Clusters) -> None:
        fix = "Use 'exchangeable', 'ar1', 'car1', 'rsm' or 'slopes', which need no such matrix."
        if (largest := int(clusters.sizes.max())) > MAX_DENSE_ROWS:
            raise LimitError(
                f"This covariance needs a dense matrix for each cluster, and one has {largest:,} "
                f"rows; the limit is {MAX_DENSE_ROWS}. {fix}"
            )
        require_memory("The clusters' matrices", 3.0 * float(clusters.sizes @ clusters.sizes), fix)
