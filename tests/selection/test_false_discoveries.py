"""`select(fdr=)`, for a fit and for a posterior."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_aplm as ba
from bayes_aplm.bayesian._selection import within_false_share
from tests.helpers import model, panel, quick_sample

FORMULA = "y ~ x1 + x2 + x3 + x4 + site + arm + s(z1) + s(z2)"


@pytest.mark.parametrize("se", ["robust", "corrected", "satterthwaite"])
@pytest.mark.parametrize("fdr", [0.01, 0.1, 0.5])
def test_a_fit_applies_benjamini_and_hochbergs_rule_to_its_candidates(se, fdr):
    aplm, options = model(panel(), FORMULA), {"select": "terms", "keep": "x4"}
    fit, tested = (
        aplm.fit(se=own, **options) for own in (se, "corrected" if se == "robust" else se)
    )
    p = tested.tests()["p_value"][fit.selection.index.drop("x4")]
    expected = {"x4", *p.index[stats.false_discovery_control(p) <= fdr]}
    assert fit.select(fdr) == [term for term in fit.selection.index if term in expected]


def test_without_its_rows_a_fit_refuses_the_plain_sandwich(tmp_path):
    for se in ("robust", "corrected"):
        model(panel(), FORMULA).fit(select="terms", se=se).save(tmp_path / se, rows=False)
    with pytest.raises(ba.APLMError, match='se="corrected"'):
        ba.load(tmp_path / "robust").select()
    assert {"x1", "s(z1)"} <= set(ba.load(tmp_path / "corrected").select())


def test_among_many_candidates_all_of_them_count():
    data = ba.datasets.simulate(60, 0, n_covariates=300)
    fit = model(data, "y ~ . + s(z1) + s(z2)").fit(select="terms", se="corrected")
    assert fit.select(0.1) == ["x1", "x2", "x5", "s(z1)", "s(z2)"]
    least = fit.tests()["p_value"].min()
    assert fit.select(least * 10) == []


def test_a_posterior_takes_more_terms_at_a_higher_rate():
    options = {"prior": "spike_slab", "select": "terms", "sampler": "gibbs"}
    posterior = quick_sample(model(panel(), FORMULA), **options)
    inclusion, before = posterior.selection["inclusion"], set()
    for fdr in (0.001, 0.05, 0.1, 0.3, 0.9):
        found = posterior.select(fdr=fdr)
        assert before <= set(found)
        assert (1 - inclusion[found]).mean() <= fdr
        before = set(found)
    assert before == set(inclusion.index[inclusion > 0.25])


@given(st.lists(st.integers(0, 20), max_size=12), st.floats(0.01, 0.6))
def test_the_posteriors_rule_takes_the_lowest_threshold_that_holds_the_rate(counts, fdr):
    inclusion = np.array(counts) / 20
    sets = [inclusion >= cut for cut in inclusion if cut > 0.25]
    allowed = [own for own in sets if (1 - inclusion[own]).mean() <= fdr + 1e-12]
    expected = max(allowed, key=sum, default=np.zeros(len(counts), dtype=bool))
    assert (within_false_share(inclusion, np.full(len(counts), 0.25), fdr) == expected).all()


@pytest.mark.parametrize("fdr", [0, 1, 10, "0.1"])
def test_a_rate_lies_between_0_and_1(fit, fdr):
    with pytest.raises(ba.APLMError, match="fdr must be"):
        fit.select(fdr)
