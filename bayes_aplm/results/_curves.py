"""The arguments of `smooth`, as estimands."""

from typing import Any

from bayes_aplm.core._arguments import choice
from bayes_aplm.design._estimands import Estimand
from bayes_aplm.design._expansion import Curve, Expansion
from bayes_aplm.design.table._columns import in_user_units, read_points
from bayes_aplm.results._prediction import warn_beyond_range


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


def group_curves(expansion: Expansion, label: str) -> dict[Any, Curve]:
    """The groups' curves by level, if `label` is that of a smooth by a factor."""
    smooths, levels = expansion.design.smooths, expansion.design.encoder.levels
    return {
        levels[smooths[curve.smooth].variables[0].name][curve.level]: curve
        for curve in expansion.curves
        if curve.level is not None and smooths[curve.smooth].label == label
    }
