"""Sampling weights, against a dense transcription and against a known population."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayes_aplm as ba
from comparisons import missing as study
from tests.helpers import collecting, quick_sample
from tests.remedies.shared import assert_near, follows, table, warned


def survey(n=1_500, seed=0):
    """Subjects are sampled by their own level, and more so in one arm. The arms differ by 1."""
    rng, data = table(n, seed=seed)
    chance = special.expit(data["level"] * (0.3 + data["arm"])).clip(0.15)
    taken = rng.random(n)[data["id"]] < chance
    return data.assign(w=1 / chance, x=rng.normal(size=len(data)))[taken].drop(columns="level")


def weighted(formula, data, **options):
    return ba.APLM(formula, data, cluster="id", time="week", sampling_weights="w", **options)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("covariance", ["independence", "exchangeable"])
def test_against_a_dense_transcription(family, covariance):
    data = survey(150)
    data["y"] = data["y"] if family == "gaussian" else 1.0 * (data["y"] > 1)
    data["w"] *= 1 + data["week"] * (covariance == "independence")
    fit = weighted("y ~ arm + x", data, covariance=covariance, family=family).fit(
        penalty=None, tuning="paper"
    )
    beta, rho = fit.coefficients()["estimate"], fit.covariance_parameters.get("rho", 0)
    bread, scores = 0, []
    for _, own in data.groupby("id"):
        x = np.c_[np.ones(4), own[["arm", "x"]]]
        mean = x @ beta if family == "gaussian" else special.expit(x @ beta)
        v = np.ones(4) if family == "gaussian" else mean * (1 - mean)
        working = np.sqrt(np.outer(v, v)) * (rho + (1 - rho) * np.eye(4))
        left = (x.T * v) @ np.linalg.inv(working) * own["w"].to_numpy()
        bread = bread + left @ (x * v[:, None])
        scores.append(left @ (own["y"] - mean))
    influence = np.linalg.solve(bread, np.transpose(scores))
    assert_allclose(influence.sum(axis=1), 0, atol=1e-7)
    assert_allclose(fit.vcov(), influence @ influence.T, rtol=1e-5)
    expected = np.average(fit.predict(data.assign(arm=1))["estimate"], weights=data["w"])
    for rows in (None, data):
        assert_allclose(fit.means({"arm": [1]}, data=rows, average="rows")["estimate"], expected)


@pytest.mark.parametrize("covariance", ba.covariance._REGISTRY)
def test_every_covariance_finds_the_population(covariance):
    with collecting():
        fit = weighted("y ~ arm + x", survey(), covariance=covariance).fit(select="terms")
    assert_near(fit.effects("arm"), 1)
    assert_near(fit.means(), 0.5)


def test_the_remark_on_precisions_leads_to_sampling_weights(tmp_path):
    data = survey()
    precise = ba.APLM(
        "y ~ arm + x", data, cluster="id", time="week", covariance="slopes", weights="w"
    )
    with collecting():
        assert "sampling_weights=" in str(precise.fit())
        assert precise.fit().means()["lower"].item() > 0.5
    posterior = quick_sample(weighted("y ~ arm + x", data), sampler="gibbs")
    posterior.save(tmp_path / "posterior.nc")
    loaded = ba.load(tmp_path / "posterior.nc")
    assert_near(loaded.means(), 0.5)
    assert_near(loaded.effects("arm"), 1)
    assert loaded.calibration is not None
    assert "weighted by the sampling weights w" in " ".join(str(loaded).split())


def test_the_weights_unit_and_single_subjects_are_not_affected():
    data = survey(200)
    fixed = {"covariance": ba.covariance.Exchangeable(2, 0.5)}
    fit, scaled = (
        weighted("y ~ arm", data.assign(w=k * data["w"]), **fixed).fit(penalty=None)
        for k in (1, 1e4)
    )
    pd.testing.assert_frame_equal(fit.coefficients(), scaled.coefficients())
    means = fit.residuals().groupby(data["id"]).mean()
    assert_allclose(fit.random_effects()["intercept"], 0.8 * means)
    assert_allclose(fit.residuals("whitened")[::4], fit.residuals()[::4] / 2**0.5)


@pytest.mark.slow
def test_the_concern_on_dropout_leads_to_weights_that_mend_it():
    data = pd.concat(
        [study.trial(k)[0].assign(id=lambda d, k=k: d["id"] + 300 * k) for k in range(8)],
        ignore_index=True,
    )
    plain = study.weighted("fit", None, data, 0)
    assert "sampling_weights=" in plain.assumptions()["finding"]["dropout"]
    assert plain.coefficients()["lower"]["arm:visit"] > -0.2
    options = {"cluster": "id", "time": "visit", "family": "binomial", "focus": "arm", "seed": 1}
    with collecting():
        table = data.assign(w=study.dropout_weights(data))
        report = ba.analyse(
            "y ~ arm * visit", table, sampling_weights="w", progress=False, **options
        )
    assert not report.assumptions()["concern"]["dropout"]
    assert "only 'independence' is then unbiased" in " ".join(str(report).split())
    for result in (report.fit, report.posterior):
        assert_near(result.coefficients().loc["arm:visit"], -0.2)
        assert_near(result.means({"arm": [0], "visit": [3]}), special.expit(-0.3))


@follows("extreme_weights")
def test_extreme_weights():
    data = table()[1].assign(w=lambda d: np.where(d["id"] < 3, 200.0, 1.0))
    with warned("extreme_weights"):
        weighted("y ~ arm", data)
    capped = data.assign(w=data["w"].clip(upper=data["w"].quantile(0.95)))
    assert_near(weighted("y ~ arm", capped).fit(penalty=None).effects(), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda d: weighted("y ~ arm", d.assign(w=1 + d["week"]), covariance="exchangeable"),
            'Pass covariance="independence"',
        ),
        (
            lambda d: weighted("y ~ arm", d.assign(s=d["id"] // 9), nested_in="s"),
            "pass cluster='s'",
        ),
        (lambda d: weighted("y ~ arm", d.assign(w=-1)), "negative or infinite"),
        (
            lambda d: weighted("y ~ arm", d).fit(se="model"),
            "take the sampling weights for precisions",
        ),
        (lambda d: weighted("y ~ arm", d).fit().bic, "sampling weights have no likelihood"),
        (lambda d: weighted("y ~ arm", d).to_pymc(), "sampling weights have no likelihood"),
        (lambda d: quick_sample(weighted("y ~ arm", d), sampler="gibbs").loo(), "no likelihood"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ba.APLMError, match=message):
        call(survey(200))
