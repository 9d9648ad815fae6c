"""The remedies for faults in a table or a formula."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import bayes_aplm as ba
from tests.remedies.shared import assert_near, effect, fit, follows, raw_difference, table, warned


@follows("binary_response")
def test_a_binary_response_gets_risks_within_their_range():
    data = table()[1].assign(y=lambda d: 1 * (d["y"] > 2))
    at, linear = {"level": [-3, 3]}, fit("y ~ level", data)
    assert 'family="binomial"' in " ".join(linear.notes)
    assert linear.means(at)["estimate"][0] < 0
    assert fit("y ~ level", data, family="binomial").means(at)["estimate"].between(0, 1).all()


@follows("thin_support", "no_robust_test")
def test_rare_levels_are_merged():
    data = table()[1].assign(g=lambda d: np.where(d["arm"], "b", "a"))
    rare = data.assign(
        g=data["g"].mask(data["id"].isin(range(1, 12, 2)), "b" + data["id"].map(str))
    )
    with warned("thin_support", "no_robust_test"):
        assert fit("y ~ g", rare).tests()["p_value"].isna().all()
    with warned():
        trusting = ba.APLM("y ~ g", rare, cluster="id").fit(penalty=None, se="satterthwaite")
    groups = [own for _, own in rare.groupby(["g", "id"])["y"].mean().groupby("g")]
    assert_allclose(trusting.tests()["p_value"]["g"], stats.f_oneway(*groups).pvalue, rtol=1e-3)
    merged = fit("y ~ g", data)
    assert_allclose(effect(merged, "g")["estimate"], raw_difference(data["y"], data))
    assert merged.tests()["p_value"]["g"] < 0.01


@follows("aliased", "empty_cell")
def test_an_empty_cell_is_avoided_or_merged():
    data = table()[1].assign(g=lambda d: np.array(["a", "b", "c"])[d["id"] // 2 % 3])
    data = data[(data["g"] != "c") | (data["arm"] == 0)]
    with warned("aliased", "empty_cell"):
        found = fit("y ~ C(arm)*g", data)
        assert np.isnan(effect(found)["estimate"])
    own = data[data["g"] == "a"]
    merged = fit("y ~ C(arm)*g", data.replace({"g": {"c": "b"}}))
    for result in (found, merged):
        assert_allclose(effect(result, at={"g": "a"})["estimate"], raw_difference(own["y"], own))
    assert_near(effect(merged), 1)


@follows("few_units")
def test_few_sites_become_a_term_when_the_treatment_varies_within_them():
    rng, data = table()
    data = data.assign(site=data["id"] // 30, id=data["id"] % 30)
    data["y"] += 3 * rng.normal(size=4)[data["site"]]
    nested = fit("y ~ arm", data, covariance="exchangeable", nested_in="site")
    assert "add C(site)" in " ".join(nested.notes)
    found = effect(fit("y ~ arm + C(site)", data, ["site", "id"], "exchangeable"))
    assert found["df"] > 100 > 4 > effect(nested)["df"]
    assert_allclose(found["estimate"], raw_difference(data["y"], data))


@follows("crowded_units")
def test_terms_that_use_up_the_sites_replace_the_nesting():
    data = table()[1].assign(site=lambda d: d["id"] // 20)
    with warned("crowded_units"):
        fit("y ~ C(site)", data, covariance="exchangeable", nested_in="site")
    found = fit("y ~ C(site)", data, covariance="exchangeable").effects("site")
    errors = data.groupby(["site", "id"])["y"].mean().groupby("site").sem().to_numpy()
    assert_allclose(found["se"], np.hypot(errors[0], errors[1:]))


@follows("no_slope")
def test_a_number_that_is_cut_has_a_change_and_no_slope():
    data = table()[1].assign(y=lambda d: d["y"] + d["arm"] * d["week"])
    with warned("no_slope"):
        (stepped := fit("y ~ I(week > 1)", data)).effects()
    late = data.groupby(data["week"] > 1)["y"].mean()
    assert_allclose(effect(stepped, "week", between=(0, 3))["estimate"], np.diff(late))


@follows("fewer_knots", "basis_misfit")
def test_a_skewed_column_gets_quantile_knots_or_its_log():
    rng, data = table()
    data["z"] = np.exp(1.5 * rng.normal(size=len(data)))
    data["y"] += 2 * np.log(data["z"]) - data["level"]
    with warned("fewer_knots", "basis_misfit"):
        fit("y ~ arm + s(z)", data)
    with warned():
        automatic = ba.APLM("y ~ arm + s(z)", data, cluster="id").fit(penalty=None, knots="auto")
    for found in (fit("y ~ arm + s(log(z))", data), automatic):
        assert_near(effect(found, "z", between=(0.2, 5)), 2 * np.log(25))


@follows("gap")
def test_a_curve_holds_on_both_sides_of_a_gap():
    rng, data = table()
    data["z"] = rng.uniform(0, 1, len(data)) + 3 * rng.integers(2, size=len(data))
    data["y"] += np.sin(data["z"]) + 5 * data["z"].between(1, 3)
    with warned("gap"):
        found = fit("y ~ s(z, knots=1)", data)
    assert_near(effect(found, "z", between=(0.5, 3.5)), np.sin(3.5) - np.sin(0.5))


@follows("unseen_variation", "unseen_estimates")
def test_a_visit_that_one_subject_reaches_is_left_out():
    data = table()[1]
    late = pd.concat([data, data[:1].assign(week=6, y=9.0)], ignore_index=True)
    with warned("unseen_variation", "unseen_estimates"):
        (found := fit("y ~ s(week)", late)).means({"week": 6})
    at_three = data.loc[data["week"] == 3, "y"]
    for result in (found, fit("y ~ s(week)", data)):
        row = result.means({"week": 3}).iloc[0]
        assert_allclose(row[["estimate", "se"]], [at_three.mean(), at_three.sem()], rtol=1e-6)
