"""The same model with nothing integrated out, as an ordinary PyMC model."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_aplm.bayesian._coding import coded_matrix
from bayes_aplm.bayesian._hierarchy import Hierarchy, Priors
from bayes_aplm.bayesian._psplines import pspline
from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._notes import announce
from bayes_aplm.core._types import Tensor
from bayes_aplm.covariance._base import Covariance, Structure
from bayes_aplm.design._blocks import Blocks, Scope
from bayes_aplm.design._design import Design, Rows
from bayes_aplm.design._expansion import expand


class _ClusteredNormal:
    """y ~ N(mu, V(θ)) for rows in the input's order. θ is standardised; y and mu are not.

    Clusters are padded to one size with unit variances, and those with the same visits share a
    factorisation.
    """

    def __init__(self, structure: Structure, rows: Rows, y_scale: float) -> None:
        self.structure, self.clusters, self.y_scale = structure, rows.clusters, y_scale
        self.order = np.argsort(rows.source)
        sizes, largest = self.clusters.sizes, structure.schedule.largest
        cells = 8 * len(sizes) * largest**2
        require_memory("to_pymc's covariance matrices", cells, "Use sample, which needs none.")
        self.real = np.arange(largest) < sizes[:, None]
        padded = self.clusters.starts[:-1, None] + np.arange(largest) * self.real
        self.padded = np.argsort(self.order)[padded]
        visits = np.column_stack(
            [sizes, structure.points(self.clusters)[padded].reshape(len(sizes), -1)]
        )
        patterns, self.pattern = np.unique(visits, axis=0, return_inverse=True)
        self.points, real = (
            patterns[:, 1:].reshape(-1, largest, 3),
            np.arange(largest) < patterns[:, :1],
        )
        self.identity = np.eye(largest)
        self.mask = 1.0 * (real[:, :, None] & real[:, None, :])

    def _roots(self, theta: Tensor) -> Tensor:
        """The Cholesky factor of each pattern's padded matrix."""
        dense = self.structure.dense(theta[None, :], self.points, pt)[0]
        return pt.linalg.cholesky(dense * self.mask + self.identity * (1 - self.mask))

    def logp(self, value: Tensor, mu: Tensor, theta: Tensor) -> Tensor:
        roots = self._roots(theta)
        whitener = pt.linalg.solve_triangular(roots, self.identity, lower=True, b_ndim=2)
        errors = ((value - mu) / self.y_scale)[self.padded] * self.real
        white = (whitener[self.pattern] * errors[:, None, :]).sum(axis=2)
        log_roots = pt.log((roots * self.identity).sum(axis=2)).sum(axis=1)
        constant = len(self.order) * math.log(self.y_scale * math.tau**0.5)
        return -(white**2).sum() / 2 - log_roots[self.pattern].sum() - constant

    def draw(self, mu: Tensor, theta: Tensor, size: Tensor) -> Tensor:
        white = pm.Normal.dist(shape=self.real.shape)
        errors = (self._roots(theta)[self.pattern] * white[:, None, :]).sum(axis=2)
        return mu + self.y_scale * errors.ravel()[np.flatnonzero(self.real)[self.order]]


def generative_model(
    design: Design, covariance: Covariance, scope: Scope, priors: Priors
) -> pm.Model:
    """See `APLM.to_pymc`."""
    rows, scaling = design.rows, design.scaling
    structure = covariance._bind(design.schedule, scaling.y_scale)
    expansion, notes = expand(design, pspline)
    announce(notes)
    blocks = Blocks(expansion, scope)
    hierarchy = Hierarchy(priors, blocks, structure, design.n_rows, design.n_clusters)
    recoding = coded_matrix(expansion, blocks)[1]
    errors = _ClusteredNormal(structure, rows, scaling.y_scale)
    order = errors.order
    matrix, (contrasts, offset) = (
        expansion.training_matrix()[order, :-1],
        expansion.coefficient_map(),
    )
    coords = {
        "term": design.names,
        "row": rows.source[order],
        "coefficient": range(expansion.width),
    }
    if design.smooths:
        coords |= {
            "smooth": [curve.name for curve in expansion.curves],
            "point": range(len(expansion.curves[0].grid())),
        }

    with pm.Model(coords=coords) as model:
        constants = pt.as_tensor(hierarchy.constants())
        theta = hierarchy.theta(pm, constants)
        for (name, value), free in zip(
            structure.report(theta[None, :], pt).items(), structure.free, strict=True
        ):
            if free:
                pm.Deterministic(name, value[0])
        scales = hierarchy.scales(pm, constants)[hierarchy.owners]
        scaled = scaling.y_scale * scales * pm.Normal("standardised", dims="coefficient")
        if recoding is not None:
            scaled = pt.dot(recoding.matrix.toarray(), scaled)
        pm.Deterministic("beta", offset + pt.dot(contrasts, scaled), dims="term")
        if design.smooths:
            curves = [pt.dot(expansion.curve_map(c, c.grid()), scaled) for c in expansion.curves]
            pm.Deterministic("curve", pt.stack(curves), dims=("smooth", "point"))
        mu = pm.Deterministic("mu", scaling.y_center + pt.dot(matrix, scaled), dims="row")
        pm.CustomDist(
            "y",
            mu,
            theta,
            logp=errors.logp,
            dist=errors.draw,
            signature="(n),(k)->(n)",
            observed=rows.y[order],
            dims="row",
        )
    return model
