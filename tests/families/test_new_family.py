"""A family is one class, and every part of the package takes its word."""

import ast
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayes_aplm as ba
from bayes_aplm.response._family import Fault
from bayes_aplm.response._links import NUMPY
from tests.families.shared import PANEL
from tests.helpers import ROOT, quick_sample


@dataclass(frozen=True)
class Cubic(ba.families.Family):
    """The variance of the inverse Gaussian distribution, without its law."""

    name = "cubic"

    def variance(self, mean):
        return mean**3

    def deviance(self, y, mean):
        return (y - mean) ** 2 / (y * mean**2)


@dataclass(frozen=True)
class InverseGaussian(ba.families.Family):
    name, dispersed = "inverse_gaussian", True
    variance, deviance = Cubic.variance, Cubic.deviance

    def faults(self, y, trials):
        yield Fault(y <= 0, "is no waiting time", "Correct those rows.")

    def law(self, mean, trials, dispersion):
        return stats.invgauss(mean * dispersion, scale=1 / dispersion)

    def log_law(self, y, mean, trials, dispersion, xp):
        return -(xp.log(2 * np.pi * dispersion * y**3) + self.deviance(y, mean) / dispersion) / 2

    def pymc_law(self, pm, mean, trials, dispersion):
        return pm.Wald, mean, 1 / dispersion


def model(family, response="cost", data=PANEL):
    formula, options = f"{response} ~ x", {"cluster": "id", "covariance": "independence"}
    return ba.APLM(formula, data, family=family, **options)


def likeliest(log_likelihood):
    """The intercept and slope, by direct search."""
    options = {"xatol": 1e-9, "fatol": 1e-12}

    def loss(c):
        return -log_likelihood(c[0] + c[1] * PANEL["x"].to_numpy()).sum()

    return optimize.minimize(loss, [0.1, 0.1], method="Nelder-Mead", options=options).x


@pytest.mark.parametrize("family", [Cubic(), InverseGaussian()])
def test_the_fit_and_the_quasi_posterior_use_a_new_variance(family):
    expected = likeliest(lambda eta: stats.invgauss(np.exp(eta)).logpdf(PANEL["cost"]))
    fit = model(family).fit(penalty=None).coefficients()
    assert_allclose(fit["estimate"], expected, atol=1e-5)
    gamma = model("gamma").fit(penalty=None).coefficients()
    assert np.abs(gamma["estimate"] - expected).max() > 1e-3
    posterior = quick_sample(model(family), keep="x", trust_covariance=False).coefficients()
    assert (np.abs(posterior["estimate"] - expected) < 0.3 * fit["se"]).all()


def test_a_new_family_has_its_own_checks_and_no_others():
    data = PANEL.assign(cost=PANEL["cost"].mask(PANEL.index == 3, 0))
    with pytest.raises(ba.DataError, match="is no waiting time"):
        model(InverseGaussian(), data=data)
    assert "family='cubic'" in repr(model(Cubic(), data=data))


def test_a_family_without_a_law_is_refused_by_name():
    for call in (model(Cubic()).to_pymc, lambda: ba.datasets.simulate(family=Cubic())):
        with pytest.raises(ba.APLMError, match="The cubic family has no law"):
            call()


def test_to_pymc_and_simulate_use_a_new_law():
    (observed,) = model(InverseGaussian()).to_pymc().observed_RVs
    assert type(observed.owner.op).__name__ == "WaldRV"
    data = ba.datasets.simulate(400, 0, family=InverseGaussian())
    assert (data["y"] > 0).all()
    assert (data["y"] != data["y"].round()).all()


def test_the_complementary_log_log_fit_is_the_maximum_of_its_likelihood():
    event = model("binomial", "event")._design.rows.y
    order = model("binomial", "event")._design.rows.source
    y = np.empty(len(PANEL))
    y[order] = event
    expected = likeliest(lambda eta: stats.bernoulli(-np.expm1(-np.exp(eta))).logpmf(y))
    fit = model(ba.families.Binomial("cloglog"), "event").fit(penalty=None, bias_reduction=False)
    assert_allclose(fit.coefficients()["estimate"], expected, atol=1e-5)


def test_the_complementary_log_log_link_has_the_derivatives_and_probit_of_its_inverse():
    link = ba.families.Binomial("cloglog").link_function
    eta, step = np.linspace(-6, 2, 17), 1e-5
    assert_allclose(link.inverse(eta), stats.gumbel_l.cdf(eta))
    assert_allclose(link.slope(eta), stats.gumbel_l.pdf(eta))
    bend = (stats.gumbel_l.logpdf(eta + step) - stats.gumbel_l.logpdf(eta - step)) / (2 * step)
    assert_allclose(link.bend(eta), bend, atol=1e-7)
    assert_allclose(link.probit(eta, NUMPY), stats.norm.ppf(stats.gumbel_l.cdf(eta)), atol=1e-7)


def test_no_code_outside_the_families_tests_their_class_or_name():
    kinds = ba.families._REGISTRY
    classes, found = {kind.__name__ for kind in kinds.values()}, []
    for file in (ROOT / "bayes_aplm").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            call = isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
            if call or isinstance(node, ast.Compare):
                words = {getattr(n, "id", getattr(n, "attr", None)) for n in ast.walk(node)}
                words |= {n.value for n in ast.walk(node) if isinstance(n, ast.Constant)}
                if words & {*classes, *kinds}:
                    found.append(f"{file.name}:{node.lineno}")
    assert found == []
