"""Plots that only a posterior has."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_aplm.errors import APLMError
from bayes_aplm.plots import _style as style
from bayes_aplm.plots._style import COLOURS, GREY, text
from bayes_aplm.results._evidence import Evidence
from bayes_aplm.results._result import Result

_MOST_PANELS = 40
_MOST_TERMS = 25


def checks(result: Result, table: pd.DataFrame, level: float, ax: Axes | None) -> Figure:
    """The table of `Posterior.predictive_checks`."""
    figure = style.new_figure(8, 3.5, ax)
    means, variogram = table[table["lag"].isna()], table[table["lag"].notna()]
    ratios = [3, 1][: 1 + len(means)]
    panels = figure.subplots(1, len(ratios), width_ratios=ratios, squeeze=False)[0]
    left, *right = map(style.tidy, panels)
    for axes, rows in zip([left, *right], (variogram, means), strict=False):
        at, label = rows["lag"].fillna(0), f"Replicates, central {100 * level:g}%"
        axes.vlines(
            at, rows["lower"], rows["upper"], color=COLOURS[1], lw=7, alpha=0.5, label=label
        )
        axes.plot(at, rows["observed"], "o", color=COLOURS[0], label="Data")
    left.set(xlabel=text(f"Lag ({Evidence(result).lag_unit})"), ylabel="Semivariance of residuals")
    left.set_ylim(bottom=0)
    left.legend(frameon=False, loc="lower right")
    for axes in right:
        axes.set(xticks=[], xlabel="All clusters", ylabel="SD of cluster mean residuals")
    return figure


def models(table: pd.DataFrame, selection: pd.DataFrame, ax: Axes | None) -> Figure:
    """Which candidates each of `Posterior.models` holds: a row for a term, a column for a model."""
    candidates = selection[~selection["kept"]].sort_values(
        "inclusion", ascending=False, kind="stable"
    )
    if candidates.empty:
        raise APLMError("Every term is kept, so there is only one model. Keep fewer terms.")
    used = candidates.index.isin(set().union(*table["terms"]))
    shown = candidates[used | (len(candidates) <= _MOST_TERMS // 2) | (not used.any())]
    shown = shown[:_MOST_TERMS]
    held = np.array([[term in model for model in table["terms"]] for term in shown.index])
    size = 2.5 + style.label_width(shown.index) + 0.5 * max(len(table), 5)
    figure, (axes,) = style.panel_figure(1, ax, size=(size, style.rows_height(shown.index, 2)))
    rows, columns = np.indices(held.shape).reshape(2, -1)
    axes.scatter(columns[held.ravel()], rows[held.ravel()], 130, COLOURS[0], marker="s")
    axes.scatter(columns[~held.ravel()], rows[~held.ravel()], 4, GREY)
    axes.set_xticks(range(len(table)), [f"{100 * share:#.3g}" for share in table["probability"]])
    axes.set_yticks(range(len(shown)), [text(term) for term in shown.index])
    axes.set(xlim=(-0.6, len(table) - 0.4), ylim=(len(shown) - 0.4, -0.6))
    label = f"Each model's probability, % ({table['probability'].sum():.0%} in all)"
    if hidden := len(candidates) - len(shown):
        label += f"\n{hidden:,} less probable candidate(s) are not shown"
    if selection["kept"].any():
        label += "\nEvery model also has the kept terms"
    axes.set_xlabel(label)
    right = axes.secondary_yaxis("right")
    right.set_yticks(range(len(shown)), [f"{value:.2f}" for value in shown["inclusion"]])
    right.set_ylabel("Inclusion probability")
    right.spines["right"].set_visible(False)
    for side in (axes, right):
        side.tick_params(length=0)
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
