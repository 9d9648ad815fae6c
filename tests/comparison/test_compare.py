import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from tests.helpers import BY_COLUMNS, NUTS, PLAIN_POSTERIOR, model, quick_sample, ragged


def kinds(comparison, term):
    return comparison.reasons.query("term == @term").set_index("kind")["sentence"]


def test_the_term_table(fit, posterior):
    terms = ba.compare(fit, posterior, 0.9).terms
    sides = [
        f"{side}_{name}"
        for side in ("fit", "posterior")
        for name in ("estimate", "lower", "upper", "selected")
    ]
    assert terms.columns[:11].tolist() == [*sides, "agree", "overlap", "width_ratio"]
    ours, theirs, row = (
        fit.coefficients(0.9).loc["x1"],
        posterior.coefficients(0.9).loc["x1"],
        terms.loc["x1"],
    )
    assert (row["fit_lower"], row["posterior_upper"]) == (ours["lower"], theirs["upper"])
    assert row["difference_in_se"] == pytest.approx(
        (theirs["estimate"] - ours["debiased"]) / ours["se"]
    )
    assert row["se_difference"] == pytest.approx(theirs["se"] - ours["se"])
    draws = posterior.trace["posterior"]["beta"].sel(term="x1").to_numpy()
    assert row["mass_inside"] == pytest.approx(
        ((ours["lower"] < draws) & (draws < ours["upper"])).mean()
    )
    assert terms.loc["x3", ["fit_estimate", "fit_debiased"]].tolist() == [
        0,
        fit.coefficients()["debiased"]["x3"],
    ]
    assert terms["covers_zero"].tolist() == [False, False, True, True]


def test_agreement_along_both_thresholds(fit, posterior, spike_slab):
    for result, used in ((posterior, 0.95), (spike_slab, 0.5)):
        comparison = ba.compare(fit, result)
        by_lam, by_threshold = comparison.agreement_by_lam(), comparison.agreement_by_threshold()
        for row in (by_lam.loc[fit.lam], by_threshold.loc[used]):
            assert_allclose(row, comparison.agreement[row.index])
        assert (by_lam["fit_only"].iloc[0], by_lam["posterior_only"].iloc[-1]) == (2, 3)
        assert comparison.agreement_by_threshold([0.001])["posterior_only"].item() == 2
        assert len(comparison.plot("sensitivity").axes) == 2
    assert comparison.selection_table.to_numpy().tolist() == [[3, 0], [0, 2]]


def test_frequency_stands_beside_inclusion(data, fit, spike_slab):
    boot = fit.bootstrap(10, seed=0, progress=False)
    terms = ba.compare(fit, spike_slab, bootstrap=boot).terms
    assert_allclose(
        terms[["inclusion", "frequency"]].T,
        [spike_slab.coefficients()["inclusion"][1:], boot.frequency[1:]],
    )
    with pytest.raises(ba.APLMError, match="this fit's"):
        ba.compare(model(data).fit(lam=0), spike_slab, bootstrap=boot)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d: model(d[1:]), "different data"),
        (lambda d: model(d.assign(y=d["y"].mask(d.index == 0, 0.123))), "different data"),
        (lambda d: model(d.assign(x3=d["x3"].to_numpy()[::-1])), "different data.*'x3'"),
        (lambda d: model(d.assign(id=d["id"] // 2)), "different data.*clusters"),
        (lambda d: model(d.assign(time=d["time"] ** 2)), "different data.*visit times"),
        (lambda d: model(d, "y ~ x1 + x2 + x3 + s(z1)"), "different terms: 'x4'"),
        (lambda d: model(d, "y ~ x1 + x2 + x3 + x4 + s(z2)"), "different terms"),
    ],
)
def test_different_data_or_terms_are_refused(data, posterior, other, message):
    with pytest.raises(ba.DataError, match=message):
        ba.compare(other(data).fit(se="model"), posterior)


def test_swapped_arguments_and_different_covariances(data, fit, posterior):
    with pytest.raises(ba.APLMError, match="not Posterior and Fit"):
        ba.compare(posterior, fit)
    with pytest.warns(ba.DataWarning, match="covariances differ"):
        assert "AR1()" in ba.compare(model(data[::-1], covariance="ar1").fit(), posterior).summary()


def test_no_reason_is_invented(data, posterior):
    comparison = ba.compare(model(data).fit(lam=1e6), posterior)
    assert kinds(comparison, "x1").index.tolist() == ["none"]
    assert kinds(ba.compare(model(data).fit(keep=["x3"]), posterior), "x3").index[0] == "kept"
    assert ba.compare(model(data).fit(), posterior).reasons.empty


def test_a_borderline_signal(data):
    row = model(data).fit(penalty=None, se="model").coefficients().loc["x3"]
    aplm = model(data.assign(y=data["y"] + (1.8 * row["se"] - row["estimate"]) * data["x3"]))
    comparison = ba.compare(
        aplm.fit(lam=0.5, **BY_COLUMNS), aplm.sample(seed=1, progress=False, **PLAIN_POSTERIOR)
    )
    assert "1.8 model-based standard errors" in kinds(comparison, "x3")["borderline"]


@pytest.mark.slow
def test_a_collinear_partner_and_an_unreliable_sampler(data):
    aplm = model(data.assign(x3=data["x1"] + 0.02 * data["x3"]))
    comparison = ba.compare(
        aplm.fit(lam=1e4, keep=["x3"], **BY_COLUMNS),
        quick_sample(aplm, prior="horseshoe", keep=["x1"], draws=50, **NUTS),
    )
    assert "1.00 with x3, which the fit selects instead" in kinds(comparison, "x1")["collinear"]
    assert "unreliable" in kinds(comparison, "x1")["sampler"]


def test_robust_errors_far_from_model_based_ones():
    data = ragged(200)
    data["x3"] = data["x3"] ** 3
    data["y"] += (
        3 * data["x3"] / data["x3"].std() * np.random.default_rng(0).choice([-1, 1], len(data))
    )
    aplm = model(data)
    posterior = quick_sample(aplm, **PLAIN_POSTERIOR)
    fit = aplm.fit(lam=1e6 if "x3" in posterior.selected else 0, **BY_COLUMNS)
    robust, trusting = (
        aplm.fit(penalty=None, se=se, knots=4).coefficients()["se"]["x3"]
        for se in ("robust", "model")
    )
    assert (
        f"{robust / trusting:.2f} times" in kinds(ba.compare(fit, posterior), "x3")["robust errors"]
    )


def test_a_shrunken_estimate_is_explained(data):
    plain = quick_sample(model(data), **PLAIN_POSTERIOR)
    shrunken = model(data).fit(penalty="lasso", lam=0.3, tuning="paper")
    text = " ".join(ba.compare(shrunken, plain).summary().split())
    full = model(data).fit(penalty=None, tuning="paper").coefficients().loc["x2"]
    lost = full["estimate"] - (own := shrunken.coefficients()["estimate"]["x2"])
    assert f"x2 {own:.2f} {lost:.2f}" in text


def test_where_the_bands_part(fit, posterior):
    assert ba.compare(fit, posterior).smooths.loc["z1", "apart"] == []
    own = fit.refit()
    flipped = replace(own, _uncertainty=replace(own._uncertainty, mean=-own._uncertainty.mean))
    comparison = ba.compare(flipped, posterior)
    assert any(low < 0.25 < high for low, high in comparison.smooths.loc["z1", "apart"])
    assert "the bands part from" in str(comparison)


def test_undefined_agreement_is_explained(data):
    aplm = model(data.assign(y=data["y"] - 3 * data["x1"] - 1.5 * data["x2"]))
    comparison = ba.compare(aplm.fit(lam=1e6, keep="s(z1)"), quick_sample(aplm, keep="s(z1)"))
    assert pd.isna(comparison.agreement["jaccard"])
    assert "undefined (neither selects a term)" in str(comparison)


def test_latex_and_html(data, tmp_path):
    aplm = model(data.rename(columns={"x1": "a_b & 5%"}), "y ~ `a_b & 5%` + x2 + x3 + x4 + s(z1)")
    comparison = ba.compare(aplm.fit(), quick_sample(aplm))
    rows = [line for line in comparison.to_latex().splitlines() if line.endswith(r"\\")]
    assert rows[1].startswith(r"a\_b \& 5\% & ")
    assert {row.count(" & ") for row in rows} == {12}
    comparison.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"] * 4
    assert "<script" not in page


def test_an_unpenalised_fit_is_compared_by_its_intervals(data, posterior):
    comparison = ba.compare(model(data).fit(penalty=None), posterior)
    assert "selects nothing, so only the intervals are compared" in comparison.summary()
    assert "agree on" not in comparison.summary()
    assert comparison.agreement[["share", "jaccard", "kappa"]].isna().all()
    assert comparison.agreement["overlap"] > 0.5
    assert comparison.reasons.empty


def test_a_line_that_crosses_zero_at_a_visit_has_a_finite_width_ratio():
    data = ba.datasets.simulate(60, 0, beta=[0], cluster_size=5)
    data["y"] += data["time"]
    result = ba.analyse("y ~ s(time) + s(z1) + s(z2)", data, cluster="id", time="time", seed=1)
    assert result.fit.smooths["class"]["time"] == "linear"
    assert 0.5 < ba.compare(result.fit.refit(), result.posterior).smooths["width_ratio"]["time"] < 3
