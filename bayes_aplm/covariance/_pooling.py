"""Clusters that share a schedule of visits, replaced by a few with the same cross-products.

Such clusters share Vᵢ, so D'V⁻¹D depends on them only through the cross-products of their rows
laid end to end. A square root of those has the same ones, and no more rows than columns.
"""

from functools import reduce

import numpy as np

from bayes_aplm.core._native import kernel, times_rows
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._structure import Reduced
from bayes_aplm.design.table._clusters import Clusters


def pool(matrix: Floats, clusters: Clusters, *features: Floats) -> Reduced:
    """The rows; each of the `features` that decide Vᵢ by row, then each cluster's weight in
    log|V|; and the clusters' starts."""
    coordinate = np.column_stack(features)
    weights, roots = np.ones(len(clusters)), []
    for rows in clusters.by_size:
        enough = rows.shape[1] * matrix.shape[1]
        if len(rows) <= enough:
            continue
        schedules = coordinate[rows].reshape(len(rows), -1)
        order = np.lexsort(schedules.T)
        changes = np.diff(schedules[order], axis=0).any(axis=1)
        edges = np.flatnonzero(np.r_[True, changes, True])
        for k in np.flatnonzero(np.diff(edges) > enough):
            group = rows[order[edges[k] : edges[k + 1]]]
            roots.append((group[:enough].ravel(), _root(matrix, group)))
            members = clusters.membership[group[:, 0]]
            weights[members[:enough]], weights[members[enough:]] = len(group) / enough, 0
    table = matrix
    if roots:
        clusters, rows = clusters.take(np.flatnonzero(weights))
        table, coordinate, weights = matrix[rows], coordinate[rows], weights[weights > 0]
        for places, root in roots:
            table[np.searchsorted(rows, places)] = root.reshape(len(places), -1)
    return Reduced(table, np.r_[coordinate.T.ravel(), weights], clusters.starts)


def _root(matrix: Floats, group: Ints) -> Floats:
    """A square root of the cross-products of some clusters, whose rows are those of `group`."""
    parts = (
        matrix[own].reshape(len(own), -1) for own in np.array_split(group, 1 + len(group) // 1_000)
    )
    gram = reduce(np.add, (part.T @ part for part in parts))
    norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    return (vectors * np.sqrt(np.maximum(values, 0))).T * norms


@kernel
def narrow_rows(table: Floats, values: Floats, indices: Ints, weights: Floats) -> Floats:
    """The pooled rows of DW'."""
    return times_rows(table, weights)
