"""Plots of several methods on one data set."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_aplm.plots import _style as style
from bayes_aplm.plots._style import COLOURS, GREY, MARKERS, pick, text


def coefficients(
    tables: Mapping[str, pd.DataFrame],
    terms: list[str],
    scales: pd.Series,
    level: float,
    ax: Axes | None,
) -> Figure:
    """Each method's intervals, times the columns' `scales` if there are any."""
    size = 6.5 + style.label_width(terms), 0.6 + style.rows_height(terms, len(tables))
    figure, (axes,) = style.panel_figure(1, ax, size=size)
    numbers, what = ["estimate", "lower", "upper"], "Coefficient"
    if len(scales):
        what += f" × {text(scales.name, 60)}"
        tables = {
            name: own[numbers].mul(scales, axis=0).join(own["selected"])
            for name, own in tables.items()
        }
    style.draw_rows(axes, terms, tables)
    axes.set_xlabel(f"{what}\n{100 * level:g}% interval; filled: selected")
    return figure


def selection(chosen: pd.DataFrame, ax: Axes | None) -> Figure:
    """A grid of terms by methods. The rows on which they differ are shaded."""
    width = 1.5 + style.label_width(chosen.index) + 1.1 * chosen.shape[1]
    figure, (axes,) = style.panel_figure(1, ax, size=(width, 1.4 + 0.3 * len(chosen)))
    rows = np.arange(len(chosen))
    for k, (_, own) in enumerate(chosen.items()):
        faces, colour = np.where(own, pick(COLOURS, k), "white"), pick(COLOURS, k)
        axes.scatter(
            np.full(len(rows), k), rows, 60, faces, marker=pick(MARKERS, k), edgecolors=colour
        )
    for row in np.flatnonzero(chosen.nunique(axis=1) > 1).tolist():
        axes.axhspan(row - 0.5, row + 0.5, color=GREY, alpha=0.15, lw=0, zorder=-1)
    axes.set_xticks(range(chosen.shape[1]), [text(name, 12) for name in chosen])
    axes.set_yticks(rows, [text(term) for term in chosen.index])
    axes.set(xlim=(-0.5, chosen.shape[1] - 0.5), ylim=(max(len(rows), 1) - 0.5, -0.5))
    axes.set_xlabel("Filled: selected. Shaded: the methods differ.")
    return figure
