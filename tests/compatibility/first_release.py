"""The data and the models from which release 21c84b4 saved its files and its checkpoint."""

import numpy as np

import bayes_aplm as ba

FORMULA = "y ~ x1 + x2 + x3 + x4 + s(z1)"
RICH = "y ~ scale(x1) + x2 * arm + C(site, Sum) + poly(x3, 2) + I(x4^2) + s(z1, knots=2)"
COVARIANCES = "independence", "exchangeable", "ar1", "car1", "rsm", "unstructured"


def generate(seed):
    errors = ba.covariance.RSM(noise=0.3, intercept=0.4, serial=0.6, decay=0.5)
    return ba.datasets.simulate(
        45, seed, beta=[3, 0.8, 0, 0], cluster_size=4, covariance=errors, return_truth=True
    )


def table():
    data = generate(0)[0]
    return data.assign(arm=np.where(data["id"] % 2, "a", "b"), site=data["id"] % 3)
