"""Draws of a posterior whose likelihood is normal, by either sampler."""

from typing import Any, NamedTuple

import numpy as np

from bayes_aplm.bayesian._coding import Coding
from bayes_aplm.bayesian._laws import OutsideDraws
from bayes_aplm.bayesian.chains._conditional import draw_coefficients
from bayes_aplm.bayesian.chains._run import Run
from bayes_aplm.bayesian.generative._latent import LatentDraws
from bayes_aplm.bayesian.gibbs._sampler import run_gibbs
from bayes_aplm.core._types import Floats
from bayes_aplm.working._model import WorkingModel


class Sampled(NamedTuple):
    """The draws in the priors' coding, chain after chain."""

    theta: Floats
    scales: Floats
    coefficients: Floats
    freedom: Floats
    statistics: dict[str, Any]
    variables: dict[str, Floats]
    """Those of a user's prior or model, each of shape (S, ...)."""
    latent: LatentDraws | OutsideDraws | None = None


def draw_collapsed(model: WorkingModel, coding: Coding, run: Run, seed: int) -> Sampled:
    """The Gibbs sampler, or NUTS on the collapsed model and then exact draws given it."""
    hierarchy, rng = coding.hierarchy, np.random.default_rng(seed)
    reduced = model.structure.reduce(coding.matrix, model.grouping.clusters)
    if run.sampler == "gibbs":
        found, coefficients, freedom, statistics = run_gibbs(hierarchy, reduced, run, rng)
    else:
        from bayes_aplm.bayesian.nuts._sampler import run_nuts

        found, statistics = run_nuts(hierarchy, reduced, run, int(rng.integers(2**63)))
        coefficients, freedom = draw_coefficients(hierarchy, reduced, found, rng, run.threads)
    own = {name: found.shared[name] for name in hierarchy.own_variables}
    return Sampled(found.theta, found.scales, coefficients, freedom, statistics, own)
