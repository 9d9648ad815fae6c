"""Which rows are left out, for a missing value or a weight of 0, and what that costs."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import special

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._thresholds import LEVEL_OF_CHECK
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._request import Columns, Request
from bayes_aplm.design.formula._encoder import Encoder
from bayes_aplm.design.table._columns import is_factor
from bayes_aplm.errors import APLMError, DataError

_MOST_NAMED = 3
_FEWEST_TO_COMPARE = 10
"""Clusters with dropped rows. With fewer, the test of their responses has no power."""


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
        sentences += [*_costliest(table), *_compared_responses(table, imputable, ~dropped)]
        remedy = f'Pass missing="impute" to keep the {imputable.sum():,} that lack only covariates.'
    notes.append(Note("dropped_rows", " ".join(sentences), remedy))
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


def _compared_responses(table: Columns, dropped: Bools, kept: Bools) -> list[str]:
    """A sentence on whether the dropped rows' responses differ, by a cluster-robust score test."""
    rows = np.flatnonzero(dropped | kept)
    if (found := _response(table, rows)) is None:
        return []
    (name, y), lost, codes = found, dropped[rows], table.codes[rows]
    if len(np.unique(codes[lost])) < _FEWEST_TO_COMPARE or not np.ptp(y):
        return []
    scores = np.bincount(codes, (lost - lost.mean()) * (y - y.mean()))
    p = 2 * special.ndtr(-abs(scores.sum()) / max(np.linalg.norm(scores), 1e-300))
    means = f"{name} averages {y[lost].mean():.4g} there and {y[~lost].mean():.4g} in the rows kept"
    if p >= LEVEL_OF_CHECK:
        return [f"The dropped rows' responses do not clearly differ: {means}."]
    return [f"The dropped rows' responses differ, which may bias the results: {means}."]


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
