"""Calibration against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_aplm as ba
from comparisons.panels import chicks
from comparisons.real_panels import NOISE, with_noise
from tests import dense
from tests.helpers import collecting, model, moments, panel

WRONG = ba.covariance.Independence(variance=1.5)
FORMULA = "y ~ x1 + x2 + site"


@pytest.fixture(scope="module")
def case():
    """Data whose subject-level terms need widening, with [1 X] and the CR2 of least squares."""
    data = panel(n=30)
    d = np.column_stack([data[["x1", "x2"]], pd.get_dummies(data["site"], drop_first=True)])
    d = np.column_stack([np.ones(len(d)), stats.zscore(d.astype(float))])
    return data, d, dense.Corrected(data["y"].to_numpy() / 1.5**0.5, d / 1.5**0.5, data["id"])


@pytest.mark.parametrize(
    ("select", "blocks"),
    [("terms", [[0], [1], [2], [3, 4]]), ("columns", [[0], [1], [2], [3], [4]])],
)
def test_the_factors(case, select, blocks):
    data, _, reference = case
    found = (
        model(data, FORMULA, WRONG)
        .fit(select=select, trust_covariance=False, lam=0, se="model")
        .calibration
    )
    for (_, row), own in zip(found.iterrows(), blocks, strict=True):
        at = np.ix_(own, own)
        ratio = np.sqrt(
            np.linalg.solve(reference.model[at], reference.robust[at]).trace() / len(own)
        )
        freedom = reference.freedom(np.eye(5)[own])
        assert_allclose(
            row, [ratio, freedom, max(ratio * stats.t.isf(0.025, freedom) / 1.959964, 1)], 1e-6
        )
    assert found["factor"].max() > 1.4


def test_the_quasi_posterior_keeps_the_estimate_and_widens_it(case):
    data = case[0]
    aplm = model(data, FORMULA, WRONG)
    posterior = aplm.sample(prior=ba.priors.Normal(1e3), select="columns", seed=0, progress=False)
    full = aplm.fit(penalty=None, se="model").coefficients()
    expected = np.array([full["estimate"], full["se"] * posterior.calibration["factor"]])[:, 1:]
    found, error = moments(posterior.trace["posterior"]["beta"][..., 1:])
    assert (np.abs(found - expected) < 4 * error).all()


@pytest.mark.parametrize("se", ["robust", "corrected", "model"])
def test_calibration_changes_the_selection_but_not_the_full_models_errors(case, se):
    aplm = model(case[0], FORMULA, WRONG)
    with collecting():
        tables = [aplm.fit(lam=0, se=se, trust_covariance=t).coefficients() for t in (True, False)]
    pd.testing.assert_frame_equal(*tables)


def test_the_errors_of_a_calibrated_selection_of_columns(case):
    """With hard thresholding the survivors are Mĉ, for the calibrated regression M on the rest."""
    data, d, reference = case
    with collecting():
        fit = model(data, FORMULA, WRONG).fit(
            penalty="hard", tuning="paper", se="corrected", trust_covariance=False
        )
    table, factors = fit.coefficients(), fit.calibration["factor"].to_numpy()
    on, information = table["selected"].to_numpy(), d.T @ d / np.outer(factors, factors)
    assert not on.all()
    carry = np.linalg.solve(information[np.ix_(on, on)], information[on])
    expected = np.sqrt(np.diag(carry @ reference.robust @ carry.T))[1]
    assert table.loc["x1", "se"] == pytest.approx(expected / data["x1"].std(ddof=0), rel=1e-5)


@pytest.mark.slow
def test_noise_on_chick_weights():
    formula, data, roles = chicks()
    aplm = ba.APLM(
        f"{formula} + {' + '.join(NOISE)}",
        with_noise(data, seed=0, **roles),
        covariance="exchangeable",
        **roles,
    )
    factors = aplm.fit().calibration["factor"]
    assert factors[NOISE[5:]].min() > 2 > factors[NOISE[:5]].max()


def test_calibration_needs_a_full_model():
    data = ba.datasets.simulate(10, 0, n_covariates=40)
    with pytest.raises(ba.DataError, match="trust_covariance=False needs the full model"):
        model(data, "y ~ .").sample(trust_covariance=False)


def test_the_degrees_of_freedom_when_one_cluster_is_fitted_almost_exactly():
    data = panel(n=30)
    data.loc[data.index[0], "x1"] = 3e4
    d = np.column_stack([np.ones(len(data)), stats.zscore(data[["x1", "x2"]])])
    reference = dense.Corrected(data["y"].to_numpy(), d, data["id"])
    with collecting():
        table = model(data, "y ~ x1 + x2", WRONG).fit(penalty=None, se="corrected").coefficients()
    assert_allclose(table["df"][1:], [reference.freedom(np.eye(3)[[k]]) for k in (1, 2)], 1e-3)
