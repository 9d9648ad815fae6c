"""Users' own priors, the round trip through PyMC, and ArviZ's conventions."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import bayes_aplm as ba
from bayes_aplm.bayesian._arviz import container
from bayes_aplm.bayesian._own_prior import examined
from tests.families import shared
from tests.helpers import (
    NUTS,
    PLAIN_POSTERIOR,
    collecting,
    model,
    moments,
    panel,
    quick_sample,
    ragged,
)
from tests.outside.pieces import OwnHorseshoe, car1, exponential
from tests.outside.test_covariances import NOISY, with_roles

slow = pytest.mark.slow


class Fixed(ba.priors.Prior):
    def __init__(self, size):
        self.size = size

    def scales(self, terms):
        return np.full(terms, self.size)


def assert_same_law(first, second):
    (one, error), (two, other) = moments(first), moments(second)
    assert (np.abs(one - two) < 4 * np.hypot(error, other)).all()


def logp_of(pymc_model, variable, point):
    """Evaluated without compiling."""
    terms = pymc_model.logp([pymc_model[variable]], sum=False)
    return pymc_model.compile_fn(
        terms, inputs=pymc_model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )(point)[0]


def values_of(pymc_model, names, point):
    own = pymc_model.replace_rvs_by_values([pymc_model[name] for name in names])
    return pymc_model.compile_fn(
        own, inputs=pymc_model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )(point)


def prior_as_trace(pymc_model):
    """Any draws of a model's variables serve to test the bookkeeping."""
    variables = [*pymc_model.free_RVs, *pymc_model.deterministics]
    drawn = pm.draw(variables, 40, random_seed=0, mode="FAST_COMPILE")
    found = {}
    for variable, values in zip(variables, drawn, strict=True):
        axes = [f"{variable.name}_{k}" for k in range(values.ndim - 1)]
        found[variable.name] = ["chain", "draw", *axes], values.reshape(2, 20, *values.shape[1:])
    return container({"posterior": xr.Dataset(found)})


def observed(aplm, data, **options):
    pymc_model = aplm.to_pymc("normal", likelihood=False, **options)
    with pymc_model:
        pm.Normal("y", pymc_model["mu"], pm.HalfNormal("sigma", 2), observed=data["y"])
    return pymc_model


@slow
def test_the_horseshoe_written_again_has_the_built_in_posterior(data, posterior, tmp_path):
    ours = model(data).sample(prior=OwnHorseshoe(len(data)), seed=2, progress=False, **NUTS)
    for name in ("beta", "variance", "rho"):
        assert_same_law(ours.trace.posterior[name], posterior.trace.posterior[name])
    ours.save(tmp_path / "posterior.nc")
    loaded = ba.load(tmp_path / "posterior.nc")
    assert f"OwnHorseshoe(rows={len(data)})" in loaded.summary()
    assert loaded.summary() == ours.summary()
    assert_allclose(loaded.loo().elpd, ours.loo().elpd)
    ours.plot("prior")
    with pytest.raises(ba.APLMError, match="needs the code of OwnHorseshoe"):
        loaded.plot("prior")


@slow
def test_instances_and_subclasses_never_share_a_compiled_model(data):
    class Tiny(ba.priors.Normal):
        def scales(self, terms):
            return super().scales(terms) * 1e-4

    aplm, prior = model(data, "y ~ x1 + x2"), Fixed(2.5)

    def slope(prior):
        return quick_sample(aplm, prior=prior, **NUTS).coefficients()["estimate"]["x1"]

    assert slope(prior) > 2
    prior.size = 1e-4
    assert abs(slope(prior)) < 0.01
    assert abs(slope(Tiny())) < 0.01


@slow
def test_own_priors_serve_whole_terms_under_a_link_with_variables_of_any_shape():
    class Matrix(ba.priors.Prior):
        def scales(self, terms):
            shares = pm.Dirichlet("theta", np.ones(terms))
            return pm.math.sqrt(shares) * pm.HalfNormal("scales", shape=(2, terms)).sum(axis=0)

    aplm = shared.model("logit")
    expected = aplm.fit(penalty=None).effects("x").iloc[0]
    for prior in (Matrix(), "r2d2"):
        found = quick_sample(aplm, prior=prior, select="terms", trust_covariance=False)
        assert abs(found.effects("x")["estimate"].item() - expected["estimate"]) < expected["se"]


def test_a_priors_digest_follows_its_graph():
    digests = [examined(prior, 3, 0.0) for prior in map(OwnHorseshoe, (10, 10, 11))]
    assert digests[0] == digests[1] != digests[2]


def test_r2d2_spends_a_beta_share_of_the_variance():
    with pm.Model():
        scales = ba.priors.R2D2(0.3, 5, 0.5).scales(4)
    squares = pm.draw(scales, 2_000, random_seed=0, mode="FAST_COMPILE") ** 2
    odds = squares.sum(axis=1)
    assert stats.kstest(odds / (1 + odds), stats.beta(1.5, 3.5).cdf).pvalue > 0.001
    assert stats.kstest(squares[:, 0] / odds, stats.beta(0.5, 1.5).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("scales", "fault"),
    [
        (lambda terms: pm.HalfNormal("s"), r"shape \(\), for 4 terms"),
        (lambda terms: pm.Normal("s", shape=terms), "negative"),
        (lambda terms: pm.Bernoulli("s", 0.5, shape=terms), "discrete"),
        (lambda terms: pm.HalfNormal("beta", shape=terms), "rename"),
        (lambda terms: pm.HalfNormal.dist(shape=terms), "add its variables"),
        (lambda terms: None, "add its variables"),
        (lambda: None, "raised TypeError"),
        (None, "needs a method scales"),
    ],
)
def test_a_faulty_prior_is_named(data, scales, fault):
    prior = type("Faulty", (ba.priors.Prior,), {"scales": staticmethod(scales)} if scales else {})()
    for call in (model(data).sample, model(data).to_pymc):
        with pytest.raises(ba.APLMError, match=f"(?s)Faulty.*{fault}"):
            call(prior=prior)


def test_gibbs_refuses_a_prior_by_name(data):
    class Mine(ba.priors.Horseshoe):
        def scales(self, terms):
            return super().scales(terms)

    for prior, name in (("r2d2", "R2D2"), (Fixed(1), "Fixed"), (Mine(), "Mine")):
        with pytest.raises(ba.APLMError, match=f'cannot use the prior .*{name}.*sampler="nuts"'):
            model(data).sample(prior=prior, sampler="gibbs")


@pytest.mark.slow
@pytest.mark.parametrize("roles", [{}, {"weights": "w"}, {"nested_in": "site"}], ids=str)
def test_to_pymc_has_a_term_for_each_cluster_under_a_custom_covariance(roles):
    data = with_roles(shared=True).sample(frac=1, random_state=0)
    pymc_model = model(data, covariance=NOISY, **roles).to_pymc()
    rng = np.random.default_rng(0)
    point = {k: v + rng.normal(0, 0.3, v.shape) for k, v in pymc_model.initial_point().items()}
    mu, variance, decay, share = values_of(pymc_model, ["mu", "variance", "decay", "share"], point)
    if "nested_in" in roles:
        mu = mu + values_of(pymc_model, ["unit_intercept"], point)[0][data["site"]]
    expected = []
    for _, own in data.assign(mu=mu).groupby(["site", "id"] if "nested_in" in roles else "id"):
        v = share * np.eye(len(own)) + (1 - share) * exponential(own["time"].to_numpy(), np, decay)
        root = own["w"].to_numpy() ** -0.5 if "weights" in roles else np.ones(len(own))
        expected.append(
            stats.multivariate_normal(own["mu"], variance * v * np.outer(root, root)).logpdf(
                own["y"]
            )
        )
    assert_allclose(logp_of(pymc_model, "y", point), expected)


@pytest.mark.parametrize("covariance", ["toeplitz", "smooth"])
def test_to_pymc_has_the_samplers_likelihood_under_the_dense_covariances(covariance):
    aplm = model(ragged(shared=True), covariance=covariance)
    pymc_model, rng = aplm.to_pymc(), np.random.default_rng(0)
    point = {k: v + rng.normal(0, 0.3, v.shape) for k, v in pymc_model.initial_point().items()}
    origin = pymc_model.bayes_aplm_origin
    with pymc_model:
        pm.Deterministic("c", origin.coefficients)
    noise, c = values_of(pymc_model, ["error_sd", "c"], point)
    if covariance == "smooth":
        rest = point["covariance_normals"]
    else:
        rest = 2 * values_of(pymc_model, ["correlation_share"], point)[0] - 1
    expected = origin.working.log_densities(np.r_[noise**2, rest], c)
    assert_allclose(logp_of(pymc_model, "y", point), expected)


def test_under_a_link_a_custom_covariance_is_that_of_the_latent_process():
    aplm, data = shared.model("negative_binomial", car1(), family="negative_binomial"), shared.PANEL
    pymc_model = aplm.to_pymc()
    wanted = [pymc_model[name] for name in ("latent", "variance", "decay")]
    latent, variance, decay = pm.draw(wanted, 60, random_seed=0, mode="FAST_COMPILE")
    white = []
    for _, rows in data.reset_index().groupby("id"):
        for s in range(60):
            root = np.linalg.cholesky(
                variance[s] * exponential(rows["visit"].to_numpy(), np, decay[s])
            )
            white.extend(np.linalg.solve(root, latent[s, rows.index]))
    assert stats.kstest(white, "norm").pvalue > 0.001
    with pytest.raises(ba.APLMError, match="leave out trust_covariance"):
        aplm.sample(trust_covariance=True)
    found = quick_sample(aplm, prior="horseshoe").effects("x").iloc[0]
    assert (
        abs(found["estimate"] - aplm.fit(penalty=None).effects("x")["estimate"].item())
        < found["se"]
    )


@pytest.mark.parametrize("select", ["columns", "terms"])
def test_outside_draws_give_the_means_and_curves_of_their_model(select, tmp_path):
    data = panel().sample(frac=1, random_state=0)
    aplm = model(data, "y ~ x1*arm + site + s(z1)")
    pymc_model = observed(aplm, data, select=select)
    assert not {"variance", "rho"} & set(pymc_model.named_vars)
    trace = prior_as_trace(pymc_model)
    with collecting():
        found = ba.from_pymc(pymc_model, trace)
        drawn = {name: own.to_numpy().mean(axis=(0, 1)) for name, own in trace.posterior.items()}
        assert_allclose(found.coefficients()["estimate"], drawn["beta"])
        assert_allclose(found.predict(data)["estimate"], drawn["mu"])
        assert_allclose(found.means()["estimate"], drawn["mu"].mean())
        assert_allclose(found.smooth("z1")["estimate"], drawn["curve"][0])
        assert_allclose(found.covariance_parameters["sigma"], drawn["sigma"])
        found.save(tmp_path / "posterior.nc")
        loaded = ba.load(tmp_path / "posterior.nc")
        assert loaded.summary() == found.summary()
        assert "from PyMC" in loaded.summary()
        assert "log_likelihood" not in loaded.trace
        str(ba.compare(aplm.fit(select=select), loaded))
        for kind in ("overview", "effects", "residuals", "prior"):
            loaded.plot(kind)
    for ask in (
        loaded.loo,
        loaded.predictive_checks,
        loaded.random_effects,
        loaded.predictive_trace,
    ):
        with pytest.raises(ba.APLMError, match="your (own )?PyMC model"):
            ask()
    with pytest.raises(ba.APLMError, match="forecast for one subject needs"):
        loaded.predict(data, history=data)


def test_draws_that_do_not_belong_to_the_model_are_refused(data):
    pymc_model = observed(model(data), data)
    trace, other = prior_as_trace(pymc_model), ragged(seed=1)
    shuffled = data.sample(frac=1, random_state=0)
    strangers = [
        (observed(model(other), other), "beta comes from other data"),
        (observed(model(data, "y ~ x1 + s(z1)"), data), "other shapes"),
        (observed(model(shuffled), shuffled), "mu is for other rows"),
        (model(data).to_pymc(), "they lack"),
        (model(data).to_pymc(likelihood=False), "observes nothing"),
        (pm.Model(), "the model that to_pymc returned"),
    ]
    for stranger, fault in strangers:
        with pytest.raises(ba.APLMError, match=fault):
            ba.from_pymc(stranger, trace)
    with pytest.raises(ba.APLMError, match="no group of posterior draws"):
        ba.from_pymc(pymc_model, {"beta": 1})


@slow
def test_the_unchanged_model_comes_back_as_the_posterior_and_serves_loo():
    data = ba.datasets.simulate(40, 0, cluster_size=3, times="regular")
    aplm = model(data, "y ~ x1 + x2 + x3", car1())
    with (pymc_model := aplm.to_pymc("normal")), collecting():
        options = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
        trace = pm.sample(600, tune=400, nuts_sampler="nutpie", **options)
        pm.compute_log_likelihood(trace, progressbar=False)
        found, own = (
            ba.from_pymc(pymc_model, trace),
            quick_sample(aplm, prior="normal", trust_covariance=True, draws=1_000),
        )
        elpd = own.loo().elpd
    for name in ("beta", "variance", "decay"):
        assert_same_law(found.trace.posterior[name], own.trace.posterior[name])
    assert trace.log_likelihood["y"].shape == (2, 600, 40)
    loo = az.loo(trace)
    assert abs(getattr(loo, "elpd", None) or loo.elpd_loo) == pytest.approx(-elpd, abs=1)


def test_the_trace_has_the_scales_the_curves_and_a_log_prior(data):
    posterior = quick_sample(model(data), prior="horseshoe", **PLAIN_POSTERIOR)
    trace = posterior.trace
    assert list(trace.posterior["block"]) == ["x1", "x2", "x3", "x4", "s(z1) non-linear"]
    curve = trace.posterior["curve"].sel(smooth="z1").mean(["chain", "draw"])
    assert_allclose(curve, posterior.smooth("z1")["estimate"])
    assert set(trace.log_prior.data_vars) == {"beta", "curve", "covariance"}
    root = np.sqrt(trace.posterior["variance"]) / ragged()["y"].std(ddof=0)
    assert np.ptp(trace.log_prior["covariance"].to_numpy() - stats.t(4).logpdf(root)) < 1e-9


def test_a_power_of_the_log_prior_gives_the_posterior_of_a_narrower_prior():
    aplm = model(ragged(15), "y ~ x1 + x2")
    wide, narrow = (
        quick_sample(aplm, prior=ba.priors.Normal(scale), sampler="gibbs", draws=4_000)
        for scale in (0.3, 0.3 / 1.5**0.5)
    )
    weights = np.exp(0.5 * wide.trace.log_prior["beta"])
    slope = wide.trace.posterior["beta"].sel(term="x1")
    moved = float((slope * weights).sum() / weights.sum() - slope.mean())
    expected = (narrow.coefficients() - wide.coefficients()[["estimate"]])["estimate"]["x1"]
    assert moved == pytest.approx(expected, rel=0.25)
    if hasattr(az, "psense_summary"):
        flat = quick_sample(aplm, prior=ba.priors.Normal(5), sampler="gibbs", draws=4_000)
        found = [
            pd.DataFrame(az.psense_summary(own.trace, var_names=["beta"]))["prior"]["beta[x1]"]
            for own in (flat, wide, narrow)
        ]
        assert found[0] < found[1] < found[2]
