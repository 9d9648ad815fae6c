"""Plots written against what both kinds of result offer."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from bayes_aplm.core._arguments import LEVEL
from bayes_aplm.errors import APLMError
from bayes_aplm.plots import _style as style
from bayes_aplm.plots._style import COLOURS, GREY, LINES, MARKERS, pick, text

if TYPE_CHECKING:
    from bayes_aplm.results._result import Result

_MOST_POINTS = 20_000


def _checked(results: Any) -> "Mapping[str, Result]":
    named = results if isinstance(results, Mapping) else {"": results}
    if not named or not all(hasattr(result, "smooth_names") for result in named.values()):
        raise APLMError('Pass a result, or a dictionary of them such as {"SCAD": fit}.')
    return named


def slope_names(results: "Mapping[str, Result]") -> list[str]:
    """The linear terms of any of the results, the intercept aside."""
    designs = [result._design for result in results.values()]
    return list(dict.fromkeys(name for d in designs for name in d.names[d.slopes]))


def draw_intervals(axes: Any, results: "Mapping[str, Result]", level: float) -> None:
    """One row for each term. Columns differ in units, so effects are per standard deviation."""
    terms, scales = slope_names(results), dict[str, float]()
    for result in results.values():
        scales |= dict(zip(result._design.names, result._design.scaling.x_scale, strict=True))
    for k, (name, result) in enumerate(results.items()):
        table = result.coefficients(level).reindex(terms)
        values = table[["estimate", "lower", "upper"]].mul([scales[term] for term in terms], axis=0)
        at = np.arange(len(terms)) + (k - (len(results) - 1) / 2) * 0.6 / len(results)
        colour, marker = pick(COLOURS, k), pick(MARKERS, k)
        axes.hlines(at, values["lower"], values["upper"], color=colour)
        faces = np.where(table["selected"].eq(True), colour, "white")
        axes.scatter(values["estimate"], at, 24, faces, marker=marker, edgecolors=colour, zorder=3)
        axes.plot([], [], marker=marker, color=colour, label=text(name))
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    axes.set_yticks(range(len(terms)), [text(term) for term in terms])
    axes.set_ylim(max(len(terms), 1) - 0.5, -0.5)
    axes.set_ylabel("Term")
    axes.set_xlabel(
        f"Effect of one standard deviation, {100 * level:g}% interval\n(filled: selected)"
    )
    if len(results) > 1:
        axes.legend(
            frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(len(results), 4)
        )


def draw_curves(
    panels: list[Any],
    names: list[str],
    results: "Mapping[str, Result]",
    level: float,
    bands: bool = True,
    simultaneous: bool = False,
) -> None:
    """One panel for each smooth, with every result that has it."""
    for axes, smooth in zip(panels, names, strict=True):
        for k, (name, result) in enumerate(results.items()):
            if smooth in result.smooth_names:
                curve = result.smooth(smooth, level=level, simultaneous=simultaneous)
                at, colour = curve["at"], pick(COLOURS, k)
                if pd.api.types.is_timedelta64_dtype(at):
                    at = at / pd.Timedelta(days=1)
                axes.plot(at, curve["estimate"], pick(LINES, k), color=colour, label=text(name))
                if bands:
                    axes.fill_between(
                        at, curve["lower"], curve["upper"], color=colour, alpha=0.18, lw=0
                    )
                own = result._expansion.curves[result.smooth_names.index(smooth)]
                label, column = own.label, result._design.smooths[own.smooth].name
                unit = result._design.encoder.units.get(column, "")
        if unit.startswith("days since"):
            axes.tick_params("x", labelrotation=30)
        axes.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        band = f", {100 * level:g}% {'simultaneous ' * simultaneous}band" * bands
        axes.set(
            xlabel=text(column + " (days)" * (unit == "days")),
            ylabel=text(label + band, 30),
        )
    if panels and len(results) > 1:
        panels[0].legend(frameon=False)


def interval_height(results: "Mapping[str, Result]", least: int = 2) -> float:
    """Inches for `draw_intervals`."""
    return 1.4 + max(len(slope_names(results)), least, 2) * (0.12 + 0.1 * len(results))


def coefficients(results: "Result | Mapping[str, Result]", level: float = LEVEL) -> Figure:
    """The linear terms of one result, or of several side by side, given by name."""
    named = _checked(results)
    figure, (axes,) = style.panel_figure(1, size=(7, interval_height(named)))
    draw_intervals(axes, named, level)
    return figure


def curves(
    results: "Result | Mapping[str, Result]",
    level: float = LEVEL,
    *,
    bands: bool = True,
    simultaneous: bool = False,
) -> Figure:
    """The centred curves of one result, or of several overlaid, given by name."""
    named = _checked(results)
    names = list(dict.fromkeys(name for result in named.values() for name in result.smooth_names))
    if not names:
        raise APLMError("The model has no smooth to plot. Add one with s(...).")
    figure, panels = style.panel_figure(len(names))
    draw_curves(panels, names, named, level, bands, simultaneous)
    return figure


def above_curves(
    results: "Mapping[str, Result]", level: float, rows: int = 2
) -> tuple[Figure, Any]:
    """A figure with the curves at the bottom, and the space left above them for the terms."""
    names = next(iter(results.values())).smooth_names
    heights = [interval_height(results, rows), 3.0 * math.ceil(len(names) / 3)]
    figure = style.new_figure(9, sum(heights))
    if not names:
        return figure, figure
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
    draw_curves(style.grid(bottom, len(names), 3), names, results, level)
    return figure, top


def _overview(result: "Result", level: float) -> Figure:
    figure, top = above_curves({"": result}, level)
    draw_intervals(style.grid(top, 1, 1)[0], {"": result}, level)
    return figure


def _draw_variogram(axes: Any, result: "Result") -> None:
    table = result.variogram()
    axes.plot(table["lag"], table["observed"], "o", color=COLOURS[0], label="Residuals")
    axes.plot(
        table["lag"], table["fitted"], marker="_", color=COLOURS[1], label="Fitted covariance"
    )
    axes.set(xlabel=text(result._lag_label), ylabel="Semivariance")
    axes.set_ylim(0, 1.1 * table[["observed", "fitted"]].to_numpy().max())
    axes.legend(frameon=False, loc="lower right")


def _variogram(result: "Result", level: float) -> Figure:
    figure, (axes,) = style.panel_figure(1, size=(5.5, 3.6))
    _draw_variogram(axes, result)
    return figure


def _residuals(result: "Result", level: float) -> Figure:
    rows = result._design.rows
    raw, white = result.residuals().to_numpy(), np.sort(result.residuals("whitened").to_numpy())
    fitted = rows.series(rows.y, "y").to_numpy() - raw
    figure, panels = style.panel_figure(2 + (result._design.schedule.largest > 1))
    dots = {
        "marker": "," if len(raw) > _MOST_POINTS else ".",
        "ls": "",
        "alpha": 0.4,
        "color": COLOURS[0],
    }
    panels[0].plot(fitted, raw, **dots)
    panels[0].axhline(0, color=GREY, linewidth=0.8)
    panels[0].set(xlabel="Fitted population mean", ylabel="Residual")
    panels[1].plot(special.ndtri((np.arange(len(white)) + 0.5) / len(white)), white, **dots)
    panels[1].axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    panels[1].set(xlabel="Normal quantile", ylabel="Whitened residual")
    for axes in panels[2:]:
        _draw_variogram(axes, result)
    return figure


def path(table: pd.DataFrame, slopes: pd.DataFrame, lam: float, selected: list[str]) -> Figure:
    """Standardised `slopes` and BIC against λ. The selected terms are coloured."""
    shown = (table["lam"] > 0).to_numpy()
    if shown.sum() < 2:
        raise APLMError("This fit has no path to plot. Fit with a penalty and lam=None.")
    figure = style.new_figure(7.5, 5.5)
    top, bottom = map(style.tidy, figure.subplots(2, 1, sharex=True, height_ratios=[2, 1]))
    for term in slopes.columns.difference(selected):
        top.plot(slopes[term][shown], color="#BBBBBB", linewidth=1)
    for k, term in enumerate(selected):
        top.plot(slopes[term][shown], pick(LINES, k), color=pick(COLOURS, k), label=text(term, 25))
    if 0 < len(selected) <= 12:
        top.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), title="Selected")
    top.set(xscale="log", ylabel="Effect of one standard deviation")
    bottom.plot(table["lam"][shown], table["bic"][shown], color="black")
    bottom.set(
        xlabel=f"λ (dashed: the chosen {lam:.3g})" if lam else "λ (0 is chosen)", ylabel="BIC"
    )
    for axes in (top, bottom) * (lam > 0):
        axes.axvline(lam, color=GREY, linestyle="--", linewidth=1)
    return figure


KINDS: "dict[str, Callable[[Result, float], Figure]]" = {
    "overview": _overview,
    "coefficients": coefficients,
    "smooths": curves,
    "residuals": _residuals,
    "variogram": _variogram,
}
