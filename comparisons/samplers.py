"""Whether the Gibbs sampler and NUTS agree, for every prior and covariance."""

from itertools import product
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from joblib import Parallel, delayed
from scipy import stats

import bayes_aplm as ba
from comparisons import common

PRIORS = ("horseshoe", "spike_slab", "lasso", "normal")
COVARIANCES = ("independence", "exchangeable", "ar1", "car1", "rsm", "unstructured", "slopes")


def draws(posterior: ba.Posterior) -> np.ndarray:
    """Coefficients, three points of the curve and the covariance parameters: (chain, draw, ·)."""
    trace = posterior.trace["posterior"]
    curve = posterior.smooth_draws("z1", [0.2, 0.5, 0.8]).to_numpy().reshape(2, -1, 3)
    return np.dstack([trace["beta"], curve, *map(trace.get, posterior.covariance_parameters.index)])


def compare(covariance: str, prior: str) -> dict[str, Any]:
    errors = ba.covariance.RSM(noise=0.3, intercept=0.4, serial=0.6, decay=0.5)
    data = ba.datasets.simulate(50, 0, beta=[2, 0.3, 0.1, 0], cluster_size=4, covariance=errors)
    with common.counting_warnings():
        model = common.simulated_model(data, covariance, "y ~ x1 + x2 + x3 + x4 + s(z1) + s(z2)")
        run: dict[str, Any] = {"chains": 2, "cores": 1, "seed": 1, "progress": False}
        run |= common.PLAIN_POSTERIOR | {"draws": 1_000}
        both = [draws(model.sample(prior=prior, sampler=s, **run)) for s in ("nuts", "gibbs")]
    # Ranks in the pooled draws have light tails. Their first two moments are compared.
    ranks = stats.rankdata(np.reshape(both, (-1, both[0].shape[-1])), axis=0)
    centred = (ranks / len(ranks) - 0.5).reshape(np.shape(both))
    means, variances = [], []
    for values in np.concatenate([centred, centred**2], axis=-1):
        ess = az.ess(xr.Dataset({"x": (("chain", "draw", "k"), values)}), method="mean")["x"]
        means.append(values.mean(axis=(0, 1)))
        variances.append(values.var(axis=(0, 1)) / ess.to_numpy())
    return {
        "covariance": covariance,
        "prior": prior,
        "z": (means[0] - means[1]) / np.sqrt(sum(variances)),
    }


def main() -> None:
    options = common.arguments(__doc__)
    table = pd.DataFrame(Parallel(-1)(delayed(compare)(*c) for c in product(COVARIANCES, PRIORS)))
    z = np.concatenate(table["z"].tolist())
    table["largest"] = [np.abs(values).max() for values in table["z"]]
    common.publish(
        options,
        "samplers",
        "The Gibbs sampler against NUTS",
        "50 clusters of 4, and two chains of 1,000 draws by each sampler. Each coefficient, "
        "covariance parameter and point of a curve is compared in location and in spread. A "
        f"difference is in Monte Carlo standard errors. The {len(z):,} differences have a root "
        f"mean square of {np.sqrt((z**2).mean()):.2f}, where chance gives 1. Chance exceeds "
        f"{stats.norm.isf(0.025 / len(z)):.1f} anywhere in 5% of such studies. The table has the "
        "largest difference for each pair.",
        common.markdown(
            table.pivot(index="covariance", columns="prior", values="largest").reset_index(), 1
        ),
    )


if __name__ == "__main__":
    main()
