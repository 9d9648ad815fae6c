"""NUTS on the generative model under a link."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayes_aplm.bayesian._hierarchy import Hierarchy
from bayes_aplm.bayesian.chains._conditional import draw_given
from bayes_aplm.bayesian.chains._run import Run
from bayes_aplm.bayesian.generative._latent import Latent, LatentDraws
from bayes_aplm.bayesian.generative._linked import (
    LEAST_DISPERSION,
    Sizes,
    pack_rows,
    symbolic_model,
)
from bayes_aplm.bayesian.nuts._compiled import SCALES, THETA, compiled_model
from bayes_aplm.bayesian.nuts._sampler import draw_from
from bayes_aplm.core._limits import MAX_DRAW_BYTES, require_memory
from bayes_aplm.core._types import Floats
from bayes_aplm.working._model import Linearisation, WorkingModel


class Generated(NamedTuple):
    scales: Floats
    coefficients: Floats
    latent: LatentDraws
    statistics: dict[str, Any]
    variables: dict[str, Floats]


def run_generative(
    model: WorkingModel, hierarchy: Hierarchy, latent: Latent, columns: Floats, run: Run, seed: int
) -> Generated:
    """Sample the generative model by NUTS. The priors refer to these `columns`."""
    family, sizes = model.design.family, Sizes.of(model.design)
    cells = run.chains * run.draws * (latent.effects * sizes.clusters + latent.serial * sizes.rows)
    fix = "Lower draws, or pass trust_covariance=False."
    require_memory("The draws of the latent process", cells, fix, MAX_DRAW_BYTES)
    shape = (
        latent.kind,
        latent.effects,
        type(family),
        family.link_function.name,
        sizes,
        columns.shape[1],
    )
    build = partial(symbolic_model, hierarchy, latent, family.standardised(0.0), sizes)
    data = pack_rows(model, latent, columns)
    compiled = compiled_model((hierarchy.shape, shape), build, hierarchy, data, run.progress)
    draws, statistics = draw_from(compiled, run, seed)
    theta, scales = draws[THETA], draws[SCALES]
    coefficients = scales[:, hierarchy.owners] * draws["standardised"]
    dispersion = draws.get("dispersion_root", np.zeros(len(theta))) ** 2 + LEAST_DISPERSION
    own = {name: draws[name] for name in hierarchy.own_variables}
    return Generated(scales, coefficients, LatentDraws(theta, dispersion), statistics, own)


def working_covariance(model: WorkingModel, coefficients: Floats) -> Floats:
    """θ by REML on the Pearson residuals at c. It serves the plots of residuals alone."""
    if model.design.family.reweighted:
        eta = model.matrix[:, :-1] @ coefficients
        near = model.linearised(eta)
        near = near._replace(response=near.response - eta)
    else:
        ones = np.ones(len(model.y))
        near = Linearisation(model.residuals(coefficients), ones, ones)
    about = replace(model, linearisation=near)
    return about.regression(np.zeros(1, dtype=np.int64)).estimate_covariance().theta


def effective_freedom(white: Floats, hierarchy: Hierarchy, scales: Floats) -> Floats:
    """The effective degrees of freedom under each scale (S, ·), from the whitened [D z]."""
    gram, owners, freedom = white.T @ white, hierarchy.owners, np.zeros(scales.shape)
    for own, out in zip(scales, freedom, strict=True):
        draw_given(gram, own[owners], owners, np.zeros(len(owners)), out)
    return freedom
