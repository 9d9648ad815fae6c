"""Posterior predictive checks of the covariance, and draws from the prior."""

import numpy as np
import pandas as pd

from bayes_aplm.bayesian._hierarchy import Hierarchy, double_precision
from bayes_aplm.core._limits import MAX_DRAW_BYTES, require_memory
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._base import Structure
from bayes_aplm.covariance._gaussian import colour
from bayes_aplm.design._expansion import Expansion, residuals
from bayes_aplm.results._uncertainty import Draws, tails
from bayes_aplm.results._variogram import Variogram

_BINS = 8


def predictive_checks(
    expansion: Expansion,
    structure: Structure,
    draws: Draws,
    replicates: int,
    level: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Statistics of y − Dc beside those of errors simulated from V(θ), draw by draw."""
    design, matrix = expansion.design, expansion.training_matrix()
    clusters = design.rows.clusters
    pairs = Variogram(clusters, _BINS)

    def statistics(errors: Floats) -> Floats:
        errors = errors * design.scaling.y_scale
        return np.r_[(clusters.sums(errors) / clusters.sizes).std(ddof=1), pairs.observed(errors)]

    some, real, simulated = draws.thinned(replicates), [], []
    for theta, coefficients in zip(
        tracked(draws.theta[some], "Replicating"), draws.coefficients[some], strict=True
    ):
        real.append(statistics(residuals(matrix, coefficients)))
        simulated.append(
            statistics(colour(structure, theta, rng.standard_normal(len(matrix)), clusters))
        )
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


def replicate_data(
    expansion: Expansion, structure: Structure, draws: Draws, rng: np.random.Generator
) -> Floats:
    """A new response for the same rows from each draw, shape (S, n), in the data's units."""
    design, matrix = expansion.design, expansion.training_matrix()[:, :-1]
    cells = len(draws.theta) * design.n_rows
    require_memory("The predictive draws", cells, "Lower draws.", MAX_DRAW_BYTES)
    out = draws.coefficients @ matrix.T
    for row, theta in zip(out, tracked(draws.theta, "Replicating"), strict=True):
        row += colour(structure, theta, rng.standard_normal(len(row)), design.rows.clusters)
    return design.scaling.y_center + design.scaling.y_scale * out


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
