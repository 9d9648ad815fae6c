"""The arguments of `smooth`, as estimands, and its table."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import choice, flag
from bayes_aplm.core._notes import Note, Noted
from bayes_aplm.design._estimands import Estimand
from bayes_aplm.design._expansion import Curve, Expansion
from bayes_aplm.design.table._columns import in_user_units, read_points
from bayes_aplm.results._effects import ESTIMATES
from bayes_aplm.results._ranges import beyond_range
from bayes_aplm.results._uncertainty import Draws, Normal


class Bands(NamedTuple):
    """How a curve's bands are found."""

    uncertainty: Normal | Draws
    freedom: Callable[[Curve], Any]
    level: float
    simultaneous: bool


def curve_table(expansion: Expansion, name: str, at: Any, bands: Bands) -> Noted:
    if groups := _group_curves(expansion, name):
        parts = {k: curve_table(expansion, curve.name, at, bands) for k, curve in groups.items()}
        by = expansion.design.smooths[next(iter(groups.values())).smooth].variables[0].name
        table = pd.concat({level: part.table for level, part in parts.items()}, names=[by])
        notes = [note for part in parts.values() for note in part.notes]
        return Noted(table.reset_index(0).reset_index(drop=True), notes)
    curve, found = named_curve(expansion, name), bands.uncertainty
    points, estimand, notes = ask_curve(expansion, curve, at)
    whole, freedom = expansion.curve(curve, curve.grid()), bands.freedom(curve)
    if found.lacks(whole):
        values = np.full((len(points), 4), [0, np.nan, np.nan, np.nan])
    elif flag("simultaneous", bands.simultaneous):
        values = found.band(estimand, whole, bands.level, freedom)
    else:
        values = found.interval(estimand, bands.level, freedom)
    notes += found.notes_on(estimand)
    table = pd.DataFrame(values, columns=ESTIMATES)
    table.insert(0, "at", points)
    return Noted(table, notes)


def named_curve(expansion: Expansion, name: str) -> Curve:
    """By its name or its label."""
    curves = {curve.name: curve for curve in expansion.curves}
    bare = next((curve.name for curve in curves.values() if curve.label == name), name)
    return curves[choice("smooth", bare, curves)]


def ask_curve(expansion: Expansion, curve: Curve, at: Any) -> tuple[Any, Estimand, list[Note]]:
    """The points in the user's units, the curve's values there, and any note on their range."""
    unit = expansion.design.smooth_unit(curve.smooth)
    points = curve.grid() if at is None else read_points("at", at, unit)
    notes = list(beyond_range(expansion.design, curve, points))
    return in_user_units(points, unit), expansion.curve(curve, points), notes


def _group_curves(expansion: Expansion, label: str) -> dict[Any, Curve]:
    """The groups' curves by level, if `label` is that of a smooth by a factor."""
    smooths, levels = expansion.design.smooths, expansion.design.encoder.levels
    return {
        levels[smooths[curve.smooth].variables[0].name][curve.level]: curve
        for curve in expansion.curves
        if curve.level is not None and smooths[curve.smooth].label == label
    }
