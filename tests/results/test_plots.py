"""What each plot draws is what its table holds."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_aplm as ba


@pytest.fixture(params=["fit", "spike_slab"])
def result(request):
    return request.getfixturevalue(request.param)


def panels(result, kind):
    found = result.plot(kind).axes
    assert all(axes.get_ylabel() for axes in found)
    assert found[-1].get_xlabel()
    return found


def ends(collection, axis):
    """The (lower, upper) of each drawn interval."""
    return np.array(collection.get_segments())[:, :, axis]


@pytest.mark.parametrize("kind", ["coefficients", "overview"])
def test_coefficients(result, kind, data):
    axes, table = panels(result, kind)[-1], result.coefficients()[1:]
    scaled = table.drop(columns="selected").mul(data[table.index].std(ddof=0), axis=0)
    bars, dots = axes.collections
    assert [label.get_text() for label in axes.get_yticklabels()] == list(table.index)
    assert_allclose(ends(bars, 0), scaled[["lower", "upper"]])
    assert_allclose(dots.get_offsets()[:, 0], scaled.get("debiased", scaled["estimate"]))
    assert list((dots.get_facecolors() < 1).any(axis=1)) == list(table["selected"])


@pytest.mark.parametrize("kind", ["smooths", "overview"])
def test_a_curve_and_its_band(result, kind):
    axes, table = panels(result, kind)[0], result.smooth("z1")
    assert_allclose(axes.lines[0].get_xydata(), table[["at", "estimate"]])
    x, y = axes.collections[0].get_paths()[0].vertices.T
    band = [(y[x == at].min(), y[x == at].max()) for at in table["at"]]
    assert_allclose(band, table[["lower", "upper"]])


def test_residuals(result, data):
    raw, normal, _ = (axes.lines[0].get_xydata() for axes in panels(result, "residuals"))
    assert_allclose(raw, np.c_[result.predict(data)["estimate"], result.residuals()], atol=1e-9)
    assert_allclose(normal[:, 1], np.sort(result.residuals("whitened")))
    assert_allclose(stats.norm.cdf(normal[:, 0]), (np.arange(len(data)) + 0.5) / len(data))


def test_the_variogram(result):
    table, (observed, fitted) = result.variogram(), panels(result, "variogram")[0].lines
    assert_allclose(observed.get_xydata(), table[["lag", "observed"]])
    assert_allclose(fitted.get_xydata(), table[["lag", "fitted"]])


def test_the_path(fit, data):
    (top, bottom), shown = panels(fit, "path"), fit.path["lam"].to_numpy() > 0
    assert_allclose(bottom.lines[0].get_xydata(), fit.path[["lam", "bic"]][shown])
    assert bottom.lines[1].get_xdata()[0] == fit.lam
    (line,) = (own for own in top.lines if own.get_label() == "x1")
    assert_allclose(line.get_ydata(), fit.coefficient_path["x1"][shown] * data["x1"].std(ddof=0))


def test_predictive_checks(spike_slab):
    table = spike_slab.predictive_checks()
    for axes, rows in zip(panels(spike_slab, "checks"), (table[1:], table[:1]), strict=True):
        assert_allclose(ends(axes.collections[0], 1), rows[["lower", "upper"]])
        assert_allclose(axes.lines[0].get_ydata(), rows["observed"])


def test_the_prior_beside_the_posterior(spike_slab):
    axes = {axes.get_xlabel(): axes for axes in panels(spike_slab, "prior")}["x3"]
    draws = spike_slab.trace["posterior"]["beta"].sel(term="x3").to_numpy().ravel()
    heights, edges, _ = axes.patches[1].get_data()
    counts = np.histogram(draws[draws != 0], edges)[0]
    assert_allclose(heights * np.diff(edges) * len(draws), counts)
    assert axes.get_title().endswith(f"{1 - spike_slab.selection['inclusion']['x3']:.2f}")


def test_the_sensitivity_of_a_comparison(fit, spike_slab):
    both = ba.compare(fit, spike_slab)
    tables = both.agreement_by_lam()[1:], both.agreement_by_threshold()
    for axes, table in zip(panels(both, "sensitivity"), tables, strict=True):
        for line, name in zip(axes.lines, ("share", "jaccard", "kappa"), strict=False):
            assert_allclose(line.get_xydata(), table[name].reset_index())


def test_the_overview_of_a_comparison(fit, spike_slab, data):
    both = ba.compare(fit, spike_slab)
    axes, spreads = both.plot().axes[1], data[both.terms.index].std(ddof=0)
    for bars, side in zip(axes.collections[::2], ("fit", "posterior"), strict=True):
        limits = both.terms[[f"{side}_lower", f"{side}_upper"]]
        assert_allclose(ends(bars, 0), limits.mul(spreads, axis=0))
    assert len(plt.get_fignums()) == 1
