"""Plots written against what both kinds of result offer."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from bayes_aplm.core._arguments import LEVEL, choice
from bayes_aplm.errors import APLMError
from bayes_aplm.plots import _style as style
from bayes_aplm.plots._effects import effects
from bayes_aplm.plots._imputations import imputations
from bayes_aplm.plots._means import means, trajectories
from bayes_aplm.plots._style import COLOURS, GREY, LINES, checked, pick, text
from bayes_aplm.results._evidence import Evidence, around_estimates
from bayes_aplm.results._result import Result

_MOST_POINTS = 20_000
_MOST_DOTS = 3_000


def slope_names(results: Mapping[str, Evidence]) -> list[str]:
    """The linear terms of any of the results, the intercept aside. For wide data, the selected."""
    names = list(dict.fromkeys(name for side in results.values() for name in side.columns.index))
    if not any(side.wide for side in results.values()):
        return names
    chosen = {name for side in results.values() for name in side.result.selected}
    return [name for name in names if name in chosen]


def draw_intervals(
    axes: Any, results: Mapping[str, Evidence], level: float, scale: str = "sd"
) -> None:
    """One row for each linear column: its coefficient, by default times its standard deviation."""
    tables, numbers, names = {}, ["estimate", "lower", "upper"], slope_names(results)
    for name, side in results.items():
        origin = side.model_of_effects if side.debiased else side.model_of_terms
        tables[style.titled(name, origin)] = table = around_estimates(
            side.coefficients(level, names)
        )
        if scale == "sd":
            table[numbers] = table[numbers].mul(side.columns["sd"].astype(float), axis=0)
    style.draw_rows(axes, names, tables)
    axes.set_ylabel("Term")
    what = "Coefficient in the data's units"
    first = next(iter(results.values()))
    link = first.family.link_function.scale
    if scale == "sd":
        what = f"Coefficient × {text(first.sd_label, 60)}\n(so a rare level looks small)"
    what += f"\nOn the {link} scale" if link else ""
    model = f" ({origin})" if len(results) == 1 and origin else ""
    axes.set_xlabel(f"{what}\n{100 * level:g}% interval{model}; filled: selected")


def draw_curves(
    panels: list[Any],
    names: list[str],
    results: Mapping[str, Evidence],
    level: float,
    bands: bool = True,
    simultaneous: bool = False,
    residuals: bool = True,
) -> None:
    """One panel for each smooth, with every result that has it."""
    for axes, smooth in zip(panels, names, strict=True):
        for k, (name, side) in enumerate(results.items()):
            if smooth in side.curves.index:
                curve = side.drawn_curve(smooth, level, simultaneous)
                title = style.titled(name, side.model_of_terms)
                style.draw_band(axes, style.plottable(curve["at"]), curve, k, title, bands)
        first = next(side for side in results.values() if smooth in side.curves.index)
        label, column = first.curves.loc[smooth, ["label", "column"]]
        axes.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        if residuals and first.has_rows:
            _draw_rows_of_curve(axes, first.curve_rows(smooth))
        style.label_column(axes, column, first.units.get(column, ""))
        if link := first.family.link_function.scale:
            label += f" on the {link} scale"
        if bands:
            label += f", {100 * level:g}% {'simultaneous band' if simultaneous else 'band'}"
        if len(results) == 1 and first.model_of_terms:
            label += f" ({first.model_of_terms})"
        axes.set_ylabel(text(label, 30))
    if panels and len(results) > 1:
        style.shared_legend(panels)


def _draw_rows_of_curve(axes: Any, rows: pd.DataFrame) -> None:
    """A rug, and the partial residuals. Their outer 1% do not stretch the axis."""
    some, (low, high) = rows[:: 1 + len(rows) // _MOST_DOTS], axes.get_ylim()
    at = style.plottable(some["at"])
    if "partial" in rows:
        alpha = min(0.5, 12 / len(at) ** 0.6)
        axes.plot(at, some["partial"], ".", color=GREY, ms=3, mew=0, alpha=alpha, zorder=0)
        limits = np.quantile(rows["partial"], [0.005, 0.995])
        low, high = min(low, limits[0]), max(high, limits[1])
    rug = {"color": "black", "alpha": 0.3, "ms": 8, "transform": axes.get_xaxis_transform()}
    axes.plot(at, np.zeros(len(at)), marker=2, ls="", **rug)
    axes.set_ylim(low - (high - low) / 15, high)


def coefficients(
    results: Result | Mapping[str, Result],
    level: float = LEVEL,
    *,
    scale: str = "sd",
    ax: Axes | None = None,
) -> Figure:
    """The linear terms of one result, or of several side by side, given by name.

    With `scale="sd"` each coefficient is multiplied by its column's standard deviation, so that
    columns in different units can share an axis. `"data"` leaves it in the data's units.
    """
    named = checked(results)
    labels = slope_names(named)
    size = 6 + style.label_width(labels), 0.3 + style.rows_height(labels, len(named))
    figure, (axes,) = style.panel_figure(1, ax, size=size)
    draw_intervals(axes, named, level, choice("scale", scale, ("sd", "data")))
    return figure


def curves(
    results: Result | Mapping[str, Result],
    level: float = LEVEL,
    *,
    bands: bool = True,
    simultaneous: bool = False,
    residuals: bool = True,
    ax: Axes | None = None,
) -> Figure:
    """The centred curves of one result, or of several overlaid, given by name.

    With `residuals`, a rug and the first result's partial residuals lie under each curve.
    A curve in a column with at most 25 distinct values is drawn through those values alone,
    unless the result was saved without its rows.
    """
    named = checked(results)
    names = list(dict.fromkeys(name for side in named.values() for name in side.curves.index))
    if not names:
        raise APLMError("The model has no smooth to plot. Add one with s(...).")
    figure, panels = style.panel_figure(len(names), ax)
    draw_curves(panels, names, named, level, bands, simultaneous, residuals)
    return figure


def above_curves(
    results: Mapping[str, Evidence], level: float, ax: Axes | None, beside: Sequence[str] = ()
) -> tuple[Figure, Any]:
    """A figure with the curves at the bottom, and space above them for the columns' rows.

    `beside` are the labels of a second set of rows up there. With no rows, the space is None.
    """
    names, labels = list(next(iter(results.values())).curves.index), slope_names(results)
    if names and not (labels or beside):
        figure, panels = style.panel_figure(len(names), ax)
        draw_curves(panels, names, results, level)
        return figure, None
    top = 0.3 + max(style.rows_height(rows, len(results)) for rows in (labels, beside))
    heights = [top, 3.0 * math.ceil(len(names) / 3)]
    figure = style.new_figure(
        max(7 + style.label_width(labels) + style.label_width(beside), 9), sum(heights), ax
    )
    if not names:
        return figure, figure
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
    draw_curves(style.grid(bottom, len(names), 3), names, results, level)
    return figure, top


def _overview(result: Result, level: float, ax: Axes | None) -> Figure:
    if ax is not None and not result.smooth_names:
        return coefficients(result, level, ax=ax)
    figure, top = above_curves(named := checked(result), level, ax)
    if top is not None:
        draw_intervals(style.grid(top, 1, 1)[0], named, level)
    return figure


def _draw_variogram(axes: Any, result: Result) -> None:
    table = result.variogram()
    axes.plot(table["lag"], table["observed"], "o", color=COLOURS[0], label="Residuals")
    axes.plot(
        table["lag"], table["fitted"], marker="_", color=COLOURS[1], label="Fitted covariance"
    )
    axes.set(xlabel=text(f"Lag ({Evidence(result).lag_unit})"), ylabel="Semivariance")
    axes.set_ylim(0, 1.1 * table[["observed", "fitted"]].to_numpy().max())
    style.legend_above(axes, 2)


def _variogram(result: Result, level: float, ax: Axes | None) -> Figure:
    figure, (axes,) = style.panel_figure(1, ax, size=(5.5, 3.6))
    _draw_variogram(axes, result)
    return figure


def _residuals(result: Result, level: float, ax: Axes | None) -> Figure:
    about = Evidence(result)
    figure, panels = style.panel_figure(3 if about.schedule.largest > 1 else 2, ax)
    dots = {
        "marker": "," if about.n_rows > _MOST_POINTS else ".",
        "ls": "",
        "alpha": 0.4,
        "color": COLOURS[0],
    }
    if about.family.has_likelihood:
        _draw_normal_residuals(panels, about, dots)
    else:
        _draw_binned_residuals(panels, about)
    for axes in panels[2:]:
        _draw_variogram(axes, result)
    return figure


def _draw_normal_residuals(panels: list[Any], about: Evidence, dots: dict[str, Any]) -> None:
    white = np.sort(about.result.residuals("whitened").to_numpy())
    observed, fitted = about.rows().sort_index().to_numpy().T
    panels[0].plot(fitted, observed - fitted, **dots)
    panels[0].axhline(0, color=GREY, linewidth=0.8)
    label = "Fitted mean" if about.absorbs_subjects else "Fitted population mean"
    panels[0].set(xlabel=label, ylabel="Residual")
    panels[1].plot(special.ndtri((np.arange(len(white)) + 0.5) / len(white)), white, **dots)
    panels[1].axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    panels[1].set(xlabel="Normal quantile", ylabel="Whitened residual")


def _draw_binned_residuals(panels: list[Any], about: Evidence) -> None:
    """Single residuals of an event say little. Their means check the link, and their squares the
    variance function."""
    table, looks = about.binned_residuals(), {"marker": "o", "ms": 4, "color": COLOURS[0], "ls": ""}
    panels[0].errorbar(table["fitted"], table["residual"], 2 * table["se"], **looks)
    panels[0].axhline(0, color=GREY, linewidth=0.8)
    panels[0].set_ylabel("Mean residual, ± 2 errors")
    panels[1].plot(table["fitted"], table["square"], **looks)
    panels[1].axhline(np.average(table["square"], weights=table["rows"]), color=GREY, linewidth=0.8)
    panels[1].set(ylabel="Mean squared Pearson residual", ylim=(0, 1.1 * table["square"].max()))
    for axes in panels[:2]:
        axes.set_xlabel("Fitted population mean, in bins")


def path(
    result: Result, table: pd.DataFrame, estimates: pd.DataFrame, lam: float, ax: Axes | None
) -> Figure:
    """The standardised `estimates` and the criterion against λ. The selected terms are coloured."""
    about, selected = Evidence(result), result.selected
    slopes = estimates[about.columns.index] * about.columns["sd"].astype(float)
    shown = (table["lam"] > 0).to_numpy()
    if shown.sum() < 2:
        raise APLMError("This fit has no path to plot. Fit with a penalty and lam=None.")
    figure = style.new_figure(7.5, 5.5, ax)
    top, bottom = map(style.tidy, figure.subplots(2, 1, sharex=True, height_ratios=[2, 1]))
    for term in slopes.columns[slopes.any()].difference(selected):
        top.plot(slopes[term][shown], color="#BBBBBB", linewidth=1)
    for k, term in enumerate(selected):
        top.plot(slopes[term][shown], pick(LINES, k), color=pick(COLOURS, k), label=text(term, 25))
    if 0 < len(selected) <= 12:
        top.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), title="Selected")
    top.set_ylabel(text(f"Coefficient × {about.sd_label}", 34))
    score, name = ("score", "Criterion") if "score" in table else ("bic", "BIC")
    bottom.plot(table["lam"][shown], table[score][shown], color="black")
    style.log_axis(bottom)
    bottom.set(
        xlabel=f"λ (dashed: the chosen {lam:.3g})" if lam else "λ (0 is chosen)", ylabel=name
    )
    if lam > 0:
        for axes in (top, bottom):
            axes.axvline(lam, color=GREY, linestyle="--", linewidth=1)
    return figure


KINDS: dict[str, Callable[..., Figure]] = {
    "overview": _overview,
    "coefficients": coefficients,
    "smooths": curves,
    "means": means,
    "effects": effects,
    "trajectories": lambda result, level, ax: trajectories(result, ax=ax),
    "residuals": _residuals,
    "variogram": _variogram,
    "imputations": imputations,
}
