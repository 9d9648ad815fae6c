"""The product against the dense transcription."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from bayes_aplm.frequentist.paths import _lqa
from tests import dense
from tests.helpers import BY_COLUMNS, COVARIANCES, model, ragged


def transcription(data, fit, name, lam, penalty, unit_free=False):
    y, x, b = dense.matrices(data)
    v = dense.covariance_matrix(name, fit.covariance_parameters, data)
    scale = np.ones(x.shape[1])
    if unit_free:
        w, rest = np.linalg.inv(v), np.column_stack([x[:, :1], b])
        x_hat = x[:, 1:] - rest @ np.linalg.solve(rest.T @ w @ rest, rest.T @ w @ x[:, 1:])
        scale[1:] = np.sqrt(np.diag(x_hat.T @ w @ x_hat) / len(y))
    ids = data["id"].to_numpy()
    return dense.paper_estimator(y, x / scale, b, v, ids, lam, penalty, np.diag(v).mean()), scale


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.parametrize("penalty", ["scad", "hard", "mcp", "lasso"])
@pytest.mark.parametrize("lam", [0, 0.1, 0.6, 3])
def test_paper_tuning(name, penalty, lam):
    data = ragged(shared=name == "unstructured")
    aplm = model(data, covariance=name)
    fit = aplm.fit(penalty=penalty, lam=lam, tuning="paper")
    expected, _ = transcription(data, fit, name, lam, penalty)
    table, on = fit.coefficients(), expected.on
    # The product stops within a ten-millionth of a standard error per step.
    assert_allclose(table["estimate"], expected.beta, atol=1e-5)
    assert table["selected"].tolist() == on.tolist()
    assert_allclose(table["se"][on], expected.robust, rtol=1e-3)
    model_based = aplm.fit(penalty=penalty, lam=lam, tuning="paper", se="model").coefficients()
    assert_allclose(model_based["se"][on], expected.model, rtol=1e-3)
    assert_allclose(fit.path[["df", "bic"]].iloc[0], [expected.e, expected.bic], atol=1e-4)
    curve = fit.smooth("z1")
    basis = dense.spline_basis(data["z1"].to_numpy(), at=curve["at"].to_numpy())
    assert_allclose(curve["estimate"], basis @ expected.gamma, atol=1e-5)


@pytest.mark.parametrize("lam", [0.3, 1.5, 4])
def test_unit_free_tuning_is_the_same_estimator_on_scaled_columns(data, lam):
    fit = model(data, covariance="rsm").fit(lam=lam, **BY_COLUMNS)
    expected, scale = transcription(data, fit, "rsm", lam, "scad", unit_free=True)
    assert_allclose(fit.coefficients()["estimate"], expected.beta / scale, atol=1e-5)
    assert_allclose(
        fit.path[["df", "bic"]].iloc[0], [expected.on.sum(), expected.count_bic], atol=1e-6
    )


@pytest.mark.parametrize("tuning", ["paper", "unit-free"])
@pytest.mark.parametrize("penalty", ["scad", "hard", "mcp", "lasso"])
def test_the_path_runs_from_the_full_model_to_the_empty_one(data, tuning, penalty):
    fit = model(data).fit(tuning=tuning, penalty=penalty)
    path = fit.path
    assert path["n_selected"].iloc[[0, -1]].tolist() == [4, 0]
    assert path["lam"].is_monotonic_increasing
    assert path.set_index("lam")["bic"][fit.lam] == pytest.approx(path["bic"].min(), abs=1e-8)
    again = model(data).fit(tuning=tuning, penalty=penalty, lam=fit.lam)
    assert_allclose(again.coefficients()["estimate"], fit.coefficient_path.loc[fit.lam])


@pytest.mark.parametrize("name", dense.DERIVATIVES)
def test_penalty_derivatives(name):
    beta = np.linspace(-5, 5, 41)
    found = ba.penalties._REGISTRY[name]().derivative(beta, 0.8)
    assert_allclose(found, dense.DERIVATIVES[name](np.abs(beta), 0.8), atol=1e-12)


def test_curve_bands_come_from_the_joint_covariance(data):
    fit = model(data).fit(penalty=None, se="model")
    y, x, b = dense.matrices(data)
    v = dense.covariance_matrix("exchangeable", fit.covariance_parameters, data)
    covariance = dense.gls(y, np.c_[x, b], v)[1][5:, 5:]
    pointwise, band = fit.smooth("z1"), fit.smooth("z1", simultaneous=True)
    basis = dense.spline_basis(data["z1"].to_numpy(), at=pointwise["at"].to_numpy())
    assert_allclose(pointwise["se"], np.sqrt(np.diag(basis @ covariance @ basis.T)), rtol=1e-7)
    errors = np.random.default_rng(1).multivariate_normal(np.zeros(7), covariance, 10_000) @ basis.T
    inside = (np.abs(errors) <= (band["upper"] - band["estimate"]).to_numpy()).all(axis=1).mean()
    assert abs(inside - 0.95) < 4 * np.sqrt(0.95 * 0.05 * (1 / 10_000 + 1 / 40_000))


def test_an_unfinished_iteration_is_reported(data, monkeypatch):
    monkeypatch.setattr(_lqa, "MAX_ITERATIONS", 2)
    with pytest.warns(ba.ConvergenceWarning, match="did not converge.*at the chosen"):
        fit = model(data).fit(lam=1.5, select="columns")
    assert not fit.path["converged"].any()
    assert "did not converge" in fit.summary()
