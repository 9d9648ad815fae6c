"""Plots in the data's units: adjusted means, effects, and subjects' trajectories."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_aplm.core._arguments import LEVEL
from bayes_aplm.errors import APLMError
from bayes_aplm.plots import _style as style
from bayes_aplm.plots._style import COLOURS, GREY, LINES, MARKERS, checked, pick, text
from bayes_aplm.results._effects import value_text
from bayes_aplm.results._evidence import Evidence
from bayes_aplm.results._report import label_text
from bayes_aplm.results._result import Result

_MEASURES = {"difference": "Effect on", "ratio": "Ratio of", "odds_ratio": "Odds ratio for"}


def means(
    results: Result | Mapping[str, Result],
    along: str | None = None,
    by: str | None = None,
    level: float = LEVEL,
    *,
    average: str = "rows",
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
        adjusted, observed = result.mean_profiles(along, by, level, average)
        column, *rest = observed.columns[:-1]
        places = _places(adjusted[column], observed[column])
        groups = list(dict.fromkeys(adjusted[rest[0]])) if rest else [None]
        for k, group in enumerate(groups):
            own, seen = (t[t[rest[0]] == group] if rest else t for t in (adjusted, observed))
            shift = (k - (len(groups) - 1) / 2) * 0.3 / len(groups)
            at, dots = style.plottable(own[column]), style.plottable(seen[column])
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
            axes.plot(dots, seen.iloc[:, -1], pick(MARKERS, k), color=colour, ms=4, mfc="white")
        if places:
            _name_levels(axes, list(places))
        style.label_column(axes, column, result.units[column])
        axes.set_ylabel(text(result.mean_label))
        title = style.titled(name, result.model_of_effects)
        if rest and len(panels) == 1:
            title = ", by ".join(filter(None, [title, rest[0]]))
        else:
            axes.set_title(text(title))
    if rest:
        style.shared_legend(panels, text(rest[0] if len(panels) > 1 else title))
    note = f"Lines: adjusted means with {100 * level:g}% intervals. Hollow markers: observed means."
    if ax is None:
        figure.supxlabel(note, fontsize=9)
    else:
        ax.set_xlabel(f"{ax.get_xlabel()}\n{text(note)}")
    return figure


def _name_levels(axes: Axes, levels: list[Any]) -> None:
    """Upright where the names would run into each other."""
    crowded = len(levels) * min(max(len(str(level)) for level in levels), 14) > 50
    names = [text(level, 24 if crowded else 14) for level in levels]
    axes.set_xlim(-0.5, len(levels) - 0.5)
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
    change: Mapping[str, Any] | None = None,
    pairs: str = "reference",
    average: str = "rows",
    ax: Axes | None = None,
) -> Figure:
    """The `effects` of one result, or of several side by side, in the response's units.

    If `at` has over five values of one number, each contrast is drawn as a curve along it.
    Beside other variables, a slope is multiplied by its variable's interquartile range.
    """
    named = checked(results)
    asked: dict[str, Any] = {"at": at, "between": between, "change": change, "pairs": pairs}
    asked |= {"level": level, "simultaneous": simultaneous, "measure": measure, "average": average}
    tables = {name: side.result.effects(variables, **asked) for name, side in named.items()}
    kind = f"{100 * level:g}% {'simultaneous interval' if simultaneous else 'interval'}"
    return draw_effects(named, tables, kind, measure, ax)


def draw_effects(
    results: Mapping[str, Evidence],
    given: Mapping[str, pd.DataFrame],
    kind: str,
    measure: str,
    ax: Axes | None,
) -> Figure:
    """A table of `effects` for each result. `kind` describes the intervals."""
    first, about, ratio = (
        next(iter(given.values())),
        next(iter(results.values())),
        measure != "difference",
    )
    if first.empty:
        raise APLMError("The model has no effect to plot.")
    settings = list(first.columns[2 : first.columns.get_loc("estimate")])
    curved = [c for c in settings if first[c].nunique() > 5 and first[c].dtype.kind in "iufmM"][:1]
    tables = {}
    for name, table in given.items():
        if not curved and first["variable"].nunique() > 1:
            table = _over_quartiles(table, about, ratio)
        labels = [
            ", ".join(
                [f"{row['variable']}: {row['contrast']}"]
                + [f"{column} = {row[column]}" for column in settings if column not in curved]
            )
            for _, row in table.iterrows()
        ]
        tables[style.titled(name, results[name].model_of_effects)] = table.set_axis(labels)
    what = f"{_MEASURES[measure]} {about.mean_label}, {kind}"
    if ratio and about.logged:
        what = f"Ratio of geometric means, {kind}"
    if len(tables) == 1 and about.model_of_effects:
        what += f" ({about.model_of_effects})"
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
            pad = 20 if len(tables) > 1 and len(panels) == 1 else None
            axes.set_title(text(label, 40), fontsize=10, pad=pad)
            axes.set_ylabel(text(what, 30))
        if len(tables) > 1:
            style.shared_legend(panels)
        return figure
    size = 5 + style.label_width(labels), style.rows_height(labels, len(tables))
    figure, (axes,) = style.panel_figure(1, ax, size=size)
    style.draw_rows(axes, labels, tables, 1 * ratio)
    if ratio:
        style.ratio_axis(axes, "x")
    axes.set_xlabel(text(what, 60))
    return figure


def _over_quartiles(table: pd.DataFrame, about: Evidence, ratio: bool) -> pd.DataFrame:
    """A slope per dollar would be drawn at 0."""
    table, numbers = table.reset_index(drop=True), ["estimate", "lower", "upper"]
    for k in np.flatnonzero(table["contrast"].str.match("slope|per unit")):
        name, contrast = table.loc[k, ["variable", "contrast"]]
        if (span := about.variables.quartile_range(name)) != 1:
            own = table.loc[k, numbers].to_numpy(float)
            table.loc[k, numbers] = own**span if ratio else own * span
            table.loc[k, "contrast"] = re.sub(
                "slope|per unit", f"per {span:,g} (IQR)", contrast, count=1
            )
    return table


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
