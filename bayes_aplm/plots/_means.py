"""Plots in the data's units: adjusted means and subjects' trajectories."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_aplm.core._arguments import LEVEL
from bayes_aplm.plots import _style as style
from bayes_aplm.plots._style import COLOURS, GREY, LINES, MARKERS, checked, pick, text
from bayes_aplm.results._contrasts import value_text
from bayes_aplm.results._report import label_text
from bayes_aplm.results._result import Result


def means(
    results: Result | Mapping[str, Result],
    along: str | None = None,
    by: str | None = None,
    level: float = LEVEL,
    *,
    average: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Adjusted means along one predictor, for each level of a factor, with the observed ones.

    `along` is by default the time, or else the first smooth's column. `by` is by default a factor
    that interacts with it, or one that is kept. Each result has a panel.
    """
    return draw_means(results, level, ax, along, by, average)


def draw_means(
    results: Result | Mapping[str, Result],
    level: float,
    ax: Axes | None,
    along: str | None = None,
    by: str | None = None,
    average: str | None = None,
    limits: tuple[Any, Any] | None = None,
) -> Figure:
    """The plot of `means`, between the `limits` of `along` if there are any."""
    named = checked(results)
    figure, panels = style.panel_figure(len(named), ax, size=(5.5, 4))
    reaches = []
    for axes, (name, result) in zip(panels, named.items(), strict=True):
        if axes is not panels[0]:
            axes.sharey(panels[0])
        column, *rest = names = result.profile_axes(along, by)
        found, observed = result.mean_profiles(names, level, average, limits)
        adjusted = found.announced()
        places = _places(adjusted["along"], observed["along"])
        reaches += _reach(adjusted, observed, is_band=not places)
        groups = list(dict.fromkeys(adjusted["by"])) if rest else [None]
        for k, group in enumerate(groups):
            own, seen = (t[t["by"] == group] if rest else t for t in (adjusted, observed))
            shift = (k - (len(groups) - 1) / 2) * 0.3 / len(groups)
            at, dots = style.plottable(own["along"]), style.plottable(seen["along"])
            if places:
                at, dots = (values.map(places).astype(float) + shift for values in (at, dots))
            colour, label = pick(COLOURS, k), text(value_text(group)) if rest else None
            looks = (
                {"ls": pick(LINES, k)}
                if result.variables.is_ordered(column)
                else {"ls": "", "marker": "_"}
            )
            axes.plot(at, own["estimate"], color=colour, label=label, ms=12, mew=2, **looks)
            if places:
                axes.vlines(at, own["lower"], own["upper"], color=colour)
            else:
                axes.fill_between(at, own["lower"], own["upper"], color=colour, alpha=0.15, lw=0)
            axes.plot(dots, seen["observed"], pick(MARKERS, k), color=colour, ms=4, mfc="white")
        if places:
            _name_levels(axes, list(places))
        style.label_column(axes, column, result.units[column])
        per = " per unit of exposure" if result.per_exposure(average) else ""
        axes.set_ylabel(text(result.mean_label) + per)
        title = style.titled(name, result.model_of_effects)
        if rest and len(panels) == 1:
            title = ", by ".join(filter(None, [title, rest[0]]))
        else:
            axes.set_title(text(title))
    low, high = panels[0].get_ylim()
    if high - low > 2 * np.ptp(reaches) > 0:
        margin = 0.05 * np.ptp(reaches)
        panels[0].set_ylim(min(reaches) - margin, max(reaches) + margin)
    if rest:
        style.shared_legend(panels, text(rest[0] if len(panels) > 1 else title))
    note = f"Lines: adjusted means with {100 * level:g}% intervals. Hollow markers: observed means."
    if ax is None:
        figure.supxlabel(note, fontsize=9)
    else:
        ax.set_xlabel(f"{ax.get_xlabel()}\n{text(note)}")
    return figure


def _reach(adjusted: pd.DataFrame, observed: pd.DataFrame, is_band: bool) -> list[float]:
    """The least and the greatest value to show. A band may leave the plot where it flares."""
    widths = adjusted["upper"] - adjusted["lower"]
    usual = adjusted[widths <= 4 * widths.median()] if is_band else adjusted
    values = pd.concat([usual["lower"], usual["upper"], adjusted["estimate"], observed["observed"]])
    values = values[np.isfinite(values)]
    return [values.min(), values.max()]


def _name_levels(axes: Axes, levels: list[Any]) -> None:
    """Label the axis with a factor's levels, upright if they would run into each other."""
    crowded = len(levels) * min(max(len(str(level)) for level in levels), 14) > 50
    names = [text(level, 24 if crowded else 14) for level in levels]
    axes.set_xlim(-0.5, len(levels) - 0.5)
    axes.set_xticks(range(len(levels)), names, rotation=90 * crowded, fontsize=10 - 2 * crowded)


def _places(adjusted: pd.Series, observed: pd.Series) -> dict[Any, int]:
    """The position of each level of a factor; nothing for a number."""
    is_factor = isinstance(observed.dtype, pd.CategoricalDtype)
    return {level: k for k, level in enumerate(dict.fromkeys(adjusted))} if is_factor else {}


def trajectories(
    result: Result, subjects: Iterable[Any] | None = None, *, ax: Axes | None = None
) -> Figure:
    """Some subjects' observations, with the population's mean and their own predicted course.

    By default these are twelve subjects, from the lowest mean residual to the highest.
    """
    (about,) = checked({"": result}).values()
    profiles, smoothed = about.subject_profiles(subjects)
    own = "Subject's course" if smoothed else "Forecast from earlier visits"
    figure, panels = style.panel_figure(len(profiles), ax, 4, (2.6, 2.2))
    for axes, (subject, table) in zip(panels, profiles, strict=True):
        if axes is not panels[0]:
            axes.sharex(panels[0])
            axes.sharey(panels[0])
        at = style.plottable(table["time"])
        axes.plot(at, table["observed"], "o", color="black", ms=3.5, label="Observed")
        axes.plot(at, table["population"], "--", marker="_", color=GREY, label="Population mean")
        axes.plot(at, table["own"], marker="_", color=COLOURS[0], label=own)
        axes.set_title(text(label_text(subject), 24), fontsize=9)
        axes.tick_params("x", labelrotation=30 if about.time_unit or about.schedule.visits else 0)
    if visits := about.schedule.visits:
        panels[0].set_xticks(range(len(visits)), [text(visit) for visit in visits])
    elif not about.time_unit:
        panels[0].locator_params("x", nbins=4, steps=[1, 2, 5, 10])
    time, response = text(about.time or "Visit"), text(about.mean_label)
    if ax is not None:
        ax.set(xlabel=time, ylabel=response)
        ax.set_title(ax.get_title(), pad=36)
        style.legend_above(ax, 2)
        return figure
    style.top_legend(figure, panels[0])
    figure.supxlabel(time, fontsize=10)
    figure.supylabel(response, fontsize=10)
    return figure
