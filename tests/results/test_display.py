"""Summaries and plots."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_aplm as ba
from tests.helpers import model, quick_sample


def drawn(figure):
    figure.savefig(io.BytesIO(), dpi=40)
    assert all(axes.has_data() for axes in figure.axes)
    return figure


@pytest.mark.parametrize("engine", ["fit", "posterior"])
def test_the_level_reaches_the_plot_and_the_summary(data, engine, request):
    result = request.getfixturevalue(engine)
    axes = result.plot("coefficients", level=0.8).axes[0]
    limits = result.coefficients(0.8).loc["x1", ["lower", "upper"]].astype(float) * data["x1"].std(
        ddof=0
    )
    assert_allclose(axes.collections[0].get_segments()[0][:, 0], limits)
    assert "80%" in axes.get_xlabel()
    assert "80% intervals" in result.summary(0.8)


def test_curves_are_overlaid(fit, posterior):
    axes = drawn(ba.plots.curves({"a": fit, "_b": posterior}, simultaneous=True)).axes[0]
    assert_allclose(axes.lines[1].get_ydata(), posterior.smooth("z1")["estimate"])
    assert len(axes.get_legend().texts) == 2


@pytest.mark.parametrize("dated", [False, True])
def test_a_curve_in_a_few_visits_is_drawn_through_them(dated):
    trial = ba.datasets.simulate_trial(seed=0)
    if dated:
        trial["week"] = np.datetime64("2020-01-01") + trial["week"] * np.timedelta64(7, "D")
    fit = ba.APLM("score ~ s(week, knots=4)", trial, cluster="id", time="week").fit()
    line = drawn(fit.plot("smooths")).axes[0].lines[0]
    assert_allclose(line.get_ydata(), fit.smooth("week", np.unique(trial["week"]))["estimate"])


@pytest.mark.parametrize("name", ["<b>x</b>", "$a_b$", r"$\frac$"])
def test_names_stay_text(data, name, tmp_path):
    renamed = data.rename(
        columns={"x1": name, "z1": f"{name}2", "y": f"{name}3", "time": f"{name}4"}
    )
    aplm = model(renamed, f"`{name}3` ~ `{name}` + x2 + x3 + x4 + s(`{name}2`)", time=f"{name}4")
    fit, posterior = aplm.fit(), quick_sample(aplm)
    comparison = ba.compare(fit, posterior)
    comparison.to_html(tmp_path / "report.html")
    pages = [thing._repr_html_() for thing in (fit, posterior, comparison)]
    for page in [*pages, (tmp_path / "report.html").read_text(encoding="utf-8")]:
        assert "<b>" not in page
        assert name.replace("<", "&lt;").replace(">", "&gt;") in page
    for figure in (fit.plot("path"), fit.plot("residuals"), posterior.plot("checks")):
        drawn(figure)  # matplotlib would fail on \frac if it read the name as mathematics
    label = drawn(comparison.plot()).axes
    texts = [tick.get_text() for axes in label for tick in axes.get_yticklabels()]
    assert name.replace("$", r"\$") in texts


def test_changing_a_returned_table_does_not_change_the_result(data):
    fit = model(data).fit()
    before = str(fit), fit.path.copy()
    for table in (fit.coefficients(), fit.path, fit.coefficient_path):
        table.iloc[:, 0] = np.nan
    data["y"] = data.loc[:, "x1"] = 0.0
    assert str(fit) == before[0]
    assert fit.path.equals(before[1])
    assert fit.residuals().std() > 0


@pytest.mark.parametrize("kind", ["coefficients", "smooths", "means", "effects", "variogram"])
def test_a_plot_of_one_panel_is_drawn_on_ax(kind, fit, posterior):
    for result in (fit, posterior):
        figure, (other, ax) = plt.subplots(1, 2)
        assert result.plot(kind, ax=ax) is figure
        assert ax.has_data()
        assert ax.get_xlabel()
        assert not other.has_data()
        assert plt.get_fignums() == [figure.number]
        plt.close(figure)


def test_ax_with_several_panels(fit, posterior):
    figure, (one, other) = plt.subplots(1, 2)
    assert ba.plots.trajectories(fit, [3], ax=one) is figure
    assert ba.compare(fit, posterior).plot("effects", ax=other) is figure
    for kind in ("overview", "residuals", "path", "trajectories"):
        with pytest.raises(ba.APLMError, match="several panels"):
            fit.plot(kind, ax=one)
    with pytest.raises(ba.APLMError, match="one matplotlib Axes"):
        fit.plot("effects", ax=figure)
