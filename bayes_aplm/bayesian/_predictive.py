"""Posterior predictive checks of the covariance, and draws from the prior."""

import numpy as np
import pandas as pd

from bayes_aplm.bayesian._hierarchy import Hierarchy, double_precision
from bayes_aplm.core._limits import MAX_DRAW_BYTES, require_memory
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Floats
from bayes_aplm.results._uncertainty import Draws, tails
from bayes_aplm.results._variogram import Variogram
from bayes_aplm.working._model import WorkingModel

_BINS = 8


def predictive_checks(
    model: WorkingModel, draws: Draws, replicates: int, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Statistics of y − Dc beside those of errors simulated from V(θ), draw by draw."""
    clusters = model.grouping.clusters
    pairs = Variogram(clusters, _BINS)

    def statistics(errors: Floats) -> Floats:
        errors = errors * model.design.family.scale
        return np.r_[(clusters.sums(errors) / clusters.sizes).std(ddof=1), pairs.observed(errors)]

    some, real, simulated = draws.thinned(replicates), [], []
    for theta, coefficients in zip(
        tracked(draws.theta[some], "Replicating"), draws.coefficients[some], strict=True
    ):
        real.append(statistics(model.residuals(coefficients)))
        simulated.append(statistics(model.draw_errors(theta, rng)))
    lower, upper = np.quantile(simulated, tails(level), axis=0)
    return pd.DataFrame(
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


def replicate_data(model: WorkingModel, draws: Draws, rng: np.random.Generator) -> Floats:
    """A new response for the same rows from each draw, shape (S, n), in the data's units."""
    cells = len(draws.theta) * model.design.n_rows
    require_memory("The predictive draws", cells, "Lower draws.", MAX_DRAW_BYTES)
    out = model.means(draws.coefficients)
    for row, theta in zip(out, tracked(draws.theta, "Replicating"), strict=True):
        row[:] = model.design.family.response(row, model.draw_errors(theta, rng))
    return out


def prior_draws(hierarchy: Hierarchy, number: int, rng: np.random.Generator) -> Draws:
    """Standardised coefficients and covariance parameters from the prior."""
    import pymc as pm
    import pytensor.tensor as pt

    with double_precision(), pm.Model(model=None):
        constants = pt.as_tensor(hierarchy.constants())
        variables = [hierarchy.scales(pm, constants), hierarchy.theta(pm, constants)]
        scales, theta = pm.draw(variables, number, random_seed=rng, mode="FAST_COMPILE")
    return Draws(
        scales[:, hierarchy.owners] * rng.standard_normal((number, len(hierarchy.owners))), theta
    )
