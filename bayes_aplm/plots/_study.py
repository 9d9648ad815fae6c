"""Plots of a simulation study."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_aplm.errors import APLMError
from bayes_aplm.plots import _style as style
from bayes_aplm.plots._style import COLOURS, GREY, LINES, MARKERS, pick, text

_MOST_PANELS = 36


def measure(
    table: pd.DataFrame, name: str, conditions: Sequence[str], target: float | None, ax: Axes | None
) -> Figure:
    """A measure with two Monte Carlo errors, along the first condition, in a panel for each
    combination of the others. Without conditions, the methods lie along the axis."""
    along, others = (conditions[0] if conditions else "method"), list(conditions[1:])
    parts, places = _panels(table, others), {v: k for k, v in enumerate(table[along].unique())}
    methods, ordered = list(table["method"].unique()), table[along].dtype.kind in "iuf"
    columns = table[others[-1]].nunique() if len(others) > 1 else 4
    size = (6.4, 4.2) if len(parts) == 1 else (3.8, 3.0)
    figure, panels = style.panel_figure(len(parts), ax, max(columns, 4 * (len(parts) > 9)), size)
    for axes, (title, part) in zip(panels, parts.items(), strict=True):
        if axes is not panels[0]:
            axes.sharey(panels[0])
        for k, method in enumerate(methods):
            own = part[part["method"] == method]
            shift = (k - (len(methods) - 1) / 2) * 0.3 / len(methods) if conditions else 0
            looks = {"color": pick(COLOURS, k), "marker": pick(MARKERS, k), "ms": 5, "lw": 1.2}
            at, line = (
                own[along].map(places).astype(float) + shift,
                pick(LINES, k) if ordered else "",
            )
            axes.errorbar(
                at, own[name], 2 * own[f"{name}_mcse"], ls=line, label=text(method), **looks
            )
        if target is not None:
            axes.axhline(target, color=GREY, linewidth=0.8, zorder=0)
        axes.set_xticks(range(len(places)), [text(value, 12) for value in places])
        axes.set(xlim=(-0.5, len(places) - 0.5), xlabel=text(along), ylabel=text(name))
        _set_title(axes, title)
    if conditions:
        style.shared_legend(panels)
    _footnote(figure, ax, "Bars: ± 2 Monte Carlo errors.")
    return figure


def tradeoff(
    curves: pd.DataFrame,
    rules: pd.DataFrame,
    conditions: Sequence[str],
    rate: float,
    ax: Axes | None,
) -> Figure:
    """Each method's `power` against its `FDR` by threshold, with a marker at its own rule."""
    parts, marks = _panels(curves, list(conditions)), _panels(rules, list(conditions))
    size = (6.4, 4.4) if len(parts) == 1 else (3.8, 3.2)
    columns = rules[conditions[-1]].nunique() if len(conditions) > 1 and len(parts) <= 6 else 4
    figure, panels = style.panel_figure(len(parts), ax, columns, size)
    for axes, (title, part) in zip(panels, parts.items(), strict=True):
        for k, method in enumerate(rules["method"].unique()):
            curve, rule = (own[own["method"] == method] for own in (part, marks[title]))
            looks = {"color": pick(COLOURS, k), "ls": pick(LINES, k), "lw": 1.3}
            axes.plot(curve["FDR"], curve["power"], **looks)
            looks |= {"marker": pick(MARKERS, k), "ms": 8, "mec": "white", "clip_on": False}
            axes.plot(rule["FDR"], rule["power"], label=text(method), zorder=3, **looks)
        axes.axvline(rate, color=GREY, linewidth=0.8, zorder=0)
        axes.set(xlim=(0, min(max(0.5, 1.15 * rules["FDR"].max()), 1)), ylim=(0, 1.02))
        axes.set(xlabel="False discovery rate", ylabel="Power")
        _set_title(axes, title)
    style.shared_legend(panels)
    _footnote(figure, ax, "Lines: as the threshold moves. Markers: each method's own rule.")
    return figure


def _set_title(axes: Axes, title: str) -> None:
    axes.set_title("\n".join(text(line, 34) for line in title.split("\n")), fontsize=10)


def _footnote(figure: Figure, ax: Axes | None, note: str) -> None:
    if ax is None:
        figure.supxlabel(note, fontsize=9)
    else:
        ax.set_xlabel(f"{ax.get_xlabel()}\n{note}")


def zipper(rows: pd.DataFrame, conditions: Sequence[str], level: float, ax: Axes | None) -> Figure:
    """Intervals about the truth, ranked by how nearly they miss it (Morris et al. 2019).

    Where a method gave no interval, its estimate is a dot, and ranks as a miss.
    """
    parts = _panels(rows, [*conditions, "method"])
    figure, panels = style.panel_figure(
        len(parts), ax, min(rows["method"].nunique(), 4), (3.2, 3.2)
    )
    for axes, (title, part) in zip(panels, parts.items(), strict=True):
        if axes is not panels[0]:
            axes.sharex(panels[0])
        estimate, lower, upper = (
            (part[end] - part["truth"]).to_numpy(float) for end in ("estimate", "lower", "upper")
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = np.nan_to_num(np.abs(upper + lower) / (upper - lower), nan=np.inf)
        covers = (lower <= 0) & (upper >= 0)
        order = np.lexsort([np.abs(estimate), distance, ~covers])
        centile = 100 * (np.argsort(order) + 0.5) / len(order)
        for own, colour, label in ((covers, COLOURS[0], "Covers"), (~covers, COLOURS[1], "Misses")):
            axes.hlines(centile[own], lower[own], upper[own], colour, lw=0.8, label=label)
        none = np.isnan(lower)
        axes.plot(estimate[none], centile[none], ".", color="black", ms=2, label="No interval")
        axes.axhline(100 * level, color=GREY, linewidth=0.8, linestyle="--")
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.set(xlabel="Interval less the truth", ylabel="Rank, %", ylim=(0, 101))
        _set_title(axes, f"{title}: {covers.mean():.0%} cover")
    if len(panels) > 1:
        style.top_legend(figure, panels[0])
    else:
        panels[0].legend(frameon=False, loc="lower left", fontsize=8)
    return figure


def _panels(table: pd.DataFrame, by: list[str]) -> dict[str, Any]:
    """The rows of each panel, by its title."""
    if not by:
        return {"": table}
    groups = table.groupby(by, sort=False)
    if groups.ngroups > _MOST_PANELS:
        raise APLMError(
            f"This plot would have {groups.ngroups} panels; the limit is {_MOST_PANELS}. Hold some "
            "conditions with at=."
        )
    return {
        "\n".join(
            str(value) if name == "method" else f"{name} = {value}"
            for name, value in zip(by, key, strict=True)
        ): part
        for key, part in groups
    }
