"""Plots in the data's units: adjusted means, effects, and subjects' trajectories."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_aplm.core._arguments import LEVEL
from bayes_aplm.errors import APLMError
from bayes_aplm.plots import _style as style
from bayes_aplm.plots._style import COLOURS, GREY, LINES, MARKERS, checked, pick, text
from bayes_aplm.results._result import Result

_MEASURES = {"difference": "Effect on", "ratio": "Ratio of", "odds_ratio": "Odds ratio for"}


def means(
    results: Result | Mapping[str, Result],
    along: str | None = None,
    by: str | None = None,
    level: float = LEVEL,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Adjusted means along one predictor, for each level of a factor, with the observed ones.

    `along` is by default the time, or else the first smooth's column. `by` is by default a factor
    that interacts with it, or one that is kept. Each result has a panel.
    """
    named = checked(results)
    figure, panels = style.panel_figure(len(named), ax, size=(5.5, 4))
    for axes, (name, result) in zip(panels, named.items(), strict=True):
        if axes is not panels[0]:
            axes.sharey(panels[0])
        adjusted, observed = result.mean_profiles(along, by, level)
        column, *rest = observed.columns[:-1]
        places = _places(adjusted[column], observed[column])
        groups = list(dict.fromkeys(adjusted[rest[0]])) if rest else [None]
        for k, group in enumerate(groups):
            own, seen = (t[t[rest[0]] == group] if rest else t for t in (adjusted, observed))
            shift = (k - (len(groups) - 1) / 2) * 0.3 / len(groups)
            at, dots = style.plottable(own[column]), style.plottable(seen[column])
            if places:
                at, dots = (values.map(places).astype(float) + shift for values in (at, dots))
            colour, label = pick(COLOURS, k), text(group) if rest else None
            axes.plot(at, own["estimate"], pick(LINES, k), color=colour, label=label)
            if places:
                axes.vlines(at, own["lower"], own["upper"], color=colour)
            else:
                axes.fill_between(at, own["lower"], own["upper"], color=colour, alpha=0.15, lw=0)
            axes.plot(dots, seen.iloc[:, -1], pick(MARKERS, k), color=colour, ms=4, mfc="white")
        if places:
            _name_levels(axes, list(places))
        if rest:
            axes.legend(frameon=False, title=text(rest[0]), ncols=1 + len(groups) // 7)
        style.label_column(axes, column, result.units[column])
        axes.set(title=text(name), ylabel=text(result.mean_label))
    note = f"Lines: adjusted means with {100 * level:g}% intervals. Markers: observed means."
    if ax is None:
        figure.supxlabel(note, fontsize=9)
    else:
        ax.set_xlabel(f"{ax.get_xlabel()}\n{text(note)}")
    return figure


def _name_levels(axes: Axes, levels: list[Any]) -> None:
    """Upright where the names would run into each other."""
    crowded = len(levels) * min(max(len(str(level)) for level in levels), 14) > 50
    names = [text(level, 24 if crowded else 14) for level in levels]
    axes.set_xticks(range(len(levels)), names, rotation=90 * crowded, fontsize=10 - 2 * crowded)


def _places(adjusted: pd.Series, observed: pd.Series) -> dict[Any, int]:
    """The position of each level of a factor; nothing for a number."""
    is_factor = isinstance(observed.dtype, pd.CategoricalDtype)
    return {level: k for k, level in enumerate(dict.fromkeys(adjusted))} if is_factor else {}


def effects(
    results: Result | Mapping[str, Result],
    variables: str | Iterable[str] | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    between: tuple[Any, Any] | None = None,
    level: float = LEVEL,
    simultaneous: bool = False,
    measure: str = "difference",
    ax: Axes | None = None,
) -> Figure:
    """The `effects` of one result, or of several side by side, in the response's units.

    If `at` has over five values of one number, each contrast is drawn as a curve along it.
    """
    named = checked(results)
    tables = {
        name: side.result.effects(
            variables,
            at=at,
            between=between,
            level=level,
            simultaneous=simultaneous,
            measure=measure,
        )
        for name, side in named.items()
    }
    first, about = next(iter(tables.values())), next(iter(named.values()))
    if first.empty:
        raise APLMError("The model has no effect to plot.")
    settings = list(first.columns[2 : first.columns.get_loc("estimate")])
    curved = [c for c in settings if first[c].nunique() > 5 and first[c].dtype.kind in "iufmM"][:1]
    for table in tables.values():
        table.index = pd.Index(
            ", ".join(
                [f"{row['variable']}: {row['contrast']}"]
                + [f"{name} = {row[name]}" for name in settings if name not in curved]
            )
            for _, row in table.iterrows()
        )
    kind = f"{100 * level:g}% {'simultaneous interval' if simultaneous else 'interval'}"
    ratio, what = measure != "difference", f"{_MEASURES[measure]} {about.mean_label}"
    labels = list(dict.fromkeys(label for table in tables.values() for label in table.index))
    if curved:
        figure, panels = style.panel_figure(len(labels), ax)
        for axes, label in zip(panels, labels, strict=True):
            for k, (name, table) in enumerate(tables.items()):
                own = table[table.index == label].sort_values(curved[0])
                style.draw_band(axes, style.plottable(own[curved[0]]), own, k, name)
            axes.axhline(1 * ratio, color=GREY, linewidth=0.8, zorder=0)
            if ratio:
                style.ratio_axis(axes, "y")
            style.label_column(axes, curved[0], about.units[curved[0]])
            axes.set_title(text(label, 40), fontsize=10)
            axes.set_ylabel(text(f"{what}, {kind}", 30))
        if len(tables) > 1:
            panels[0].legend(frameon=False)
        return figure
    size = 5 + style.label_width(labels), style.rows_height(labels, len(tables))
    figure, (axes,) = style.panel_figure(1, ax, size=size)
    style.draw_rows(axes, labels, tables, 1 * ratio)
    if ratio:
        style.ratio_axis(axes, "x")
    axes.set_xlabel(text(f"{what}, {kind}", 60) + ("" if ratio else "\n(a slope is per unit)"))
    return figure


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
        axes.set_title(text(subject, 24), fontsize=9)
        axes.tick_params("x", labelrotation=30 if about.time_unit or about.schedule.visits else 0)
    if visits := about.schedule.visits:
        panels[0].set_xticks(range(len(visits)), [text(visit) for visit in visits])
    time, response = text(about.time or "Visit"), text(about.mean_label)
    if ax is not None:
        ax.set(xlabel=time, ylabel=response)
        ax.legend(frameon=False)
        return figure
    style.top_legend(figure, panels[0])
    figure.supxlabel(time, fontsize=10)
    figure.supylabel(response, fontsize=10)
    return figure
