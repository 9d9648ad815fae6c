"""The posterior against closed forms, enumeration, the uncollapsed model and refitting."""

import itertools

import numpy as np
import nutpie
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from threadpoolctl import threadpool_limits

import bayes_aplm as ba
from bayes_aplm.bayesian._psplines import pspline
from bayes_aplm.design.formula._parser import Smooth, Variable
from tests import dense
from tests.helpers import (
    COVARIANCES,
    NUTS,
    PLAIN_POSTERIOR,
    collecting,
    model,
    moments,
    quick_sample,
    ragged,
)

FIXED = {"variance": 1.2, "rho": 0.5}


def standardised(data, terms):
    """y, [1 X] and V on the scale of the priors."""
    y, x, _ = dense.matrices(data, terms)
    x[:, 1:] = stats.zscore(x[:, 1:])
    return stats.zscore(y), x, dense.covariance_matrix("exchangeable", FIXED, data) / y.var()


def test_a_normal_prior_with_a_fixed_covariance_has_a_closed_form(data):
    aplm = model(data, "y ~ x1 + x2", ba.covariance.Exchangeable(**FIXED))
    posterior = aplm.sample(
        prior=ba.priors.Normal(0.05), keep=["x2"], seed=1, progress=False, **NUTS
    )
    y, x, v = standardised(data, ["x1", "x2"])
    covariance = np.linalg.inv(
        x.T @ np.linalg.solve(v, x) + np.diag(np.array([5, 0.05, 5]) ** -2.0)
    )
    units = data["y"].std() / data[["x1", "x2"]].std().to_numpy()
    expected = [
        (covariance @ x.T @ np.linalg.solve(v, y))[1:],
        np.sqrt(np.diag(covariance))[1:],
    ] * units
    found, error = moments(posterior.trace["posterior"]["beta"][..., 1:])
    assert (np.abs(found - expected) < 4 * error).all()


def slab(share, nodes):
    """Quadrature nodes for the scale of an included term, equally likely."""
    u = special.ndtri(1 - share + share * (np.arange(nodes) + 0.5) / nodes)
    return (u - special.ndtri(1 - share)) ** 2


def model_probabilities(y, fixed, v, blocks, shares, nodes=24):
    """Enumerate which blocks of columns are in, integrating each one's scale by quadrature."""
    precision = np.linalg.inv(v + 25 * fixed @ fixed.T)
    d, owner = np.column_stack(blocks), np.repeat(range(len(blocks)), [b.shape[1] for b in blocks])
    gram, score, weights = d.T @ precision @ d, d.T @ precision @ y, {}
    for included in itertools.product([False, True], repeat=len(blocks)):
        grids = [
            slab(share, nodes) if on else [0] for on, share in zip(included, shares, strict=True)
        ]
        s = np.array(list(itertools.product(*grids)), dtype=float)[:, owner]
        a, b = np.eye(len(owner)) + s[:, :, None] * gram * s[:, None, :], s * score
        log = (b * np.linalg.solve(a, b[..., None])[..., 0]).sum(axis=1) - np.linalg.slogdet(a)[1]
        weights[included] = np.exp(log / 2).mean() * np.prod(
            np.where(included, shares, 1 - np.array(shares))
        )
    return np.array(list(weights)), np.array(list(weights.values())) / sum(weights.values())


@pytest.mark.parametrize("sampler", [pytest.param("nuts", marks=pytest.mark.slow), "gibbs"])
def test_inclusion_and_class_probabilities_match_enumeration(sampler):
    errors = ba.covariance.Exchangeable(**FIXED)
    data, truth = ba.datasets.simulate(
        40, 2, beta=[0.7, 0.3], correlation=0.9, covariance=errors, return_truth=True
    )
    data["y"] -= truth.curves["z2"](data["z2"]) + 0.7 * truth.curves["z1"](data["z1"])
    aplm = model(data, "y ~ x1 + x2 + s(z1, knots=2)", errors)
    posterior = aplm.sample(
        prior=ba.priors.SpikeSlab(1),
        sampler=sampler,
        seed=1,
        progress=False,
        **PLAIN_POSTERIOR,
    )
    y, x, v = standardised(data, ["x1", "x2"])
    z = data["z1"].to_numpy()
    basis = pspline(Smooth(Variable("z1", True), 2), z, [])[0](z)
    blocks = [x[:, 1:2], x[:, 2:], basis[:, :1], basis[:, 1:]]
    on, weights = model_probabilities(y, x[:, :1], v, blocks, [0.5, 0.5, 0.5, 1 / 3])
    expected = weights @ np.c_[on[:, :2], on[:, 2] & ~on[:, 3], on[:, 3]]
    assert ((expected > 0.05) & (expected < 0.95)).all()  # or the case would test little
    found = np.r_[
        posterior.coefficients()["inclusion"][1:],
        posterior.smooths.loc["z1", ["linear", "nonlinear"]],
    ]
    error = np.sqrt(expected * (1 - expected) / posterior.diagnostics["ess"].min())
    assert (np.abs(found - expected) < 4 * error).all()


def test_the_horseshoes_proposals_are_its_conditional_prior():
    prior, rng = ba.priors.Horseshoe(slab_scale=0.5), np.random.default_rng(0)
    with pm.Model() as built:
        scales = prior._scales(pm, 2, 0.3)
    variables = [scales, built["global_scale"], built["slab_variance"]]
    scales, common, slab = pm.draw(variables, 4_000, random_seed=rng, mode="FAST_COMPILE")
    shared = {"global_scale": common[:, None], "slab_variance": slab[:, None]}
    again = prior._local(shared, rng.standard_normal(scales.shape), 0.3)
    for unit in (1, common, np.sqrt(slab), scales[:, 1]):
        assert stats.ks_2samp(scales[:, 0] / unit, again[:, 0] / unit).pvalue > 1e-3


@pytest.mark.parametrize("prior", ["horseshoe", "spike_slab"])
@pytest.mark.slow
def test_with_every_term_kept_the_prior_on_terms_has_no_effect(data, prior):
    aplm = model(data, "y ~ x1", ba.covariance.Exchangeable(**FIXED))
    kept, plain = (
        quick_sample(aplm, prior=name, keep="x1", **NUTS).coefficients()["estimate"]
        for name in (prior, "normal")
    )
    assert_allclose(kept, plain)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "covariance"), [("horseshoe", "rsm"), ("spike_slab", "exchangeable")]
)
def test_the_collapsed_sampler_agrees_with_the_generative_model(prior, covariance):
    data = ragged(25).sample(frac=1, random_state=0)
    # The uncollapsed sampler seldom crosses between the spike and a slab that lies far from 0.
    data["y"] -= 2.5 * data["x1"] + data["x2"]
    aplm = model(data, "y ~ x1 + x2 + x3 + x4 + s(z1, knots=3)", covariance)
    with collecting():
        ours = aplm.sample(prior=prior, seed=1, progress=False, **NUTS)
    compiled = nutpie.compile_pymc_model(aplm.to_pymc(prior, select="columns", knots=None))
    with threadpool_limits(1):
        trace = nutpie.sample(compiled, chains=4, seed=1, target_accept=0.95, progress_bar=False)
    theirs = trace["posterior"]
    pairs = [
        (ours.trace["posterior"][name], theirs[name])
        for name in ["beta", *ours.covariance_parameters.index]
    ]
    pairs.append(
        (
            ours.smooth_draws("z1").to_numpy().reshape(4, -1, 100)[..., ::30],
            theirs["curve"][..., ::30],
        )
    )
    for first, second in pairs:
        (one, one_error), (two, two_error) = moments(first), moments(second)
        assert (np.abs(one - two) < 4 * np.hypot(one_error, two_error)).all()


@pytest.mark.filterwarnings("ignore:PyTensor could not link")
@pytest.mark.parametrize("name", COVARIANCES)
def test_the_generative_likelihood_matches_scipy(name):
    data = ragged(20, shared=name == "unstructured").sample(frac=1, random_state=0)
    aplm = model(data, covariance=name)
    with aplm.to_pymc() as built:
        names = [v.name for v in built.deterministics]
        outputs = [*built.replace_rvs_by_values(built.deterministics), built.logp(built["y"])]
        function = built.compile_fn(outputs, inputs=built.value_vars, mode="FAST_COMPILE")
        rng = np.random.default_rng(0)
        point = {
            key: rng.normal(0, 0.5, value.shape) for key, value in built.initial_point().items()
        }
    *values, logp = function(point)
    found = dict(zip(names, values, strict=True))
    v = dense.covariance_matrix(name, found, data)
    assert_allclose(logp, stats.multivariate_normal.logpdf(data["y"], found["mu"], v), rtol=1e-8)


@pytest.mark.slow
def test_pymcs_own_functions_work_on_an_extended_model():
    data = ragged(8).sample(frac=1, random_state=0)
    with model(data, "y ~ x1", ba.covariance.Exchangeable(**FIXED)).to_pymc("normal") as built:
        pm.Deterministic("double", 2 * built["beta"], dims="term")
        prior = pm.sample_prior_predictive(4_000, random_seed=1)
        trace = pm.sample(100, tune=100, chains=2, cores=1, random_seed=1, progressbar=False)
        replicated = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
    assert_allclose(
        trace["posterior"]["double"].sel(term="x1"), 2 * trace["posterior"]["beta"][..., 1]
    )
    assert replicated["posterior_predictive"]["y"].shape == (2, 100, len(data))
    errors = (prior["prior_predictive"]["y"] - prior["prior"]["mu"]).to_numpy()[0]
    v = dense.covariance_matrix("exchangeable", FIXED, data)
    assert (np.abs(np.cov(errors.T) - v) < 4.5 * np.sqrt((v**2 + 1.2**2) / 4_000)).all()


@pytest.mark.slow
def test_loo_agrees_with_refitting_without_each_cluster():
    data = ba.datasets.simulate(
        20, 0, beta=[3, 1.5, 0, 0], covariance=ba.covariance.Exchangeable(**FIXED)
    )
    formula, options = (
        "y ~ x1 + x2 + x3 + x4",
        {"seed": 1, "progress": False, "response_scale": (0, 2)},
    )
    with collecting():
        posterior = model(data, formula).sample(**options, **NUTS)
        loo = posterior.loo()
    refitted, errors = [], []
    for i, held in data.groupby("id"):
        with collecting():
            draws = (
                model(data[data["id"] != i], formula)
                .sample(chains=2, **options, **NUTS)
                .trace["posterior"]
            )
        y, x = held["y"].to_numpy(), np.c_[np.ones(3), held[["x1", "x2", "x3", "x4"]]]
        r = y - draws["beta"].to_numpy() @ x.T
        variance, rho = (draws[name].to_numpy()[..., None, None] for name in ("variance", "rho"))
        v = variance * (rho + (1 - rho) * np.eye(3))
        quadratic = (r * np.linalg.solve(v, r[..., None])[..., 0]).sum(axis=-1)
        density = np.exp(-(quadratic + np.linalg.slogdet(2 * np.pi * v)[1]) / 2)
        weights = np.exp(-posterior.trace["log_likelihood"]["y"].sel(cluster=i))
        (mean, _), (error, _) = moments(density)
        (weight, _), (weight_error, _) = moments(weights)
        refitted.append(np.log(mean[0]))
        errors.append(np.hypot(error / mean, weight_error / weight)[0])
    assert (np.abs(loo.pointwise - refitted) < 4 * np.array(errors)).all()
    assert loo.elpd == pytest.approx(loo.pointwise.sum())
    assert loo.se == pytest.approx(np.sqrt(20) * loo.pointwise.std(ddof=0))


@pytest.mark.parametrize("placement", ["uniform", "quantile"])
def test_the_pspline_is_a_line_plus_an_orthogonal_part_of_unit_variance(placement):
    z = np.random.default_rng(0).beta(2, 4, 500)
    basis = pspline(Smooth(Variable("z", True), placement=placement), z, [])[0]
    values = basis(z)
    assert values.shape == (500, 19)
    assert_allclose(values[:, 0], stats.zscore(z), atol=1e-9)
    assert_allclose(np.c_[np.ones(500), z].T @ values[:, 1:], 0, atol=1e-8)
    assert (values[:, 1:] ** 2).sum(axis=1).mean() == pytest.approx(1)
    if placement == "uniform":  # each weight is one second difference of the B-spline coefficients
        differences = np.diff(basis.transform[:, 1:], 2, axis=0)
        assert_allclose(differences, differences[0, 0] * np.eye(18), atol=1e-9)
