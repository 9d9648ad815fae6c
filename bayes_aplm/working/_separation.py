"""Naming the rows that drive an estimate to infinity, as they have no events or only events."""

from itertools import combinations

import numpy as np
import pandas as pd

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import SEPARATED, Note
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.design.table._columns import in_user_units, is_factor
from bayes_aplm.errors import ConvergenceWarning, DataError
from bayes_aplm.working._model import WorkingModel

_MOST_PREDICTORS, _MOST_CELLS, _FEW_VALUES = 30, 4, 12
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
    named = finding.format(name_rows(model, lost))
    return Note(SEPARATED, finding.format(ONE_OUTCOME), remedy, ConvergenceWarning, named=named)


def at_the_edge(model: WorkingModel, means: Floats) -> Bools:
    return np.asarray(model.design.family.variance(means) * model.trials < 1e-5)


def name_rows(model: WorkingModel, lost: Bools) -> str:
    places = np.arange(len(lost)) if model.resample is None else model.resample.rows
    parts = []
    for what, alike in (("no events", model.y == 0), ("only events", model.y > 0)):
        if (rows := lost & alike).any():
            cells = _cells(model, places, rows, alike)
            labels = model.design.rows.labels[places[rows]]
            where = f"where {'; or '.join(cells)}" if cells else f"with index {listing(labels)}"
            parts.append(f"{what} in the {rows.sum():,} row(s) {where}")
    return ", and ".join(parts)


def cells_without_events(model: WorkingModel) -> str:
    """A phrase for the cells of the terms' factors that have no events, or only events."""
    predictors, found = Predictors(model.design), dict[str, list[str]]()
    binary, outcomes = set(model.design.two_valued or ()), {"no events": model.y == 0}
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


def _cells(model: WorkingModel, places: np.ndarray, rows: Bools, alike: Bools) -> list[str]:
    """A few conditions on one or two predictors, which cover the rows and hold no other outcome."""
    predictors = Predictors(model.design)
    conditions: dict[str, Bools] = {}
    for name in predictors.explanatory[:_MOST_PREDICTORS]:
        conditions |= _conditions(predictors, name, places, rows, alike)
    pairs = combinations(list(conditions.items())[: 2 * _MOST_PREDICTORS], 2)
    conditions |= {f"{a} and {b}": first & second for (a, first), (b, second) in pairs}
    pure = {text: at for text, at in conditions.items() if at.any() and alike[at].all()}
    found, left = list[str](), rows.copy()
    while pure and left.any() and len(found) < _MOST_CELLS:
        best = max(pure, key=lambda text: (pure[text] & left).sum())
        if not (pure[best] & left).any():
            break
        found.append(best)
        left &= ~pure.pop(best)
    return found if left.sum() <= rows.sum() / 4 else []


def _conditions(
    predictors: Predictors, name: str, places: np.ndarray, rows: Bools, alike: Bools
) -> dict[str, Bools]:
    """Each level that the rows have, and the stretch at either end of a number that is `alike`."""
    given = predictors.values(name)
    values, unit = np.asarray(given)[places], predictors.encoder.units[name]

    def text(value: float) -> str:
        return str(in_user_units(np.array([value]), unit)[0]) if unit else f"{value:.6g}"

    if is_factor(given):
        return {_is(name, level): values == level for level in pd.unique(values[rows])}
    found = {}
    if len(np.unique(values)) <= _FEW_VALUES:
        found = {f"{name} is {text(value)}": values == value for value in np.unique(values[rows])}
    rest = values[~alike]
    if len(rest) and (above := values > rest.max()).any():
        found[f"{name} is {text(values[above].min())} or more"] = above
    if len(rest) and (below := values < rest.min()).any():
        found[f"{name} is {text(values[below].max())} or less"] = below
    return found
