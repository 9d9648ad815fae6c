"""Clusters that share a schedule of visits, replaced by a few with the same cross-products.

Such clusters share Vᵢ, so D'V⁻¹D depends on them only through the cross-products of their rows
laid end to end. The R of a QR factorisation has the same ones, and no more rows than columns.
"""

import numpy as np

from bayes_aplm.core._native import kernel, times_rows
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._structure import Reduced
from bayes_aplm.design.table._clusters import Clusters


def pool(matrix: Floats, clusters: Clusters, *features: Floats) -> Reduced:
    """The rows; each of the `features` that decide Vᵢ by row, then each cluster's weight in
    log|V|; and the clusters' starts."""
    coordinate = np.column_stack(features)
    weights, table = np.ones(len(clusters)), matrix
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
            table = matrix.copy() if table is matrix else table
            root = np.linalg.qr(matrix[group].reshape(len(group), enough), mode="r")
            table[group[:enough]] = np.reshape(root, (enough, rows.shape[1], -1))
            members = clusters.membership[group[:, 0]]
            weights[members[:enough]], weights[members[enough:]] = len(group) / enough, 0
    if table is not matrix:
        clusters, rows = clusters.take(np.flatnonzero(weights))
        table, coordinate, weights = table[rows], coordinate[rows], weights[weights > 0]
    return Reduced(table, np.r_[coordinate.T.ravel(), weights], clusters.starts)


@kernel
def narrow_rows(table: Floats, values: Floats, indices: Ints, weights: Floats) -> Floats:
    """The pooled rows of DW'."""
    return times_rows(table, weights)
