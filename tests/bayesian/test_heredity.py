"""Spike-and-slab over terms that have margins: its prior, its draws, and what is said of them."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_aplm as ba
from bayes_aplm.bayesian._predictive import prior_draws
from tests import dense
from tests.helpers import COVARIANCES, collecting, model, moments, quick_sample

FIXED = {"variance": 1.0, "rho": 0.3}
TERMS = {"prior": "spike_slab", "select": "terms", "sampler": "gibbs"}
RELEASED = ba.priors.SpikeSlab(heredity=False)
EIGHT = f"y ~ ({' + '.join('abcdefgh')})^2"


def noise(seed=0, subjects=60):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": range(subjects)}).merge(pd.DataFrame({"time": range(4)}), "cross")
    data[list("abcdefgh")] = rng.standard_normal((len(data), 8))
    data["arm"] = np.where(data["id"] % 2, "drug", "placebo")
    level = rng.normal(0, 0.3**0.5, subjects)[data["id"]]
    return data.assign(y=level + rng.normal(0, 0.7**0.5, len(data)))


def beyond_margins(data, term):
    """A product's column, less what its margins explain, with a mean square of 1."""
    parts = [own for size in range(len(term)) for own in itertools.combinations(term, size)]
    below = np.column_stack([data[list(own)].prod(axis=1) for own in parts])
    column = data[list(term)].prod(axis=1).to_numpy()
    return stats.zscore(column - below @ np.linalg.lstsq(below, column)[0])


def planted(strengths):
    """Data in which the GLS estimate of each term stands exactly so many errors from 0."""
    data = noise()
    x = np.column_stack([beyond_margins(data, term) for term in strengths])
    v = dense.covariance_matrix("exchangeable", FIXED, data)
    both = np.c_[np.ones(len(x)), x]
    inverse = np.linalg.inv(both.T @ np.linalg.solve(v, both))
    estimate = inverse @ both.T @ np.linalg.solve(v, data["y"])
    wanted = np.sqrt(np.diag(inverse)) * [0, *strengths.values()]
    return data.assign(y=data["y"] + both @ (wanted - estimate)), x, v


def enumerated(y, x, v, terms):
    """The probability of each model in which every term has its margins. A term that may be on is
    so with probability ¼, and the slabs are integrated by quasi-Monte Carlo."""
    precision = np.linalg.inv(v + 25)
    gram, score, found = x.T @ precision @ x, x.T @ precision @ y, {}
    below = np.array([[set(low) < set(high) for low in terms] for high in terms])
    shares = stats.qmc.Sobol(len(terms), seed=0).random_base2(15)
    slabs = (special.ndtri(0.75 + shares / 4) - special.ndtri(0.75)) ** 2
    slabs = np.minimum(slabs, 16 * np.where(below, slabs[:, None], np.inf).min(axis=2))
    for on in map(np.array, itertools.product([False, True], repeat=len(terms))):
        allowed = ~(below & ~on).any(axis=1)
        if (on & ~allowed).any():
            continue
        s = slabs * on
        a, b = np.eye(len(terms)) + s[:, :, None] * gram * s[:, None, :], s * score
        log = (b * np.linalg.solve(a, b[..., None])[..., 0]).sum(axis=1) - np.linalg.slogdet(a)[1]
        prior = np.where(on, 0.25, 0.75)[allowed].prod()
        found[tuple(":".join(t) for t in itertools.compress(terms, on))] = (
            prior * np.exp(log / 2).mean()
        )
    return {terms: weight / sum(found.values()) for terms, weight in found.items()}


CASES = {
    "beside its main effects": {"a": 3, "b": 2.5, "c": 1, "ab": 3, "ac": 2, "bc": 0},
    "without main effects": {"a": 0, "b": 0, "c": 2, "ab": 4.3, "ac": 0, "bc": 0},
    "of three, alone": {"a": 0, "b": 0, "c": 0, "ab": 0, "ac": 0, "bc": 0, "abc": 6.2},
}


@pytest.mark.parametrize("sampler", ["gibbs", pytest.param("nuts", marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_an_interactions_probabilities_match_enumeration(case, sampler):
    data, x, v = planted(strengths := CASES[case])
    formula = f"y ~ (a + b + c)^{max(map(len, strengths))}"
    aplm = model(data, formula, ba.covariance.Exchangeable(**FIXED))
    options = TERMS | {"sampler": sampler, "response_scale": (0, 1)}
    posterior = quick_sample(
        aplm, draws=4_000, tune=400, chains=4, **options, trust_covariance=True
    )
    exact, labels = (
        enumerated(data["y"].to_numpy(), x, v, list(strengths)),
        posterior.selection.index,
    )
    expected = np.array([sum(p for own, p in exact.items() if label in own) for label in labels])
    assert 0.1 < expected[-1 if len(labels) == 7 else 3] < 0.9  # or the case would test little
    drawn = posterior._blocks.by_term(posterior._support.included).reshape(4, 4_000, -1)
    error = moments(1.0 * drawn)[1][0]
    assert error.max() < 0.04
    assert (np.abs(posterior.selection["inclusion"] - expected) < 4 * error).all()
    best = posterior.models(3)
    assert (
        np.abs(best["probability"] - [exact[own] for own in best["terms"]]) < 4 * error.max()
    ).all()


FORMULAS = {
    "y ~ a*b*c": {"a": 1 / 4, "a:b": 4**-3, "a:b:c": 4**-7},
    "y ~ a + I(a^2) + I(a^3)": {"a": 1 / 4, "I(a ** 2)": 1 / 16, "I(a ** 3)": 1 / 64},
    "y ~ a + s(b)": {"s(b)": 1 / 4},
    "y ~ s(b) + arm:b + arm": {"s(b)": 1 / 4, "arm:b": 1 / 64},
    "y ~ a + s(b, by=arm) + s(b, by=a)": {"arm": 1 / 4, "s(b)": 1 / 4},
    "y ~ a + C(time)*arm": {"C(time)": 1 / 4, "arm": 1 / 4, "C(time):arm": 1 / 64},
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_no_term_starts_above_a_plain_covariate(formula):
    found = quick_sample(model(noise(), formula), draws=10, **TERMS).selection["prior_inclusion"]
    assert_allclose(found[list(FORMULAS[formula])], list(FORMULAS[formula].values()))
    assert found.max() == pytest.approx(0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"keep": "arm"},
        {"prior": ba.priors.SpikeSlab(3)},
        {"prior": RELEASED},
        {"smooth_prior": ba.priors.SmoothPrior()},
        {"select": "columns"},
    ],
    ids=str,
)
def test_prior_inclusion_is_the_share_of_draws_from_the_prior(options):
    aplm, n = model(noise(), "y ~ a*b + C(time)*arm + s(c, by=arm)"), 20_000
    posterior = quick_sample(aplm, draws=10, **TERMS | options)
    drawn = prior_draws(posterior._hierarchy, n, np.random.default_rng(0)).draws.coefficients
    blocks, stated = posterior._blocks, posterior.selection["prior_inclusion"]
    shares = blocks.by_term(blocks.closed(blocks.holding(drawn))).mean(axis=0)
    assert (np.abs(shares - stated) <= 4 * np.sqrt(stated * (1 - stated) / n)).all()
    assert f"{stated[stated < 1].max():.3g}." in " ".join(posterior.summary().split())


def test_the_priors_that_a_user_passes_keep_their_meaning():
    aplm = model(noise(), "y ~ a*b*c + s(d)")
    given = quick_sample(aplm, draws=10, smooth_prior=ba.priors.SmoothPrior(), **TERMS)
    assert given.selection["prior_inclusion"]["s(d)"] == pytest.approx(2 / 3)
    three = quick_sample(aplm, draws=10, **TERMS | {"prior": ba.priors.SpikeSlab(3)})
    assert three.selection["prior_inclusion"].drop("s(d)").sum() == pytest.approx(3)
    with pytest.raises(ba.APLMError, match="True or False"):
        ba.priors.SpikeSlab(heredity="no")


@pytest.mark.slow
def test_the_pymc_model_has_the_same_prior():
    n = 20_000
    with model(noise(), "y ~ a*b").to_pymc("spike_slab", select="terms") as built:
        beta = pm.draw(built["beta"], n, random_seed=0, mode="FAST_COMPILE")
    expected = np.array([1 / 4, 1 / 4, 1 / 64])
    assert (np.abs((beta[:, 1:] != 0).mean(axis=0) - expected) < 4 * np.sqrt(expected / n)).all()


@pytest.fixture(scope="module")
def on_noise():
    with collecting():
        return ba.analyse(EIGHT, noise(), cluster="id", time="time", seed=1, progress=False)


def test_pure_noise_among_all_pairs_selects_nothing(on_noise):
    posterior = on_noise.posterior
    assert posterior.selected_terms == posterior.select(fdr=0.1) == []
    assert posterior.models(1)["terms"].item() == ()
    assert "prior_inclusion" in str(on_noise)


def test_the_released_prior_selects_every_main_effect_and_the_reasons_say_why(on_noise, tmp_path):
    aplm = model(noise(), EIGHT, on_noise.fit._covariance)
    released = quick_sample(aplm, trust_covariance=False, **TERMS | {"prior": RELEASED})
    released.save(tmp_path / "released.nc")
    released = ba.load(tmp_path / "released.nc")
    assert released.selected_terms[:8] == list("abcdefgh")
    assert released.selection["prior_inclusion"]["a"] == pytest.approx(1 - 0.75**8)
    with collecting():
        reasons = ba.compare(on_noise.fit, released).reasons.query("kind == 'prior'")
    assert len(reasons) >= 6
    assert reasons["sentence"].str.contains("was 0.90 before the data").all()


def test_an_interaction_that_lacks_main_effects_is_explained_and_keep_finds_it():
    data = planted({"a": 0, "b": 0, "ab": 4.2})[0]
    options = {"cluster": "id", "covariance": "exchangeable", "seed": 1, "progress": False}
    with collecting():
        found = ba.analyse("y ~ a*b", data, **options)
        kept = ba.analyse("y ~ a*b", data, keep=["a", "b"], **options)
    assert found.formula_terms.loc["a:b", ["fit_selected", "posterior_selected"]].tolist() == [1, 0]
    assert "margins in keep=" in found.reasons.query("kind == 'prior'")["sentence"].item()
    assert "a:b" in kept.posterior.selected_terms
    assert kept.posterior.selection["prior_inclusion"].tolist() == [1, 1, 0.25]


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_models_add_up_to_the_inclusion_probabilities_after_loading(covariance, tmp_path):
    data = noise().assign(y=lambda d: d["y"] + d["a"] * (1 + d["b"]))
    posterior = quick_sample(model(data, "y ~ a*b + c + s(d)", covariance), keep="c", **TERMS)
    posterior.save(tmp_path / "posterior.nc", rows=False)
    loaded = ba.load(tmp_path / "posterior.nc")
    table = loaded.models(n=100)
    pd.testing.assert_frame_equal(loaded.selection, posterior.selection)
    assert table["terms"][0] == ("a", "b", "c", "a:b")
    assert table["probability"].is_monotonic_decreasing
    sums = table.explode("terms").groupby("terms")["probability"].sum()
    assert_allclose(sums[loaded.selection.index], loaded.selection["inclusion"])
    assert loaded.select(0.01) == ["a", "b", "c", "a:b"]


def test_the_plot_of_models_marks_each_models_terms(on_noise):
    axes, table = on_noise.posterior.plot("models").axes[0], on_noise.posterior.models()
    labels = [label.get_text() for label in axes.get_yticklabels()]
    marked = {(int(k), labels[int(row)]) for k, row in axes.collections[0].get_offsets()}
    assert marked == {(k, term) for k, terms in enumerate(table["terms"]) for term in terms}


@pytest.mark.parametrize("call", ["models", "select"])
def test_other_priors_are_refused_with_the_remedy(posterior, spike_slab, call):
    with pytest.raises(ba.APLMError, match='prior="spike_slab"'):
        getattr(posterior, call)()
    assert len(getattr(spike_slab, call)())
