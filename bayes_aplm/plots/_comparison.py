"""Plots of a fit against a posterior."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_aplm.errors import APLMError
from bayes_aplm.plots import _style as style
from bayes_aplm.plots._effects import draw_effects
from bayes_aplm.plots._results import above_curves, draw_intervals
from bayes_aplm.plots._style import COLOURS, GREY, LINES, MARKERS
from bayes_aplm.results._result import Result

_MOST_ROWS = 30
_HATCHES = "", "///", "...", "xxx"


def overview(
    results: Mapping[str, Result],
    columns: pd.DataFrame,
    terms: pd.DataFrame,
    level: float,
    ax: Axes | None,
) -> Figure:
    """Paired intervals by column beside the selections of `terms`, above the overlaid curves."""
    sides, same_rows = style.checked(results), terms.index.equals(columns.index)
    figure, top = above_curves(sides, level, ax, [] if same_rows else list(terms.index))
    if top is None:
        return figure
    if columns.empty:
        left, right = None, style.tidy(top.add_subplot(top.add_gridspec(1, 3)[1]))
    else:
        left, right = map(style.tidy, top.subplots(1, 2, sharey=same_rows, width_ratios=[2.5, 1]))
        draw_intervals(left, sides, level)
    at, disputed = np.arange(len(terms)), terms["disputed"]
    if not same_rows:
        right.set_yticks(at, [style.text(term) for term in terms.index])
        right.set_ylim(len(terms) - 0.5, -0.5)
    for k, (side, share) in enumerate((("fit", "frequency"), ("posterior", "inclusion"))):
        faces = np.where(terms[f"{side}_selected"], COLOURS[k], "white")
        right.scatter(np.full(len(at), k), at, 45, faces, marker=MARKERS[k], edgecolors=COLOURS[k])
        for row, value in enumerate(terms.get(share, ())):
            kept = "kept" in terms and terms["kept"].iloc[row]
            right.text(k + 0.14, row, "kept" if kept else f"{value:.2f}", va="center", fontsize=8)
    for axes, table in ((left or right, columns), (right, terms)):
        for row in np.flatnonzero(table["disputed"]).tolist():
            axes.axhspan(row - 0.5, row + 0.5, color="#EEEEEE", zorder=-1)
    right.set_xticks([0, 1], ["Fit", "Posterior"])
    keys = {"Fit: frequency": "frequency" in terms, "Posterior: inclusion": "inclusion" in terms}
    keys["Shaded: they differ"] = disputed.any()
    right.set_xlabel("\n".join(key for key, shown in keys.items() if shown), fontsize=9)
    right.set_xlim(-0.5, 1.8)
    right.tick_params(left=False)
    return figure


def effects(
    results: Mapping[str, Result],
    table: pd.DataFrame,
    measure: str,
    leading: int,
    level: float,
    ax: Axes | None,
) -> Figure:
    """The paired effects of a report, whose `leading` rows are those of its focus."""
    tables = {
        name: table.rename(columns={f"{side}_{n}": n for n in ("estimate", "lower", "upper")})
        for name, side in zip(results, ("fit", "posterior"), strict=True)
    }
    kind = f"{100 * level:g}% interval"
    return draw_effects(style.checked(results), tables, kind, measure, ax, leading)


def decomposition(parts: pd.DataFrame, ax: Axes | None) -> Figure:
    """Each column's parts as bars, stacked on either side of 0, and their sum. Of many columns,
    those with the largest parts."""
    if parts.empty:
        raise APLMError("The model has no linear term, so there is nothing to decompose.")
    shown = parts[parts.index.isin(parts.abs().sum(axis=1).nlargest(_MOST_ROWS).index)]
    labels, at = list(shown.index), np.arange(len(shown))
    size = 5.5 + style.label_width(labels), 0.4 + style.rows_height(labels, 2)
    figure, (axes,) = style.panel_figure(1, ax, size=size)
    ends = np.zeros((2, len(shown)))
    for k, (name, part) in enumerate(shown.items()):
        side = (part > 0).to_numpy(int)
        looks = {"color": COLOURS[k], "hatch": _HATCHES[k], "edgecolor": "white", "linewidth": 0}
        axes.barh(at, part, 0.7, ends[side, at], label=name, **looks)
        ends[side, at] += part
    axes.plot(shown.sum(axis=1), at, "D", color="black", mec="white", ms=7, label="sum")
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(at, [style.text(label) for label in labels])
    axes.use_sticky_edges = False
    axes.set_ylim(len(shown) - 0.5, -0.5)
    some = (
        f"\nThe {len(shown)} largest of {len(parts):,} columns" if len(shown) < len(parts) else ""
    )
    axes.set_xlabel(f"Posterior mean less the fit's estimate, in the full model's errors{some}")
    style.legend_above(axes, 3)
    return figure


def sensitivity(
    by_lam: pd.DataFrame,
    lam: float,
    by_threshold: pd.DataFrame,
    threshold: float,
    label: str,
    ax: Axes | None,
) -> Figure:
    """Agreement as either side's threshold moves."""
    figure, panels = style.panel_figure(2, ax)
    positive = by_lam[by_lam.index > 0]
    for axes, table, used in zip(panels, (positive, by_threshold), (lam, threshold), strict=True):
        for k, name in enumerate(("share", "jaccard", "kappa")):
            marker = "." if len(table) < 20 else ""
            axes.plot(
                table[name], LINES[k], marker=marker, color=COLOURS[k], label=name.capitalize()
            )
        if used:
            axes.axvline(used, color=GREY, linewidth=1, label="In use")
        axes.set_ylabel("Agreement in selection")
    panels[0].set_xlabel("The fit's λ")
    if len(positive):
        style.log_axis(panels[0])
    panels[1].set_xlabel(f"{label} needed for selection")
    style.top_legend(figure, panels[1])
    return figure
