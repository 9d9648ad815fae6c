"""Imputed tables that are passed as a list, against mice, mitml and their own single fits."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_aplm as ba
from bayes_aplm.working._rubin import barnard_rubin, joint_freedom
from tests.helpers import ROOT, collecting, quick_sample

pytestmark = pytest.mark.filterwarnings("ignore:6 imputations are too few")
REFERENCE = json.loads((ROOT / "tests/reference/pooled.json").read_text())
TABLES = [own for _, own in pd.read_csv(ROOT / "tests/reference/imputed.csv").groupby(".imp")]
SAFE = {"select": "terms", "trust_covariance": False}
GIBBS = {"prior": "spike_slab", "sampler": "gibbs"}


def model(tables=TABLES, formula="y ~ a + b + g", **options):
    return ba.APLM(formula, tables, cluster="id", **options)


@pytest.mark.parametrize(
    ("covariance", "se"), [("independence", "satterthwaite"), ("exchangeable", "model")]
)
def test_against_mice_and_mitml(covariance, se):
    fit, expected = model(covariance=covariance).fit(penalty=None, se=se), REFERENCE[covariance]
    table = fit.coefficients().rename(columns={"missing_information": "share"})
    for name in ("estimate", "se", "df", "share"):
        assert_allclose(table[name], expected[name], rtol=1e-3)
        assert_allclose(
            fit.effects().rename(columns={"missing_information": "share"})[name],
            expected[name][1:],
            rtol=1e-3,
        )
    for test in (fit.tests().loc["g"], fit.joint_test("g")):
        found = test[["statistic", "df", "df_denominator", "p_value"]]
        assert_allclose(found, list(expected["test"].values()), rtol=1e-3)
    if "variance" in expected:
        assert_allclose(fit.covariance_parameters["variance"], expected["variance"], rtol=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("options", [{}, {"trust_covariance": False}, SAFE | {"se": "corrected"}])
def test_copies_of_a_table_give_its_own_answer(family, options):
    data = ba.datasets.simulate(80, 3, family=family, cluster_size=4)
    with collecting():
        alone, copies = (
            model(tables, "y ~ x1 + x2 + x3 + x4 + s(z1)", family=family).fit(**options)
            for tables in (data, [data] * 3)
        )
        for ask in ("coefficients", "effects", "means", "tests", "covariance_intervals"):
            expected = getattr(alone, ask)()
            found = getattr(copies, ask)()[expected.columns]
            pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-8)
        pd.testing.assert_frame_equal(copies.smooth("z1"), alone.smooth("z1"), rtol=1e-4)


def test_copies_give_the_same_posterior():
    alone, copies = (
        quick_sample(model(own), **SAFE, **GIBBS) for own in (TABLES[0], TABLES[:1] * 3)
    )
    assert_allclose(copies.coefficients()["estimate"], alone.coefficients()["estimate"], atol=1e-6)


@pytest.mark.parametrize("trust", [True, False])
def test_a_posterior_without_shrinkage_is_near_the_pooled_fit(trust):
    options = {"keep": ["a", "b", "g"], "trust_covariance": trust, "draws": 2_000}
    posterior = quick_sample(model(), **options, **GIBBS, knots=None, select="columns")
    fit = model().fit(penalty=None, se="model" if trust else "corrected")
    ours, theirs = (own.effects() for own in (posterior, fit))
    assert_allclose((ours["estimate"] - theirs["estimate"]) / theirs["se"], 0, atol=0.12)
    widths = [own["upper"] - own["lower"] for own in (ours, theirs)]
    assert (widths[0] / widths[1]).between(0.9, 1.2).all()
    ours, theirs = (own.covariance_intervals().loc["rho"] for own in (posterior, fit))
    assert abs(ours["estimate"] - theirs["estimate"]) < 0.5 * theirs["se"]


def test_means_and_subjects_effects_mix_the_tables():
    fit = model(formula="y ~ a * g + b").fit(penalty=None)
    stacked = pd.concat(TABLES)
    expected = [fit.predict(stacked.assign(g=level))["estimate"].mean() for level in "pqr"]
    assert_allclose(fit.means({"g": list("pqr")})["estimate"], expected)
    each = [model(own, "y ~ a * g + b").fit(penalty=None).random_effects() for own in TABLES]
    assert_allclose(fit.random_effects()["intercept"], sum(each)["intercept"] / 6, atol=0.08)


def test_a_refit_pools_the_selected_model():
    fit = model(covariance="independence").fit(lam=50, keep="a", select="terms", se="model")
    each = [np.polyfit(own["a"], own["y"], 1)[0] for own in TABLES]
    for found in (fit, fit.refit()):
        assert found.selected == ["a"]
        assert_allclose(found.coefficients()["estimate"]["a"], np.mean(each))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[1:], "table 2: It has 159 rows, and the first 160"),
        (lambda d: d[::-1], "table 2: Its column 'id' differs"),
        (lambda d: d.replace({"g": {"p": "s"}}), "'g' has the level.s. 'p', 's' in only one"),
        (lambda d: d.replace({"g": {"p": "q"}}), "'g' has the level.s. 'p' in only one"),
        (lambda d: d.assign(a=d["a"].mask(d["b"] > 1)), "'a' is missing in other rows"),
        (lambda d: d.assign(g=1.0 * (d["g"] == "p")), "'g' has another type"),
        (lambda d: d.drop(columns="b"), "table 2: .*'b'"),
        (lambda d: "file.csv", "must be a pandas"),
    ],
)
def test_tables_that_differ_are_refused(change, message):
    with pytest.raises(ba.APLMError, match=message):
        model([TABLES[0], change(TABLES[1])])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.fit().bootstrap(), "The bootstrap cannot be pooled"),
        (lambda m: m.fit().aic, "6 imputed tables have no single likelihood"),
        (lambda m: m.fit(reestimate=True), "reestimate=True cannot be pooled"),
        (lambda m: m.fit(criterion="cv"), 'criterion="cv" cannot be pooled'),
        (lambda m: m.rank_covariances(), "ranking of covariances cannot be pooled"),
        (lambda m: m.to_pymc(), "no single likelihood, which to_pymc needs"),
        (lambda m: quick_sample(m, **GIBBS).loo(), "no single likelihood, which loo"),
        (lambda m: quick_sample(m, **GIBBS).predictive_checks(), "no single likelihood"),
        (
            lambda m: model(formula="I(y > 0) ~ a", family="binomial").sample(
                trust_covariance=True
            ),
            "generative model",
        ),
        (lambda m: model(missing="impute"), "imputed already"),
        (lambda m: m.imputed_tables(), "has imputed nothing"),
        (
            lambda m: ba.compare(m.fit(), quick_sample(model(TABLES[:5]), **GIBBS)),
            "the imputations",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_aplm.APLMWarning")
def test_what_cannot_be_pooled_is_refused_by_name(call, message):
    with pytest.raises(ba.APLMError, match=message):
        call(model())


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.floats(1, 1e4), st.floats(1e-6, 0.99), st.integers(2, 200), st.integers(1, 20))
def test_imputing_never_adds_degrees_of_freedom(complete, share, m, d):
    assert 0 < barnard_rubin(complete, share, m) < complete
    assert 0 < joint_freedom(complete, share / (1 - share), d, m) < complete
