"""Where the posterior's effect of a kept variable still rests on shrinking other terms."""

import numpy as np
import pandas as pd

from bayes_aplm.comparison._effects import ReportedEffects
from bayes_aplm.results._evidence import Evidence
from bayes_aplm.results._report import and_list

_SHRUNK = 0.9
"""A term with less inclusion than this."""
_NARROWER, _MOVED = 0.85, 0.4
"""As a share of the fit's width, and in its standard errors."""


def describe_shrinkage(
    fit: Evidence, terms: pd.DataFrame, effects: ReportedEffects, focus: str | None
) -> list[str]:
    """A sentence for each kept variable that moves. `terms` is the posterior's `selection`."""
    lines, shrunk = [], terms[~terms["kept"] & (terms["inclusion"] < _SHRUNK)]
    for name in fit.variables.read_by(terms.index[terms["kept"]]):
        rows = effects.table.loc[[e.variable == name for e in effects.table["effect"]]]
        own = shrunk[shrunk.index.isin(fit.variables.term_labels(name))]
        moved, narrower = _departures(rows, effects.measure != "difference")
        # At single visits the two also differ in how they smooth, which `keep` would not change.
        overall = [not (e.held or e.change) for e in rows["effect"]]
        if len(own) and (changed := moved | narrower).any():
            last = rows["effect"][changed].iloc[-1]
            lines.append(
                f"The posterior's effect of {name} ({last.in_full}) rests on shrinking "
                f"{and_list(own.index)}, whose inclusion is {own['inclusion'].max():.2f}. So it is "
                f"pulled towards the average effect. Report the fit's, or pass focus={name!r}, "
                "which keeps the interaction."
            )
        elif name == focus and len(shrunk) and moved[overall].any():
            lines.append(
                f"The two effects of {name} differ. The fit adjusts fully for "
                f"{and_list(shrunk.index)}, which the posterior shrinks. List in keep= any of them "
                "that you must adjust for."
            )
    return lines


def _departures(effects: pd.DataFrame, ratios: bool) -> tuple[np.ndarray, np.ndarray]:
    """Where the posterior lies apart from the fit, and where it is narrower; ratios as logs."""
    ours, theirs = (
        effects[[f"{side}_{name}" for name in ("estimate", "lower", "upper")]].to_numpy()
        for side in ("fit", "posterior")
    )
    if ratios:
        ours, theirs = (np.log(np.maximum(own, 1e-300)) for own in (ours, theirs))
    width = ours[:, 2] - ours[:, 1]
    moved = np.abs(theirs[:, 0] - ours[:, 0]) > _MOVED * width / 4
    return moved, theirs[:, 2] - theirs[:, 1] < _NARROWER * width
