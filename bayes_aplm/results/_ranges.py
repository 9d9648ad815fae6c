"""Notes on curves that are evaluated where the data do not hold them."""

from collections.abc import Iterator

import numpy as np

from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Floats
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Curve, Expansion
from bayes_aplm.design.table._columns import in_user_units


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
        unit = design.smooth_unit(curve.smooth)
        ends = in_user_units(np.array([low, high]), unit)
        shown = " to ".join(f"{end}" if unit else f"{end:.6g}" for end in ends)
        how = "The curve is continued as a straight line there"
        if curve.level is not None:
            how = f"The group of {curve.label} has no rows there"
        finding = (
            f"{beyond:,} value(s) of {name!r} lie beyond the range of the data, {shown}. {how}: "
            "this is extrapolation."
        )
        yield Note("extrapolation", finding, terms=(name,))
