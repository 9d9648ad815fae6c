"""Which rows are left out, for a missing value or a weight of 0, and what that costs."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._thresholds import FEW_INCOMPLETE
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._request import Columns, Request
from bayes_aplm.design.formula._encoder import Encoder
from bayes_aplm.design.table._columns import is_factor
from bayes_aplm.errors import APLMError, DataError

_MOST_NAMED = 3
_LEVELS = 0.04, 0.01
"""Of the tests that the dropped rows' responses have the others' mean, and their spread."""
BLANK_REMEDY = (
    "If a blank there stands for a value, such as 0, fill that in. If {0!r} was not measured, "
    "leave out those rows, or leave {0!r} out of the formula."
)


def any_of(masks: Iterable[Bools], length: int) -> Bools:
    """The rows that some of the masks mark."""
    out = np.zeros(length, dtype=np.bool_)
    for mask in masks:
        out |= mask
    return out


def rows_used(request: Request, table: Columns, index: pd.Index, notes: list[Note]) -> Bools:
    """The rows that are complete, and have no weight of 0."""
    used = _complete_rows(table, request.missing, index, notes)
    for name, weights in _weights(request, table).items():
        if (zero := used & (weights == 0)).any():
            if not (used := used & ~zero).any():
                raise DataError(f"The weights {name!r} are all 0.")
            finding = f"{zero.sum():,} row(s) have the weight 0 in {name!r}, and are left out."
            notes.append(Note("dropped_rows", finding, category=None))
    return used


def usable_rows(request: Request, table: Columns) -> Bools:
    """The rows that would be used if no covariate were missing."""
    lacking = [mask for name, mask in table.absent.items() if name not in table.covariates]
    lacking += [weights == 0 for weights in _weights(request, table).values()]
    return ~any_of(lacking, len(table.codes))


def harm_of_dropping(request: Request, table: Columns) -> str:
    """Why the rows that lack only covariates should be imputed; empty if they can be dropped.

    If they are most of the rows, too few are left to show that the two kinds are alike.
    """
    usable = usable_rows(request, table)
    lost = usable & any_of((table.absent[name] for name in table.covariates), len(usable))
    if not lost.any() or lost.sum() < FEW_INCOMPLETE * usable.sum():
        return ""
    reason = f"{lost.sum():,} of {usable.sum():,} rows lack a covariate"
    if 2 * lost.sum() > usable.sum() or any(_lost_levels(table, usable)):
        return f"{reason}."
    differ = _compared_responses(table, lost, usable & ~lost)[0]
    return f"{reason}, and their responses differ from the others'." if differ else ""


class BlankLevels(NamedTuple):
    """The levels of a factor in which a column is never observed."""

    where: str
    """A clause that names them."""
    rows: int
    others: int
    """The number of the factor's other levels."""


def blank_levels(table: Columns, blank: Bools, among: Bools) -> BlankLevels | None:
    """The formula's factor with the most rows in levels that are `blank` throughout."""
    found = []
    for name, column in table.columns.items():
        if name in table.terms.response.columns(list(table.columns)):
            continue
        codes, levels = pd.factorize(column.values, sort=True)
        if is_factor(column.values) or name in table.terms.factor_columns or len(levels) == 2:
            known = among & (codes >= 0)
            rows, seen = (
                np.bincount(codes[own], None, len(levels)) for own in (known, known & ~blank)
            )
            if len(empty := np.flatnonzero((rows > 0) & (seen == 0))):
                shown = [f"{k:g}" if isinstance(k, float) else str(k) for k in levels[empty]]
                where = f"where {name} is {listing(shown)}"
                found.append(BlankLevels(where, int(rows[empty].sum()), int((seen > 0).sum())))
    return max(found, key=lambda own: own.rows, default=None)


def _lost_levels(table: Columns, usable: Bools) -> Iterator[tuple[str, BlankLevels]]:
    """Each covariate that is blank throughout levels which hold more than a few of the rows."""
    least = FEW_INCOMPLETE * usable.sum()
    for name in table.covariates:
        blank = table.absent[name] & usable
        levels = least <= blank.sum() < usable.sum() and blank_levels(table, blank, usable)
        if levels and levels.rows >= least:
            yield name, levels


def _weights(request: Request, table: Columns) -> dict[str, Floats]:
    precision, _, _, sampling = table.further
    named = (request.roles.weights, precision), (request.roles.sampling_weights, sampling)
    return {name: column.values for name, column in named if name and column}


def _complete_rows(table: Columns, missing: str, index: pd.Index, notes: list[Note]) -> Bools:
    if len(index) == 0:
        raise DataError("The data have no rows.")
    absent, codes = table.absent, table.codes
    dropped = any_of(absent.values(), len(index))
    if not dropped.any():
        return ~dropped
    counts = ", ".join(f"{name}: {mask.sum():,}" for name, mask in absent.items() if mask.any())
    problem = f"{dropped.sum():,} of {len(index):,} rows have missing values ({counts})"
    others = (mask for name, mask in absent.items() if name not in table.covariates)
    imputable = dropped & ~any_of(others, len(index))
    if dropped.all():
        partial = imputable.any() and not any(mask.all() for mask in absent.values())
        also = ', or pass missing="impute"' if partial else ""
        raise DataError(f"{problem}. Leave the emptiest columns out of the model{also}.")
    if missing == "raise":
        raise DataError(
            f"{problem}, with index {listing(index[dropped])}. Fill them, or pass missing='drop'."
        )
    sentences, remedy = [f"{problem} and were dropped."], ""
    if lost := len(np.setdiff1d(codes[dropped & (codes >= 0)], codes[~dropped])):
        sentences.append(f"That removes {lost:,} whole cluster(s).")
    if imputable.any():
        sentences += [*_costliest(table), _compared_responses(table, imputable, ~dropped)[1]]
        remedy = f'Pass missing="impute" to keep the {imputable.sum():,} that lack only covariates.'
        for name, levels in _lost_levels(table, imputable | ~dropped):
            sentences.append(f"{name!r} is blank in every row {levels.where}.")
            remedy = BLANK_REMEDY.format(name)
            if levels.others < 2:
                raise DataError(f"{sentences[-1]} Without those rows, one level is left. {remedy}")
    notes.append(Note("dropped_rows", " ".join(filter(None, sentences)), remedy))
    return ~dropped


def _costliest(table: Columns) -> list[str]:
    """A sentence on the covariates without which the most rows would be whole, if several cost."""
    gaps = {name: table.absent[name] for name in table.covariates if table.absent[name].any()}
    holes, left_out = np.sum(list(table.absent.values()), axis=0), list[str]()
    whole = int((holes == 0).sum())
    while len(gaps) > 1 and len(left_out) < _MOST_NAMED:
        worst = max(gaps, key=lambda name: ((holes == 1) & gaps[name]).sum() + gaps[name].mean())
        if left_out and 10 * ((holes == 1) & gaps[worst]).sum() < (holes == 0).sum() - whole:
            break
        holes -= gaps.pop(worst)
        left_out.append(worst)
    if not (gain := int((holes == 0).sum()) - whole):
        return []
    return [f"The costliest candidates are {listing(left_out)}: {gain:,} rows lack only those."]


def _compared_responses(table: Columns, dropped: Bools, kept: Bools) -> tuple[bool, str]:
    """Whether the dropped rows' responses differ in mean or spread, and a sentence that says so.

    Each is a cluster-robust score test.
    """
    rows = np.flatnonzero(dropped | kept)
    if (found := _response(table, rows)) is None or not np.ptp(found[1]):
        return False, ""
    (name, y), lost, codes = found, dropped[rows], table.codes[rows]
    differ = []
    for values, level in zip((y, np.abs(y - y.mean())), _LEVELS, strict=True):
        scores = np.bincount(codes, (lost - lost.mean()) * (values - values.mean()))
        differ.append(
            abs(scores.sum()) > -special.ndtri(level / 2) * np.linalg.norm(scores) + 1e-9 * y.std()
        )
    means = f"{name} averages {y[lost].mean():.4g} there and {y[~lost].mean():.4g} in the rows kept"
    if not any(differ):
        return False, f"The dropped rows' responses do not clearly differ: {means}."
    how = "" if differ[0] else " in spread"
    return True, f"The dropped rows' responses differ{how}, which may bias the results: {means}."


def _response(table: Columns, rows: np.ndarray) -> tuple[str, Floats] | None:
    """The response in these rows, with its name. None if it is faulty, which is refused later."""
    response, trials = table.terms.response, table.further[2]
    read = response.columns(list(table.columns))
    with suppress(APLMError, TypeError, ValueError):
        y = Encoder(table.terms, {}).value(response, {k: table.columns[k].take(rows) for k in read})
        name = response.name
        if is_factor(y):
            last = y.cat.remove_unused_categories().cat.categories[-1]
            name, y = f"the share with {name} {last!r}", y == last
        with np.errstate(all="ignore"):
            y = np.asarray(y, dtype=np.float64) / (trials.take(rows) if trials else 1)
        if y.shape == rows.shape and np.isfinite(y).all():
            return f"{name} over its trials" if trials else name, y
    return None
