"""The remedies for a posterior that cannot be trusted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_aplm.bayesian.gibbs import _leapfrog
from tests.helpers import model
from tests.remedies.shared import assert_near, effect, follows, table, warned

QUIET = {"seed": 1, "progress": False}


def assert_agree(first, second):
    one, two = first.coefficients(), second.coefficients()
    error = np.sqrt(one["se"] ** 2 / one["ess"] + two["se"] ** 2 / two["ess"])
    assert (np.abs(one["estimate"] - two["estimate"]) < 4 * error).all()


@pytest.mark.slow
@follows("divergences", "high_r_hat", "low_ess")
def test_a_poor_run_is_made_longer_and_finer_or_by_gibbs(data, posterior):
    with warned("divergences", "high_r_hat", "low_ess"):
        model(data).sample(draws=30, tune=30, target_accept=0.05, **QUIET)
    assert_agree(model(data).sample(prior="horseshoe", target_accept=0.999, **QUIET), posterior)
    assert_agree(model(data).sample(prior="horseshoe", sampler="gibbs", **QUIET), posterior)


@pytest.mark.slow
@follows("stuck_chain")
def test_a_stuck_gibbs_chain_gives_way_to_nuts(data, monkeypatch):
    sound = model(data).sample(sampler="gibbs", **QUIET)
    monkeypatch.setattr(_leapfrog.ThetaChain, "advance", lambda *_: (0.0, 0.1, 1))
    with warned("stuck_chain"):
        model(data).sample(sampler="gibbs", chains=1, draws=500, **QUIET)
    assert_agree(model(data).sample(sampler="nuts", **QUIET), sound)


@follows("unreliable_loo")
def test_loo_is_taken_without_its_influential_cluster():
    data = table(60)[1].assign(x=lambda d: d["level"] + 100.0 * (d["id"] == 0) * d["week"])
    options = {"sampler": "gibbs", "prior": "normal"} | QUIET
    with warned("unreliable_loo"):
        model(data, "y ~ x", time="week").sample(**options).loo()
    rest = model(data[data["id"] > 0], "y ~ x", time="week").sample(**options)
    assert_near(rest.coefficients().loc["x"], 1)
    # What leaving out costs is about the number of parameters.
    assert 2 < rest.loo().p < 6


@pytest.mark.slow
@follows("excess_variation")
def test_a_generative_model_that_is_too_tight_is_calibrated():
    rng, data = table()
    data["y"] = rng.poisson(np.exp(1 + 0.7 * data["level"]))
    aplm = model(data, "y ~ arm", "independence", "week", family="poisson")
    with warned("excess_variation"):
        tight = aplm.sample(keep="arm", trust_covariance=True, **QUIET)
    with warned():
        wide = aplm.sample(keep="arm", trust_covariance=False, sampler="gibbs", **QUIET)
    by_arm = data.groupby(["arm", "id"])["y"].mean().groupby("arm").sem()
    assert effect(tight)["se"] < 0.5 * np.hypot(*by_arm)
    assert_allclose(effect(wide)["se"], np.hypot(*by_arm), rtol=0.15)
