"""The remedies for a covariance that does not suit, and for a fit that cannot be trusted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_aplm as ba
from bayes_aplm.frequentist.paths import _lqa
from bayes_aplm.frequentist.routes import _full
from bayes_aplm.working import _reml, _reweighting
from tests.helpers import BY_COLUMNS
from tests.remedies.shared import assert_near, effect, fit, follows, raw_difference, table, warned


def model(formula, data, covariance="exchangeable", **options):
    return ba.APLM(formula, data, cluster="id", covariance=covariance, **options)


def assert_two_sample_test(found, data):
    """In a balanced table, the right answer is the t test of the subjects' means."""
    means = data.groupby(["arm", "id"])["y"].mean()
    expected = stats.ttest_ind(means[1], means[0])
    assert_allclose(found["estimate"] / found["se"], expected.statistic, rtol=1e-5)


def test_skipped_visits_count_however_they_are_given():
    errors = ba.covariance.AR1(1, 0.8)
    data = ba.datasets.simulate(400, 0, cluster_size=6, covariance=errors, times="regular")
    data["time"] = data.groupby("id").cumcount()
    seen = np.random.default_rng(0).uniform(size=len(data)) > 0.4
    formula, kept = "y ~ x1 + x2 + x5 + s(z1) + s(z2)", data[seen]

    def parameters(rows, covariance="ar1"):
        found = fit(formula, rows, covariance=covariance, time="time")
        return found.covariance_intervals().iloc[1]

    with warned("dropped_rows"):
        padded = parameters(data.assign(y=data["y"].where(seen)))
    ordered = parameters(
        kept.assign(time=pd.Categorical(kept["time"].map("v{}".format), ordered=True))
    )
    assert_allclose(parameters(kept)["estimate"], padded["estimate"], rtol=1e-5)
    assert_near(padded, 0.8)
    assert_allclose(ordered["estimate"], padded["estimate"], rtol=1e-5)
    assert_allclose(np.exp(-parameters(kept, "car1")["estimate"]), padded["estimate"], rtol=1e-4)


def test_the_order_of_the_rows_is_irrelevant():
    errors = ba.covariance.AR1(1, 0.8)
    data = ba.datasets.simulate(100, 0, cluster_size=6, covariance=errors, times="regular")
    formula, shuffled = "y ~ x1 + x2 + x5 + s(z1) + s(z2)", data.sample(frac=1, random_state=0)
    for options in ({"covariance": "auto", "time": "time"}, {"covariance": "auto"}):
        first, second = (effect(fit(formula, rows, **options), "x1") for rows in (data, shuffled))
        assert_allclose(first["estimate"], second["estimate"], rtol=1e-6)
        assert_near(first, 3)


@follows("rsm_unidentified", "slopes_unidentified")
def test_two_visits_take_a_covariance_that_they_identify():
    data = table(m=2)[1]
    for covariance in ("rsm", "slopes"):
        with warned(f"{covariance}_unidentified"):
            model("y ~ arm", data, covariance, time="week")
    found = fit("y ~ arm", data, covariance="exchangeable")
    assert_two_sample_test(effect(found), data)
    assert_near(found.covariance_intervals(), [2, 0.5])
    free = fit("y ~ arm", data, covariance="unstructured", time="week")
    assert_near(free.covariance_intervals(), [2, 2, 0.5])


@follows("rare_visits", "many_parameters")
def test_few_subjects_take_a_smaller_covariance():
    data = table(16, 8)[1]
    data = data[data["week"] != np.where(data["id"] < 8, 0, 7)]
    with warned("rare_visits", "many_parameters"):
        model("y ~ arm", data, "unstructured", time="week")
    for covariance in ("ar1", "rsm"):
        assert_near(effect(fit("y ~ arm", data, covariance=covariance, time="week")), 1)


@follows("singular_correlation")
def test_a_correlation_on_its_boundary_is_fixed_or_given_up():
    data = table()[1]
    data["y"] += data["week"] - data.groupby("id")["y"].transform("mean")  # as shares of a whole do
    with warned("singular_correlation"):
        fit("y ~ week", data, covariance="exchangeable")
    slopes = data.groupby("id").apply(lambda d: np.polyfit(d["week"], d["y"], 1)[0])
    for covariance in (ba.covariance.Exchangeable(rho=0), "independence"):
        found = effect(fit("y ~ week", data, covariance=covariance), "week")
        assert_allclose([found["estimate"], found["se"]], [slopes.mean(), slopes.sem()])


@follows("lopsided_variances")
def test_a_level_without_noise_of_its_own_is_merged():
    rng, data = table()
    data["y"] = np.where(data["week"] == 0, 1e-4 * rng.normal(size=len(data)), data["y"])
    with warned("lopsided_variances"):
        fit("y ~ arm", data, variance_by="week")
    assert_two_sample_test(effect(fit("y ~ arm", data)), data)
    merged = fit("y ~ arm", data.assign(late=data["week"] > 1), variance_by="late")
    assert_near(effect(merged), 0.7)


@follows("reml_unconverged")
def test_where_reml_stops_short_its_parameters_are_fixed(monkeypatch):
    def stop(objective, start, bounds, known):
        return _reml._Point(start, *objective(start))

    data = table()[1]
    monkeypatch.setattr(_reml, "_descend", stop)
    with warned("reml_unconverged"):
        fit("y ~ arm", data, covariance="rsm", time="week")
    for covariance in ("independence", ba.covariance.Exchangeable(2, 0.5)):
        assert_two_sample_test(effect(fit("y ~ arm", data, covariance=covariance)), data)


@follows("unsettled_covariance")
def test_a_working_covariance_that_does_not_settle_gives_way_to_independence(monkeypatch):
    data = table()[1].assign(y=lambda d: 1 * (d["y"] > 1)).sample(frac=0.6, random_state=0)
    monkeypatch.setattr(_reweighting, "_MOST_ROUNDS", 1)
    with warned("unsettled_covariance"):
        fit("y ~ arm", data, covariance="exchangeable", family="binomial")
    found = effect(fit("y ~ arm", data, family="binomial"))
    assert_allclose(found["estimate"], raw_difference(data["y"], data))


@follows("unsettled_selection")
def test_a_selection_that_does_not_settle_keeps_the_full_models_covariance(monkeypatch):
    data = ba.datasets.simulate(200, 0)
    aplm = model("y ~ . - z1 - z2 + s(z1) + s(z2)", data, time="time")
    monkeypatch.setattr(_full, "_MOST_ROUNDS", 1)
    with warned("unsettled_selection"):
        aplm.fit(reestimate=True)
    assert aplm.fit(reestimate=False).selected == ["x1", "x2", "x5"]


@follows("path_unconverged")
def test_a_path_that_does_not_converge_loses_a_collinear_term(monkeypatch):
    rng, data = table()
    data["copy"] = data["level"] + 0.01 * rng.normal(size=len(data))
    with warned("path_unconverged"), monkeypatch.context() as patch:
        patch.setattr(_lqa, "MAX_ITERATIONS", 200)
        assert (
            not model("y ~ arm + level + copy", data)
            .fit(penalty="lasso", select="columns")
            .path["converged"]
            .all()
        )
    found = model("y ~ arm + level", data).fit(penalty="lasso", zero_below=0.05, select="columns")
    assert_near(found.coefficients().loc[["arm", "level"]], 1)


def test_few_subjects_get_the_corrected_errors(tmp_path):
    data = table(12)[1].assign(g=lambda d: d["week"].map("v{}".format))
    plain = model("y ~ arm + g", data).fit(penalty=None, se="robust")
    plain.save(tmp_path / "fit.nc", rows=False)
    with pytest.raises(ba.APLMError, match='Fit with se="corrected"'):
        ba.load(tmp_path / "fit.nc").select()
    corrected = model("y ~ arm + g", data).fit(penalty=None, se="corrected")
    assert_two_sample_test(effect(corrected), data)
    assert_allclose(corrected.tests()["df_denominator"]["arm"], 10)
    assert effect(plain)["se"] < effect(corrected)["se"]


def test_whole_terms_do_not_depend_on_the_coding():
    data = table()[1].assign(g=lambda d: np.array(["a", "b", "c"])[d["id"] % 3])
    data["y"] += data["arm"] * (2 * data["week"] - 1) - data["level"]
    data["y"] += 3.0 * (data["g"] == "b") - data.groupby("g")["y"].transform("mean")
    assert model("y ~ g + arm*week", data).fit(**BY_COLUMNS).selected == ["g[T.b]", "arm:week"]
    for rows in (data, data.replace({"g": {"a": "z"}}).assign(week=data["week"] + 5)):
        found = model("y ~ g + arm*week", rows).fit()
        assert set(found.selected_terms) == {"g", "arm", "week", "arm:week"}


def test_a_wrong_covariance_is_distrusted_or_replaced():
    def noise_selected(covariance, **options):
        found = []
        for seed in range(20):
            rng, data = table(60, 8, seed)
            data = data.join(pd.DataFrame(rng.normal(size=(60, 6))[data["id"]]).add_prefix("g"))
            aplm = model("y ~ g0 + g1 + g2 + g3 + g4 + g5", data, covariance)
            found.append(len(aplm.fit(**options).selected))
        return np.mean(found)

    with warned():
        assert noise_selected("independence", trust_covariance=True) > 1
        assert noise_selected("independence") < 0.4
        assert noise_selected("exchangeable") < 0.4


@follows("no_full_model", "uncalibrated")
def test_many_candidates_are_selected_as_whole_terms():
    rng, data = table(40)
    data = data.join(pd.DataFrame(rng.normal(size=(40, 33))[data["id"]]).add_prefix("g"))
    data = data.assign(y=data["y"] + 3 * data["g0"] - data["arm"]).drop(columns=["level", "arm"])
    aplm = model("y ~ .", data, time="week")
    with warned("no_full_model", "uncalibrated"):
        aplm.fit(tuning="paper")
        aplm.sample(draws=20, tune=20, progress=False)
    found = aplm.fit()
    assert found.selected == ["g0"]
    assert_near(effect(found, "g0"), 3)


@follows("confounded")
def test_a_candidate_that_others_reproduce_is_told_apart_once_one_is_removed():
    data = ba.datasets.simulate(30, 0, n_covariates=100, cluster_size=3, signal=4)
    data = data.eval("x3 = x11 + x12").eval("y = y + 3 * x3")
    options = {"select": "terms", "keep": "x3", "se": "corrected"}
    with warned("confounded"):
        found = model("y ~ . - z1 - z2", data, time="time").fit(**options)
        assert np.isnan(effect(found, "x3")["estimate"])
    with warned():
        found = model("y ~ . - z1 - z2 - x12", data, time="time").fit(**options)
    assert_near(effect(found, "x3"), 3)


@follows("impossible_correlation")
def test_a_correlation_that_binary_rows_cannot_have_gives_way_to_independence():
    rng, data = table()
    data["y"] = 1 * (rng.uniform(size=len(data)) < np.where(data["week"] % 2, 0.8, 0.2))
    data["arm"] = data["week"] % 2
    with warned("impossible_correlation"):
        fit("y ~ arm", data, covariance=ba.covariance.Exchangeable(rho=0.9), family="binomial")
    found = effect(fit("y ~ arm", data, family="binomial"))
    assert_allclose(found["estimate"], raw_difference(data["y"], data))


@follows("separated")
def test_a_level_without_events_gets_firths_adjustment():
    data = table()[1].assign(y=lambda d: 1 * ((d["y"] > 1) & (d["arm"] == 1)))
    aplm = model("y ~ arm", data, "independence", family="binomial")
    with warned(), pytest.raises(ba.DataError, match="bias_reduction=True"):
        aplm.fit(penalty=None, bias_reduction=False)
    found = aplm.fit(penalty=None, bias_reduction=True).coefficients()["estimate"]
    events = data.groupby("arm")["y"].sum() + 0.5
    assert_allclose(found["arm"], np.diff(np.log(events / (241 - events))), rtol=1e-4)


@follows("complete_separation")
def test_a_predictor_that_made_the_response_is_removed_and_spare_terms_raise_no_risk():
    rng, data = table()
    data = data.assign(score=data["y"], y=1 * (data["y"] > 3.5))
    data = data.join(pd.DataFrame(rng.normal(size=(len(data), 20))).add_prefix("g"))

    def firth(formula):
        aplm = model(formula, data, "independence", family="binomial")
        return aplm.fit(penalty=None, bias_reduction=True)

    with warned("complete_separation"):
        firth("y ~ arm + score")
        crowded = firth("y ~ . - score - level")
    assert_allclose(crowded.means()["estimate"], data["y"].mean())
    assert "the intercept is estimated again" in " ".join(crowded.notes)
    assert_near(effect(firth("y ~ arm")), raw_difference(data["y"], data), errors=0.1)
    assert_allclose(firth("y ~ arm").means()["estimate"], (data["y"].sum() + 1) / 482, rtol=1e-4)
