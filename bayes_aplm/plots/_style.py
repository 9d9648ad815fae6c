"""Colours, line styles and figure layout, shared by all plots."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_aplm.core._types import DURATION_UNIT
from bayes_aplm.errors import APLMError
from bayes_aplm.results._evidence import Evidence
from bayes_aplm.results._result import Result

# Okabe and Ito's palette. Line styles and markers repeat the distinction without colour.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINES = ("-", "--", ":", "-.")
MARKERS = ("o", "s", "^", "D", "v")
GREY = "#777777"
_WIDTH = 55


def checked(results: Any) -> dict[str, Evidence]:
    """The evidence of one result or of several, by name."""
    named = results if isinstance(results, Mapping) else {"": results}
    if not named or not all(isinstance(result, Result) for result in named.values()):
        raise APLMError('Pass a result, or a dictionary of them such as {"SCAD": fit}.')
    return {name: Evidence(result) for name, result in named.items()}


def titled(name: str, model: str) -> str:
    """A result's name, with the model that is drawn if a fit has two."""
    if not (name and model):
        return name or model.capitalize()
    return f"{name} ({model})"


def legend_above(axes: Any, columns: int = 4, title: str | None = None) -> None:
    """Outside the panel, where it covers nothing."""
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0.1}
    axes.legend(frameon=False, ncols=columns, title=title, **place)


def text(label: object, width: int = _WIDTH) -> str:
    """A user's label as literal text, which matplotlib would otherwise read as mathematics.

    Lines break only at spaces and punctuation.
    """
    lines = [""]
    for piece in re.split(r"(?<=[ :_,-])|(?=\[)", str(label)):
        if lines[-1] and len(lines[-1] + piece.rstrip()) > width:
            lines.append("")
        lines[-1] += piece
    literal = "\n".join(line.rstrip() for line in lines).replace("$", r"\$")
    return "\u200b" + literal if literal.startswith("_") else literal  # legends hide a leading _


def label_width(labels: Iterable[object]) -> float:
    """Inches for these tick labels."""
    return 0.08 * max(
        (len(line) for label in labels for line in text(label).split("\n")), default=0
    )


def rows_height(labels: Sequence[object], results: int) -> float:
    """Inches for `draw_rows`, in which every row has room for the tallest label."""
    lines = max((text(label).count("\n") + 1 for label in labels), default=1)
    return 1.4 + max(len(labels), 2) * max(0.12 + 0.1 * results, 0.06 + 0.17 * lines)


def row_places(rows: int, k: int, results: int) -> np.ndarray:
    """The heights at which `draw_rows` puts the intervals of result number k."""
    return np.arange(rows) + (k - (results - 1) / 2) * 0.6 / results


def draw_rows(
    axes: Any, labels: Sequence[str], tables: Mapping[str, pd.DataFrame], null: float = 0
) -> None:
    """An interval from each table in each labelled row. One that is not `selected` is hollow."""
    for k, (name, given) in enumerate(tables.items()):
        table, colour, marker = given.reindex(labels), pick(COLOURS, k), pick(MARKERS, k)
        at = row_places(len(labels), k, len(tables))
        axes.hlines(at, table["lower"], table["upper"], color=colour)
        faces = (
            np.where(table["selected"].eq(True), colour, "white") if "selected" in table else colour
        )
        axes.scatter(table["estimate"], at, 24, faces, marker=marker, edgecolors=colour, zorder=3)
        axes.plot([], [], marker=marker, color=colour, label=text(name))
    axes.axvline(null, color=GREY, linewidth=0.8, zorder=0)
    axes.set_yticks(range(len(labels)), [text(label) for label in labels])
    axes.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    if len(tables) > 1:
        legend_above(axes, min(len(tables), 2 if max(map(len, tables)) > 12 else 4))


def draw_band(
    axes: Any, at: Any, table: pd.DataFrame, k: int, name: str, band: bool = True
) -> None:
    """The curve of result number k."""
    axes.plot(at, table["estimate"], pick(LINES, k), color=pick(COLOURS, k), label=text(name))
    if band:
        axes.fill_between(
            at, table["lower"], table["upper"], color=pick(COLOURS, k), alpha=0.18, lw=0
        )


def plottable(values: Any) -> Any:
    """Durations in days, since matplotlib cannot draw them."""
    return values / pd.Timedelta(days=1) if pd.api.types.is_timedelta64_dtype(values) else values


def label_column(axes: Any, name: str, unit: str) -> None:
    """Label the horizontal axis with a column of the data."""
    axes.set_xlabel(text(f"{name} (days)" if unit == DURATION_UNIT else name))
    if unit not in ("", DURATION_UNIT):  # dates are long
        axes.tick_params("x", labelrotation=30)


def pick(options: tuple[str, ...], number: int) -> str:
    return options[number % len(options)]


def new_figure(width: float, height: float, ax: Axes | None) -> Figure:
    """A figure for several panels, which cannot be drawn on one `ax`."""
    if ax is not None:
        raise APLMError("This plot has several panels, and ax= takes one. Leave it out.")
    return plt.figure(figsize=(width, height), layout="constrained")


def tidy(axes: Any) -> Any:
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def grid(parent: Any, panels: int, columns: int) -> list[Any]:
    """Axes in rows of at most `columns`, inside a figure or subfigure."""
    columns = min(columns, panels)
    return [
        tidy(parent.add_subplot(math.ceil(panels / columns), columns, k + 1)) for k in range(panels)
    ]


def panel_figure(
    panels: int, ax: Axes | None, columns: int = 3, size: tuple[float, float] = (4.2, 3.2)
) -> tuple[Figure, list[Any]]:
    """A figure sized for its panels, or the user's `ax` as the only one."""
    if not isinstance(ax, Axes | None):
        raise APLMError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    if ax is not None and panels == 1:
        return ax.figure.figure, [ax]  # the first may be a subfigure
    figure = new_figure(size[0] * min(panels, columns), size[1] * math.ceil(panels / columns), ax)
    return figure, grid(figure, panels, columns)


def top_legend(figure: Figure, axes: Axes, title: str | None = None) -> None:
    """One panel's legend, in a row above them all."""
    handles, labels = axes.get_legend_handles_labels()
    columns = 4 if sum(map(len, labels[:4])) < 60 else 2
    figure.legend(
        handles, labels, loc="outside upper center", ncols=columns, frameon=False, title=title
    )


def shared_legend(panels: list[Any], title: str | None = None) -> None:
    """The first panel's legend: above it if it is alone, and else above them all."""
    if len(panels) > 1:
        top_legend(panels[0].figure, panels[0], title)
    else:
        legend_above(panels[0], 2 if title is None else 4, title)


@contextmanager
def closing(figure: Figure) -> Iterator[Figure]:
    """Keep a figure that only goes to a file out of the notebook."""
    try:
        yield figure
    finally:
        plt.close(figure)


def log_axis(axes: Any) -> None:
    """A logarithmic x axis with plain numbers, which are short enough not to overlap."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    if high < 100 * low:
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())


def ratio_axis(axes: Any, which: str) -> None:
    """A log scale with plain numbers, which has enough of them even over a short range."""
    getattr(axes, f"set_{which}scale")("log")
    axis, (low, high) = getattr(axes, f"{which}axis"), getattr(axes, f"get_{which}lim")()
    steps = (1.0, 2.0, 5.0) if high < 300 * low else (1.0,)
    axis.set_major_locator(
        ticker.LogLocator(subs=steps) if high > 6 * low else ticker.MaxNLocator(6, steps=[1, 2, 5])
    )
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
