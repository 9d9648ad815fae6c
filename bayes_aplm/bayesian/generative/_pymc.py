"""The same model with nothing integrated out, as an ordinary PyMC model."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_aplm.bayesian._coding import Coding
from bayes_aplm.bayesian._hierarchy import Hierarchy, Priors
from bayes_aplm.bayesian._psplines import Bases
from bayes_aplm.bayesian._trace import variable_name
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
from bayes_aplm.core._types import Ints, Tensor
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._structure import Structure
from bayes_aplm.design._blocks import Blocks, Scope
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.response._family import Family
from bayes_aplm.working._model import WorkingModel


class _ClusteredNormal:
    """y ~ N(mu, V(θ)) for rows in the input's order. θ is standardised; y and mu are not.

    Clusters are padded to one size with unit variances, and those with the same visits share a
    factorisation.
    """

    def __init__(self, model: WorkingModel, structure: Structure) -> None:
        structure, rows = structure.inner, model.design.rows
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
        real, self.sizes = np.arange(largest) < patterns[:, :1], patterns[:, 0]
        self.identity = np.eye(largest)
        self.mask = 1.0 * (real[:, :, None] & real[:, None, :])

    def _roots(self, theta: Tensor) -> Tensor:
        """The Cholesky factor of each pattern's padded matrix."""
        dense = self.structure.dense(theta[None, :], self.points, pt, self.sizes)[0]
        return pt.linalg.cholesky(dense * self.mask + self.identity * (1 - self.mask))

    def logp(self, value: Tensor, mu: Tensor, theta: Tensor) -> Tensor:
        """One term for each cluster, as `loo` needs."""
        roots = self._roots(theta)
        whitener = pt.linalg.solve_triangular(roots, self.identity, lower=True, b_ndim=2)
        errors = self.family.pearson(value, mu)[self.padded] * self.real
        white = (whitener[self.pattern] * errors[:, None, :]).sum(axis=2)
        log_roots = pt.log((roots * self.identity).sum(axis=2)).sum(axis=1)
        constant = self.family.log_density(0, 0, self.clusters.sizes)
        return constant - (white**2).sum(axis=1) / 2 - log_roots[self.pattern]

    def draw(self, mu: Tensor, theta: Tensor, size: Tensor) -> Tensor:
        white = pm.Normal.dist(shape=self.real.shape)
        return self.family.response(mu, self.coloured(theta, white)[0][self.order])

    def coloured(self, theta: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
        """Errors from padded standard normals, and their variances, for the sorted rows."""
        roots, real = self._roots(theta)[self.pattern], np.flatnonzero(self.real)
        errors = (roots * white[:, None, :]).sum(axis=2)
        return errors.ravel()[real], (roots**2).sum(axis=2).ravel()[real]


class Origin(NamedTuple):
    """What `from_pymc` must know of a model that `to_pymc` began. The model carries it."""

    working: WorkingModel
    covariance: Covariance
    scope: Scope
    coding: Coding
    scales: Tensor
    coefficients: Tensor
    """In the priors' coding."""
    own: frozenset[str]
    """The names of the variables behind the priors and the latent process."""
    named: frozenset[str]
    """All the names that the model had before its user added any."""


def generative_model(
    bases: Bases, covariance: Covariance, scope: Scope, priors: Priors, likelihood: bool
) -> pm.Model:
    """See `APLM.to_pymc`."""
    expansion, design = bases.expansion, bases.expansion.design
    working, order = WorkingModel.of(expansion, covariance), np.argsort(design.rows.source)
    latent = Latent(covariance, design) if likelihood and not design.family.has_likelihood else None
    coding = Coding.of(working, Blocks(expansion, scope), priors, (latent or working).structure)
    hierarchy = coding.hierarchy
    with pm.Model(coords=_coordinates(expansion, order)) as model:
        constants = pt.as_tensor(hierarchy.constants())
        theta = hierarchy.theta.variables(pm, constants) if likelihood else None
        scales = hierarchy.scales(pm, constants)
        c = coded = scales[hierarchy.owners] * pm.Normal("standardised", dims="coefficient")
        if coding.recoding is not None:
            c = pt.dot(coding.recoding.matrix.toarray(), coded)
        pm.Deterministic("beta", expansion.coefficients().value(c), dims="term")
        if design.smooths:
            curves = [expansion.curve(curve, curve.grid()).value(c) for curve in expansion.curves]
            pm.Deterministic("curve", pt.stack(curves), dims=("smooth", "point"))
        offset = np.broadcast_to(working.offset, len(order))[order]
        predictor = pt.dot(working.matrix[order, :-1], c) + offset
        if not likelihood:
            _name_predictor(design.family, predictor)
        elif latent is None:
            _observe_normal(working, theta, predictor, order)
        else:
            _observe_linked(working, hierarchy, latent, theta, predictor, order)
        if likelihood:
            _name_parameters(model, hierarchy.structure, theta)
    own = frozenset(variable.name for variable in model.free_RVs)
    model.bayes_aplm_origin = Origin(
        working, covariance, scope, coding, scales, coded, own, frozenset(model.named_vars)
    )
    return model


def _coordinates(expansion: Expansion, order: Ints) -> dict[str, Any]:
    design, rows = expansion.design, expansion.design.rows
    coords = {
        "term": design.names,
        "row": rows.source[order],
        "coefficient": range(expansion.width),
    }
    if design.n_outer:
        coords["unit"] = list(rows.grouping.units.labels)
    if design.smooths:
        coords["smooth"] = [curve.name for curve in expansion.curves]
        coords["point"] = range(len(expansion.curves[0].grid()))
    return coords


def _name_parameters(model: pm.Model, structure: Structure, theta: Tensor) -> None:
    """Add each free covariance parameter to the open model by name, in the data's units."""
    named = structure.report(theta[None, :], pt).items()
    for (name, value), free in zip(named, structure.free, strict=True):
        if free:
            pm.Deterministic(variable_name(name, {*model.named_vars, *model.coords}), value[0])


def _name_predictor(family: Family, predictor: Tensor) -> None:
    if not family.reweighted:
        pm.Deterministic("mu", family.mean(predictor), dims="row")
        return
    pm.Deterministic("eta", family.centre + predictor, dims="row")
    pm.Deterministic("mu", family.conditional_mean(predictor, 0, 0, pt), dims="row")


def _observe_normal(model: WorkingModel, theta: Tensor, predictor: Tensor, order: Ints) -> None:
    errors = _ClusteredNormal(model, model.structure)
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
    if latent.kind._is_code:
        errors = _ClusteredNormal(model, latent.structure)
        normals = pm.Normal("row_normals", shape=errors.real.shape)
        own, variances = errors.coloured(theta[: len(errors.structure.parameters)], normals)
        b, v = b + own, v + variances
    pm.Deterministic("mu", family.conditional_mean(predictor, 0, 0, pt), dims="row")
    b = pm.Deterministic("latent", b[order], dims="row")
    mean, table = family.conditional_mean(predictor, b, v[order], pt), data.table[order]
    law, *parameters = family.pymc_law(pm, mean, table[:, TRIALS], dispersion_of(family, hierarchy))
    law("y", *parameters, observed=table[:, RESPONSE], dims="row")
