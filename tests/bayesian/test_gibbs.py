"""The Gibbs sampler against NUTS, the PyMC prior, dense algebra and ArviZ."""

import _thread
import itertools
import signal

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import bayes_aplm as ba
from bayes_aplm.bayesian.chains._convergence import convergence
from bayes_aplm.bayesian.gibbs import _leapfrog
from bayes_aplm.bayesian.gibbs import _sampler as _gibbs
from bayes_aplm.bayesian.gibbs._coordinates import constrain
from bayes_aplm.core import _progress
from tests.helpers import (
    COVARIANCES,
    PLAIN_POSTERIOR,
    collecting,
    model,
    moments,
    panel,
    quick_sample,
    ragged,
    run_python,
)

PRIORS = [name for name, prior in ba.priors._REGISTRY.items() if prior._proposes]
PLAIN = PLAIN_POSTERIOR | {"prior": "horseshoe", "draws": 1_000}


def gibbs(aplm, **options):
    return quick_sample(aplm, sampler="gibbs", **PLAIN | {"draws": 200} | options)


def unequal(name):
    data = ragged(shared=name == "unstructured")
    rng = np.random.default_rng(0)
    data = data.assign(w=rng.uniform(0.5, 2, len(data)), g=rng.choice(list("abc"), len(data)))
    with collecting():
        return model(data, covariance=name, weights="w", variance_by="g")


def assert_same_posterior(aplm, **options):
    """4.5 standard errors, since the cases hold several hundred moments between them."""
    with collecting():
        both = [
            aplm.sample(sampler=s, seed=1, progress=False, **PLAIN | options)
            for s in ("nuts", "gibbs")
        ]
    draws = []
    for posterior in both:
        trace, curve = posterior.trace["posterior"], posterior.smooth_draws("z1").to_numpy()
        theta = [np.arcsinh(10 * trace[name]) for name in posterior.covariance_parameters.index]
        parts = [trace["beta"], curve.reshape(4, -1, 100)[..., ::33], trace["smooth_edf"]]
        draws.append(np.dstack([*parts, *theta]))
    (one, one_error), (two, two_error) = map(moments, draws)
    assert (np.abs(one - two) < 4.5 * np.hypot(one_error, two_error)).all()
    assert both[1].diagnostics["ess"].min() > 200


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["horseshoe", "spike_slab"])
def test_it_agrees_with_nuts(data, prior):
    assert_same_posterior(model(data), prior=prior)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "prior"), list(zip(COVARIANCES, itertools.cycle(PRIORS[::-1]))))
def test_it_agrees_with_nuts_for_each_covariance_and_prior(name, prior):
    """comparisons/samplers.py runs every pair of the two."""
    with collecting():
        aplm = model(ragged(shared=name == "unstructured"), covariance=name)
    assert_same_posterior(aplm, prior=prior)


@pytest.mark.slow
def test_it_agrees_with_nuts_with_every_option():
    data = panel().assign(w=lambda d: 1 + d["time"])
    aplm = model(data, "y ~ x1*x2 + x3 + site + s(z1, by=arm)", weights="w", variance_by="arm")
    assert_same_posterior(aplm, prior="spike_slab", select="terms", trust_covariance=False)


@pytest.mark.parametrize("name", COVARIANCES)
def test_a_narrowed_table_gives_the_gram_matrix_of_those_combinations(name):
    rng = np.random.default_rng(0)
    with collecting():
        plain = model(ragged(shared=True), covariance=name)
    for aplm in (plain, unequal(name)):
        design = aplm._design
        structure = aplm.covariance._bind(design.schedule, 1.0)
        theta = rng.uniform(0.2, 0.5, len(structure.fixed))
        matrix, weights = rng.normal(size=(design.n_rows, 3)), rng.normal(size=(2, 3))
        table, *rest = structure.reduce(matrix, design.rows.clusters)
        white = structure.whiten(theta, matrix @ weights.T, design.rows.clusters)[0]
        found = structure.gram(theta, structure.narrow(table, *rest, weights), *rest)[0]
        assert_allclose(found, white.T @ white, rtol=1e-9)


@pytest.mark.parametrize("name", ["exchangeable", "car1", "rsm", "slopes", "unstructured"])
def test_the_prior_of_theta_is_that_of_the_pymc_model(name, spike_slab):
    """Both densities are carried to θ by a numerical Jacobian, and differ by a constant."""
    aplm, rng = unequal(name), np.random.default_rng(0)
    prior = ba.priors.CovariancePrior(0.7, 5, 1.5, 2, 0.8, 0.6)
    structure = aplm.covariance._bind(aplm._design.schedule, 1.0)
    priors = type(spike_slab._priors)(ba.priors.Normal(), ba.priors.SmoothPrior(), prior)
    hierarchy = type(spike_slab._hierarchy)(
        priors, spike_slab._blocks, structure, spike_slab._design, {}
    )
    with pm.Model() as built:
        theta = hierarchy.theta.variables(pm, hierarchy.constants())
    values, size, rows = built.value_vars, len(structure.fixed), hierarchy.theta.rows()
    outputs = [built.replace_rvs_by_values([theta])[0], built.logp()]
    function = built.compile_fn(outputs, inputs=values, mode="FAST_COMPILE")
    edges = np.cumsum([built.initial_point()[value.name].size for value in values])[:-1]

    def theirs(x):
        return function(dict(zip((v.name for v in values), np.split(x, edges), strict=True)))

    def ours(u):
        return constrain(u, rows, np.zeros(size))[:2]

    def slopes(f, x, part):
        steps = 1e-6 * np.eye(size)
        return np.array([(f(x + h)[part] - f(x - h)[part]) / 2e-6 for h in steps])

    def density(f, x):
        return f(x)[1] - np.linalg.slogdet(slopes(f, x, 0))[1]

    gaps, x = [], np.zeros(size)
    for u in rng.uniform(0.2, 0.6, (3, size)):
        for _ in range(30):  # Newton's method finds PyMC's coordinates of the same θ
            if np.abs(miss := ours(u)[0] - theirs(x)[0]).max() < 1e-9:
                break
            x = x + np.clip(np.linalg.solve(slopes(theirs, x, 0).T, miss), -0.5, 0.5)
        gaps.append(density(ours, u) - density(theirs, x))
        pull = rng.normal(size=size)
        expected = slopes(ours, u, 1) + slopes(ours, u, 0) @ pull
        assert_allclose(constrain(u, rows, pull)[2], expected, atol=1e-6)
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("name", ["horseshoe", "spike_slab", "lasso"])
def test_a_prior_from_normals_is_the_prior_in_pymc(name):
    prior, rng = ba.priors._REGISTRY[name](), np.random.default_rng(0)
    with pm.Model():
        theirs = pm.draw(prior._scales(pm, 2, 0.3), 4_000, random_seed=rng, mode="FAST_COMPILE")
    shared = prior._shared(rng.standard_normal((prior._shared_size, 40_000, 1)))
    ours = prior._local(shared, rng.standard_normal((40_000, 2)), 0.3)
    for summary in (np.min, np.max, np.ptp):
        assert stats.ks_2samp(summary(ours, axis=1), summary(theirs, axis=1)).pvalue > 1e-3


@pytest.mark.parametrize("prior", ["horseshoe", "spike_slab"])
def test_signals_far_above_the_noise(data, prior):
    rng = np.random.default_rng(0)
    data["y"] = 3 * data["x1"] + 1e-4 * rng.standard_normal(len(data))
    aplm = model(data, "y ~ x1 + x2 + x3 + x4")
    posterior = aplm.sample(prior=prior, sampler="gibbs", seed=1, trust_covariance=True)
    exact = aplm.fit(penalty=None, se="model").coefficients().loc["x1"]
    found = posterior.coefficients().loc["x1"]
    assert abs(found["estimate"] - exact["estimate"]) < exact["se"]
    assert found["se"] == pytest.approx(exact["se"], rel=0.15)


def test_a_metric_that_cannot_be_estimated_is_not_taken(data, monkeypatch):
    monkeypatch.setattr(_leapfrog, "fisher_root", lambda *_: np.full((2, 2), np.nan))
    posterior = gibbs(model(data))
    assert posterior.trace["sample_stats"]["acceptance_rate"].mean() > 0.5


def test_a_lone_stuck_chain_warns(data, monkeypatch):
    monkeypatch.setattr(_leapfrog.ThetaChain, "advance", lambda *_: (0.0, 0.1, 1))
    with pytest.warns(ba.ConvergenceWarning, match="hardly moved"):
        model(data).sample(sampler="gibbs", chains=1, draws=4_000, seed=1)


@pytest.mark.slow
def test_more_columns_than_rows():
    data = ba.datasets.simulate(40, 0, n_covariates=150)
    posterior = gibbs(model(data, "y ~ . + s(z1) + s(z2)"), prior="spike_slab")
    assert posterior.selected == ["x1", "x2", "x5"]


def test_seeds_cores_the_trace_and_saving(data, tmp_path):
    first = gibbs(model(data), seed=None, cores=1)
    again, other = (gibbs(model(data), seed=first.seed + k, cores=2) for k in (0, 1))
    assert first.smooth_draws("z1").equals(again.smooth_draws("z1"))
    assert not first.smooth_draws("z1").equals(other.smooth_draws("z1"))
    table = az.summary(first.trace, var_names=["beta"], round_to="none")
    assert_allclose(table["mean"].astype(float), first.coefficients()["estimate"], rtol=1e-6)
    first.save(tmp_path / "gibbs.nc")
    assert "by Gibbs sampling" in ba.load(tmp_path / "gibbs.nc").summary()


def test_a_fixed_covariance_and_no_open_term(data):
    aplm = model(data, "y ~ x1", ba.covariance.Exchangeable(1.2, 0.5))
    found = aplm.sample(keep="x1", sampler="gibbs", seed=1).coefficients().loc["x1"]
    exact = aplm.fit(penalty=None, se="model").coefficients().loc["x1"]
    assert abs(found["estimate"] - exact["estimate"]) < 4 * exact["se"] / np.sqrt(found["ess"])


def test_a_short_run_warns_and_shows_its_progress(data, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    for progress in (True, False):
        with pytest.warns(ba.ConvergenceWarning):
            model(data).sample(sampler="gibbs", draws=20, tune=10, seed=1, progress=progress)
        assert ("Sampling" in capsys.readouterr().err) == progress


@pytest.fixture
def interruptible():
    """A process that a shell starts in the background ignores interrupts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_an_interrupt_stops_the_chains(data, monkeypatch, interruptible):
    blocks, proposals = [], _gibbs._proposals

    def interrupting(*arguments):
        blocks.append(1)
        if len(blocks) == 3:
            _thread.interrupt_main()
        return proposals(*arguments)

    monkeypatch.setattr(_gibbs, "_proposals", interrupting)
    with pytest.raises(KeyboardInterrupt):
        model(data).sample(sampler="gibbs", draws=100_000, progress=False)
    assert len(blocks) < 4_000  # of 32,000


@pytest.mark.slow
def test_it_needs_neither_pymc_nor_arviz():
    code = """
import sys
from tests.helpers import model, quick_sample, ragged
quick_sample(model(ragged()), sampler="gibbs").summary()
print({"pymc", "pytensor", "arviz", "nutpie"} & set(sys.modules))
"""
    assert run_python(code).strip() == "set()"


@pytest.mark.parametrize("draws", [10, 101, 500])
def test_r_hat_and_ess_are_arvizs(draws):
    noise = np.random.default_rng(draws).standard_normal((3, draws))
    series = [lfilter([1], [1, -rho], noise) for rho in (-0.7, 0, 0.5, 0.99)]
    values = np.dstack([*series, np.maximum(series[2], 0.5), noise * [[1], [1], [5]]])
    labelled = xr.Dataset({"x": (("chain", "draw", "k"), values)})
    r_hat, ess = convergence(values)
    assert_allclose(r_hat, az.rhat(labelled)["x"], rtol=1e-8)
    assert_allclose(ess, az.ess(labelled, method="bulk")["x"], rtol=1e-8)
