"""Plots that only a posterior has."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_aplm.plots import _style as style
from bayes_aplm.plots._style import COLOURS, text
from bayes_aplm.results._evidence import Evidence
from bayes_aplm.results._result import Result

_MOST_PANELS = 40


def checks(result: Result, table: pd.DataFrame, level: float, ax: Axes | None) -> Figure:
    """The table of `Posterior.predictive_checks`."""
    figure = style.new_figure(8, 3.5, ax)
    left, right = map(style.tidy, figure.subplots(1, 2, width_ratios=[3, 1]))
    means, variogram = table.iloc[:1], table.iloc[1:]
    for axes, rows, at in ((left, variogram, variogram["lag"]), (right, means, [0])):
        label = f"Replicates, central {100 * level:g}%"
        axes.vlines(
            at, rows["lower"], rows["upper"], color=COLOURS[1], lw=7, alpha=0.5, label=label
        )
        axes.plot(at, rows["observed"], "o", color=COLOURS[0], label="Data")
    left.set(xlabel=text(f"Lag ({Evidence(result).lag_unit})"), ylabel="Semivariance of residuals")
    left.set_ylim(bottom=0)
    left.legend(frameon=False, loc="lower right")
    right.set(xticks=[], xlabel="All clusters", ylabel="SD of cluster mean residuals")
    return figure


def prior_and_posterior(prior: pd.DataFrame, posterior: pd.DataFrame, ax: Axes | None) -> Figure:
    """Histograms of both on the posterior's range. Exact zeros are counted, not drawn."""
    total = posterior.shape[1]
    chosen = np.sort(
        np.argsort(-(posterior.mean() / posterior.std()).abs().to_numpy())[:_MOST_PANELS]
    )
    labels = [text(name, 28) for name in posterior.columns]
    height = 1.95 + 0.15 * max((label.count("\n") + 1 for label in labels), default=1)
    figure, panels = style.panel_figure(max(len(chosen), 1), ax, 4, (2.9, height))
    for axes, k in zip(panels, chosen, strict=False):
        before, after = prior.iloc[:, k].to_numpy(), posterior.iloc[:, k].to_numpy()
        low, high = np.quantile(after[after != 0] if after.any() else before, [0.002, 0.998])
        edges = np.linspace(low - (high - low) / 2, high + (high - low) / 2, 41)
        for draws, name, colour in (
            (before, "Prior", COLOURS[1]),
            (after, "Posterior", COLOURS[0]),
        ):
            density = np.histogram(draws[draws != 0], edges)[0] / (len(draws) * np.diff(edges))
            filled = name == "Posterior"
            axes.stairs(
                density, edges, color=colour, fill=filled, alpha=0.5 if filled else 1, label=name
            )
        axes.set(xlabel=labels[k], ylabel="Density")
        axes.locator_params(nbins=3)
        if (before == 0).any():
            axes.set_title(
                f"P(0): {(before == 0).mean():.2f} → {(after == 0).mean():.2f}", fontsize=9
            )
    title = (
        f"The {len(chosen)} of {total} parameters farthest from 0" if total > len(chosen) else None
    )
    if ax is None:
        style.top_legend(figure, panels[0], title)
    else:
        ax.legend(frameon=False)
    return figure
