"""Densities and draws of Gaussian errors with a given structure."""

import math

import numpy as np

from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._base import Structure
from bayes_aplm.design._clusters import Clusters


def cluster_log_densities(
    structure: Structure, theta: Floats, errors: Floats, clusters: Clusters, y_scale: float
) -> Floats:
    """log N(εᵢ; 0, Vᵢ) for each cluster, in the data's units, given standardised errors (n,)."""
    white, diagonal = structure.whiten(theta, errors[:, None], clusters)
    return -clusters.sums(white[:, 0] ** 2 / 2 + np.log(diagonal * (y_scale * math.tau**0.5)))


def colour(structure: Structure, theta: Floats, white: Floats, clusters: Clusters) -> Floats:
    """L·white, for LL' = V: independent errors (n,) become errors with covariance V."""
    out, points = np.empty(len(white)), structure.points(clusters)
    for rows in clusters.by_size:
        cells = 10 * rows.size * rows.shape[1]
        require_memory("Simulating these clusters", cells, "Use smaller clusters.")
        root = np.linalg.cholesky(structure.dense(theta[None], points[rows])[0])
        out[rows] = (root @ white[rows][..., None])[..., 0]
    return out
