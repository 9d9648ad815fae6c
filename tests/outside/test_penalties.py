"""Users' own penalties, `penalty_weights` and `criterion`."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import bayes_aplm as ba
from bayes_aplm.frequentist.paths._lines import piecewise_linear
from comparisons import common
from tests.families import shared
from tests.helpers import collecting, model, panel, ragged
from tests.outside.pieces import Log, OwnMCP

LINEAR = "y ~ x1 + x2 + x3 + x4"
WIDE = ba.datasets.simulate(30, 0, n_covariates=100, cluster_size=3, signal=4)
CASES = {
    "columns": (lambda: model(ragged()), {}),
    "paper": (lambda: model(ragged()), {"tuning": "paper"}),
    "terms": (lambda: model(panel(), "y ~ x1 + x3 + site*arm + s(z1)"), {"select": "terms"}),
    "calibrated": (lambda: model(ragged()), {"trust_covariance": False}),
    "binomial": (lambda: shared.model("logit"), {}),
    "counts": (lambda: shared.model("negative_binomial"), {"select": "terms"}),
    "wide": (lambda: model(WIDE, "y ~ . - z1 - z2"), {"select": "terms"}),
}


def fitted(case, **options):
    build, own = CASES[case]
    with collecting():
        return build().fit(**own | options)


def assert_within_errors(ours, theirs, errors=1e-3):
    one, two = ours.coefficients(), theirs.coefficients()
    assert one["selected"].equals(two["selected"])
    gaps = (one[["estimate", "se"]] - two[["estimate", "se"]]).abs().div(two["se"], axis=0)
    assert gaps.max().max() < errors


@pytest.mark.parametrize("case", CASES)
def test_mcp_written_again_is_the_built_in_one_and_survives_a_file(case, tmp_path):
    ours, theirs = fitted(case, penalty=OwnMCP()), fitted(case, penalty="mcp")
    assert_within_errors(ours, theirs)
    assert_allclose(ours.coefficient_path, theirs.coefficient_path, atol=1e-4)
    ours.save(tmp_path / "fit.nc")
    loaded = ba.load(tmp_path / "fit.nc")
    assert "Penalty OwnMCP(gamma=3)" in loaded.summary()
    assert loaded.summary() == ours.summary()
    with collecting():
        assert loaded.refit().selected == ours.selected
        pd.testing.assert_frame_equal(loaded.assumptions(), ours.assumptions())
        again = (result.bootstrap(3, seed=0, progress=False) for result in (ours, theirs))
        assert_allclose(*(own.estimates for own in again), atol=1e-4)
    with pytest.raises(ba.APLMError, match=r"needs the code of OwnMCP\(gamma=3\)"):
        loaded.bootstrap(3, progress=False)


@pytest.mark.parametrize("case", ["columns", "terms", "wide"])
def test_a_penalty_whose_shape_changes_with_lambda_selects_the_signals(case):
    assert fitted(case, penalty=Log()).selected == fitted(case).selected


def test_such_a_penalty_is_stationary_by_its_own_derivative():
    data = ragged()
    aplm = model(data, LINEAR, "independence")
    found, full = (
        aplm.fit(penalty=Log(), lam=0.3, tuning="paper"),
        aplm.fit(penalty=None, se="model"),
    )
    beta, se = found.coefficients()["estimate"], full.coefficients()["se"]
    x = data[found.selected]
    score = x.T @ found.residuals() / found.covariance_parameters["variance"] / len(data)
    expected = [Log().derivative(beta[k], 0.3 * se[k]) * np.sign(beta[k]) for k in x]
    assert len(expected) == 2
    assert_allclose(score, expected, rtol=1e-3)


def test_an_overridden_derivative_is_used():
    class Flat(ba.penalties.SCAD):
        def derivative(self, beta, lam):
            return lam

    @dataclass(frozen=True)
    class Wider(ba.penalties.SCAD):
        a: float = 5.0

    assert_within_errors(fitted("columns", penalty=Flat()), fitted("columns", penalty="lasso"))
    assert Wider().derivative(4, 1) == 0.25


@given(st.floats(0.05, 1.5), st.floats(0.2, 20), st.floats(-3, 3))
def test_the_traced_line_follows_any_curved_derivative(power, scale, log_size):
    class Curved(ba.penalties.Penalty):
        def derivative(self, beta, lam):
            return lam / (1 + scale * beta / lam) ** power

    size = 10**log_size
    assert_allclose(
        np.interp(size, *piecewise_linear(Curved()).at(1)), Curved().derivative(size, 1), atol=3e-5
    )


@pytest.mark.parametrize(
    ("derivative", "fault"),
    [
        (lambda beta, lam: lam if beta < lam else 0, "raised ValueError.*np.where"),
        (lambda beta, lam: lam - beta, "is -.* It must be a finite number"),
        (lambda beta, lam: beta * np.nan, "is nan"),
        (lambda beta, lam: np.ones(3), "for each β"),
        (lambda beta, lam: lam * beta, "never sets a coefficient to 0"),
        (lambda beta, lam: np.ones_like(beta), "must grow with lam"),
        (None, "needs a method derivative"),
    ],
)
def test_a_faulty_penalty_is_named(derivative, fault):
    methods = {"derivative": staticmethod(derivative)} if derivative else {}
    with pytest.raises(ba.APLMError, match=f"Faulty.*{fault}"):
        model(ragged()).fit(penalty=type("Faulty", (ba.penalties.Penalty,), methods)())


@pytest.mark.slow
def test_own_pieces_reach_a_studys_workers():
    from tests.outside.pieces import car1

    methods = {
        "own": partial(common.fit, working=car1(), penalty=OwnMCP()),
        "built in": partial(common.fit, working="car1", penalty="mcp"),
    }
    generate = partial(ba.datasets.simulate, 60, return_truth=True)
    study = ba.run_study(generate, methods, 2, n_jobs=2, progress=False)
    estimates = study.results.pivot(index=["replicate", "term"], columns="method")["estimate"]
    assert_allclose(estimates["own"], estimates["built in"], atol=1e-4)


def test_a_weight_multiplies_one_terms_lambda():
    data = ragged()
    aplm, weights = model(data, LINEAR, "independence"), {"x1": 0.5, "x2": 3}
    found = aplm.fit(penalty="lasso", lam=0.02, tuning="paper", penalty_weights=weights)
    se = aplm.fit(penalty=None, se="model").coefficients()["se"]
    score = data[["x1", "x2"]].T @ found.residuals() / found.covariance_parameters["variance"]
    assert_allclose(score / len(data), 0.02 * se[["x1", "x2"]] * [0.5, 3], rtol=1e-4)
    assert "λ is multiplied by 0.5 for x1 and 3 for x2" in " ".join(found.summary().split())


@pytest.mark.parametrize("case", ["columns", "terms", "wide"])
def test_a_weight_of_nothing_keeps_a_term_and_a_large_one_drops_it(case):
    assert_within_errors(fitted(case, penalty_weights={"x3": 0}), fitted(case, keep="x3"), 1e-9)
    lam = fitted(case).lam
    assert "x1" in fitted(case, lam=lam).selected
    assert "x1" not in fitted(case, lam=lam, penalty_weights={"x1": 1e3}).selected


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"penalty_weights": {"x9": 1}}, "Unknown term in penalty_weights 'x9'"),
        ({"penalty_weights": {"x1": -1}}, "weight of 'x1' must be"),
        ({"penalty_weights": [1, 2]}, "must be a dictionary"),
        ({"penalty_weights": {"s(z1)": 2}, "select": "columns"}, "is a smooth"),
        ({"penalty_weights": {"x1": 2}, "penalty": None}, "no meaning"),
        ({"criterion": "gcv"}, "Unknown criterion"),
        ({"criterion": "cv", "folds": 99}, "exceeds the 60 clusters"),
        ({"criterion": lambda path: 1.0}, r"shape \(\) for"),
        ({"criterion": lambda path: path["rss"]}, "raised KeyError"),
        ({"criterion": lambda path: path["bic"] * np.nan}, "returned NaN"),
    ],
)
def test_faulty_weights_and_criteria(options, fault):
    with pytest.raises(ba.APLMError, match=fault):
        model(ragged()).fit(**options)


def test_aic_and_the_extended_bic_follow_their_formulas():
    data = ragged()
    aplm, n = model(data, LINEAR, "independence"), len(data)
    aic, ebic = (aplm.fit(criterion=name, tuning="paper") for name in ("aic", "ebic"))
    x = np.column_stack([np.ones(n), data[["x1", "x2", "x3", "x4"]]])
    deviance = n * np.log(((data[["y"]].to_numpy() - x @ aic.coefficient_path.T) ** 2).mean(axis=0))
    k = aic.path["n_selected"].to_numpy()
    assert_allclose(aic.path["score"], deviance + 2 * (k + 1))
    expected = deviance + (k + 1) * np.log(n) + 2 * np.log(special.comb(4, k))
    assert_allclose(ebic.path["score"], expected)
    assert ebic.lam == ebic.path["lam"][np.argmin(expected.round(8))]


def test_cross_validation_is_that_of_separate_fits():
    data, lams = ragged(), [0.0, 1.0, 5.0, 30.0]
    found = model(data, LINEAR, "independence").fit(criterion="cv", lam=lams, folds=3, seed=4)
    fold_of = (np.random.default_rng(4).permutation(60) % 3)[pd.factorize(data["id"], True)[0]]
    expected = np.zeros(len(lams))
    for fold in range(3):
        rest, held = model(data[fold_of != fold], LINEAR, "independence"), data[fold_of == fold]
        errors = [held["y"] - rest.fit(lam=lam).predict(held)["estimate"] for lam in lams]
        expected += (np.array(errors) ** 2).sum(axis=1)
    variance = found.covariance_parameters["variance"]
    assert_allclose(found.path["score"], expected / variance, rtol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_every_criterion_chooses_its_least_score_on_every_route(case, tmp_path):
    def sparsest(path):
        return path["n_selected"]

    assert_within_errors(fitted(case, criterion=lambda path: path["bic"]), fitted(case), 1e-9)
    for criterion in ("aic", "ebic", "cv", sparsest):
        found = fitted(case, criterion=criterion)
        scores = found.path.get("score", found.path["bic"])
        assert scores[found.path["lam"] == found.lam].item() <= scores.min() + 1e-9
        assert_allclose(found.coefficients()["estimate"], found.coefficient_path.loc[found.lam])
        assert set(found.selected) >= set(fitted(case).selected) or criterion in ("ebic", sparsest)
    assert not found.selected
    found.save(tmp_path / "fit.nc")
    assert "the least criterion sparsest" in " ".join(
        ba.load(tmp_path / "fit.nc").summary().split()
    )
    with pytest.raises(ba.APLMError, match="needs the code of the criterion sparsest"):
        ba.load(tmp_path / "fit.nc").bootstrap(2, progress=False)
