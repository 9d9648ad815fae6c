"""The remedies for faults in a table or a formula."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_aplm as ba
from tests.remedies.shared import assert_near, effect, fit, follows, raw_difference, table, warned


def group_differences(data, name):
    means = data.groupby(name)["y"].mean().to_numpy()
    return means[1:] - means[0]


@follows("group_codes")
def test_codes_of_groups_become_a_factor():
    data = table()[1].assign(site=lambda d: 1 + d["id"] % 3)
    data["y"] += 2.0 * (data["site"] == 2)
    assert "write C(site)" in " ".join(fit("y ~ site", data).notes)
    found = fit("y ~ C(site)", data).effects("site")
    assert_allclose(found["estimate"], group_differences(data, "site"))


@follows("alike_labels", "blank_labels")
def test_labels_are_recoded_and_blanks_become_missing():
    data = table()[1].assign(g=lambda d: np.where(d["arm"], "drug", "control"))
    data.loc[data["id"] % 10 == 1, "g"] = "Drug"
    data.loc[data["id"] % 10 == 2, "g"] = ""
    with warned("alike_labels", "blank_labels"):
        fit("y ~ g", data)
    data["g"] = data["g"].replace({"Drug": "drug", "": np.nan})
    with warned("dropped_rows"):
        found = effect(fit("y ~ g", data), "g")
    assert_allclose(found["estimate"], group_differences(data, "g"))


@follows("partly_labelled")
def test_a_labelled_number_is_read_as_a_number_or_wrapped(tmp_path):
    data = table()[1].assign(pain=lambda d: (d["id"] % 3).astype("int8"))
    data.to_stata(tmp_path / "d.dta", value_labels={"pain": {0: "none"}})
    with warned("partly_labelled"):
        fit("y ~ pain", pd.read_stata(tmp_path / "d.dta"))
    found = fit("y ~ C(pain)", pd.read_stata(tmp_path / "d.dta")).effects("pain")
    assert_allclose(found["estimate"], group_differences(data, "pain"))
    found = fit("y ~ pain", pd.read_stata(tmp_path / "d.dta", convert_categoricals=False))
    assert_allclose(effect(found, "pain")["estimate"], np.polyfit(data["pain"], data["y"], 1)[0])


@follows("large_ids")
@pytest.mark.parametrize("kind", [str, "Int64"])
def test_large_ids_are_read_exactly(kind):
    data = table()[1]
    text = data.assign(id=data["id"] + 2**55).to_csv()
    with warned("large_ids"):
        fit("y ~ arm", pd.read_csv(io.StringIO(text), dtype={"id": float}))
    found = fit("y ~ arm", pd.read_csv(io.StringIO(text), dtype={"id": kind}))
    assert_allclose(effect(found)["se"], effect(fit("y ~ arm", data))["se"])


@follows("constant_response", "single_rows")
def test_a_constant_response_keeps_one_row_and_a_row_number_is_no_id():
    data = table()[1]
    means = data.groupby("id", as_index=False)[["arm", "y"]].mean()
    by_arm = means.groupby("arm")["y"].sem()
    with warned("constant_response"):
        ba.APLM("y ~ arm", means.loc[data["id"]], cluster="id")
    with warned("single_rows"):
        one_row = fit("y ~ arm", means, covariance="exchangeable")
        by_row = fit("y ~ arm", data.reset_index(), "index", "exchangeable")
    for found in (one_row, fit("y ~ arm", data, covariance="exchangeable")):
        assert_allclose(effect(found)["se"], np.hypot(*by_arm))
    assert effect(by_row)["se"] < 0.8 * np.hypot(*by_arm)


@follows("binary_response")
def test_a_binary_response_gets_risks_within_their_range():
    data = table()[1].assign(y=lambda d: 1 * (d["y"] > 2))
    at, linear = {"level": [-3, 3]}, fit("y ~ level", data)
    assert 'family="binomial"' in " ".join(linear.notes)
    assert linear.means(at)["estimate"][0] < 0
    assert fit("y ~ level", data, family="binomial").means(at)["estimate"].between(0, 1).all()


@follows("dot_lacks")
def test_the_dot_is_told_what_is_meant():
    data = table()[1]

    def terms(formula):
        return set(ba.APLM(formula, data, cluster="id").terms) - {"Intercept"}

    with warned("dot_lacks"):
        assert "week" not in terms("y ~ . + arm:week")
    assert terms("y ~ . + arm:week + arm + week") == {"level", "arm", "week", "arm:week"}
    assert len(terms("y ~ .^2 - level")) == 5
    assert terms("y ~ (. - level)^2") == {"week", "arm", "week:arm"}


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


@follows("partial_subject_means")
def test_a_subjects_mean_comes_from_all_their_rows():
    rng, data = table()
    data["x"] = data["level"] + rng.normal(size=len(data))
    found, own = fit("y ~ x + subject_mean(x)", data), data[data["id"] == 0]
    fitted = (data["y"] - found.residuals())[own.index]
    with warned("partial_subject_means"):
        assert abs(found.predict(own[:1])["estimate"].item() - fitted[0]) > 0.01
    assert_allclose(found.predict(own)["estimate"], fitted)


@follows("still_time", "no_interaction", "no_slope")
def test_questions_about_effects_are_put_again():
    data = table()[1].assign(y=lambda d: d["y"] + d["arm"] * d["week"])
    with warned("no_interaction"):
        fit("y ~ arm + week", data).effects("arm", change={"week": (0, 3)})
    found = fit("y ~ arm*week", data, time="week")
    assert_near(effect(found, change={"week": (0, 3)}), 3)
    with warned("still_time"):
        effect(found, data=data[data["week"] == 0])
    assert_allclose(effect(found, data=data)["estimate"], raw_difference(data["y"], data))
    assert_near(effect(found, data=data[data["week"] == 0], at={"week": 3}), 4)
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


@follows("split_subjects")
def test_a_mistyped_site_splits_a_subject_until_it_is_corrected():
    data = table()[1].assign(site=lambda d: (d["id"] // 10).map("s{}".format))
    typed = data.assign(site=data["site"].mask(data.index == 0, "<b>s0</b>"))
    with warned("split_subjects"):
        fit("y ~ arm", typed, nested_in="site")
    typed["site"] = typed.groupby("id")["site"].transform("last")
    by_site = data.groupby(["site", "arm"])["y"].mean().unstack().diff(axis=1)[1]
    assert_allclose(effect(fit("y ~ arm", typed, nested_in="site"))["se"], by_site.sem())
