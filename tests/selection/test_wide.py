"""Selection among more candidates than rows."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_aplm as ba
from bayes_aplm.core import _progress
from bayes_aplm.frequentist.paths._descent import descend
from bayes_aplm.frequentist.paths._lines import piecewise_linear
from bayes_aplm.frequentist.paths._screening import Candidates
from tests import dense
from tests.helpers import COVARIANCES, ERRORS, collecting, model, quick_sample

FORMULA = "y ~ . + s(z1) + s(z2)"
TRUE = ["x1", "x2", "x5", "site", "s(z1)", "s(z2)"]
pytestmark = pytest.mark.filterwarnings("ignore:.*the robust tests")


def wide(seed=0, columns=500, clusters=100):
    options = {"cluster_size": 4, "covariance": ERRORS, "factors": {"site": [0, 1, 2]}}
    return ba.datasets.simulate(clusters, seed, n_covariates=columns, **options)


@pytest.fixture(scope="module")
def found():
    return model(wide(), FORMULA).fit(
        select="terms", se="model", bias_reduction=False, knots=4, trust_covariance=True
    )


def test_the_result_is_reml_on_the_selected_terms(found):
    assert found.selected_terms == TRUE
    small = model(wide(), "y ~ " + " + ".join(TRUE))
    for se in ("model", "robust", "corrected"):
        ours, theirs = (
            model(wide(), FORMULA).fit(select="terms", se=se),
            small.fit(penalty=None, se=se),
        )
        table = theirs.coefficients()
        pd.testing.assert_frame_equal(ours.coefficients().loc[table.index], table, rtol=1e-4)
        assert_allclose(ours.vcov(), theirs.vcov(), rtol=1e-3, atol=1e-7)
        assert_allclose(ours.smooth("z1"), theirs.smooth("z1"), atol=1e-4)
        new, history = wide()[2::4], wide()[::4]
        assert_allclose(*(f.predict(new, history=history) for f in (ours, theirs)), atol=1e-4)
        assert_allclose(ours.refit().tests()["statistic"], theirs.tests()["statistic"], rtol=1e-4)
    assert ours.coefficients().drop(table.index)["estimate"].eq(0).all()
    assert ours.covariance_parameters.tolist() == pytest.approx(theirs.covariance_parameters, 1e-4)


@pytest.mark.parametrize("penalty", ba.penalties._REGISTRY)
def test_screening_gives_the_path_of_plain_descent(found, penalty):
    lines = piecewise_linear(ba.penalties._REGISTRY[penalty]())
    blocks, matrix = found._blocks, found._expansion.training_matrix()
    candidates = Candidates(matrix.T[:-1].copy(), blocks, ~blocks.open, blocks.open)
    response = candidates.projected(5 * matrix[:, -1])
    lams = np.geomspace(3.5, 60, 60)
    weights = np.where(candidates.open, np.sqrt(candidates.charges / candidates.single), 1e9)
    b, residual, sizes = np.zeros(blocks.width), response.copy(), []
    for lam, active, _ in candidates._path(response, weights, lines, lams):
        descend(candidates.columns, residual, b, candidates.edges, lam * weights, lines.at(lam))
        assert (active == blocks.holding(b)).all()
        sizes.append(active.sum())
    assert sizes[0] < 3 < 6 < sizes[-1]


@pytest.mark.parametrize("name", COVARIANCES)
def test_every_covariance_with_weights_and_calibration(name):
    data = wide().assign(w=lambda d: 1 + d["time"] / 10)
    with collecting():
        aplm = model(data, FORMULA, name, weights="w")
        fit = aplm.fit(select="terms", trust_covariance=False, se="corrected", keep="x9")
    assert set(fit.selected_terms) == {*TRUE, "x9"}
    row = fit.effects("x1").iloc[0]
    assert abs(row["estimate"] - 3) < 4 * row["se"]


@given(st.integers(0, 20), st.sampled_from(range(3)), st.floats(-50, 50), st.floats(0.01, 100))
def test_coding_changes_nothing(seed, reference, origin, unit):
    data = wide(seed, 210, 40)
    levels = np.roll(data["site"].cat.categories, reference)
    moved = data.assign(
        x1=origin + unit * data["x1"], site=data["site"].cat.reorder_categories(levels)
    )
    with collecting():
        fits = [model(d, FORMULA + " + x1*site").fit(select="terms") for d in (data, moved)]
    assert fits[0].selected_terms == fits[1].selected_terms
    assert_allclose(fits[0].residuals(), fits[1].residuals(), atol=1e-5)


def test_double_selection_brings_back_a_confounder():
    data = wide(1).assign(x7=lambda d: 3 * d["x6"] + d["x7"])
    data["y"] += 0.4 * data["x7"] + 0.35 * data["x6"]
    fit = model(data, FORMULA).fit(select="terms", keep="x7", se="model")
    assert "x6" not in fit.selected
    y, x, b = dense.matrices(data, ["x7", "x6", "x1", "x2", "x5"])
    design = np.c_[
        x,
        b,
        dense.spline_basis(data["z2"].to_numpy(), 4),
        pd.get_dummies(data["site"], drop_first=True),
    ]
    v = dense.covariance_matrix("exchangeable", fit.covariance_parameters, data)
    c, covariance, _ = dense.gls(y, design, v)
    effect = fit.effects("x7").iloc[0]
    assert_allclose([effect["estimate"], effect["se"]], [c[1], covariance[1, 1] ** 0.5], rtol=1e-6)
    assert fit.tests().loc["x7", "p_value"] == pytest.approx(effect["p_value"], rel=1e-6)
    own = fit.coefficients().loc["x7", ["debiased", "se", "p_value"]]
    assert_allclose(list(own), list(effect[["estimate", "se", "p_value"]]), rtol=1e-6)
    assert fit.refit().coefficients().loc["x7", "se"] < effect["se"] / 2


def test_adjusted_p_values_count_every_candidate(found):
    table = found.tests().sort_values("p_value")
    assert table["p_holm"].iloc[-1] == pytest.approx(
        table["p_value"].iloc[-1] * (505 - 7), rel=1e-9
    )


def test_calibration_stops_noise_under_a_wrong_covariance():
    names, false = [f"x{k}" for k in range(6, 301)], {True: 0, False: 0}
    for seed in range(5):
        data = ba.datasets.simulate(
            100, seed, n_covariates=300, cluster_size=6, subject_level=names
        )
        for trust in false:
            with collecting():
                fit = model(data, FORMULA, "independence").fit(trust_covariance=trust)
            false[trust] += len(set(fit.selected) & set(names))
    assert false[False] <= 2 < 20 < false[True]


@pytest.mark.slow
def test_no_square_matrix_is_formed():
    data = wide(columns=20_000, clusters=25)
    data["y"] += 20 * data["x9"]
    tracemalloc.start()
    with collecting():
        fit = model(data, "y ~ .").fit(select="terms")
        fit.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "x9" in fit.selected
    assert peak < 20_000**2 * 8 / 10


def test_saving_plots_the_bootstrap_and_the_comparison(found, tmp_path):
    found.save(tmp_path / "rows.nc")
    assert ba.load(tmp_path / "rows.nc").summary() == found.summary()
    found.save(tmp_path / "bare.nc", rows=False)
    bare = ba.load(tmp_path / "bare.nc")
    assert bare.tests().equals(found.tests())
    with pytest.raises(ba.APLMError, match="the subjects' rows, for double selection"):
        bare.effects("x1")
    assert len(found.plot("coefficients").axes[0].get_yticklabels()) == len(found.selected)
    for kind in ("overview", "path", "effects"):
        found.plot(kind)
    with collecting():
        assert found.bootstrap(3, seed=1, progress=False).term_frequency["x1"] == 1
        assert found.refit().bootstrap(3, seed=1, progress=False).term_frequency.sum() == len(TRUE)
    options = {"prior": "spike_slab", "select": "terms", "sampler": "gibbs"}
    comparison = ba.compare(found, quick_sample(model(wide(), FORMULA), **options))
    assert comparison.agreement["both"] == len(TRUE)
    assert len(comparison.summary().splitlines()) < 120
    comparison.to_html(tmp_path / "report.html")


def test_the_covariance_is_chosen_without_a_full_model():
    errors = ba.covariance.AR1(1, 0.7)
    data = ba.datasets.simulate(80, 0, n_covariates=500, cluster_size=6, covariance=errors)
    aplm = model(data, FORMULA, "auto")
    assert (aplm.covariance, aplm.rank_covariances().index[0]) == (ba.covariance.AR1(), "ar1")


def test_refusals(found):
    with pytest.raises(ba.DataError, match="collinear.*'x3', 'x400'"):
        model(wide().assign(x400=lambda d: 5 - 2 * d["x3"]), FORMULA)
    with pytest.raises(ba.DataError, match="fit.. with no options"):
        model(wide(), FORMULA).fit(tuning="paper")
    with pytest.raises(ba.APLMError, match="Choosing knots needs more rows"):
        model(wide(), FORMULA).fit(select="terms", knots="cv")
    with pytest.raises(ba.LimitError, match="limit is 5,000, except"):
        model(wide(columns=5_100, clusters=10), "y ~ . - site").sample()
    with pytest.raises(ba.APLMError, match="too many for double selection"):
        found.means(data=wide()[:10])


def test_a_long_loop_shows_a_bar(data, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    for progress in (True, False):
        assert model(data).fit(progress=progress).selected == ["x1", "x2"]
        assert ("Path" in capsys.readouterr().err) == progress


def test_without_a_full_model_covariances_are_ranked_beside_a_smooths_selected_line():
    """Left out, a strong line in a baseline column would pass for a random intercept."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((50, 45))).add_prefix("x").reset_index(names="id")
    data = data.loc[data.index.repeat(4)].assign(time=[1, 2, 3, 4] * 50)
    data["y"] = 3 * data["x0"] + rng.standard_normal(len(data))
    roles, structures = {"cluster": "id", "time": "time"}, ["independence", "exchangeable"]
    smooth, line = (
        ba.APLM(formula, data, **roles).rank_covariances(structures)["delta_bic"]
        for formula in ("y ~ . + s(x0, knots=1)", "y ~ x0")
    )
    assert list(line.index) == structures
    pd.testing.assert_series_equal(smooth, line, atol=1e-3)
