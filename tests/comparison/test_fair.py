"""The shared smoother, the decomposition, scores, and a user's prior with exact zeros."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from comparisons.common import BY_COLUMNS, CD4, SIMULATED
from tests.helpers import collecting

pytestmark = pytest.mark.filterwarnings("ignore::bayes_aplm.APLMWarning")
FIXED = ba.covariance.Exchangeable(1, 0.5)
FLAT = {"prior": ba.priors.Normal(1_000), "trust_covariance": True, "smoother": "regression"}
RUN = {"seed": 1, "progress": False, "draws": 1_000, "tune": 100}


def model(data, covariance=FIXED, formula=SIMULATED, **options):
    return ba.APLM(formula, data, cluster="id", time="time", covariance=covariance, **options)


def simulated(n=60, seed=0, **options):
    return ba.datasets.simulate(n, seed, **{"cluster_size": 4, "covariance": FIXED} | options)


@pytest.mark.parametrize(("select", "knots"), [("terms", "auto"), ("columns", 2)])
def test_on_the_fits_basis_a_flat_posterior_is_the_unpenalised_fit(select, knots, tmp_path):
    data = simulated().assign(g=lambda own: np.where(own["id"] % 2, "a", "b"))
    aplm = model(data, formula="y ~ x1 + x2 + s(z1) + s(z2, by=g)")
    fit = aplm.fit(penalty=None, se="model", knots=knots)
    aplm.sample(select=select, knots=knots, **FLAT, **RUN).save(tmp_path / "posterior.nc")
    posterior = ba.load(tmp_path / "posterior.nc")
    questions = [lambda own: own.coefficients()]
    questions += [lambda own, k=k: own.smooth(k, [0.1, 0.5, 0.9]) for k in fit.smooth_names]
    for ask in questions:  # the 4,000 draws are independent
        ours, theirs = ask(fit), ask(posterior)
        assert (abs(theirs["estimate"] - ours["estimate"]) < 4 * ours["se"] / 4_000**0.5).all()
        assert_allclose(theirs["se"], ours["se"], rtol=4 / 8_000**0.5)
    assert_allclose(posterior.smooths["edf"], fit.smooths["edf"], rtol=1e-2)
    assert "the fit's bases" in " ".join(str(posterior).split())


def test_the_regression_smoother_selects_and_goes_to_pymc():
    aplm = model(simulated(), "exchangeable", "y ~ x1 + x2 + x3 + x5 + s(z1) + s(z2) + s(x4)")
    posterior = aplm.sample(smoother="regression", **RUN)
    assert posterior.selected_terms == ["x1", "x2", "x5", "s(z1)", "s(z2)"]
    own = aplm.to_pymc(smoother="regression")
    assert "curve_scale" not in own.named_vars
    assert len(own.coords["coefficient"]) == 5 + aplm.fit(penalty=None).smooths["edf"].sum()
    with pytest.raises(ba.APLMError, match="smoother"):
        aplm.sample(smoother="regresion")


def one_ingredient(name):
    """A fit and a posterior that differ in this alone."""
    data = simulated(signal=0.3)
    if name == "smoother":  # x1 follows the curve, so it matters how that is smoothed
        data["x1"] += 0.5 * np.sin(2 * np.pi * data["z1"])
    aplm, full = model(data), {"penalty": None, "se": "model"}
    if name == "penalty":
        return aplm.fit(penalty="lasso", **BY_COLUMNS), aplm.sample(**FLAT, **RUN)
    if name == "covariance":
        return model(data, "independence").fit(**full), aplm.sample(**FLAT, **RUN)
    if name == "smoother":
        return aplm.fit(knots=14, **full), aplm.sample(**FLAT | {"smoother": "penalised"}, **RUN)
    return aplm.fit(**full), aplm.sample(**FLAT | {"prior": "horseshoe"}, **RUN)


@pytest.mark.parametrize("name", ["penalty", "covariance", "smoother", "prior"])
def test_the_ingredient_that_differs_holds_the_difference(name):
    both = ba.compare(*one_ingredient(name))
    parts, terms = both.decomposition, both.terms
    assert list(parts) == ["penalty", "covariance", "smoother", "prior"]
    assert_allclose(parts.sum(axis=1), terms["posterior_estimate"] - terms["fit_estimate"])
    assert parts[name].abs().sum() > 0.8 * parts.abs().to_numpy().sum()


def test_the_first_two_parts_against_dense_least_squares():
    data = simulated()
    formula, x = "y ~ x1 + x3 + x4", np.c_[np.ones(len(data)), data[["x1", "x3", "x4"]]]
    fit = model(data, "independence", formula).fit()
    parts = ba.compare(fit, model(data, FIXED, formula).sample(**RUN)).decomposition
    precision = np.kron(np.eye(60), np.linalg.inv(0.5 + 0.5 * np.eye(4)))
    ols, gls = (
        np.linalg.solve(x.T @ w @ x, x.T @ w @ data["y"])[1:] for w in (np.eye(240), precision)
    )
    assert_allclose(parts["penalty"], ols - fit.coefficients()["estimate"][1:], atol=1e-9)
    assert_allclose(parts["covariance"], gls - ols, atol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_flat_prior_gets_no_credit_when_all_else_differs(family):
    data = simulated(100, signal=0.2, family=family)
    fit = model(data.sample(frac=1, random_state=0), "independence", family=family).fit()
    posterior = model(data, "exchangeable", family=family).sample(prior=FLAT["prior"], **RUN)
    parts = ba.compare(fit, posterior).decomposition.abs().sum()
    assert parts["prior"] < 0.15 * parts.sum()


def test_the_decomposition_in_the_report_and_after_loading(tmp_path):
    both = ba.compare(*one_ingredient("penalty"))
    assert "Where the differences in the estimates come from" in str(both)
    both.to_html(tmp_path / "report.html")
    assert "The four parts" in (tmp_path / "report.html").read_text()
    assert len(both.plot("decomposition").axes[0].patches) == 4 * 8
    plt.close()
    for rows in (True, False):
        for name in ("fit", "posterior"):
            getattr(both, name).save(tmp_path / f"{name}.nc", rows=rows)
        loaded = ba.compare(ba.load(tmp_path / "fit.nc"), ba.load(tmp_path / "posterior.nc"))
        if rows:
            pd.testing.assert_frame_equal(loaded.decomposition, both.decomposition)
    assert "come from" not in str(loaded)
    with pytest.raises(ba.APLMError, match="rows"):
        _ = loaded.decomposition


@pytest.mark.parametrize(
    "make",
    [
        lambda aplm: aplm.fit(),
        lambda aplm: aplm.fit().refit(),
        lambda aplm: aplm.fit(tuning="paper"),
        lambda aplm: aplm.fit(penalty="lasso", lam=2.0),
        lambda aplm: aplm.sample(**RUN),
        lambda aplm: aplm.sample(prior="horseshoe", select="columns", **RUN),
    ],
)
def test_scores_rank_the_selected_terms_first(make):
    result = make(model(simulated(100), formula=SIMULATED))
    table = result.selection.query("not kept")
    assert table["score"].is_unique
    assert result.select(size=table["selected"].sum()) == result.selected_terms
    assert list(table["score"].filter(regex="^x").nlargest(3).index) == ["x1", "x5", "x2"]
    assert result.select(size=0) == list(result.selection.query("kept").index)


def test_a_score_is_the_lam_at_which_the_path_drops_the_term():
    fit = model(simulated(100)).fit(penalty="lasso", **BY_COLUMNS)
    path = fit.coefficient_path.iloc[:, 1:]
    last = (path != 0).mul(path.index, axis=0).max()
    assert_allclose(fit.selection["score"][last.index], last, atol=1e-8 * path.index.max())


def test_the_best_terms_bring_their_margins():
    data = simulated(100, beta=[0, 0, 0]).assign(y=lambda d: d["y"] + 9 * d["x1"] * d["x2"])
    fit = model(data, formula="y ~ x1 * x2 + x3 + s(z1) + s(z2)").fit(tuning="paper")
    assert fit.select(size=1) == ["x1", "x2", "x1:x2", "s(z1)", "s(z2)"]
    with pytest.raises(ba.APLMError, match="fdr or size"):
        fit.select(0.1, size=1)


def test_a_collinear_interaction_is_named(cd4):
    free, rsm = (
        ba.APLM(CD4, cd4, cluster="id", time="year", covariance=k) for k in ("independence", "rsm")
    )
    fit = free.fit(lam=0.4549, tuning="paper", zero_below=0.01)
    posterior = rsm.sample(prior="horseshoe", select="columns", trust_covariance=True, **RUN)
    said = " ".join(ba.compare(fit, posterior).reasons.query("term == 'sexp'")["sentence"])
    assert "correlation 0.79 with drug:sexp, which the posterior leaves out too" in said


def test_every_pair_overlaps_on_the_same_terms():
    aplm = model(simulated(200))
    results = {"paper": aplm.fit(tuning="paper"), "spike": aplm.sample(**RUN)}
    results["horseshoe"] = aplm.sample(prior="horseshoe", **RUN)
    many = ba.compare_many(results)
    ends = many.estimates.loc[["spike", "horseshoe"], ["lower", "upper"]].groupby(level="term")
    shared = ends.min()["upper"] - ends.max()["lower"]
    direct = (shared / (ends.max()["upper"] - ends.min()["lower"]))[results["paper"].selected]
    assert_allclose(many.agreement["overlap"]["spike", "horseshoe"], direct.mean())
    assert many.agreement["overlap"].min() > 0.7


class Gated(ba.priors.Prior):
    """It is 0 near PyMC's starting point."""

    def scales(self, terms):
        u = pm.Normal("u", shape=terms)
        pm.Deterministic("open", (u > 1.1).sum().astype("float64"))
        return pm.HalfNormal("slab", 1) * pm.math.maximum(u - 1.1, 0)


@pytest.mark.slow
def test_a_users_prior_with_exact_zeros(tmp_path):
    data, formula = simulated(100), "y ~ x1 + x2 + x3 + x4 + x5 + s(z1) + s(z2)"
    for sign in (1, -1):
        aplm = model(data.assign(y=sign * data["y"]), formula=formula)
        aplm.sample(prior=Gated(), **RUN | {"tune": 400}).save(tmp_path / "posterior.nc")
        posterior = ba.load(tmp_path / "posterior.nc")
        assert posterior.selected_terms == ["x1", "x2", "x5", "s(z1)", "s(z2)"]
        drawn = posterior.trace["posterior"]
        on = (drawn["u"] > 1.1).mean(["chain", "draw"])
        assert_allclose(posterior.selection["inclusion"][:5], on)
        assert_allclose(drawn["open"].mean(), on.sum())
        assert {"u[4]", "slab", "open"} <= set(posterior.diagnostics.index)
    assert posterior.select(fdr=0.01) == posterior.selected_terms
    assert "inclusion" in str(ba.compare(aplm.fit(), posterior))


@pytest.mark.slow
def test_vectors_of_a_pymc_model_are_diagnosed():
    data = simulated(20)
    with model(data, formula="y ~ x1").to_pymc("normal", likelihood=False) as own:
        level = pm.Normal("level", shape=20)
        pm.Normal("y", own["mu"] + level[data["id"].to_numpy() - 1], 1, observed=data["y"])
        trace = pm.sample(100, tune=100, chains=2, cores=1, random_seed=1, progressbar=False)
    found = ba.from_pymc(own, trace).diagnostics["r_hat"].filter(like="level[")
    assert_allclose(found, az.rhat(trace, var_names=["level"])["level"], rtol=1e-6)


def test_the_trace_has_the_prior():
    data = simulated()
    with collecting():
        posterior = model(data, "exchangeable", "y ~ x1 + s(z1)").sample(prior="normal", **RUN)
    drawn = posterior.trace["prior"]["beta"].sel(term="x1")
    assert_allclose(drawn.std(), 2.5 * data["y"].std() / data["x1"].std(), rtol=4 / 8_000**0.5)
    plot = getattr(az, "plot_prior_posterior", None) or az.plot_dist_comparison
    plot(posterior.trace, var_names=["beta", "rho"])
    plt.close("all")
    az.bayes_factor(posterior.trace, "rho", **({} if az.__version__ < "1" else {"ref_vals": 0}))
