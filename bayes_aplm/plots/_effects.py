"""Plots of effects: a row for each contrast, or a curve along a number."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_aplm.core._arguments import LEVEL
from bayes_aplm.errors import APLMError
from bayes_aplm.plots import _style as style
from bayes_aplm.plots._style import COLOURS, GREY, checked, text
from bayes_aplm.results._contrasts import Effect
from bayes_aplm.results._evidence import Evidence
from bayes_aplm.results._result import Result

_DRAWN = ["estimate", "lower", "upper"]
_MEASURES = {"difference": "Effect on", "ratio": "Ratio of", "odds_ratio": "Odds ratio for"}


def effects(
    results: Result | Mapping[str, Result],
    variables: str | Iterable[str] | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    between: tuple[Any, Any] | None = None,
    level: float = LEVEL,
    simultaneous: bool = False,
    measure: str = "difference",
    change: Mapping[str, Any] | None = None,
    pairs: str = "reference",
    average: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The `effects` of one result, or of several side by side, in the response's units.

    If `at` has over five values of one number, each contrast is drawn as a curve along it.
    Beside other variables, a slope is multiplied by its variable's interquartile range.
    """
    named = checked(results)
    asked: dict[str, Any] = {"at": at, "between": between, "change": change, "pairs": pairs}
    asked |= {"level": level, "simultaneous": simultaneous, "measure": measure, "average": average}
    tables = {name: side.effects(variables, **asked).announced() for name, side in named.items()}
    kind = f"{100 * level:g}% {'simultaneous interval' if simultaneous else 'interval'}"
    return draw_effects(named, tables, kind, measure, ax)


def draw_effects(
    results: Mapping[str, Evidence],
    given: Mapping[str, pd.DataFrame],
    kind: str,
    measure: str,
    ax: Axes | None,
    leading: int | None = None,
) -> Figure:
    """Draw each result's table of effects. `kind` describes the intervals.

    The tables of a report have `leading` rows, perhaps none, which set the axis.
    """
    first, about = next(iter(given.values())), next(iter(results.values()))
    if first.empty:
        raise APLMError("The model has no effect to plot.")
    ratio, held = measure != "difference", pd.DataFrame([dict(e.held) for e in first["effect"]])
    curved = [c for c in held if held[c].nunique() > 5 and held[c].dtype.kind in "iufmM"]
    along = curved[0] if curved and leading is None else None
    several = along is None and len({effect.variable for effect in first["effect"]}) > 1
    tables = {}
    for name, table in given.items():
        rows = [_row(row, about, several, along, leading) for row in table.itertuples()]
        tables[style.titled(name, results[name].model_of_effects)] = pd.DataFrame(
            rows, columns=["label", "at", *_DRAWN]
        ).set_index("label")
    what = f"{_MEASURES[measure]} {about.mean_label}, {kind}"
    if ratio and about.logged:
        what = f"Ratio of geometric means, {kind}"
    if len(tables) == 1 and about.model_of_effects:
        what += f" ({about.model_of_effects})"
    labels = list(dict.fromkeys(label for table in tables.values() for label in table.index))
    if along is not None:
        figure, panels = style.panel_figure(len(labels), ax)
        for axes, label in zip(panels, labels, strict=True):
            for k, (name, table) in enumerate(tables.items()):
                own = table[table.index == label].sort_values("at")
                style.draw_band(axes, style.plottable(own["at"]), own, k, name)
            axes.axhline(float(ratio), color=GREY, linewidth=0.8, zorder=0)
            if ratio:
                style.ratio_axis(axes, "y")
            style.label_column(axes, along, about.units[along])
            pad = 20 if len(tables) > 1 and len(panels) == 1 else None
            axes.set_title(text(label, 40), fontsize=10, pad=pad)
            axes.set_ylabel(text(what, 30))
        if len(tables) > 1:
            style.shared_legend(panels)
        return figure
    size = 5 + style.label_width(labels), style.rows_height(labels, len(tables))
    figure, (axes,) = style.panel_figure(1, ax, size=size)
    style.draw_rows(axes, labels, tables, float(ratio))
    if ratio:
        axes.set_xscale("log")
    if leading and leading < len(labels) and _frame(axes, list(tables.values()), leading, ratio):
        what += ". An arrow marks an interval that goes on."
    if ratio:
        style.ratio_axis(axes, "x")
    axes.set_xlabel(text(what, 60))
    return figure


def _row(row: Any, about: Evidence, several: bool, along: str | None, leading: int | None) -> Any:
    """An effect's label, its place `along` a curve, and its numbers.

    Among `several` variables a slope is per interquartile range: per dollar it would be drawn at 0.
    """
    effect: Effect = row.effect
    numbers = np.array([row.estimate, row.lower, row.upper])
    span = about.variables.quartile_range(effect.variable) if effect.pair is None else 1
    if several and span != 1:
        numbers = numbers ** (span / effect.step) if effect.is_ratio else numbers * span
        effect = replace(effect, step=span, step_name="IQR")
    words = [effect.in_full]
    if leading is None:
        words = [effect.contrast, *(f"{n} = {value}" for n, value in effect.held if n != along)]
    return f"{effect.variable}: {', '.join(words)}", dict(effect.held).get(along or ""), *numbers


def _frame(axes: Axes, tables: list[pd.DataFrame], leading: int, ratio: bool) -> bool:
    """Rule off the leading rows, and keep the axis near them. Return whether that cuts others."""
    axes.axhline(leading - 0.5, color=GREY, linewidth=0.8)
    ends = np.concatenate([table[["lower", "upper"]].to_numpy()[:leading] for table in tables])
    with np.errstate(divide="ignore"):
        ends = np.log(ends) if ratio else ends
    ends = np.append(ends[np.isfinite(ends)], 0)
    reach = np.array([ends.min() - np.ptp(ends), ends.max() + np.ptp(ends)])
    if not np.ptp(reach):
        return False
    low, high = np.clip(axes.get_xlim(), *(np.exp(reach) if ratio else reach))
    axes.set_xlim(low, high)
    cut = False
    for k, table in enumerate(tables):
        at = style.row_places(len(table), k, len(tables))
        sides = (low, table["lower"] < low, "<"), (high, table["upper"] > high, ">")
        for end, beyond, arrow in sides:
            own = at[beyond.to_numpy()]
            axes.plot(np.full(len(own), end), own, arrow, color=COLOURS[k], ms=5, clip_on=False)
            cut |= len(own) > 0
    return cut
