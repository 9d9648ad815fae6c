"""Under a link, both engines keep the evidence that the exact likelihood has."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import bayes_aplm as ba
from bayes_aplm.working._calibration import _doubt
from comparisons.exact_posterior import (
    LOG_LIKELIHOODS,
    distances,
    exact_posterior,
    independent_rows,
    summarised,
)
from comparisons.exact_posterior import model as paper_model
from tests.families.shared import PANEL, model
from tests.helpers import collecting

RUN = {"seed": 1, "chains": 2, "draws": 750, "tune": 200, "progress": False}
INDEPENDENT = ba.covariance.Independence(1)


def sampled(data, family="binomial", run=RUN, **options):
    with collecting():
        return paper_model(data, family, **{"covariance": "exchangeable"} | options).sample(**run)


@pytest.fixture(scope="module")
def events():
    """Linearised at its full model, x2 has an inclusion of 0.5 here. The exact one is 1."""
    data = independent_rows(1, "binomial")
    return data, exact_posterior(sampled(data), 3_000)


def assert_near(*pairs):
    """The bounds are on averages over terms, so they are judged over all (posterior, exact)."""
    apart = [distances(*summarised(posterior), exact) for posterior, exact in pairs]
    inclusions, means = map(np.concatenate, zip(*apart, strict=True))
    assert inclusions.sum() <= 0.08 * len(inclusions)
    assert means.mean() < 0.25
    for posterior, exact in pairs:
        assert (summarised(posterior)[0][exact.inclusion > 0.995] > 0.95).all()


def test_the_posterior_is_near_the_exact_one():
    posteriors = [sampled(independent_rows(0, family), family) for family in LOG_LIKELIHOODS]
    assert_near(*((own, exact_posterior(own, 3_000)) for own in posteriors))


def test_sites_keep_the_evidence(events):
    data, exact = events
    assert_near((sampled(data.assign(site=data["id"] % 50), nested_in="site"), exact))


def test_imputed_values_keep_the_evidence(events):
    data = events[0]
    holed = data.assign(x3=data["x3"].mask(data.index % 25 == 0))
    whole, found = sampled(data), sampled(holed, missing="impute", imputations=5)
    assert np.abs(summarised(found)[0] - summarised(whole)[0]).max() < 0.08
    assert found.selection["inclusion"]["x2"] > 0.9


@pytest.mark.slow
def test_nuts_draws_from_the_same_posterior(events):
    both = [sampled(events[0], run=RUN | {"sampler": own}) for own in ("gibbs", "nuts")]
    error = np.sqrt(sum(1 / own.diagnostics["ess"].min() for own in both))
    (inclusion, mean), (its_inclusion, its_mean) = map(summarised, both)
    assert_allclose(its_inclusion, inclusion, atol=4 * error / 2)
    assert (np.abs(its_mean - mean) < 4 * error * events[1].sd).all()


@pytest.mark.slow
def test_the_reference_is_the_generative_posterior():
    data = ba.datasets.simulate(30, 0, family="binomial", signal=0.6, covariance=INDEPENDENT)
    aplm = ba.APLM(
        "y ~ x1 + x2 + x5", data, cluster="id", covariance="independence", family="binomial"
    )
    with collecting():
        exact = exact_posterior(aplm.sample(**RUN), 20_000)
        nuts = aplm.sample(trust_covariance=True, seed=1, draws=4_000, progress=False)
    inclusion, mean = summarised(nuts)
    error = 1 / np.sqrt(nuts.diagnostics["ess"].min())
    assert_allclose(inclusion, exact.inclusion, atol=4 * error / 2)
    assert (np.abs(mean - exact.mean) < 4 * error * exact.sd).all()


def test_a_proposals_score_is_its_likelihood_ratio():
    data = independent_rows(0, "binomial")
    names = ["x1", "x2", "x3", "x5"]
    aplm = ba.APLM(
        f"y ~ {' + '.join(names)}", data, cluster="id", covariance=INDEPENDENT, family="binomial"
    )
    fit = aplm.fit(trust_covariance=True, bias_reduction=False)
    x, y = np.c_[np.ones(len(data)), data[names]], data["y"].to_numpy()

    def deviance(kept):
        def loss(b):
            return 2 * (np.logaddexp(0, x[:, kept] @ b) - y * (x[:, kept] @ b)).sum()

        return optimize.minimize(loss, np.zeros(kept.sum())).fun

    models, at = np.unique(fit._path.coefficients != 0, axis=0, return_index=True)
    expected = [deviance(kept) - deviance(np.ones(5, bool)) for kept in models]
    assert len(models) > 3
    assert_allclose(fit.path["deviance"].iloc[at], expected, atol=2e-3)


@pytest.mark.parametrize("case", ["poisson", "negative_binomial", "gamma"])
def test_a_skewed_response_has_the_jackknife_of_its_working_regression(case):
    fit = model(case, terms="arm + x").fit(penalty=None)
    source = fit._inference
    white = source.model.whiten(source.point.full.theta, source.model.matrix)
    member = source.model.grouping.clusters.membership

    def solved(rows):
        return np.linalg.lstsq(white[rows, :-1], white[rows, -1])[0]

    moves = np.array([solved(member != i) - solved(member >= 0) for i in np.unique(member)])
    moves = moves @ fit._expansion.coefficients().rows.T
    assert_allclose(fit.coefficients()["se"], np.sqrt((moves**2).sum(axis=0)), rtol=1e-6)
    assert len(moves) == PANEL["id"].nunique()


def test_a_ratio_counts_as_far_as_it_is_not_noise():
    freedom = np.full(12, 50.0)
    noise = np.exp(special.ndtri((np.arange(12) + 0.5) / 12) / 10)
    assert _doubt(noise, freedom).max() < 0.4
    assert _doubt(np.append(noise[1:], 1.6), freedom)[-1] > 0.99
    assert _doubt(1.5 * noise, freedom).min() > 0.95


def test_events_are_still_calibrated_under_a_wrong_covariance():
    errors = ba.covariance.Exchangeable(1, 0.8)
    design = {"beta": [0, 0], "subject_level": ["x1"], "cluster_size": 8, "covariance": errors}
    data = ba.datasets.simulate(150, 0, family="binomial", **design)
    aplm = ba.APLM("y ~ x1 + x2", data, cluster="id", covariance="independence", family="binomial")
    with collecting():
        fit, posterior = aplm.fit(), aplm.sample(keep="x1", **RUN)
    for result in (fit, posterior):
        row = result.calibration.loc["x1"]
        assert row["factor"] > row["ratio"] > 1.5
    errors = [result.coefficients()["se"]["x1"] for result in (fit, posterior)]
    assert errors[1] == pytest.approx(errors[0], rel=0.1)
