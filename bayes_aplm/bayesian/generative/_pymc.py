"""The same model with nothing integrated out, as an ordinary PyMC model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_aplm.bayesian._coding import coded_matrix
from bayes_aplm.bayesian._hierarchy import Hierarchy, Priors
from bayes_aplm.bayesian._psplines import Bases
from bayes_aplm.bayesian.generative._latent import Latent
from bayes_aplm.bayesian.generative._linked import (
    RESPONSE,
    TRIALS,
    Sizes,
    dispersion_of,
    latent_process,
    pack_rows,
)
from bayes_aplm.core._limits import require_memory
from bayes_aplm.core._notes import announce
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._blocks import Blocks, Scope
from bayes_aplm.working._model import WorkingModel


class _ClusteredNormal:
    """y ~ N(mu, V(θ)) for rows in the input's order. θ is standardised; y and mu are not.

    Clusters are padded to one size with unit variances, and those with the same visits share a
    factorisation.
    """

    def __init__(self, model: WorkingModel) -> None:
        structure, rows = model.structure.inner, model.design.rows
        self.structure, self.clusters, self.family = structure, rows.clusters, model.design.family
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
        self.points = patterns[:, 1:].reshape(-1, largest, 3)
        real = np.arange(largest) < patterns[:, :1]
        self.identity = np.eye(largest)
        self.mask = 1.0 * (real[:, :, None] & real[:, None, :])

    def _roots(self, theta: Tensor) -> Tensor:
        """The Cholesky factor of each pattern's padded matrix."""
        dense = self.structure.dense(theta[None, :], self.points, pt)[0]
        return pt.linalg.cholesky(dense * self.mask + self.identity * (1 - self.mask))

    def logp(self, value: Tensor, mu: Tensor, theta: Tensor) -> Tensor:
        roots = self._roots(theta)
        whitener = pt.linalg.solve_triangular(roots, self.identity, lower=True, b_ndim=2)
        errors = self.family.pearson(value, mu)[self.padded] * self.real
        white = (whitener[self.pattern] * errors[:, None, :]).sum(axis=2)
        log_roots = pt.log((roots * self.identity).sum(axis=2)).sum(axis=1)
        log_det = 2 * log_roots[self.pattern].sum()
        return self.family.log_density((white**2).sum(), log_det, len(self.order))

    def draw(self, mu: Tensor, theta: Tensor, size: Tensor) -> Tensor:
        white = pm.Normal.dist(shape=self.real.shape)
        errors = (self._roots(theta)[self.pattern] * white[:, None, :]).sum(axis=2)
        return self.family.response(mu, errors.ravel()[np.flatnonzero(self.real)[self.order]])


def generative_model(
    bases: Bases, covariance: Covariance, scope: Scope, priors: Priors
) -> pm.Model:
    """See `APLM.to_pymc`."""
    expansion, design = bases.expansion, bases.expansion.design
    announce(bases.notes)
    working, blocks = WorkingModel.of(expansion, covariance), Blocks(expansion, scope)
    latent = None if design.family.has_likelihood else Latent(covariance, design)
    structure, rows = (latent or working).structure, design.rows
    _, recoding, trends = coded_matrix(working, blocks)
    hierarchy, order = Hierarchy(priors, blocks, structure, design, trends), np.argsort(rows.source)
    coords = {
        "term": design.names,
        "row": rows.source[order],
        "coefficient": range(expansion.width),
    }
    if design.n_outer:
        coords["unit"] = list(rows.grouping.units.labels)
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
        c = scales * pm.Normal("standardised", dims="coefficient")
        if recoding is not None:
            c = pt.dot(recoding.matrix.toarray(), c)
        pm.Deterministic("beta", expansion.coefficients().value(c), dims="term")
        if design.smooths:
            curves = [expansion.curve(curve, curve.grid()).value(c) for curve in expansion.curves]
            pm.Deterministic("curve", pt.stack(curves), dims=("smooth", "point"))
        predictor = pt.dot(working.matrix[order, :-1], c) + _ordered(working.offset, order)
        if latent is None:
            _observe_normal(working, theta, predictor, order)
        else:
            _observe_linked(working, hierarchy, latent, theta, predictor, order)
    return model


def _ordered(values: Floats | float, order: Ints) -> Floats:
    return np.broadcast_to(values, len(order))[order]


def _observe_normal(model: WorkingModel, theta: Tensor, predictor: Tensor, order: Ints) -> None:
    errors = _ClusteredNormal(model)
    mu = pm.Deterministic("mu", model.design.family.mean(predictor), dims="row")
    if model.design.n_outer:
        normals = pm.Normal("unit_normals", dims="unit")
        effects = theta[-1] * model.design.family.scale * normals
        effects = pm.Deterministic("unit_intercept", effects, dims="unit")
        mu, theta = mu + effects[model.grouping.units.membership[order]], theta[:-1]
    pm.CustomDist(
        "y",
        mu,
        theta,
        logp=errors.logp,
        dist=errors.draw,
        signature="(n),(k)->(n)",
        observed=model.y[order],
        dims="row",
    )


def _observe_linked(
    model: WorkingModel,
    hierarchy: Hierarchy,
    latent: Latent,
    theta: Tensor,
    predictor: Tensor,
    order: Ints,
) -> None:
    family, data = model.design.family, pack_rows(model, latent, model.matrix[:, :0])
    b, v = latent_process(latent, theta, list(map(pt.as_tensor, data)), Sizes.of(model.design))
    pm.Deterministic("mu", family.conditional_mean(predictor, 0, 0, pt), dims="row")
    b = pm.Deterministic("latent", b[order], dims="row")
    mean, table = family.conditional_mean(predictor, b, v[order], pt), data.table[order]
    law, *parameters = family.pymc_law(pm, mean, table[:, TRIALS], dispersion_of(family, hierarchy))
    law("y", *parameters, observed=table[:, RESPONSE], dims="row")
