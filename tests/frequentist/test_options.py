import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayes_aplm as ba
from tests import dense
from tests.helpers import assert_same_fit, model, ragged


def test_the_kind_of_error_never_changes_an_estimate(data):
    tables = [model(data).fit(se=se).coefficients() for se in ("robust", "corrected", "model")]
    assert tables[0]["estimate"].equals(tables[1]["estimate"])
    assert tables[0]["estimate"].equals(tables[2]["estimate"])


def test_intervals_and_p_values(data):
    table = model(data).fit(penalty=None, se="corrected").coefficients(0.9)
    assert_allclose(
        table["upper"] - table["estimate"], stats.t.ppf(0.95, table["df"]) * table["se"]
    )
    assert_allclose(
        table["p_value"], 2 * stats.t.sf((table["estimate"] / table["se"]).abs(), table["df"])
    )
    table = model(data).fit(penalty=None, se="robust").coefficients()
    assert_allclose(table["p_value"], 2 * stats.norm.sf((table["estimate"] / table["se"]).abs()))


def test_a_term_that_the_papers_estimator_drops_has_no_interval(data):
    fit = model(data).fit(tuning="paper")
    row = fit.coefficients().loc["x3"]
    assert row["estimate"] == 0
    assert row[["se", "lower", "upper", "p_value"]].isna().all()
    assert "ignore the selection" in fit.summary()


def test_fixed_parameters_are_held_and_the_rest_maximise_reml(data):
    fit = model(data, covariance=ba.covariance.RSM(noise=0.25, decay=0.4, intercept=0)).fit()
    found, (y, x, b) = fit.covariance_parameters, dense.matrices(data)
    assert found[["noise", "intercept", "decay"]].tolist() == [0.25, 0, 0.4]

    def deviance(serial):
        return dense.gls(
            y, np.c_[x, b], dense.covariance_matrix("rsm", {**found, "serial": serial}, data)
        )[2]

    best = optimize.minimize_scalar(deviance, bounds=(0.1, 5), options={"xatol": 1e-7})
    assert found["serial"] == pytest.approx(best.x, rel=1e-5)


def test_reestimating_gives_the_covariance_of_the_selected_model(data):
    fit = model(data).fit(reestimate=True)
    assert fit.selected == ["x1", "x2"]
    selected = model(data, "y ~ x1 + x2 + s(z1)").fit(penalty=None)
    assert_allclose(fit.covariance_parameters, selected.covariance_parameters, rtol=1e-6)
    assert not np.allclose(
        fit.covariance_parameters, model(data).fit().covariance_parameters, rtol=1e-4
    )


def test_zero_below_is_in_the_datas_units(data):
    assert model(data).fit(lam=1e-6, zero_below=2).selected == ["x1"]
    assert model(data.assign(x2=data["x2"] / 10)).fit(lam=1e-6, zero_below=2).selected == [
        "x1",
        "x2",
    ]


def test_keep_takes_a_whole_factor(data):
    data["arm"] = np.array(["a", "b", "c"])[data["id"] % 3]
    assert model(data, "y ~ x1 + arm").fit(lam=1e6, keep="arm").selected == ["arm[T.b]", "arm[T.c]"]


def test_models_without_intercept_slopes_or_smooths(data):
    y, x, b = dense.matrices(data)
    for formula, columns in (
        ("y ~ 0 + x1", x[:, 1:2]),
        ("y ~ s(z1)", np.c_[x[:, :1], b]),
        ("y ~ 1", x[:, :1]),
    ):
        fit = model(data, formula, "independence").fit()
        assert_allclose(
            fit.predict(data)["estimate"], columns @ np.linalg.lstsq(columns, y)[0], atol=1e-8
        )


def test_knot_scores_match_refitting_without_each_cluster():
    data, fixed = ragged(12, shared=True), ba.covariance.Exchangeable(1, 0.5)
    fit = model(data, "y ~ x1 + s(z1)", fixed).fit(knots=[0, 1], folds=12, se="model")
    v = dense.covariance_matrix("exchangeable", {"variance": 1, "rho": 0.5}, data)
    for knots in (0, 1):
        y, x, b = dense.matrices(data, ["x1"], knots)
        d, total = np.c_[x, b], 0
        for held in (data["id"].to_numpy() == i for i in data["id"].unique()):
            total += (
                (y - d @ dense.gls(y[~held], d[~held], v[np.ix_(~held, ~held)])[0])[held] ** 2
            ).sum()
        assert fit.knot_scores.loc[knots, "score"] == pytest.approx(total / len(y))
    assert fit.knots == {"z1": fit.knot_scores["score"].idxmin()}


def test_cross_validation_finds_a_wiggly_curve():
    data = ragged(300).assign(z1=lambda d: np.linspace(0, 1, len(d)))
    fit = model(data.assign(y=data["y"] + 3 * np.sin(25 * data["z1"]))).fit(knots="cv")
    assert fit.knot_scores.index.tolist() == list(range(21))
    assert fit.knots["z1"] >= 7  # four periods have eight turning points


def test_the_ranking_scores_held_out_clusters_by_their_density():
    data, fixed = ragged(12), ba.covariance.AR1(1, 0.5)
    table = model(data, "y ~ x1").rank_covariances([fixed, "independence"], folds=12, by="held_out")
    y, x, _ = dense.matrices(data, ["x1"])
    v, total = dense.covariance_matrix("ar1", {"variance": 1, "rho": 0.5}, data), 0
    for held in (data["id"].to_numpy() == i for i in data["id"].unique()):
        mean = x[held] @ dense.gls(y[~held], x[~held], v[np.ix_(~held, ~held)])[0]
        total += stats.multivariate_normal.logpdf(y[held], mean, v[np.ix_(held, held)])
    assert table.loc[str(fixed), "held_out"] == pytest.approx(total)
    assert table["held_out"].is_monotonic_decreasing


def test_the_ranking_explains_what_it_cannot_fit():
    table = model(ragged(400)).rank_covariances()
    assert table.index[[0, -1]].tolist() == ["rsm", "unstructured"]
    assert "at most 20 distinct" in table.loc["unstructured", "note"]


def test_a_bootstrap_resample_is_a_whole_new_fit(data):
    formula = "y ~ x1 + x2 + x3 + x4"
    fit = model(data, formula).fit()
    boot = fit.bootstrap(30, seed=3, progress=False)
    drawn = np.random.default_rng(3).integers(60, size=60) + 1
    resample = pd.concat([data[data["id"] == old].assign(id=new) for new, old in enumerate(drawn)])
    by_hand = model(resample, formula).fit()
    assert_allclose(boot.estimates.iloc[0], by_hand.coefficients()["estimate"], atol=1e-6)
    assert boot.lams.iloc[0] == pytest.approx(by_hand.lam, rel=1e-5)
    table = boot.coefficients(0.8)
    assert table.loc["x1", "frequency"] == 1 > table.loc["x3", "frequency"]
    assert table.loc["x1", "lower"] == pytest.approx(np.quantile(boot.estimates["x1"], 0.1))
    assert boot.estimates.equals(fit.bootstrap(30, seed=3, progress=False).estimates)
    assert "30 resamples" in repr(boot)


def test_failed_resamples_are_counted(data):
    with pytest.warns(ba.DataWarning, match="very few subjects"):
        fit = model(data.assign(rare=1.0 * (data["id"] == 1)), "y ~ x1 + rare").fit()
    with pytest.warns(ba.ConvergenceWarning, match="could not be fitted"):
        boot = fit.bootstrap(30, seed=0, progress=False)
    assert len(boot.failures) + len(boot.estimates) == 30
    assert "rare" in boot.failures.iloc[0]


def test_a_penalty_object_equals_its_name(data):
    assert_same_fit(model(data).fit(penalty=ba.penalties.SCAD(3.7)), model(data).fit())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": -1}, "at least 0"),
        ({"lam": float("nan")}, "finite"),
        ({"lam": 1, "penalty": None}, "no meaning"),
        ({"knots": 2.5}, "whole number"),
        ({"knots": 10**6}, "limit is 200"),
        ({"knots": "cv", "folds": 100}, "exceeds the 60 clusters"),
        ({"zero_below": 0}, "above 0"),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(ba.APLMError, match=message):
        model(data).fit(**options)
