"""Imputed values beside observed ones."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_aplm.plots import _style as style
from bayes_aplm.plots._style import COLOURS, LINES, text
from bayes_aplm.results._evidence import Evidence
from bayes_aplm.results._result import Result

_MOST_PANELS, _MOST_BARS = 24, 6
_NAMES = "Observed", "Imputed, in all tables"


def imputations(result: Result, level: float, ax: Axes | None) -> Figure:
    """A panel for each imputed predictor, the emptiest first."""
    about = Evidence(result)
    columns = sorted(about.imputed_values().items(), key=lambda pair: len(pair[1][0]))
    figure, panels = style.panel_figure(len(columns[:_MOST_PANELS]), ax, 3, (3.6, 2.6))
    for axes, (name, values) in zip(panels, columns, strict=False):
        if values[0].dtype == "category" or values[0].nunique() <= _MOST_BARS:
            _draw_shares(axes, values)
        else:
            _draw_distributions(axes, values)
        holes = about.n_rows - len(values[0])
        style.label_column(axes, f"{name} ({holes:,} imputed)", about.units[name])
    if len(columns) > _MOST_PANELS:
        figure.supxlabel(f"The {_MOST_PANELS} emptiest of {len(columns)} imputed columns")
    style.shared_legend(panels)
    return figure


def _draw_shares(axes: Any, values: tuple[pd.Series, pd.Series]) -> None:
    shares = pd.concat([own.value_counts(normalize=True) for own in values], axis=1).sort_index()
    at = np.arange(len(shares))
    for k, name in enumerate(_NAMES):
        looks = {"color": COLOURS[k], "hatch": "//" if k else None, "label": name}
        axes.bar(at + 0.4 * k - 0.2, shares.iloc[:, k].fillna(0), 0.4, **looks)
    labels = [f"{value:g}" if isinstance(value, float) else value for value in shares.index]
    axes.set_xticks(at, [text(own, 12) for own in labels], rotation=90 if len(at) > 6 else 0)
    axes.set_ylabel("Share")


def _draw_distributions(axes: Any, values: tuple[pd.Series, pd.Series]) -> None:
    shares = np.linspace(0, 1, 201)
    for k, (name, own) in enumerate(zip(_NAMES, values, strict=True)):
        at = style.plottable(own.quantile(shares))
        axes.plot(at, shares, LINES[k], color=COLOURS[k], label=name)
    axes.set_ylabel("Share at or below")
