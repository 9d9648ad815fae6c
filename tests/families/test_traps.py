"""Inputs that trip up models of events and counts."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from comparisons.random_studies.generator import draw_study
from tests.families.shared import PANEL, model
from tests.helpers import collecting

LINE = "arm + x"
EVENT = PANEL["event"] == 1


def flat(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    ("values", "event", "sign"),
    [
        (np.where(EVENT, "yes", "no"), "'yes'", 1),
        (EVENT, "True", 1),
        (EVENT.astype("boolean"), "True", 1),
        (pd.Categorical(np.where(EVENT, "ill", "well"), ["well", "ill"]), "'ill'", 1),
        (np.where(EVENT, "ill", "well"), "'well'", -1),
        (pd.Categorical(PANEL["event"] + 1), "2", 1),
    ],
)
def test_the_second_level_is_the_event(values, event, sign):
    fit = model("logit", terms=LINE, data=PANEL.assign(event=values)).fit(penalty=None)
    expected = model("logit", terms=LINE).fit(penalty=None).coefficients()["estimate"]
    assert_allclose(fit.coefficients()["estimate"], sign * expected, rtol=1e-6)
    assert f"the probability that event is {event}." in flat(fit)


def changed(column, value, row=7):
    return {column: PANEL[column].where(PANEL.index != row, value)}


@pytest.mark.parametrize(
    ("case", "columns", "message"),
    [
        ("logit", {"event": PANEL["event"] + 1}, r"neither 0 nor 1 in .* index .*I\(event == 2\)"),
        ("logit", {"event": PANEL["k"] / PANEL["n"]}, 'proportion.*trials="column"'),
        ("logit", {"event": np.array(list("abc"))[PANEL["visit"] % 3]}, "two levels.*Choose"),
        ("logit", {"event": 0}, "no events at all"),
        ("logit", {"event": "no"}, "no events at all"),
        ("logit", {"event": 1}, "Every row"),
        ("poisson", {"count": 0}, "no events at all"),
        ("poisson", changed("count", -1), "negative in 1 row.*index 7"),
        ("negative_binomial", changed("count", 0.5), "whole number in 1 row.*index 7.*offset"),
        ("trials", changed("k", 50), "exceeds the trials 'n' in 1 row.*index 7"),
        ("trials", changed("n", 0), "trials='n' is not a whole number above 0.*index 7"),
        ("trials", {"k": PANEL["k"] / PANEL["n"]}, "multiply a proportion"),
        ("gamma", changed("cost", 0), "0 or negative in 1 row.*index 7"),
        ("poisson", changed("days", 0), r"offset\(log\(days\)\).*7"),
        ("gaussian", {"cost": np.where(EVENT, "yes", "no")}, 'family="binomial"'),
    ],
)
def test_a_response_that_the_family_cannot_have(case, columns, message):
    with pytest.raises(ba.DataError, match=message):
        model(case, terms=LINE, data=PANEL.assign(**columns))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("cbind(k, n - k) ~ x", {"family": "binomial"}, 'trials="n"'),
        (
            "I(k / n) ~ x",
            {"family": "binomial", "weights": "n"},
            "trials=.*weights= does not count",
        ),
        ("k ~ x", {"family": "poisson", "trials": "n"}, "offset"),
        ("count ~ x:offset(days)", {"family": "poisson"}, "stand alone"),
        ("count ~ x", {"family": "poison"}, "poisson"),
    ],
)
def test_other_spellings_get_ours(formula, options, message):
    with pytest.raises(ba.APLMError, match=message):
        ba.APLM(formula, PANEL, cluster="id", **options)


def test_the_dot_leaves_out_the_trials_and_the_exposure():
    data = PANEL[["id", "k", "n", "x", "days"]]
    aplm = ba.APLM("k ~ . + offset(log(days))", data, cluster="id", family="binomial", trials="n")
    assert aplm.terms == ["Intercept", "x"]


EMPTY = [
    ("arm + x", PANEL["arm"] == "b", "arm is 'b'"),
    ("C(visit) + x", PANEL["visit"] == 4, "visit is 4"),
    ("C(visit) * arm", (PANEL["visit"] == 2) & (PANEL["arm"] == "a"), "visit is 2 and arm is 'a'"),
    ("s(z)", PANEL["z"] > 0.7, r"z is 0\.\d+ or more"),
]


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize("covariance", ["independence", "exchangeable"])
@pytest.mark.parametrize(("terms", "empty", "cell"), EMPTY, ids=[case[0] for case in EMPTY])
@pytest.mark.parametrize(("case", "response"), [("logit", "event"), ("poisson", "count")])
def test_a_cell_without_events(case, response, terms, empty, cell, covariance):
    aplm = model(case, covariance, terms, PANEL.assign(**{response: PANEL[response] * ~empty}))
    cell = r"row.s. with index \d" if terms == "s(z)" else f"where {cell}"
    # A curve may stop just short of infinity, which is a warning, and so an error here.
    with pytest.raises((ba.DataError, ba.ConvergenceWarning), match=f"no events.*{cell}.*bias_red"):
        aplm.fit(penalty=None, bias_reduction=False)
    with collecting():
        fit = aplm.fit(penalty=None, bias_reduction=True)
        found = fit.predict(PANEL)["estimate"]
    assert found.min() > 0
    if terms != "s(z)" or found.min() < 1e-5:
        assert re.search(f"no events.* {cell}", " ".join(fit.notes))
    assert found[empty].mean() < 0.15 * found[~empty].mean()


@pytest.mark.parametrize("family", ["binomial", "negative_binomial"])
def test_analyse_is_finite_when_an_arm_has_no_events(family):
    data = PANEL.assign(
        y=PANEL["event" if family == "binomial" else "count"] * (PANEL["arm"] == "a")
    )
    result = ba.analyse(
        "y ~ arm + x", data, cluster="id", time="visit", family=family, keep="arm", seed=1
    )
    assert "no events where arm is 'b'" in flat(result)
    found = result.effects("arm", measure="ratio").iloc[0]
    assert 0 < found["fit_lower"] < found["fit_upper"] < 0.5
    assert 0 < found["posterior_lower"] < found["posterior_upper"] < 0.5
    assert "Firth" in flat(result)


def test_an_arm_without_events_gets_the_error_of_half_an_event():
    """That of Haldane's log odds ratio. The sandwich sees no variance in that arm."""
    data = PANEL.assign(event=PANEL["event"] * (PANEL["arm"] == "a"))
    cells = pd.crosstab(data["arm"], data["event"]).to_numpy() + 0.5
    aplm = model("logit", "independence", "arm", data)
    found = aplm.fit(penalty=None, bias_reduction=True, se="corrected").coefficients().iloc[1]
    assert found["estimate"] == pytest.approx(np.log(cells).ravel() @ [1, -1, -1, 1], rel=1e-6)
    assert found["se"] == pytest.approx(np.sqrt((1 / cells).sum()), rel=0.01)
    options = {"prior": "normal", "keep": "arm", "trust_covariance": False, "sampler": "gibbs"}
    spread = aplm.sample(seed=1, progress=False, **options).coefficients()["se"].iloc[1]
    assert spread == pytest.approx(found["se"], rel=0.2)


def test_a_response_that_is_constant_in_each_subject():
    with pytest.raises(ba.DataError, match="never changes within a subject"):
        model("logit", terms="x", data=PANEL.assign(event=PANEL["arm"]))


def test_few_events_for_many_columns():
    data = PANEL.assign(event=EVENT & (EVENT.cumsum() % 8 == 0))
    fit = model("logit", "independence", "arm + x + s(z) + s(days)", data).fit(penalty=None)
    assert "the model has 17 columns" in flat(fit)
    assert fit.means(average="rows")["estimate"].item() == pytest.approx(data["event"].mean())


def test_a_correlation_that_binary_pairs_cannot_have():
    with pytest.warns(ba.DataWarning, match="beyond what two binary values"):
        model("logit", ba.covariance.Exchangeable(rho=0.95), LINE).fit(penalty=None)


def test_equations_that_do_not_converge_say_so(monkeypatch):
    monkeypatch.setattr("bayes_aplm.working._reweighting._MOST_ROUNDS", 1)
    with pytest.warns(ba.ConvergenceWarning, match="did not settle"):
        model("logit", terms=LINE).fit(penalty=None, bias_reduction=False)
    assert model("trials", "auto", LINE).covariance == ba.covariance.Independence()
    monkeypatch.setattr("bayes_aplm.working._reweighting._MOST_STEPS", 2)
    with pytest.raises(ba.DataError, match="did not converge. Try bias_reduction"):
        model("logit", terms=LINE).fit(penalty=None, bias_reduction=False)


def test_overdispersed_counts_get_the_jackknife_and_the_summary_says_so():
    fit = model("poisson", terms=LINE).fit(penalty=None)
    assert "overdispersed" in flat(fit)
    assert "jackknife (CR3)" in flat(fit)
    assert fit.covariance_parameters["variance"] > 2
    counts = np.random.default_rng(0).poisson(PANEL["days"] / 3)
    fit = model("poisson", terms=LINE, data=PANEL.assign(count=counts)).fit(penalty=None)
    assert fit.covariance_parameters["variance"] == pytest.approx(1, abs=0.3)
    assert "with the CR2 correction" in flat(fit)


def test_the_summary_says_that_an_odds_ratio_is_marginal():
    assert "marginal" in (text := flat(model("logit", terms=LINE).fit(penalty=None)))
    assert "nearer 1 than the subject-specific one of a mixed model such as glmer's" in text


@pytest.mark.parametrize("depends", [True, False])
def test_dropout_that_depends_on_the_last_response(depends):
    data = ba.datasets.simulate(400, 0, beta=[2], cluster_size=5, family="binomial")
    chance = 0.05 + 0.35 * (data["y"] if depends else 0.5)
    leaves = pd.Series(np.random.default_rng(0).random(len(data)) < chance)
    data = data[leaves.groupby(data["id"]).cumsum() - leaves == 0]
    aplm = ba.APLM("y ~ x1 + time", data, cluster="id", time="time", family="binomial")
    concern, finding = aplm.fit(penalty=None, progress=False).assumptions().loc["dropout"]
    assert concern == depends
    assert ("above those who stay" in finding and "no covariance mends" in finding) == depends


@pytest.mark.parametrize(("response", "family"), [("event", "binomial"), ("count", "negative_b")])
def test_the_default_family_remarks_on_events_and_counts(response, family):
    fit = ba.APLM(f"{response} ~ x", PANEL, cluster="id", covariance="independence").fit(
        penalty=None
    )
    assert f'family="{family}' in " ".join(fit.notes)
    assert_allclose(
        fit.coefficients()["estimate"][::-1], np.polyfit(PANEL["x"], PANEL[response], 1)
    )


def test_what_a_marginal_model_cannot_give_is_refused():
    fit = model("logit", terms=LINE).fit(penalty=None)
    for options in ({"history": PANEL}, {"interval": "observation"}):
        with pytest.raises(ba.APLMError, match="to_pymc"):
            fit.predict(PANEL, **options)
    with pytest.raises(ba.APLMError, match="marginal"):
        fit.random_effects()
    with pytest.raises(ba.APLMError, match="no bias"):
        model("gaussian").fit(bias_reduction=True)


def test_a_question_whose_equations_lack_a_root_takes_its_own_covariance():
    """Ten subjects with as many markers, where double selection diverged at the fit's θ."""
    study = draw_study(1136)
    roles = {"cluster": "id", "time": "week", "family": "negative_binomial", "keep": "arm"}
    with collecting():
        fit = ba.analyse(study.formula, study.data, draws=10, progress=False, **roles).fit
        means = fit.means({"arm": study.data["arm"].unique(), "week": study.data["week"].unique()})
    assert fit._inference.lacks_root
    assert np.isfinite(means["estimate"]).all()
