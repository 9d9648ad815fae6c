"""Colours, line styles and figure layout, shared by all plots."""

import math
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

# Okabe and Ito's palette. Line styles and markers repeat the distinction without colour.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINES = ("-", "--", ":", "-.")
MARKERS = ("o", "s", "^", "D", "v")
GREY = "#777777"


def text(label: object, width: int = 45) -> str:
    """A user's label as literal text, which matplotlib would otherwise read as mathematics."""
    literal = textwrap.fill(str(label), width).replace("$", r"\$")
    return "\u200b" + literal if literal.startswith("_") else literal  # legends hide a leading _


def pick(options: tuple[str, ...], number: int) -> str:
    return options[number % len(options)]


def new_figure(width: float, height: float) -> Figure:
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
    panels: int, columns: int = 3, size: tuple[float, float] = (4.2, 3.2)
) -> tuple[Figure, list[Any]]:
    """A figure sized for its panels."""
    figure = new_figure(size[0] * min(panels, columns), size[1] * math.ceil(panels / columns))
    return figure, grid(figure, panels, columns)


@contextmanager
def closing(figure: Figure) -> Iterator[Figure]:
    """Keep a figure that only goes to a file out of the notebook."""
    try:
        yield figure
    finally:
        plt.close(figure)
