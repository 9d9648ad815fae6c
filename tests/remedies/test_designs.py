"""Ordinary inputs that would mislead. Each test follows the advice, and checks where it leads."""

import copy
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from bayes_aplm.core import _progress
from tests.helpers import collecting, quick_sample
from tests.remedies.shared import (
    assert_near,
    assert_test_of_items,
    effect,
    fit,
    follows,
    items_and_subjects,
    raw_difference,
    table,
)
from tests.report.test_focus import analyse, flat


@pytest.mark.filterwarnings("ignore:The result was saved without its rows")
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_under_a_link_a_number_with_two_values_has_their_difference_as_its_effect(family, tmp_path):
    data = table()[1].assign(arm=lambda d: d["arm"] + 1)
    y = {"binomial": data["y"] > 1, "poisson": np.exp(data["y"]).round()}
    data["y"] = y.get(family, np.exp(data["y"]))
    found, means = fit("y ~ arm", data, family=family), data.groupby("arm")["y"].mean()
    found.save(tmp_path / "fit.nc", rows=False)
    older = copy.deepcopy(found)
    older._design.two_valued.clear()  # as 17cdad9 saved it
    for result, rows in ((found, None), (older, None), (ba.load(tmp_path / "fit.nc"), data)):
        assert_allclose(effect(result, data=rows)["estimate"], means[2] - means[1], rtol=1e-6)


def test_the_answer_of_a_report_names_the_event():
    data = table()[1].assign(state=lambda d: np.where(d["y"] > 1, "yes", "no"))
    report = analyse("state ~ arm", data, focus="arm", family="binomial")
    assert "The risk is P(state is 'yes')." in flat(report).split("Does arm")[0]
    assert not any("The event is" in note for note in report.notes)


@pytest.mark.parametrize("odd", ["YES", ""])
def test_a_response_with_misspelt_levels_is_not_cut_at_one_of_them(odd):
    data = table()[1].assign(state=lambda d: np.where(d["y"] > 1, "yes", "no"))
    data.loc[data.index[data["y"] > 1][:9], "state"] = odd
    with pytest.raises(ba.DataError, match="recode the column|replace it with NaN") as caught:
        fit("state ~ arm", data, family="binomial")
    assert "I(state" not in str(caught.value)


def test_a_subtracted_offset_is_refused():
    data = table()[1].assign(e=lambda d: 1.0 + d["week"])
    with pytest.raises(ba.FormulaError, match="subtracted, which R reads as adding it"):
        fit("y ~ arm - offset(log(e))", data)
    found = fit("y ~ week + offset(-log(e))", data).coefficients()["estimate"]["week"]
    assert_allclose(found, np.polyfit(data["week"], data["y"] + np.log(data["e"]), 1)[0])


def test_an_average_over_trials_is_that_of_the_same_data_as_single_rows():
    rng, data = table(60, 2)
    data["n"] = np.where(data["week"] == 0, 200, 10)
    data["k"] = rng.binomial(data["n"], 0.4 + data["arm"] * np.where(data["week"], 0.2, -0.05))
    grouped = fit("k ~ arm*week", data, family="binomial", trials="n")
    assert effect(grouped, average="rows")["estimate"] > 0
    single = data.loc[data.index.repeat(data["n"])]
    single = single.assign(y=single.groupby(level=0).cumcount() < single["k"])
    expected = effect(fit("y ~ arm*week", single, family="binomial"))["estimate"]
    for options in ({}, {"average": "trials"}, {"data": data}):
        assert_allclose(effect(grouped, **options)["estimate"], expected, rtol=1e-6)
    assert expected < 0
    with pytest.raises(ba.APLMError, match="needs a model with trials="):
        fit("y ~ arm", data).means(average="trials")


def test_an_average_over_exposure_is_the_pooled_rate():
    rng, data = table(200, 2)
    data["years"] = np.where(data["week"] == 0, 20, 1)
    rates = 2 + data["arm"] * np.where(data["week"], 2, -0.5)
    data["k"] = rng.poisson(data["years"] * rates)
    found = fit("k ~ arm*week + offset(log(years))", data, family="poisson")
    sums = data.groupby("arm")[["k", "years"]].sum()
    pooled = (sums["k"] / sums["years"]).to_numpy()
    assert effect(found, at={"years": 1}, average="rows")["estimate"] > 0
    for at in ({}, {"years": 1}):
        for rows in (None, data):
            means = found.means({"arm": [0, 1]} | at, data=rows)
            assert_allclose(means["estimate"], pooled, rtol=1e-6)
        assert_allclose(effect(found, at=at)["estimate"], np.diff(pooled))
    assert_allclose(effect(found, measure="ratio")["estimate"], pooled[1] / pooled[0], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*extrapolation")
def test_a_curve_that_swings_in_a_gap_of_its_group_has_a_wide_interval_there():
    """The visits are those of nlme's Soybean."""
    days = [range(14, 78, 7), [14, 20, 27, 34, 41, 55, 69, 84], [15, 23, 30, 37, 43, 51, 64, 79]]
    rows = [(plot, "abc"[plot % 3], day) for plot in range(48) for day in days[plot % 3]]
    data, rng = pd.DataFrame(rows, columns=["id", "year", "day"]), np.random.default_rng(0)

    def truth(day):
        return 18 / (1 + np.exp((52 - day) / 7))

    data["y"] = truth(data["day"]) + rng.normal(size=len(data))
    model = ba.APLM("y ~ s(day, by=year)", data, cluster="id", time="day")
    found = model.fit(penalty=None, se="corrected", knots="auto")
    for gap in ({"year": "b", "day": 78}, {"year": "a", "day": 79}):
        assert found.means(gap)["se"].item() > 0.5
        assert_near(found.means(gap), truth(gap["day"]))
    assert_near(found.means({"year": "b", "day": [55, 69, 84]}), truth(np.array([55, 69, 84])))
    steady = quick_sample(model, sampler="gibbs").means({"year": "b", "day": 78})
    assert steady["se"].item() < found.means({"year": "b", "day": 78})["se"].item() / 2
    assert_near(steady, truth(78))


def test_items_that_cross_the_subjects_are_a_concern_whose_remedy_tests_the_items():
    data = items_and_subjects()
    concern, finding = fit("y ~ condition", data).assumptions().loc["nesting"]
    assert concern
    assert "Pass crossed_with='item'" in finding
    assert_test_of_items(mended := fit("y ~ condition", data, crossed_with="item"), data)
    assert not mended.assumptions()["concern"]["nesting"]
    assert not fit("y ~ condition", items_and_subjects(0)).assumptions()["concern"]["nesting"]


def test_crossed_random_effects_are_not_called_nested():
    with pytest.raises(ba.FormulaError, match="add crossed_with='item'"):
        fit("y ~ arm + (1 | id) + (1 | item)", table()[1])


def test_a_summary_says_how_weights_were_read_and_survey_weights_have_a_way():
    rng, data = table()
    data["w"] = rng.uniform(1, 9, len(data))
    weighted = fit("y ~ arm", data, weights="w")
    assert "The weights w are precisions" in flat(weighted)
    means = [np.average(own["y"], weights=own["w"]) for _, own in data.groupby("arm")]
    assert_allclose(weighted.coefficients()["estimate"]["arm"], means[1] - means[0])


def crossover(visits):
    rng, data = table(40, 2 * visits)
    period, sequence = data["week"] // visits, 1 * (data["id"] < 12)
    data = data.assign(period=period + 1, seq=sequence, trt=period ^ sequence)
    y = data["level"] + data["trt"] + period + rng.normal(size=len(data))
    return data.assign(week=data["week"] % visits, y=y).drop(columns=["arm", "level"])


@pytest.mark.parametrize("coding", [{}, {"trt": {0: "A", 1: "B"}, "seq": {0: "AB", 1: "BA"}}])
def test_a_crossover_is_no_hidden_product(coding):
    data = crossover(1)
    changes = data.pivot(index=["seq", "id"], columns="period", values="y").diff(axis=1)[2]
    classical = -np.diff(changes.groupby("seq").mean()) / 2
    data = data.assign(**{name: data[name].map(codes) for name, codes in coding.items()})
    found = fit("y ~ trt + C(period) + seq", data, covariance="exchangeable")
    assert_allclose(effect(found, "trt")["estimate"], classical)
    assert not found.notes


def test_a_crossover_with_visits_is_advised_to_nest_its_periods_in_its_subjects():
    data, formula = crossover(3), "y ~ trt + C(period)"
    advice = "crossover, pass cluster='period' and nested_in='id'.* stacked imputations"
    with pytest.raises(ba.DataError, match=advice):
        ba.APLM(formula, data, cluster="id", time="week")
    with collecting():
        found = effect(fit(formula, data, "period", "exchangeable", nested_in="id"), "trt")
    changes = data.groupby(["seq", "id", "period"])["y"].mean().unstack().diff(axis=1)[2]
    by_sequence = changes.groupby("seq")
    assert_allclose(found["estimate"], -np.diff(by_sequence.mean()) / 2)
    assert_allclose(found["se"], np.sqrt((by_sequence.sem() ** 2).sum()) / 2, rtol=0.02)
    untimed = effect(fit(formula, data, covariance="exchangeable"), "trt")
    assert_allclose(untimed[["estimate", "se"]].astype(float), [found["estimate"], found["se"]])


@follows("count_response")
def test_a_grade_is_told_that_there_is_no_ordinal_family_and_given_a_cut():
    data = table()[1].assign(y=lambda d: np.clip(d["y"].round() + 2, 1, 5))
    ordered = data.assign(y=pd.Categorical(data["y"].astype(str), ordered=True))
    for rows, family in ((data, "ordinal"), (data, "binomial"), (ordered, "gaussian")):
        with pytest.raises(ba.APLMError, match=r"no ordinal family.* I\(y >= \w\)"):
            fit("y ~ arm", rows, family=family)
    assert "I(y >= 3)" in " ".join(fit("y ~ arm", data).notes)
    found = effect(fit("I(y >= 3) ~ arm", data, family="binomial"))["estimate"]
    assert_allclose(found, raw_difference(data["y"] >= 3, data))


def test_a_binary_response_with_other_codes_is_told_their_cause():
    data = table()[1].assign(y=lambda d: 1.0 * (d["y"] > 1))
    with pytest.raises(ba.DataError, match=r"as in I\(y == 1\)"):
        fit("y ~ arm", data.assign(y=2 * data["y"] - 1), family="binomial")
    with pytest.raises(ba.DataError, match="index 0, 1, 2, 3, 4.* a missing value as NaN"):
        fit("y ~ arm", data.assign(y=data["y"].mask(data.index < 5, -99)), family="binomial")


def test_many_candidates_can_be_averaged_over_subjects_with_unequal_visits():
    rng, data = table(60, 6)
    noise = pd.DataFrame(rng.normal(size=(60, 120))[data["id"]]).add_prefix("g")
    data = data.join(noise)[data["week"] <= 1 + data["id"] % 5].drop(columns="level")
    with collecting():
        wide = ba.APLM("y ~ .", data, cluster="id", time="week")
        means = wide.fit(select="terms", keep="arm").means({"arm": [0, 1]}, average="subjects")
    observed = data.groupby(["arm", "id"])["y"].mean().groupby("arm").mean()
    assert (np.abs(means["estimate"] - observed) < means["se"]).all()


def test_a_missing_site_and_a_focus_in_the_offset_are_named():
    data = table()[1].assign(site=lambda d: (d["id"] // 4).mask(d["id"] == 0), e=2.0)
    with pytest.warns(ba.DataWarning, match=r"missing values \(site: 4\)"):
        ba.APLM("y ~ arm", data, cluster="id", nested_in="site")
    with pytest.raises(ba.APLMError, match="'e' is in the offset alone"):
        analyse("y ~ arm + offset(log(e))", data.assign(e=data["week"] + 1), focus="e")


def test_text_is_no_flag(tmp_path):
    model = ba.APLM("y ~ arm + s(level)", table()[1], cluster="id")
    found = model.fit()
    for call in (
        lambda: model.fit(reestimate="no"),
        lambda: found.effects(simultaneous="no"),
        lambda: found.smooth("level", simultaneous="no"),
        lambda: found.save(tmp_path / "fit.nc", rows="no"),
    ):
        with pytest.raises(ba.APLMError, match="must be True or False, not 'no'"):
            call()


def test_no_bar_is_tried_where_there_is_no_stream_for_it(monkeypatch):
    model = ba.APLM("y ~ arm", table()[1], cluster="id")
    expected = quick_sample(model, sampler="gibbs").coefficients()
    monkeypatch.setattr(_progress, "_PATIENCE", -1.0)
    monkeypatch.setattr(sys, "stderr", None)
    with collecting():
        found = model.sample(sampler="gibbs", draws=200, tune=200, chains=2, seed=1)
        model.fit().bootstrap(20, seed=1)
    pd.testing.assert_frame_equal(found.coefficients(), expected)
