"""Evidence that does not fall as events become rare, and posteriors whose tails are heavy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import bayes_aplm as ba
from tests.helpers import COVARIANCES, collecting, model, quick_sample

SAFE = {"select": "terms", "trust_covariance": False}


def rows(subjects):
    return pd.DataFrame({"id": range(subjects)}).merge(pd.DataFrame({"time": range(4)}), "cross")


def trial(events):
    """20 events in the 120 control rows, and so many in the drug's."""
    rng, data = np.random.default_rng(0), rows(60)
    data["arm"], data["x"] = np.where(data["id"] < 30, "control", "drug"), rng.normal(size=240)
    at = np.r_[rng.permutation(120)[:20], 120 + 5 * np.arange(events)]
    return data.assign(y=1 * data.index.isin(at))


def analysed(formula, data, family="binomial", **options):
    roles = {"cluster": "id", "time": "time", "covariance": "exchangeable", "family": family}
    with collecting() as warned:
        return ba.analyse(formula, data, seed=1, progress=False, **roles | options), warned


@pytest.mark.parametrize("family", ["binomial", ba.families.Binomial("probit"), "poisson"], ids=str)
def test_the_evidence_grows_as_the_drugs_events_fall(family):
    found = [analysed("y ~ arm + x", trial(events), family)[0] for events in (5, 2, 1, 0)]
    p = [result.fit.tests()["p_value"]["arm"] for result in found]
    inclusion = np.array([result.posterior.selection["inclusion"]["arm"] for result in found])
    assert (np.diff(p) < 0).all()
    assert (np.diff(inclusion) > -3 * np.sqrt(0.05 * 0.95 / 1_000)).all()
    assert inclusion[-1] > 0.95
    control, drug = found[-1].posterior.means({"arm": ["control", "drug"]})["estimate"]
    assert (control, drug) == pytest.approx((1 / 6, 0), abs=0.02)
    assert "use the deviance" in " ".join(found[-1].notes)
    assert "use the deviance" not in " ".join(found[0].notes)


@pytest.mark.parametrize("events", [0, 1, 2])
def test_the_statistic_is_the_deviance_of_the_table_with_firths_half_events(events):
    aplm = model(trial(events), "y ~ arm", ba.covariance.Independence(1), family="binomial")
    with collecting():
        fit = aplm.fit(penalty=None, se="model", bias_reduction=True)
    risks = (np.array([20, events]) + 0.5) / 121
    parts = special.rel_entr(risks, risks.mean()) + special.rel_entr(1 - risks, 1 - risks.mean())
    assert_allclose(fit.tests()["statistic"]["arm"], 240 * parts.sum(), rtol=1e-4)
    assert_allclose(fit.joint_test("arm")["statistic"], 240 * parts.sum(), rtol=1e-4)


def profile_limits(events):
    """Of the log odds ratio, in the table with Firth's half events."""
    risks = (np.array([20, events]) + 0.5) / 121

    def excess(effect):
        def deviance(level):
            means = special.expit([level, level + effect])
            parts = special.rel_entr(risks, means) + special.rel_entr(1 - risks, 1 - means)
            return 240 * parts.sum()

        return optimize.minimize_scalar(deviance, bounds=(-8, 2)).fun - 1.96**2

    estimate = np.diff(special.logit(risks))[0]
    return [optimize.brentq(excess, estimate, estimate + way) for way in (-10, 5)]


@pytest.mark.parametrize("events", [0, 1, 2])
def test_the_interval_is_near_the_profile_likelihoods(events):
    aplm = model(trial(events), "y ~ arm", ba.covariance.Independence(1), family="binomial")
    with collecting():
        row = aplm.fit(penalty=None, se="model").coefficients().iloc[1]
    assert_allclose(row[["lower", "upper"]].to_numpy(float), profile_limits(events), rtol=0.08)


def routes(tmp_path):
    data = trial(0)
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(240, 150))).add_prefix("x")
    holed = data.assign(x=data["x"].mask(data.index % 20 == 0))
    fit = model(data, "y ~ arm + x", family="binomial").fit()
    fit.save(tmp_path / "fit.nc", rows=False)
    yield from (fit, fit.refit(), ba.load(tmp_path / "fit.nc"))
    yield model(data, "y ~ arm + x", family="poisson").fit()
    yield model(data.join(noise), "y ~ .", family="binomial").fit()
    yield model(holed, "y ~ arm + x", family="binomial", missing="impute", imputations=3).fit()


def test_the_interval_reaches_zero_at_the_level_of_the_test(tmp_path):
    with collecting():
        for fit in routes(tmp_path):
            p = fit.tests()["p_value"]["arm"]
            row = fit.coefficients(level=1 - p).iloc[1]
            assert p < 1e-4
            assert row["p_value"] == pytest.approx(p)
            assert row["upper"] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(("family", "measure"), [("binomial", "odds_ratio"), ("poisson", "ratio")])
def test_a_ratio_has_the_interval_of_its_coefficient(family, measure):
    with collecting():
        fit = model(trial(0), "y ~ arm", family=family).fit()
    limits = ["lower", "upper"]
    ratio = fit.effects("arm", measure=measure).iloc[0][limits].to_numpy(float)
    assert_allclose(np.log(ratio), fit.coefficients().iloc[1][limits].to_numpy(float), rtol=1e-5)


def test_an_interaction_with_an_empty_cell_is_found():
    data = rows(40).assign(a=lambda d: d["id"] % 2, b=lambda d: d["id"] // 20)
    events = np.array([[12, 12], [16, 0]])[data["a"], data["b"]]
    order = np.random.default_rng(0).permuted(np.tile(np.arange(40), (4, 1)), axis=1)
    place = order[2 * data["a"] + data["b"], data.groupby(["a", "b"]).cumcount()]
    result = analysed("y ~ a*b", data.assign(y=1 * (place < events)))[0]
    row = result.fit.effects("a", change={"b": (0, 1)}, measure="odds_ratio").iloc[0]
    wald = 2 * special.ndtr(-abs(np.log(row["estimate"])) * row["estimate"] / row["se"])
    assert result.fit.tests()["p_value"]["a:b"] < 0.002 < 0.01 < wald
    assert row["p_value"] == pytest.approx(result.fit.tests()["p_value"]["a:b"])
    assert "a:b" in result.fit.selected_terms


def test_the_other_levels_of_a_factor_keep_their_intervals():
    """Only the rows without events gain weight."""
    data = trial(0).assign(arm=lambda d: np.where(d["id"] < 15, "another", d["arm"]))
    result = analysed("y ~ arm", data)[0]
    asked = {"variables": "arm", "measure": "odds_ratio"}
    fit, posterior = (side.effects(**asked).iloc[0] for side in (result.fit, result.posterior))
    assert result.posterior.selection["inclusion"]["arm"] > 0.9
    widths = [np.log(own["upper"] / own["lower"]) for own in (fit, posterior)]
    assert widths[1] > 0.75 * widths[0]


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("options", [{}, SAFE], ids=["columns", "terms"])
def test_every_covariance_selects_a_term_that_separates(covariance, options):
    with collecting():
        aplm = model(trial(0), "y ~ arm + x", covariance, family="binomial")
        fit = aplm.fit(bias_reduction=True, **options)
    run = options | {"prior": "spike_slab", "sampler": "gibbs", "trust_covariance": False}
    assert fit.selected_terms == quick_sample(aplm, **run).selected_terms == ["arm"]


def test_a_term_that_separates_is_selected_among_many_candidates():
    data = trial(0).join(
        pd.DataFrame(np.random.default_rng(1).normal(size=(240, 150))).add_prefix("x")
    )
    with collecting():
        fit = model(data, "y ~ .", family="binomial").fit(bias_reduction=True, **SAFE)
    assert fit.selected_terms == ["arm"]
    assert "did not settle" not in " ".join(fit.notes)


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_response_that_is_a_cut_of_a_predictor_has_a_finite_estimate_and_a_warning(seed):
    data = rows(150)
    data[["x", "z"]] = np.random.default_rng(seed).normal(size=(2, 600)).T
    data["y"] = 1 * (data["x"] > 0)
    result, warned = analysed("y ~ x + z", data)
    assert any("without a single error" in text for text in warned)
    assert 20 < result.fit.coefficients()["estimate"]["x"] < np.inf
    assert result.fit.selected_terms == result.posterior.selected_terms == ["x"]
    assert analysed("y ~ z", data)[1] == []  # the remedy


def three_sites(seed):
    design = {"beta": [1, 0], "cluster_size": 4, "intercept": 0.5, "n_sites": 3, "site_sd": 0.5}
    errors = ba.covariance.Exchangeable(1, 0.4)
    return ba.datasets.simulate(60, seed, family="negative_binomial", covariance=errors, **design)


def test_heavy_tails_do_not_carry_off_a_posteriors_mean(tmp_path):
    medians = 0
    for data in map(three_sites, range(3)):
        result, warned = analysed("y ~ x1 + x2", data, "negative_binomial", nested_in="site")
        result.posterior.save(tmp_path / "posterior.nc")
        posterior = ba.load(tmp_path / "posterior.nc")
        mean, level = posterior.means().iloc[0], pytest.approx(data["y"].mean(), rel=0.25)
        assert mean["estimate"] == level
        assert mean["se"] < mean["upper"]
        assert posterior.predict(data)["estimate"].mean() == level
        if any("is its median" in text for text in warned):
            assert mean["estimate"] == pytest.approx(posterior.mean_draws()["mean"].median())
            medians += 1
    assert medians
