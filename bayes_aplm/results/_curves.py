"""The arguments of `smooth`, as estimands, and its table."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import choice, switch
from bayes_aplm.design._estimands import Estimand
from bayes_aplm.design._expansion import Curve, Expansion
from bayes_aplm.design.table._columns import in_user_units, read_points
from bayes_aplm.results._effects import ESTIMATES
from bayes_aplm.results._ranges import warn_beyond_range, warn_of_swings
from bayes_aplm.results._uncertainty import Draws, Normal


class Bands(NamedTuple):
    """How a curve's bands are found."""

    uncertainty: Normal | Draws
    freedom: Callable[[Curve], Any]
    level: float
    simultaneous: bool


def curve_table(expansion: Expansion, name: str, at: Any, bands: Bands) -> pd.DataFrame:
    if groups := _group_curves(expansion, name):
        parts = {k: curve_table(expansion, curve.name, at, bands) for k, curve in groups.items()}
        by = expansion.design.smooths[next(iter(groups.values())).smooth].variables[0].name
        return pd.concat(parts, names=[by]).reset_index(0).reset_index(drop=True)
    curve, found = named_curve(expansion, name), bands.uncertainty
    points, estimand = ask_curve(expansion, curve, at)
    unit = expansion.design.smooth_unit(curve.smooth)
    whole, freedom = expansion.curve(curve, curve.grid()), bands.freedom(curve)
    if found.lacks(whole):
        values = np.full((len(points), 4), [0, np.nan, np.nan, np.nan])
    elif switch("simultaneous", bands.simultaneous):
        values = found.band(estimand, whole, bands.level, freedom)
    else:
        values = found.interval(estimand, bands.level, freedom)
    found.warn_of_unseen(estimand)
    steps = np.diff(whole.value(found.mean))
    if not np.allclose(steps, steps[0], atol=0):  # a curve that was selected as a line is steady
        warn_of_swings(expansion, curve, read_points("at", points, unit))
    table = pd.DataFrame(values, columns=ESTIMATES)
    table.insert(0, "at", points)
    return table


def named_curve(expansion: Expansion, name: str) -> Curve:
    """By its name or its label."""
    curves = {curve.name: curve for curve in expansion.curves}
    bare = next((curve.name for curve in curves.values() if curve.label == name), name)
    return curves[choice("smooth", bare, curves)]


def ask_curve(expansion: Expansion, curve: Curve, at: Any) -> tuple[Any, Estimand]:
    """The points in the user's units, and the curve's values there."""
    unit = expansion.design.smooth_unit(curve.smooth)
    points = curve.grid() if at is None else read_points("at", at, unit)
    warn_beyond_range(expansion.design, curve, points)
    return in_user_units(points, unit), expansion.curve(curve, points)


def _group_curves(expansion: Expansion, label: str) -> dict[Any, Curve]:
    """The groups' curves by level, if `label` is that of a smooth by a factor."""
    smooths, levels = expansion.design.smooths, expansion.design.encoder.levels
    return {
        levels[smooths[curve.smooth].variables[0].name][curve.level]: curve
        for curve in expansion.curves
        if curve.level is not None and smooths[curve.smooth].label == label
    }
