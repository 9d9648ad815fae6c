"""Where the data hold the curves, and notes on curves that are evaluated elsewhere."""

from collections.abc import Iterator

import numpy as np

from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Curve, Expansion
from bayes_aplm.design.table._columns import in_user_units
from bayes_aplm.errors import DataError

GROUP_SLACK = 0.05
"""The share of a group's range by which an average may exceed it. It gives every group every row's
value, so a little excess is the rule."""


def shared_rows(expansion: Expansion, j: int, values: Floats) -> tuple[Bools, list[Note]]:
    """Which `values` of smooth j lie where all its groups have rows, and a note if some do not."""
    smooth = expansion.design.smooths[j]
    lows, highs = np.transpose([curve.limits for curve in expansion.curves if curve.smooth == j])
    slack = GROUP_SLACK * (highs - lows)
    if (lows - slack).max() <= values.min() and values.max() <= (highs + slack).min():
        return np.ones(len(values), dtype=np.bool_), []
    inside = (lows.max() <= values) & (values <= highs.min())
    if not inside.any():
        raise DataError(
            f"The groups of {smooth.label} share no value of {smooth.name!r}, so they cannot be "
            f"compared. To extrapolate after all, set {smooth.name!r} with at=."
        )
    shared = _shown(expansion.design, j, (lows.max(), highs.min()))
    finding = (
        f"The groups of {smooth.label} are compared where all of them have rows: {smooth.name} "
        f"from {shared}. The average leaves out the other {(~inside).sum():,} row(s)."
    )
    return inside, [Note("shared_range", finding, terms=(smooth.label,))]


def _shown(design: Design, j: int, limits: tuple[float, float]) -> str:
    unit = design.smooth_unit(j)
    ends = in_user_units(np.array(limits), unit)
    return " to ".join(f"{end}" if unit else f"{end:.6g}" for end in ends)


def range_notes(
    expansion: Expansion, points: dict[Curve, Floats], slack: float = 0
) -> Iterator[Note]:
    """One note for each point: outside the data's range, or else outside its group's.

    A group's range may be exceeded by the share `slack` of it.
    """
    design, wholes = expansion.design, dict[str, tuple[Curve, Floats]]()
    for curve, values in points.items():
        name, (low, high) = design.smooths[curve.smooth].name, expansion.bases[curve.smooth].limits
        wholes.setdefault(name, (curve._replace(limits=(low, high), level=None), values))
        if curve.level is not None:
            yield from beyond_range(
                design, curve, values[(low <= values) & (values <= high)], slack
            )
    for curve, values in wholes.values():
        yield from beyond_range(design, curve, values)


def beyond_range(design: Design, curve: Curve, values: Floats, slack: float = 0) -> Iterator[Note]:
    """A note if a curve is evaluated outside the range of its rows."""
    name, (low, high) = design.smooths[curve.smooth].name, curve.limits
    slack = (slack + 1e-9) * (high - low)
    if beyond := int(((values < low - slack) | (values > high + slack)).sum()):
        shown = _shown(design, curve.smooth, curve.limits)
        how = "The curve is continued as a straight line there"
        if curve.level is not None:
            how = f"The group of {curve.label} has no rows there"
        finding = (
            f"{beyond:,} value(s) of {name!r} lie beyond the range of the data, {shown}. {how}: "
            "this is extrapolation."
        )
        yield Note("extrapolation", finding, terms=(name,))
