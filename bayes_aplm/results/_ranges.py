"""Warnings for curves that are evaluated where the data do not hold them."""

import numpy as np

from bayes_aplm.core._notes import Note, warn
from bayes_aplm.core._types import Floats
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Curve, Expansion
from bayes_aplm.design.table._columns import in_user_units


def warn_beyond_ranges(expansion: Expansion, points: dict[Curve, Floats], slack: float = 0) -> None:
    """Warn once for each point: outside the data's range, or else outside its group's.

    A group's range may be exceeded by the share `slack` of it.
    """
    design, wholes = expansion.design, dict[str, tuple[Curve, Floats]]()
    for curve, values in points.items():
        warn_of_swings(expansion, curve, values)
        name, (low, high) = design.smooths[curve.smooth].name, expansion.bases[curve.smooth].limits
        wholes.setdefault(name, (curve._replace(limits=(low, high), level=None), values))
        if curve.level is not None:
            warn_beyond_range(design, curve, values[(low <= values) & (values <= high)], slack)
    for curve, values in wholes.values():
        warn_beyond_range(design, curve, values)


def warn_beyond_range(design: Design, curve: Curve, values: Floats, slack: float = 0) -> None:
    """Warn when a curve is evaluated outside the range of its rows."""
    name, (low, high) = design.smooths[curve.smooth].name, curve.limits
    slack = (slack + 1e-9) * (high - low)
    if beyond := int(((values < low - slack) | (values > high + slack)).sum()):
        shown = _stretch(design, curve, low, high)
        how = "The curve is continued as a straight line there"
        if curve.level is not None:
            how = f"The group of {curve.label} has no rows there"
        finding = (
            f"{beyond:,} value(s) of {name!r} lie beyond the range of the data, {shown}. {how}: "
            "this is extrapolation."
        )
        warn(Note("extrapolation", finding, terms=(name,)))


def warn_of_swings(expansion: Expansion, curve: Curve, values: Floats) -> None:
    """Warn when a curve is evaluated in a stretch where it swings."""
    for low, high in expansion.swings.get(curve.name, ()):
        if ((low < values) & (values < high)).any():
            finding = (
                f"The rows of {curve.label} leave a gap from "
                f"{_stretch(expansion.design, curve, low, high)}, where the fit's curve swings: "
                "its error is several times that at the rows nearby, and its shape means nothing."
            )
            remedy = "Ask at values that have rows, or use the posterior, whose curves are steady."
            warn(Note("swinging_curve", finding, remedy, terms=(curve.name,)))


def _stretch(design: Design, curve: Curve, low: float, high: float) -> str:
    unit = design.smooth_unit(curve.smooth)
    ends = in_user_units(np.array([low, high]), unit)
    return " to ".join(f"{end}" if unit else f"{end:.6g}" for end in ends)
