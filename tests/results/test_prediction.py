import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from tests import dense
from tests.helpers import COVARIANCES, model, ragged

NOISE = {
    "slopes": lambda p: p["noise"],
    "independence": lambda p: p["variance"],
    "exchangeable": lambda p: p["variance"] * (1 - p["rho"]),
    "rsm": lambda p: p["noise"],
}


@pytest.mark.parametrize("name", COVARIANCES)
def test_a_subjects_course_matches_dense_kriging(name):
    data = ragged(shared=name == "unstructured")
    fit = model(data, covariance=name).fit(penalty=None, se="model")
    y, x, b = dense.matrices(data)
    d, v = np.c_[x, b], dense.covariance_matrix(name, fit.covariance_parameters, data)
    c, covariance, _ = dense.gls(y, d, v)
    new = (data.groupby("id").cumcount() % 2 == 1).to_numpy()
    gain = v[np.ix_(new, ~new)] @ np.linalg.inv(v[np.ix_(~new, ~new)])
    contrast = d[new] - gain @ d[~new]
    variance = np.diag(
        contrast @ covariance @ contrast.T + v[np.ix_(new, new)] - gain @ v[np.ix_(~new, new)]
    )
    rows, history = data[new].drop(columns="y")[::-1], data[~new].sample(frac=1, random_state=0)
    observation = fit.predict(rows, history=history, interval="observation").sort_index()
    assert_allclose(observation["estimate"], contrast @ c + gain @ y[~new], atol=1e-8)
    assert_allclose(observation["se"] ** 2, variance, rtol=1e-7)
    noise = NOISE.get(name, lambda p: 0)(fit.covariance_parameters)
    assert_allclose(
        fit.predict(rows, history=history).sort_index()["se"] ** 2, variance - noise, rtol=1e-7
    )

    population = np.diag(d @ covariance @ d.T)
    assert_allclose(fit.predict(data)["se"] ** 2, population, rtol=1e-7)
    assert_allclose(
        fit.predict(data, interval="observation")["se"] ** 2, population + np.diag(v), rtol=1e-7
    )
    assert_allclose(
        fit.residuals("whitened"), np.linalg.solve(np.linalg.cholesky(v), y - d @ c), atol=1e-8
    )


def test_the_posterior_predictive_matches_simulation_from_the_trace(data, posterior):
    rows = data[data["id"] == data["id"].value_counts().idxmax()]
    draws, m = posterior.trace["posterior"], len(rows) - 1
    mean = (
        draws["beta"].to_numpy().reshape(-1, 5)
        @ np.c_[np.ones(m + 1), rows[["x1", "x2", "x3", "x4"]]].T
    )
    mean += posterior.smooth_draws("z1", rows["z1"]).to_numpy()
    variance, rho = (draws[name].to_numpy().ravel() for name in ("variance", "rho"))
    weight = rho / (1 + (m - 1) * rho)
    centre = mean[:, -1] + weight * (rows["y"].to_numpy() - mean)[:, :-1].sum(axis=1)
    sd = np.sqrt(variance * (1 - m * rho * weight))
    simulated = np.random.default_rng(0).normal(centre, sd, (100, len(sd)))
    found = posterior.predict(rows[-1:], 0.9, rows[:-1], interval="observation").iloc[0]
    expected = [simulated.mean(), simulated.std(), *np.quantile(simulated, [0.05, 0.95])]
    # The product uses 1,000 of the draws; a limit also moves with 1.645 times the sd's error.
    assert_allclose(found, expected, atol=4 * (centre.std() + 1.645 * sd.std()) / np.sqrt(1_000))
    assert_allclose(posterior.predict(rows, interval="observation")["estimate"], mean.mean(axis=0))


def test_a_subject_without_history_is_named(data, fit):
    with pytest.warns(ba.DataWarning, match="no rows for id 2"):
        found = fit.predict(data[data["id"] <= 2], history=data[data["id"] == 1])
    assert_allclose(
        found.loc[data["id"] == 2, "estimate"], fit.predict(data[data["id"] == 2])["estimate"]
    )


def test_a_negative_correlation():
    errors = ba.covariance.Exchangeable(1, -0.3)
    data = ba.datasets.simulate(50, 0, covariance=errors)
    fit = model(data, "y ~ x1", errors).fit()
    shift = fit.predict(data[1:2], history=data[:1]) - fit.predict(data[1:2])
    assert shift["estimate"].item() == pytest.approx(-0.3 * fit.residuals()[0])
    with pytest.raises(ba.DataError, match="too negative"):
        fit.predict(data[:1], history=data.assign(id=1))


def test_the_variogram_by_hand():
    data = pd.DataFrame({"id": [1, 1, 1, 2, 2], "time": [0, 1, 2, 0, 1], "y": [1.0, 3, 7, 0, 4]})
    fit = model(data, "y ~ 1", ba.covariance.AR1(2, 0.5)).fit(se="model")
    # Lag 1 has differences 2, 4 and 4, and lag 2 has 6. The model gives 2(1 − 0.5^lag).
    assert_allclose(fit.variogram(), [[1, 3, 6, 1], [2, 1, 18, 1.5]])
