"""The log prior of each draw, up to a constant, as ArviZ's power-scaling needs it."""

import numpy as np
from scipy import special

from bayes_aplm.bayesian._hierarchy import Hierarchy
from bayes_aplm.core._types import Floats


def log_prior(
    hierarchy: Hierarchy, coefficients: Floats, scales: Floats, theta: Floats | None
) -> dict[str, Floats]:
    """The parts `beta`, `curve` and `covariance`, for coefficients in the priors' coding.

    A coefficient counts by the standard normal that its scale multiplies. So a power of α divides
    every prior standard deviation by √α, and leaves the law of the scales as it is.
    """
    spread, linear = scales[:, hierarchy.owners], hierarchy.linear_columns
    # The normal behind a coefficient that is switched off is free of the data, so its mean serves.
    squares = np.divide(coefficients, spread, out=np.ones(spread.shape), where=spread > 0) ** 2
    parts = {"beta": squares[:, :linear], "curve": squares[:, linear:]}
    found = {name: -own.sum(axis=1) / 2 for name, own in parts.items() if own.size}
    if theta is not None and hierarchy.structure.free.any():
        found["covariance"] = _of_theta(hierarchy, theta)
    return found


def _of_theta(hierarchy: Hierarchy, theta: Floats) -> Floats:
    """The density of each parameter on the scale on which its prior is stated."""
    prior, structure = hierarchy.priors.covariance, hierarchy.structure
    variances, deviations, correlations, rates, ratios, reals = hierarchy.groups
    squares = np.hstack([theta[:, variances], theta[:, deviations] ** 2])
    total = -(prior.df + 1) / 2 * np.log1p(squares / (prior.df * prior.scale**2)).sum(axis=1)
    for k in correlations:
        own = structure.parameters[k]
        share = (theta[:, k] - own.lower) / (1 - own.lower)
        total += special.xlogy(prior.concentration + own.concentration - 1, share * (1 - share))
    decays = np.log(theta[:, rates] * structure.schedule.typical_lag / prior.decay)
    levels = np.log(np.column_stack([np.ones(len(theta)), theta[:, ratios]]))
    centres, spreads = hierarchy.normal_priors()
    normals = [decays / prior.decay_spread, (theta[:, reals] - centres) / spreads]
    normals.append((levels - levels.mean(axis=1, keepdims=True)) / prior.ratio_spread)
    return total - (np.hstack(normals) ** 2).sum(axis=1) / 2
