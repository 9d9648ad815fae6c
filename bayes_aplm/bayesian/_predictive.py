"""Posterior predictive checks of the covariance, and draws from the prior."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm.bayesian._hierarchy import Hierarchy, double_precision
from bayes_aplm.bayesian._laws import Law
from bayes_aplm.core._limits import MAX_DRAW_BYTES, require_memory
from bayes_aplm.core._notes import Note
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Floats
from bayes_aplm.results._uncertainty import Draws, tails
from bayes_aplm.results._variogram import Variogram

_BINS = 8
_REPLICATES, _EXCESS = 100, 1.3


def predictive_checks(
    law: Law, replicates: int, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Statistics of the Pearson residuals beside those of replicates, draw by draw."""
    model, draws = law.model, law.draws
    clusters = model.grouping.clusters
    pairs = Variogram(clusters, _BINS)

    def statistics(errors: Floats) -> Floats:
        errors = errors * model.design.family.scale
        return np.r_[clusters.averages(errors).std(ddof=1), pairs.observed(errors)]

    real, simulated = [], []
    for s in tracked(range(len(draws.theta))[draws.thinned(replicates)], "Replicating"):
        real.append(statistics(model.pearson(draws.coefficients[s])))
        simulated.append(statistics(law.errors(s, rng)))
    lower, upper = np.quantile(simulated, tails(level), axis=0)
    table = pd.DataFrame(
        {
            "statistic": ["sd of cluster means", *["variogram"] * len(pairs.lag)],
            "lag": np.r_[np.nan, pairs.lag],
            "observed": np.mean(real, axis=0),
            "expected": np.mean(simulated, axis=0),
            "lower": lower,
            "upper": upper,
            "p_value": np.mean(np.array(simulated) >= np.array(real), axis=0),
        }
    )
    # Free intercepts leave every subject a mean residual of 0.
    return table[1:].reset_index(drop=True) if model.design.absorbs_subjects else table


def excess_variation(law: Law, rng: np.random.Generator) -> list[Note]:
    """A warning if the Pearson residuals vary clearly more than replicates do, between subjects or
    within them. A generative model has no free scale to absorb that."""
    clusters, draws = law.model.grouping.clusters, law.draws

    def squares(errors: Floats) -> list[float]:
        means = clusters.averages(errors)[clusters.membership]
        return [float(means @ means), ((errors - means) ** 2).sum() + 1e-9]

    some = range(len(draws.theta))[draws.thinned(_REPLICATES)]
    ratios = np.divide(
        [squares(law.model.pearson(draws.coefficients[s])) for s in some],
        [squares(law.errors(s, rng)) for s in some],
    )
    clear = (np.quantile(ratios, 0.02, axis=0) > 1) & (np.median(ratios, axis=0) > _EXCESS)
    if not clear.any():
        return []
    k, wider = int(np.argmax(clear)), law.model.design.family.if_overdispersed
    ratio = float(np.median(ratios[:, k]))
    finding = (
        f"The data vary {ratio:.1f} times as much {('between', 'within')[k]} subjects as this "
        "model allows, so its intervals are too narrow."
    )
    family = f'family="{wider}", ' if wider else ""
    remedy = f"Use {family}a richer covariance, or trust_covariance=False."
    return [Note("excess_variation", finding, remedy)]


def replicate_data(law: Law, rng: np.random.Generator) -> Floats:
    """A new response for the same rows from each draw, shape (S, n), in the data's units."""
    shape = len(law.draws.theta), law.model.design.n_rows
    require_memory("The predictive draws", math.prod(shape), "Lower draws.", MAX_DRAW_BYTES)
    out = np.empty(shape)
    for s in tracked(range(len(out)), "Replicating"):
        out[s] = law.replicate(s, rng)
    return out


class PriorDraws(NamedTuple):
    draws: Draws
    """Standardised coefficients, and covariance parameters."""
    variables: dict[str, Floats]
    """Those that a user's prior names."""


def prior_draws(hierarchy: Hierarchy, number: int, rng: np.random.Generator) -> PriorDraws:
    """Independent draws from the prior."""
    import pymc as pm
    import pytensor.tensor as pt

    names = hierarchy.own_variables
    with double_precision(), pm.Model(model=None) as model:
        constants = pt.as_tensor(hierarchy.constants())
        variables = [hierarchy.scales(pm, constants), hierarchy.theta.variables(pm, constants)]
        variables += [model[name] for name in names]
        scales, theta, *own = pm.draw(variables, number, random_seed=rng, mode="FAST_COMPILE")
    normals = rng.standard_normal((number, len(hierarchy.owners)))
    draws = Draws(scales[:, hierarchy.owners] * normals, theta)
    return PriorDraws(draws, dict(zip(names, own, strict=True)))
