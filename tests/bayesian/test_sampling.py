import os

import arviz as az
import numpy as np
import nutpie
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_aplm as ba
from bayes_aplm.bayesian._predictive import prior_draws
from bayes_aplm.bayesian.chains._diagnostics import Diagnostics
from comparisons.common import CD4
from tests import dense
from tests.helpers import BY_COLUMNS, NUTS, PLAIN_POSTERIOR, model, quick_sample, ragged, run_python


@pytest.mark.filterwarnings("ignore:The basis of")
@pytest.mark.slow
def test_the_cd4_example_by_nuts(cd4):
    aplm = ba.APLM(CD4, cd4, cluster="id", time="year", covariance="rsm")
    posterior = aplm.sample(seed=1, prior="horseshoe", **NUTS)
    table = posterior.coefficients()
    assert posterior.divergences == 0
    assert table["r_hat"].max() <= 1.01
    assert table["ess"].min() >= 400
    assert "They agree on" in str(ba.compare(aplm.fit(**BY_COLUMNS), posterior))


def test_selection_follows_the_stated_rules(posterior, spike_slab):
    table = posterior.coefficients()[1:]
    assert table["selected"].equals((table["lower"] > 0) | (table["upper"] < 0))
    assert posterior.coefficients(0.01)["selected"][1:].equals(table["selected"])
    table = spike_slab.coefficients()
    assert table["selected"].equals(table["inclusion"] > 0.5)
    assert_allclose(
        table["inclusion"], (spike_slab.trace["posterior"]["beta"] != 0).mean(("chain", "draw"))
    )
    assert posterior.selected == spike_slab.selected == ["x1", "x2"]
    assert spike_slab.smooths.loc["z1", "class"] == "nonlinear"


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(data):
    first = quick_sample(model(data), seed=None, prior="spike_slab", cores=1, **NUTS)
    again = quick_sample(model(data), seed=first.seed, prior="spike_slab", cores=2, **NUTS)
    other = quick_sample(model(data), seed=first.seed + 1, prior="spike_slab", **NUTS)
    assert first.smooth_draws("z1").equals(again.smooth_draws("z1"))
    assert not first.smooth_draws("z1").equals(other.smooth_draws("z1"))


@pytest.mark.slow
def test_warm_caches_give_the_same_draws(tmp_path):
    """Models that separate processes have cached must not be confused when one loads both."""
    code = """
from bayes_aplm.priors import Lasso
from tests.helpers import NUTS, model, quick_sample, ragged
for prior in map(Lasso, %r):
    found = quick_sample(model(ragged()), prior=prior, **NUTS)
    print(float(found.trace["sample_stats"]["lp"].sum()), found.coefficients()["se"].sum())
"""
    caches = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    *cold, warm = (
        run_python(code % scales, env=os.environ | caches).splitlines()
        for scales in ([0.4], [0.51], [5.1], [0.4, 0.51, 5.1])
    )
    assert [lines[0] for lines in cold] == warm[:3]
    assert len({line.split()[0] for line in warm[:3]}) == 3  # a prior's numbers are in the key


@pytest.mark.slow
def test_a_second_data_set_is_not_compiled_and_uses_its_own_data(data, monkeypatch, capsys):
    posterior = quick_sample(model(data), prior="horseshoe", **NUTS)
    monkeypatch.delattr(nutpie, "compile_pymc_model")
    data = ragged(90, seed=5)
    second = model(data.assign(y=-data["y"])).sample(seed=1, prior="horseshoe", **NUTS)
    assert (
        second.coefficients().loc["x1", "upper"] < 0 < posterior.coefficients().loc["x1", "lower"]
    )
    assert "Compiling" not in capsys.readouterr().err


@pytest.mark.slow
def test_an_interrupt_gives_no_result(data, monkeypatch):
    class Interrupted:
        cancelled = False

        def wait(self):
            raise KeyboardInterrupt

        def cancel(self):
            self.cancelled = True

    sampler = Interrupted()
    monkeypatch.setattr(nutpie, "sample", lambda *model, **options: sampler)
    with pytest.raises(KeyboardInterrupt):
        model(data).sample(prior="horseshoe", progress=False, **NUTS)
    assert sampler.cancelled


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(lies far from the fit|selected in different ways)")
def test_a_poor_run_warns_and_shows_in_the_summary(data, fit):
    with pytest.warns(ba.ConvergenceWarning) as warned:
        poor = model(data).sample(
            prior="horseshoe", draws=30, tune=30, target_accept=0.05, seed=1, **NUTS
        )
    assert poor.divergences > 0
    for phrase in ("diverged", "R-hat is above", "effective sample size"):
        assert any(phrase in str(warning.message) for warning in warned)
        assert phrase in poor.summary()
        assert phrase in ba.compare(fit, poor).summary()


@pytest.mark.slow
def test_one_chain_still_has_diagnostics(data):
    assert np.isfinite(
        quick_sample(model(data), chains=1, prior="horseshoe", **NUTS).diagnostics
    ).all(axis=None)


def test_arviz_works_on_the_trace(data, spike_slab):
    posterior = model(data).sample(trust_covariance=True, seed=1, progress=False)
    trace = posterior.trace
    table = az.summary(trace, var_names=["beta"], round_to="none")
    assert_allclose(table["mean"].astype(float), posterior.coefficients()["estimate"], rtol=1e-6)
    assert table.index[1] == "beta[x1]"
    assert_allclose(trace["observed_data"]["y"], data["y"])
    assert set(az.compare({"a": trace, "b": spike_slab.trace}).index) == {"a", "b"}
    assert az.plot_forest(trace, var_names=["beta"]) is not None
    draw = trace["posterior"].isel(chain=1, draw=7)
    mean = np.c_[np.ones(len(data)), data[["x1", "x2", "x3", "x4"]]] @ draw["beta"].to_numpy()
    mean += posterior.smooth_draws("z1", data["z1"]).iloc[1_007].to_numpy()
    rows = (data["id"] == 5).to_numpy()
    v = dense.covariance_matrix(
        "exchangeable", {k: float(draw[k]) for k in ("variance", "rho")}, data[rows]
    )
    expected = stats.multivariate_normal.logpdf(data["y"][rows], mean[rows], v)
    assert float(trace["log_likelihood"]["y"].sel(cluster=5)[1, 7]) == pytest.approx(expected)


def test_loo_names_an_influential_cluster(data):
    data.loc[data.index[data["id"] == 17][0], "y"] += 40
    with pytest.warns(ba.ConvergenceWarning, match="unreliable.*17"):
        assert 17 in quick_sample(model(data), draws=1_000).loo().unreliable


def test_a_simultaneous_band_holds_its_share_of_the_curves(posterior):
    band, curves = (
        posterior.smooth("z1", level=0.9, simultaneous=True),
        posterior.smooth_draws("z1").to_numpy(),
    )
    inside = (curves >= band["lower"].to_numpy()) & (curves <= band["upper"].to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.9, abs=1e-3)


@pytest.mark.slow
def test_effective_degrees_of_freedom_span_a_line_to_the_whole_basis(data):
    for scale, expected in ((1e-6, 1), (1e4, 5)):
        prior = ba.priors.SmoothPrior(scale=scale)
        wiggly = data.assign(y=data["y"] + 50 * np.sin(9 * data["z1"]))
        aplm = model(
            wiggly if scale > 1 else data, "y ~ s(z1, knots=2)", ba.covariance.Independence(1)
        )
        posterior = quick_sample(aplm, prior="horseshoe", smooth_prior=prior, **PLAIN_POSTERIOR)
        assert posterior.smooths.loc["z1", "edf"] == pytest.approx(expected, abs=0.05)


def test_predictive_checks_reveal_a_wrong_covariance():
    serial = ba.datasets.simulate(
        150, 0, beta=[3, 1.5, 0, 0], cluster_size=6, covariance=ba.covariance.AR1(4, 0.8)
    )
    wrong = quick_sample(model(serial)).predictive_checks().set_index("lag")["p_value"]
    assert (wrong[1.0], wrong[5.0]) == (1, 0)
    level = ba.datasets.simulate(
        150, 0, beta=[3, 1.5, 0, 0], cluster_size=6, covariance=ba.covariance.Exchangeable(4, 0.5)
    )
    assert quick_sample(model(level)).predictive_checks()["p_value"].between(0.005, 0.995).all()


@pytest.mark.slow
def test_the_priors_are_the_ones_described():
    aplm, n = model(ragged(shared=True), covariance="unstructured"), 2_000
    options = {
        "covariance_prior": ba.priors.CovariancePrior(scale=2, concentration=3),
        "keep": ["x4"],
    }
    posterior = quick_sample(aplm, prior=ba.priors.Lasso(0.2), **options, **PLAIN_POSTERIOR)
    for phrase in (
        "half-Cauchy(0.2)",
        "LKJ(3)",
        "spread 2",
        "Exempt from selection: x4",
        "Smooths: slope normal",
    ):
        assert phrase in " ".join(posterior.summary().split())
    assert posterior.selected == ["x1", "x2", "x4"]
    rng = np.random.default_rng(0)
    draws = prior_draws(posterior._hierarchy, n, rng).draws
    laplace = rng.laplace(scale=np.abs(0.2 * rng.standard_cauchy(100_000)))
    # Under LKJ(η) in d dimensions, each correlation is Beta(η − 1 + d/2, η − 1 + d/2) on (−1, 1).
    rho = posterior._model.structure.report(draws.theta)["rho[4,5]"]
    assert stats.ks_2samp(draws.coefficients[:, 1], laplace).pvalue > 1e-3
    assert stats.kstest(draws.coefficients[:, 4], stats.norm(0, 5).cdf).pvalue > 1e-3
    assert stats.kstest(rho, stats.beta(4.5, 4.5, -1, 2).cdf).pvalue > 1e-3
    assert (
        stats.kstest(np.sqrt(draws.theta[:, 0]), lambda s: 2 * stats.t.cdf(s / 2, 4) - 1).pvalue
        > 1e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"prior": ba.priors.Horseshoe(4)}, "below the 4 term"),
        (lambda: {"prior": ba.priors.Normal(-1)}, "above 0"),
        (lambda: {"smooth_prior": ba.priors.SmoothPrior(nonlinear=0.9)}, "less than 1"),
        (lambda: {"covariance_prior": "wide"}, "CovariancePrior"),
        (lambda: {"draws": 0}, "at least 10"),
        (lambda: {"seed": -1}, "seed must be"),
        (lambda: {"response_scale": 1}, "pair"),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(ba.APLMError, match=message):
        model(data).sample(**options())


@pytest.mark.parametrize(("stuck", "harm"), [(False, "may be biased"), (True, "chain was stuck")])
def test_a_chain_that_always_diverges_is_called_stuck(stuck, harm):
    diverging, undefined = (
        np.arange(200).reshape(2, 100) < (100 if stuck else 5),
        np.full(1, np.nan),
    )
    found = Diagnostics(("x",), undefined, undefined, {"diverging": diverging})
    (note,) = found.problems(generative=True, gibbs=True)
    assert harm in note.finding
    assert f"{diverging.sum()} divergences" in found.describe(seed=1)
