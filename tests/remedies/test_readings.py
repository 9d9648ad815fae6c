"""Inputs with two readings. Each is refused, and each reading that it is shown gets through."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from tests.helpers import assert_same_fit, collecting
from tests.remedies.shared import (
    assert_near,
    assert_test_of_items,
    effect,
    fit,
    items_and_subjects,
    raw_difference,
    table,
)


def refused(pattern):
    return pytest.raises(ba.APLMError, match=pattern)


def group_differences(data, name):
    means = data.groupby(name, observed=True)["y"].mean().to_numpy()
    return means[1:] - means[0]


@pytest.mark.parametrize("codes", [[1, 2, 3], [0, 10, 20]])
@pytest.mark.parametrize("varies", [False, True], ids=["between", "within"])
def test_codes_of_groups_are_a_factor_or_a_line(codes, varies):
    data = table()[1]
    group = (data["id"] + varies * data["week"]) % 3
    data = data.assign(g=np.take(codes, group), y=data["y"] + 2.0 * (group == 1))
    with refused(r"write C\(g\). If you mean the line, write I\(g\)"):
        ba.analyse("y ~ g", data, cluster="id", time="week", focus="g")
    assert_allclose(fit("y ~ C(g)", data).effects("g")["estimate"], group_differences(data, "g"))
    line = fit("y ~ I(g)", data).coefficients()["estimate"].iloc[1]
    assert_allclose(line, np.polyfit(data["g"], data["y"], 1)[0])


@pytest.mark.parametrize("shape", [[0, 0, 0, 0], [0, 1, 2, 3], [0, 0, 0, 3], [1, 7, 50, 400]])
def test_whole_numbers_whose_line_holds_most_of_their_effect_pass(shape):
    data = table(400)[1].assign(dose=lambda d: d["id"] // 2 % 4)
    data["y"] += np.take(shape, data["dose"])
    slope = fit("y ~ dose", data).coefficients()["estimate"]["dose"]
    assert_allclose(slope, np.polyfit(data["dose"], data["y"], 1)[0])


def labelled():
    data = table()[1].assign(g=lambda d: np.where(d["arm"], "café au lait", "control"))
    return data.assign(id=data["id"].map("p{:03}".format))


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize(
    "typed", [" café au lait", "café au lait\t", "cafe\u0301 au lait", "café\xa0au  lait\u200b"]
)
def test_spaces_and_unicode_forms_change_nothing(typed, kind):
    clean = labelled()
    messy = clean.assign(
        g=clean["g"].mask(clean.index % 16 == 4, typed).astype(kind),
        id=clean["id"].mask(clean.index % 3 == 0, " " + clean["id"] + "\xa0").astype(kind),
    )
    for formula in ("y ~ g", "y ~ I(g == 'café au lait')"):
        found, expected = fit(formula, messy), fit(formula, clean)
        assert_same_fit(found, expected)
        assert_allclose(expected.predict(messy), expected.predict(clean))
    assert_allclose(found.means({"g": typed})["estimate"], clean["y"][clean["arm"] == 1].mean())


def test_ids_as_numbers_and_as_text_are_the_same():
    data = table()[1]
    mixed = data["id"].astype(object).mask(data["week"] > 1, data["id"].astype(str))
    assert_same_fit(fit("y ~ arm", data.assign(id=mixed)), fit("y ~ arm", data))


def test_levels_that_differ_in_case_are_recoded_or_declared():
    clean = labelled()
    data = clean.assign(g=clean["g"].mask(clean.index % 32 < 4, "Control"))
    with refused(r"differ only in case.*\.str\.lower\(\).*astype"):
        fit("y ~ g", data)
    assert_same_fit(fit("y ~ g", data.assign(g=data["g"].str.lower())), fit("y ~ g", clean))
    for found in (fit("y ~ C(g)", data), fit("y ~ g", data.astype({"g": "category"}))):
        assert_allclose(found.effects("g")["estimate"], group_differences(data, "g"))


def test_ids_that_differ_in_case_are_recoded_or_declared():
    clean = labelled()
    data = clean.assign(id=clean["id"].mask(clean["week"] > 1, clean["id"].str.upper()))
    with refused("'id' differ only in case"):
        fit("y ~ g", data)
    assert_same_fit(fit("y ~ g", data.assign(id=data["id"].str.lower())), fit("y ~ g", clean))
    halves = clean.assign(id=clean.index // 2)
    assert_same_fit(fit("y ~ g", data.astype({"id": "category"})), fit("y ~ g", halves))


@pytest.mark.parametrize("blank", ["", " ", ".", "NA"])
@pytest.mark.parametrize("formula", ["y ~ g", "y ~ C(g)"])
def test_blanks_are_missing_or_declared(blank, formula):
    data = labelled()
    data["g"] = data["g"].mask(data.index % 40 < 4, blank)
    with refused("replace it with NaN.*astype"):
        fit(formula, data)
    with collecting():
        missing = fit(formula, data.replace({"g": {blank: np.nan}}), missing="drop")
    assert_allclose(missing.effects("g")["estimate"], group_differences(data[data.g != blank], "g"))
    real = fit(formula, data.astype({"g": "category"}))
    assert_allclose(real.effects("g")["estimate"], group_differences(data, "g"))


def test_a_labelled_number_is_a_number_or_a_factor(tmp_path):
    data = table()[1].assign(pain=lambda d: (d["id"] % 3).astype("int8"))
    data.to_stata(tmp_path / "d.dta", value_labels={"pain": {0: "none"}})
    with refused(r"convert_categoricals=False.*write C\(pain\)"):
        fit("y ~ pain", pd.read_stata(tmp_path / "d.dta"))
    found = fit("y ~ C(pain)", pd.read_stata(tmp_path / "d.dta")).effects("pain")
    assert_allclose(found["estimate"], group_differences(data, "pain"))
    found = fit("y ~ pain", pd.read_stata(tmp_path / "d.dta", convert_categoricals=False))
    assert_allclose(effect(found, "pain")["estimate"], np.polyfit(data["pain"], data["y"], 1)[0])


def test_numbers_beside_a_word_are_shown_how_to_stay_a_factor():
    data = table()[1].assign(grade=lambda d: np.take(["1", "2", "3", "APPR"], d["id"] % 4))
    with refused(r"write C\(grade\), or make it categorical"):
        fit("y ~ grade", data)
    for found in (fit("y ~ C(grade)", data), fit("y ~ grade", data.astype({"grade": "category"}))):
        assert_allclose(found.effects("grade")["estimate"], group_differences(data, "grade"))


def test_large_ids_are_read_again_or_converted():
    data = table()[1]
    text = data.assign(id=data["id"] + 2**55).to_csv()
    with refused(r"dtype=str.*astype\(str\)"):
        fit("y ~ arm", pd.read_csv(io.StringIO(text), dtype={"id": float}))
    apart = (1e17 + 1e3 * data["id"]).astype(str)
    for rows in (pd.read_csv(io.StringIO(text), dtype={"id": str}), data.assign(id=apart)):
        assert_same_fit(fit("y ~ arm", rows), fit("y ~ arm", data))


def test_a_constant_response_keeps_one_row_or_independence():
    means = table()[1].groupby("id", as_index=False)[["arm", "y"]].mean()
    repeated = means.loc[means.index.repeat(4)]
    with refused('keep one row for each subject.*covariance="independence"'):
        ba.APLM("y ~ arm", repeated, cluster="id")
    for found in (fit("y ~ arm", means, covariance="auto"), fit("y ~ arm", repeated)):
        assert_allclose(effect(found)["se"], np.hypot(*means.groupby("arm")["y"].sem()))


def test_single_rows_get_their_subjects_or_independence():
    data = table()[1].reset_index()
    with refused('pass the subjects\' column as cluster=.*covariance="independence"'):
        fit("y ~ arm", data, "index", "exchangeable")
    by_subject = data.groupby(["arm", "id"])["y"].mean().groupby("arm").sem()
    found = fit("y ~ arm", data, "id", "exchangeable")
    assert_allclose(effect(found)["se"], np.hypot(*by_subject))
    by_row = data.groupby("arm")["y"].sem()
    assert_allclose(effect(fit("y ~ arm", data, "index"))["se"], np.hypot(*by_row))


def test_the_dot_is_told_what_is_meant():
    data = table()[1]

    def terms(formula):
        return set(ba.APLM(formula, data, cluster="id").terms) - {"Intercept"}

    with refused("as R does") as caught:
        terms("y ~ . + arm:week")
    added, taken = re.findall(r"add ([-+][^.]*)\.", str(caught.value))
    assert terms(f"y ~ . + arm:week {added}") == {"level", "arm", "week", "arm:week"}
    assert terms(f"y ~ . + arm:week {taken}") == {"level", "arm:week"}
    assert len(terms("y ~ .^2 - level")) == 5
    assert terms("y ~ (. - level)^2") == {"week", "arm", "week:arm"}


def test_a_subjects_mean_comes_from_all_their_rows_or_is_given():
    rng, data = table()
    data["x"] = data["level"] + rng.normal(size=len(data))
    found, own = fit("y ~ x + subject_mean(x)", data), data[data["id"] == 0]
    fitted = (data["y"] - found.residuals())[own.index]
    with refused(r"Pass all of each subject's rows.*column\(s\) 'subject_mean\(x\)'"):
        found.predict(own[:1])
    assert_allclose(found.predict(own)["estimate"], fitted)
    given = own[:1].assign(**{"subject_mean(x)": own["x"].mean()})
    assert_allclose(found.predict(given)["estimate"], fitted[0])


def test_a_time_that_stands_still_is_set_or_passed_whole():
    data = table()[1].assign(y=lambda d: d["y"] + d["arm"] * d["week"])
    found, first = fit("y ~ arm*week", data, time="week"), data[data["week"] == 0]
    with refused("set 'week' with at=.*pass all the visits"):
        effect(found, data=first)
    assert_allclose(effect(found, data=data)["estimate"], raw_difference(data["y"], data))
    assert_near(effect(found, data=first, at={"week": 0}), 1)


def test_a_change_needs_its_interaction_or_is_left_out():
    data = table()[1].assign(y=lambda d: d["y"] + d["arm"] * d["week"])
    additive = fit("y ~ arm + week", data)
    with refused("Add their interaction to the formula, or leave out change="):
        additive.effects("arm", change={"week": (0, 3)})
    assert_near(effect(fit("y ~ arm*week", data), change={"week": (0, 3)}), 3)
    assert_allclose(effect(additive)["estimate"], raw_difference(data["y"], data))


def test_a_subject_in_two_sites_is_corrected_or_declared_two():
    data = table()[1].assign(site=lambda d: (d["id"] // 10).map("s{}".format))
    by_site = data.groupby(["site", "arm"])["y"].mean().unstack().diff(axis=1)[1]
    reused = data.replace({"id": {10: 0}})
    with refused(r"give all their rows the same site.*cluster=\['site', 'id'\] beside nested_in"):
        fit("y ~ arm", reused, nested_in="site")
    for rows, cluster in ((data, "id"), (reused, ["site", "id"])):
        assert_allclose(
            effect(fit("y ~ arm", rows, cluster, nested_in="site"))["se"], by_site.sem()
        )


def test_ids_that_start_again_are_told_apart():
    data = table()[1]
    again = data.assign(id=data["id"] // 2)
    with refused(r"pass cluster=\['arm', 'id'\]"):
        fit("y ~ arm", again.drop(columns="level"), time="week")
    assert_same_fit(fit("y ~ arm", again, ["arm", "id"], time="week"), fit("y ~ arm", data))


def test_two_columns_of_a_cluster_that_cross_are_items_or_subjects():
    rng = np.random.default_rng(0)
    twice = pd.concat([items_and_subjects()] * 2, ignore_index=True)
    twice["y"] += rng.normal(size=len(twice))
    with refused(r"'id' and 'item' cross.*ngroup\(\).*cluster='id' and crossed_with='item'"):
        ba.APLM("y ~ condition", twice, cluster=["id", "item"])
    assert_test_of_items(fit("y ~ condition", twice, crossed_with="item"), twice)
    twice["pair"] = twice.groupby(["id", "item"]).ngroup()
    by_pair = twice.groupby(["condition", "pair"])["y"].mean().groupby("condition").sem()
    assert_allclose(
        effect(fit("y ~ condition", twice, "pair"), "condition")["se"], np.hypot(*by_pair)
    )
    data = table()[1].assign(site=lambda d: d["id"] // 20, id=lambda d: d["id"] % 20)
    assert not fit("y ~ arm", data.assign(y=data["y"] + data["site"]), ["site", "id"]).notes


@pytest.mark.parametrize(
    "levels", [("Yes", "no"), ("case", "control"), ("died", "survived"), ("ill", "not ill")]
)
def test_an_event_that_reads_like_its_absence_is_chosen(levels):
    data = table()[1].assign(state=lambda d: np.where(d["y"] > 1, *levels))
    with refused(f"The event would be '{levels[1]}'") as caught:
        fit("state ~ arm", data, family="binomial")
    responses = re.findall(r"I\(state == '[\w ]+'\)", str(caught.value))
    found = [effect(fit(f"{own} ~ arm", data, family="binomial"))["estimate"] for own in responses]
    assert_allclose(found, raw_difference(data["y"] > 1, data) * np.array([1, -1]))


@pytest.mark.parametrize("unit", [1, 365])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_an_offset_is_an_exposure_or_its_log(unit, family):
    rng, data = table()
    years = rng.uniform(0.3, 2, len(data)) * (1 + data["arm"])
    data = data.assign(y=rng.poisson(2 * years), years=unit * years)

    def rate_ratio(offset, exposure):
        found = fit(f"y ~ arm + offset({offset})", data, family=family).coefficients()
        sums = data.assign(e=exposure).groupby("arm")[["y", "e"]].sum()
        return found["estimate"]["arm"], np.diff(np.log(sums["y"] / sums["e"]))[0]

    with refused(r"write offset\(log\(years\)\).*write offset\(I\(years\)\)"):
        fit("y ~ arm + offset(years)", data, family=family)
    assert_allclose(*rate_ratio("log(years)", years), atol=0.01)
    if (unit, family) == (1, "poisson"):
        assert_allclose(*rate_ratio("I(years)", np.exp(years)))
    data["log_days"] = np.log(365 * years)  # positive, and right as it is
    assert_allclose(*rate_ratio("log_days", years), atol=0.01)


def test_a_square_is_written_as_one_or_held_fixed():
    rng, data = table()
    data["age"] = rng.uniform(0, 4, len(data))
    data = data.assign(age2=data["age"] ** 2, y=data["y"] - (data["age"] - 2) ** 2)
    square, line, _ = np.polyfit(data["age"], data["y"], 2)
    found, advice = fit("y ~ age + age2", data), r"Write I\(age\^2\).*set 'age2' with at="
    for ask in (found.effects, lambda: ba.analyse("y ~ age + age2", data, cluster="id")):
        with refused(advice):
            ask()
    slope = effect(fit("y ~ age + I(age^2)", data), "age")["estimate"]
    assert_allclose(slope, line + 2 * square * data["age"].mean(), atol=1e-4)
    held = effect(found, "age", at={"age2": 4})["estimate"]
    assert_allclose([held, found.coefficients()["estimate"]["age"]], line)


def test_a_product_of_two_signs_is_written_as_an_interaction():
    data = table()[1].assign(a=lambda d: 2 * d["arm"] - 1, b=lambda d: 2 * (d["week"] > 1) - 1)
    with refused("is the product"):
        fit("y ~ a + b + ab", data.assign(ab=data["a"] * data["b"])).effects("a")
    found = effect(fit("y ~ a*b", data), "a")["estimate"]
    assert_allclose(found, raw_difference(data["y"], data) / 2)
