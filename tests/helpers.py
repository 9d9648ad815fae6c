"""Data and models that many tests share. Most samples have one shape, so few models compile."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_aplm as ba
from bayes_aplm.core._notes import gathering

ROOT = Path(__file__).parents[1]
FORMULA = "y ~ x1 + x2 + x3 + x4 + s(z1)"
COVARIANCES = list(ba.covariance._AUTOMATIC)
ERRORS = ba.covariance.RSM(noise=0.3, intercept=0.4, serial=0.6, decay=0.5)

# The arguments that the changelog gives for the estimates of release 552f8fe: the paper's estimator
# with the unit-free tuning, and the posterior of the model as it stands.
BY_COLUMNS = {
    "select": "columns",
    "trust_covariance": True,
    "se": "robust",
    "knots": 4,
    "bias_reduction": False,
}
PLAIN_POSTERIOR = {"select": "columns", "trust_covariance": True, "knots": None}
NUTS = PLAIN_POSTERIOR | {"sampler": "nuts"}


def ragged(n=60, seed=0, shared=False):
    """Clusters of 1 to 6 rows. With `shared`, they visit some of five common times."""
    sizes, times = (5, "regular") if shared else ((1, 6), "irregular")
    options = {"cluster_size": sizes, "times": times, "covariance": ERRORS}
    data, truth = ba.datasets.simulate(n, seed, beta=[3, 1.5, 0, 0], return_truth=True, **options)
    data["y"] -= truth.curves["z2"](data["z2"])
    if shared:
        data = data[np.random.default_rng(seed).uniform(size=len(data)) > 0.2]
    return data.reset_index(drop=True)


def panel(seed=0, n=100):
    """Clusters of 4, with x2 and the factors site and arm constant in each. x3 and x4 are null."""
    options = {"cluster_size": 4, "covariance": ERRORS, "subject_level": ["x2", "site", "arm"]}
    factors = {"site": [0, 0.3, 0.6], "arm": [0, 0.5]}
    data, truth = ba.datasets.simulate(
        n, seed, beta=[2, 0.8, 0, 0], factors=factors, return_truth=True, **options
    )
    return data.assign(y=data["y"] - truth.curves["z2"](data["z2"]))


def model(data, formula=FORMULA, covariance="exchangeable", time="time", **options):
    return ba.APLM(formula, data, cluster="id", time=time, covariance=covariance, **options)


def quickest_sampler(prior):
    return "gibbs" if ba.priors._REGISTRY[prior]()._proposes else "nuts"


EVERY_PRIOR = [
    pytest.param(name, marks=pytest.mark.slow if quickest_sampler(name) == "nuts" else ())
    for name in ba.priors._REGISTRY
]


@contextmanager
def collecting():
    """Hold the warnings back. Once the block has ended, the list has their texts."""
    found = []
    with gathering() as notes:
        yield found
    found += [note.text for note in notes]


def quick_sample(aplm, seed=1, **options):
    """A short run, whose warnings about its length are beside the point."""
    with collecting():
        return aplm.sample(
            **{"draws": 200, "tune": 200, "chains": 2} | options, seed=seed, progress=False
        )


def assert_same_fit(first, second, rtol=1e-6):
    columns = ["estimate", "se", "selected"]
    one, two = (result.coefficients()[columns].reset_index(drop=True) for result in (first, second))
    pd.testing.assert_frame_equal(one, two, rtol=rtol, atol=1e-9)


def run_python(code, python=sys.executable, cwd=ROOT, **options):
    """The output of a new process."""
    done = subprocess.run([python, "-c", code], cwd=cwd, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def moments(draws):
    """The mean and sd of (chain, draw, ...) with their Monte Carlo errors, each of shape (2, k)."""
    import arviz as az

    def mean_and_error(values):
        ess = az.ess(xr.Dataset({"x": (("chain", "draw", "k"), values)}), method="mean")["x"]
        return values.mean(axis=(0, 1)), values.std(axis=(0, 1)) / np.sqrt(ess.to_numpy())

    values = np.asarray(draws).reshape(*np.shape(draws)[:2], -1)
    mean, mean_error = mean_and_error(values)
    variance, variance_error = mean_and_error((values - mean) ** 2)
    sd = np.sqrt(variance)
    return np.array([mean, sd]), np.array([mean_error, variance_error / (2 * sd)])
