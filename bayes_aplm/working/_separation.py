"""Naming the rows that drive an estimate to infinity, as they have no events or only events."""

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import SEPARATED, Note
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.errors import ConvergenceWarning, DataError
from bayes_aplm.working._model import WorkingModel

_MOST_CELLS = 4
ONE_OUTCOME = "no events, or only events, in some rows"


class SeparationError(DataError):
    """Some estimate is infinite without Firth's adjustment."""


def separation_note(model: WorkingModel, lost: Bools) -> Note:
    """The warning that the `lost` rows' fitted means run to the edge of their range."""
    finding = (
        "The response has {}, and the terms set those rows apart. So some estimates are infinite, "
        "or nearly so."
    )
    remedy = (
        "Pass bias_reduction=True to fit, which keeps them finite; or merge levels, or use fewer "
        "knots."
    )
    cells = "" if model.resample else cells_without_events(model)
    named = finding.format(cells or name_rows(model, lost))
    return Note(SEPARATED, finding.format(ONE_OUTCOME), remedy, ConvergenceWarning, named=named)


def at_the_edge(model: WorkingModel, means: Floats) -> Bools:
    return np.asarray(model.design.family.variance(means) * model.trials < 1e-5)


def name_rows(model: WorkingModel, lost: Bools) -> str:
    """A phrase for the `lost` rows, which have one outcome, with their index labels."""
    places = np.flatnonzero(lost) if model.resample is None else model.resample.rows[lost]
    labels = listing(model.design.rows.labels[places])
    return f"no events, or only events, in the {len(places):,} row(s) with index {labels}"


def cells_without_events(model: WorkingModel) -> str:
    """A phrase for the cells of the terms' factors that have no events, or only events."""
    predictors, found = Predictors(model.design), dict[str, list[str]]()
    binary, outcomes = set(model.design.two_valued), {"no events": model.y == 0}
    if model.design.family.is_share:
        outcomes["only events"] = model.y == 1
    named = np.zeros(len(model.y), dtype=np.bool_)
    for term in model.design.terms:
        names = [name for variable in term.variables for name in predictors.reads[variable]]
        if not all(name in binary or predictors.levels(name) for name in names):
            continue
        keys = [np.asarray(predictors.values(name)) for name in names]
        for levels, at in pd.Series(model.y).groupby(keys).indices.items():
            for what in (what for what, alike in outcomes.items() if alike[at].all()):
                if not named[at].all():
                    pairs = zip(names, levels if len(names) > 1 else [levels], strict=True)
                    found.setdefault(what, []).append(" and ".join(_is(*pair) for pair in pairs))
                named[at] = True
    more = {
        what: "; and so on" if len(cells) > _MOST_CELLS else "" for what, cells in found.items()
    }
    return ", and ".join(
        f"{what} where {'; or '.join(cells[:_MOST_CELLS])}{more[what]}"
        for what, cells in found.items()
    )


def _is(name: str, value: object) -> str:
    return f"{name} is {value:.6g}" if isinstance(value, float) else f"{name} is {value!r}"
