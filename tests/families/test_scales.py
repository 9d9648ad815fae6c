"""Means, effects and predictions on the response's scale."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayes_aplm as ba
from tests.families.shared import LINKED, PANEL, model
from tests.helpers import quick_sample

pytestmark = pytest.mark.filterwarnings("ignore:The counts are overdispersed")
TERMS = "arm * x + I(z^2)"
QUASI = {"trust_covariance": False, "sampler": "gibbs", "prior": "normal"}
SCALES = {"difference": lambda m: m, "ratio": np.log, "odds_ratio": special.logit}


def mean(case, beta, **given):
    """The average over the rows, with some columns set."""
    t = PANEL.assign(**given)
    b = t["arm"] == "b"
    eta = np.c_[np.ones(len(t)), b, t["x"], t["z"] ** 2, b * t["x"]] @ beta
    if case in ("logit", "probit", "trials"):
        return (special.ndtr if case == "probit" else special.expit)(eta).mean()
    return (eta + t["days"] if case == "gaussian" else np.exp(eta) * t["days"]).mean()


def by_delta_method(function, fit):
    beta, steps = fit.coefficients()["estimate"].to_numpy(), 1e-4 * np.eye(5)
    gradient = np.array([(function(beta + h) - function(beta - h)) / 2e-4 for h in steps])
    return function(beta), np.sqrt(gradient @ fit.vcov().to_numpy() @ gradient)


@pytest.mark.parametrize("case", [*LINKED, "gaussian"])
def test_effects_average_after_the_link(case):
    fit = model(case, terms=TERMS).fit(penalty=None, tuning="paper")
    for measure, scale in list(SCALES.items())[: 3 if case in LINKED[:3] else 2]:

        def change(beta, low, high, scale=scale):
            return scale(mean(case, beta, **high)) - scale(mean(case, beta, **low))

        x = PANEL["x"]
        questions = [
            ({"variables": "arm"}, {"arm": "a"}, {"arm": "b"}, 1),
            (
                {"variables": "arm", "at": {"z": 0.2}},
                {"arm": "a", "z": 0.2},
                {"arm": "b", "z": 0.2},
                1,
            ),
            ({"variables": "z", "between": (0.2, 0.7)}, {"z": 0.2}, {"z": 0.7}, 1),
            ({"variables": "x"}, {"x": x - 1e-4}, {"x": x + 1e-4}, 2e-4),
        ]
        for arguments, low, high, per in questions:
            value, se = by_delta_method(lambda b: change(b, low, high) / per, fit)  # noqa: B023
            expected = value + special.ndtri(0.975) * se * np.array([0, -1, 1])
            found = fit.effects(**arguments, measure=measure, average="rows").iloc[0]
            expected = expected if measure == "difference" else np.exp(expected)
            assert_allclose(list(found[["estimate", "lower", "upper"]]), expected, rtol=1e-5)
            assert found["p_value"] == pytest.approx(2 * special.ndtr(-abs(value / se)), rel=1e-3)


def test_a_mean_has_its_interval_on_the_links_scale():
    fit = model("logit", terms=TERMS).fit(penalty=None, tuning="paper")
    value, se = by_delta_method(lambda b: special.logit(mean("logit", b, arm="b", x=2.0)), fit)
    found = fit.means({"arm": "b", "x": 2.0}, average="rows").iloc[0]
    expected = special.expit(value + special.ndtri(0.975) * se * np.array([0, -1, 1]))
    assert_allclose(list(found[["estimate", "lower", "upper"]]), expected, rtol=1e-6)
    assert found["se"] == pytest.approx(se * expected[0] * (1 - expected[0]))
    both = [fit.means({"x": [-1, 0, 1]}, simultaneous=joint) for joint in (False, True)]
    assert (both[1]["lower"] < both[0]["lower"]).all()
    assert (both[1]["upper"] < 1).all()


@pytest.mark.parametrize("case", ["poisson", "gaussian"])
def test_an_offset_enters_everything(case):
    fit = model(case, terms=TERMS).fit(penalty=None)
    beta, fitted = fit.coefficients()["estimate"].to_numpy(), fit.predict(PANEL)["estimate"]
    assert fit.means(average="rows")["estimate"].item() == pytest.approx(mean(case, beta))
    assert fitted.mean() == pytest.approx(mean(case, beta))
    assert fit.means({"days": 1}, average="rows")["estimate"].item() == pytest.approx(
        mean(case, beta, days=1)
    )
    assert_allclose(fit.residuals(), PANEL["count" if case == "poisson" else "cost"] - fitted)
    assert set(fit.effects(average="rows")["variable"]) == {"arm", "x", "z"}


def test_a_gaussian_offset_is_taken_from_the_response():
    shifted = PANEL.assign(cost=PANEL["cost"] - PANEL["days"])
    plain = ba.APLM(f"cost ~ {TERMS}", shifted, cluster="id", time="visit").fit(penalty=None)
    found = model("gaussian", terms=TERMS).fit(penalty=None).predict(PANEL, history=PANEL)
    expected = plain.predict(shifted, history=shifted) + np.outer(PANEL["days"], [1, 0, 1, 1])
    assert_allclose(found, expected, rtol=1e-7)


def test_the_ratio_for_a_logged_response_is_of_geometric_means():
    fit = ba.APLM("log(cost) ~ arm + x", PANEL, cluster="id").fit(penalty=None)
    ends = ["estimate", "lower", "upper"]
    assert_allclose(fit.effects(measure="ratio")[ends], np.exp(fit.coefficients()[ends][1:]))
    assert list(fit.effects(measure="ratio")["contrast"]) == ["b / a", "per unit"]


def test_measures_that_have_no_meaning_are_refused():
    fit = ba.APLM("I(x - 1) ~ arm", PANEL, cluster="id").fit(penalty=None)
    for measure, message in (("ratio", "above 0"), ("odds_ratio", "binomial"), ("rr", "measure")):
        with pytest.raises(ba.APLMError, match=message):
            fit.effects(measure=measure)


def test_a_posterior_averages_each_draw():
    posterior = quick_sample(model("logit", terms=TERMS), **QUASI)
    betas = posterior.trace["posterior"]["beta"].to_numpy().reshape(-1, 5)
    risks = np.array([[mean("logit", beta, arm=arm) for arm in "ab"] for beta in betas])
    assert_allclose(posterior.mean_draws({"arm": ["a", "b"]}, average="rows"), risks)
    assert_allclose(
        posterior.means({"arm": ["a", "b"]}, average="rows")["estimate"], risks.mean(axis=0)
    )
    logs = np.diff(special.logit(risks))[:, 0]
    assert_allclose(
        posterior.effect_draws("arm", measure="odds_ratio", average="rows").iloc[:, 0], np.exp(logs)
    )
    found = posterior.effects("arm", measure="odds_ratio", average="rows").iloc[0]
    assert found["estimate"] == pytest.approx(np.exp(logs.mean()))
    assert found["upper"] == pytest.approx(np.quantile(np.exp(logs), 0.975))


def test_a_posterior_never_holds_rows_times_draws():
    posterior = quick_sample(model("logit", terms="arm + x"), draws=1_000, **QUASI)
    rows = pd.concat([PANEL] * 40)
    tracemalloc.start()
    posterior.effects(data=rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(rows) * 2_000 / 20


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize("case", ["trials", "probit", "negative_binomial", "gaussian"])
def test_results_save_and_load(case, rows, tmp_path):
    aplm = model(case, terms="arm + x + s(z, knots=1)")
    fit = aplm.fit(select="terms", bias_reduction=case != "gaussian", se="robust")
    for result in (fit, quick_sample(aplm, select="terms", **QUASI)):
        result.save(tmp_path / "result.nc", rows=rows)
        loaded = ba.load(tmp_path / "result.nc")
        assert_allclose(loaded.predict(PANEL), result.predict(PANEL))
        ratios = (r.effects("arm", data=PANEL, measure="ratio") for r in (loaded, result))
        pd.testing.assert_frame_equal(*ratios)
        assert str(loaded) == str(result) if rows else "Saved without" in str(loaded)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "gamma"])
def test_simulated_means_are_the_marginal_truth(family):
    options = {"slope_sd": 0.5, "intercept": -0.5, "trials": 3 if family == "binomial" else None}
    data, truth = ba.datasets.simulate(20_000, 0, family=family, return_truth=True, **options)
    eta = data[["x1", "x2", "x5"]] @ [3, 1.5, 2] - 0.5
    eta += sum(curve(data[name]) for name, curve in truth.curves.items())
    assert_allclose(truth.mean, special.expit(eta) if family == "binomial" else np.exp(eta))
    errors = data["y"] / data.get("trials", 1) - truth.mean
    for part in (eta > 0, eta <= 0, data["time"] == 3):
        sums = errors[part].groupby(data["id"]).sum()
        assert abs(sums.mean()) < 4 * sums.sem()
    assert errors.corr(errors.groupby(data["id"]).shift()) > 0.1


@pytest.mark.slow
def test_a_study_of_a_family():
    def generate(seed):
        return ba.datasets.simulate(150, seed, family="gamma", return_truth=True)

    def method(data, seed):
        return ba.APLM(
            "y ~ . + s(z1) + s(z2)", data, cluster="id", time="time", family="gamma"
        ).fit()

    study = ba.run_study(generate, {"SCAD": method}, 3, seed=0, progress=False)
    rows = study.results[study.results["truth"] != 0]
    assert len(rows) == 9
    assert (np.abs(rows["estimate"] - rows["truth"]) < 4 * rows["se"]).all()
