"""The two posteriors under a link, and the report that sets one beside the fit."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_aplm as ba
from comparisons import panels
from tests.dense import covariance_matrix
from tests.families.shared import LINKED, PANEL, model
from tests.helpers import COVARIANCES, NUTS, moments, quick_sample

pytestmark = pytest.mark.filterwarnings("ignore:The counts are overdispersed")
LINE = "arm + x"
QUASI = {"select": "columns"}
X = np.c_[np.ones(len(PANEL)), PANEL["arm"] == "b", PANEL["x"]]


def conditional_law(case, beta, b, v, dispersion):
    """SciPy's, for each row. `b` may have further axes in front."""
    eta = X @ beta
    if case in LINKED[:3]:
        probit = eta if case == "probit" else special.ndtri(special.expit(eta))
        p = special.ndtr(probit * np.sqrt(1 + v) + b)
        return stats.binom(PANEL["n"] if case == "trials" else 1, p).logpmf(
            PANEL["k" if case == "trials" else "event"]
        )
    mean = PANEL["days"].to_numpy() * np.exp(eta + b - v / 2)
    if case == "gamma":
        return stats.gamma(1 / dispersion, scale=mean * dispersion).logpdf(PANEL["cost"])
    if case == "poisson":
        return stats.poisson(mean).logpmf(PANEL["count"])
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean)).logpmf(PANEL["count"])


def generative(case, covariance):
    free = {"family": "negative_binomial"} if case == "negative_binomial" else {}
    return model(case, covariance, LINE, **free)


@pytest.mark.parametrize("case", LINKED)
def test_the_quasi_posterior_under_a_wide_prior_is_the_calibrated_fit(case):
    aplm = model(case, terms=LINE)
    fit = aplm.fit(penalty=None, se="model", bias_reduction=case in LINKED[:3]).coefficients()
    posterior = aplm.sample(prior="normal", seed=1, progress=False, **QUASI)
    found, factors = posterior.coefficients(), posterior.calibration["factor"].to_numpy()
    assert (np.abs(found["estimate"] - fit["estimate"]) < 0.15 * found["se"]).all()
    assert_allclose(found["se"][1:], (fit["se"] * factors)[1:], rtol=0.08)
    assert str(posterior).startswith("Quasi-posterior")


@pytest.mark.slow
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("prior", ["horseshoe", "spike_slab"])
def test_the_quasi_posterior_with_every_covariance(prior, covariance):
    """x1 is about ten standard errors from 0, and x2 has no effect."""
    errors, options = (
        ba.covariance.RSM(0.4, 0.3, 0.3, 0.5),
        {"family": "binomial", "cluster_size": 4},
    )
    data = ba.datasets.simulate(80, 0, beta=[3, 0], covariance=errors, trials=5, **options)
    roles = {"cluster": "id", "time": "time", "family": "binomial", "trials": "trials"}
    aplm = ba.APLM("y ~ x1 + x2 + s(z1) + s(z2)", data, covariance=covariance, **roles)
    assert quick_sample(aplm, prior=prior).selected == ["x1"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "covariance"),
    [
        ("logit", "exchangeable"),
        ("probit", "independence"),
        ("trials", "ar1"),
        ("poisson", "slopes"),
        ("negative_binomial", "car1"),
        ("gamma", "rsm"),
    ],
)
def test_to_pymc_is_the_latent_model_with_marginal_coefficients(case, covariance):
    """b is linear in the standard normals, which gives its covariance exactly."""
    with generative(case, covariance).to_pymc("normal") as pymc:
        wanted = {v.name: v for v in pymc.deterministics}
        outputs = [*pymc.replace_rvs_by_values(list(wanted.values())), pymc.observedlogp]
        inputs = {"inputs": pymc.value_vars, "on_unused_input": "ignore", "mode": "FAST_COMPILE"}
        function = pymc.compile_fn(outputs, **inputs)
    shapes, rng = pymc.eval_rv_shapes(), np.random.default_rng(0)
    point = {v.name: rng.normal(0, 0.2, shapes[v.name]) for v in pymc.value_vars}
    *values, logp = function(point)
    found = dict(zip(wanted, values, strict=True))
    normals, columns = [name for name in point if "normals" in name], [np.zeros(len(X))]
    for name in normals:
        for unit in np.eye(len(point[name])):
            only = {other: 0 * point[other] for other in normals} | {name: unit}
            columns.append(function(point | only)[list(wanted).index("latent")])
    named = {"noise": 0, "slope": 0, "rho": 0, "variance": 0} | found
    name = "slopes" if covariance == "exchangeable" else covariance
    v = covariance_matrix(name, named, PANEL.assign(time=PANEL["visit"]))
    assert_allclose(np.transpose(columns) @ columns, v, atol=1e-8)
    given = found["beta"], found["latent"], np.diag(v), found.get("dispersion")
    assert logp == pytest.approx(conditional_law(case, *given).sum(), rel=1e-7)
    eta = X @ found["beta"]
    marginal = {"probit": special.ndtr(eta), "logit": special.expit(eta)}
    marginal["trials"] = marginal["logit"]
    assert_allclose(found["mu"], marginal.get(case, PANEL["days"] * np.exp(eta)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "covariance"), [("trials", "exchangeable"), ("negative_binomial", "slopes")]
)
def test_a_subjects_likelihood_is_the_integral(case, covariance, tmp_path):
    posterior = quick_sample(generative(case, covariance), prior="normal", **NUTS)
    draw = posterior.trace["posterior"].isel(chain=1, draw=7)
    p = {"slope": 0, "rho": 0, "dispersion": None} | {k: draw[k].to_numpy() for k in draw.data_vars}
    grid = np.linspace(-6, 6, 81)
    u, w = (part.ravel()[:, None] for part in np.meshgrid(grid, grid))
    t, level, slope = PANEL["visit"].to_numpy(), np.sqrt(p["intercept"]), np.sqrt(p["slope"])
    first, second = level + slope * p["rho"] * t, slope * np.sqrt(1 - p["rho"] ** 2) * t
    rows = conditional_law(
        case, p["beta"], first * u + second * w, first**2 + second**2, p["dispersion"]
    )
    weights = stats.norm.logpdf(u) + stats.norm.logpdf(w) + 2 * np.log(grid[1] - grid[0])
    subjects = rows @ np.equal.outer(PANEL["id"].to_numpy(), PANEL["id"].unique()).astype(float)
    found = posterior.trace["log_likelihood"]["y"].isel(chain=1, draw=7)
    assert_allclose(
        found, special.logsumexp(np.nan_to_num(subjects, nan=-1e9) + weights, axis=0), atol=2e-3
    )
    posterior.save(tmp_path / "posterior.nc")
    loaded = ba.load(tmp_path / "posterior.nc")
    assert str(loaded) == str(posterior)
    assert loaded.predictive_checks()["p_value"].between(0.01, 0.99).all()
    replicates = loaded.predictive_trace()["posterior_predictive"]["y"].to_numpy()
    observed = PANEL["k" if case == "trials" else "count"].mean()
    assert abs(replicates.mean() - observed) < replicates.mean(axis=2).std()
    for kind in ("checks", "prior", "residuals", "overview"):
        assert loaded.plot(kind).axes
    with pytest.warns(ba.DataWarning, match="selected in different ways"):
        assert ba.compare(generative(case, covariance).fit(select="terms"), loaded).effects().size


@pytest.mark.slow
def test_nuts_matches_the_exact_posterior_of_one_probability():
    aplm = ba.APLM(
        "event ~ 1", PANEL[:30], cluster="id", family="binomial", covariance="independence"
    )
    posterior = aplm.sample(
        seed=1, progress=False, response_scale=(0, 1), prior="horseshoe", **NUTS
    )
    grid, y = np.linspace(-5, 5, 2_001), PANEL["event"][:30]
    weights = special.softmax(y.sum() * grid - 30 * np.logaddexp(0, grid) - grid**2 / 50)
    exact = weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)
    found, error = moments(posterior.trace["posterior"]["beta"])
    assert (np.abs(found[:, 0] - exact) < 4 * error[:, 0]).all()
    assert posterior.loo().p == pytest.approx(1, abs=0.4)


@pytest.mark.slow
def test_a_serial_process_has_checks_but_no_loo():
    posterior = quick_sample(generative("gamma", "ar1"), trust_covariance=True)
    assert "x" in posterior.selected
    assert posterior.covariance_parameters["rho"] > 0.3
    assert len(posterior.predictive_checks()) == 4
    with pytest.raises(ba.APLMError, match="cannot be integrated"):
        posterior.loo()


@pytest.mark.slow
def test_a_generative_poisson_model_says_when_counts_vary_too_much():
    options = {"prior": "normal", "draws": 400, "chains": 2}
    assert "within subjects" in " ".join(
        quick_sample(generative("poisson", "exchangeable"), **options, **NUTS).notes
    )
    shared = np.random.default_rng(0).normal(0, 0.6, 71)[PANEL["id"]]
    counts = np.random.default_rng(1).poisson(PANEL["days"] * np.exp(shared - 1))
    sound = model("poisson", terms=LINE, data=PANEL.assign(count=counts))
    assert "The data vary" not in " ".join(quick_sample(sound, **options, **NUTS).notes)


def test_analyse_says_each_finding_once():
    data = PANEL.assign(event=1 * (PANEL["x"] > 0))
    with pytest.warns(ba.DataWarning, match="without a single error") as caught:
        result = ba.analyse(
            "event ~ x", data, cluster="id", time="visit", family="binomial", seed=1
        )
    assert sum("without a single error" in str(own.message) for own in caught) == 1
    assert " ".join(str(result).split()).count("without a single error") == 1


def test_what_is_not_offered_is_refused_with_the_alternative():
    models = [
        model("logit", "unstructured"),
        model("logit", ba.covariance.AR1(rho=0.3)),
        model("logit", weights="n"),
        model("negative_binomial"),
    ]
    for aplm in models:
        for method in (partial(aplm.sample, trust_covariance=True), aplm.to_pymc):
            with pytest.raises(ba.APLMError, match="trust_covariance=False"):
                method()
    with pytest.raises(ba.APLMError, match="Leave out trust_covariance for that, or sampler"):
        model("logit").sample(sampler="gibbs", trust_covariance=True)
    quasi = quick_sample(model("logit", terms=LINE), **QUASI)
    for method in (quasi.loo, quasi.predictive_checks, quasi.predictive_trace):
        with pytest.raises(ba.APLMError, match="trust_covariance=True"):
            method()


def test_results_of_two_families_are_not_compared():
    posterior = quick_sample(model("logit", terms=LINE), **QUASI)
    with pytest.raises(ba.DataError, match="logit link"):
        ba.compare(model("probit", terms=LINE).fit(penalty=None), posterior)


@pytest.mark.parametrize(
    ("name", "headings"),
    [("respiratory", ["Risk differences", "Odds ratios"]), ("epilepsy", ["Rate ratios"])],
)
def test_the_report_on_a_trial(name, headings, tmp_path):
    formula, data, options = panels.LINKED[name]()
    result = ba.analyse(formula, data, keep="treatment", seed=1, progress=False, **options)
    assert [line.split(" for ")[0] for line in str(result).splitlines() if "% int" in line][
        :-1
    ] == headings
    if name == "respiratory":  # the arms were randomised, so the raw difference is near
        raw = (data["status"] == "good").groupby(data["treatment"]).mean().diff().iloc[1]
        assert result.effects("treatment")["fit_estimate"].item() == pytest.approx(raw, abs=0.02)
    result.to_html(tmp_path / "report.html")
    if name == "epilepsy":
        assert result.plot("means").axes
    for kind in ("overview", "effects", "trajectories", "residuals", "variogram"):
        assert result.fit.plot(kind).axes
    assert ba.plots.effects(result.fit, measure="ratio").axes[0].get_xscale() == "log"


@pytest.mark.filterwarnings("ignore:s.age.. The posterior lies far")  # it lies on that threshold
def test_the_indonesian_data_need_bias_reduction(data_folder):
    formula, data, options = panels.indonesia()
    with pytest.raises((ba.DataError, ba.ConvergenceWarning), match="index 805, .*bias_reduction"):
        ba.APLM(formula, data, **options).fit(penalty=None, bias_reduction=False)
    result = ba.analyse(formula, data, seed=1, progress=False, **options)
    assert "s(age)" in set(result.fit.selected_terms) & set(result.posterior.selected_terms)
    assert result.posterior.means()["estimate"].item() == pytest.approx(107 / 1_200, rel=0.04)
