"""What the rows in which a covariate was observed cannot identify."""

from collections.abc import Mapping
from itertools import combinations, compress

import numpy as np

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._thresholds import FEW_INCOMPLETE
from bayes_aplm.core._types import Bools
from bayes_aplm.design._default_bases import default_bases
from bayes_aplm.design._design import Design
from bayes_aplm.design._missing import BLANK_REMEDY, blank_levels
from bayes_aplm.design._request import Columns
from bayes_aplm.errors import DataError
from bayes_aplm.imputation._holes import CannotImputeError, Start

_NOTHING = 1e-9
"""A smaller share of a contrast's sum of squares is rounding error."""
_MOST_LEFT_OUT = 0.25


def beyond_reach(
    design: Design, table: Columns, starts: Mapping[str, Start]
) -> tuple[dict[str, Bools], list[Note]]:
    """For each column, the rows of the input to leave out, since their means would rest on its
    imputed values alone. Unless they are whole visits, many such rows are refused, and so is a
    large level of a factor.

    `design` is that of the table which the `starts` have filled.
    """
    expansion, rows = default_bases(design), design.rows
    unknown = {name: start.unknown[rows.source] for name, start in starts.items()}
    _require_seen_together(unknown)
    curves = zip(expansion.smooth_terms, design.smooths, strict=True)
    timed = (term for term, smooth in curves if smooth.name == design.time)
    at = [*range(expansion.n_linear), *(k for term in timed for k in term.columns)]
    matrix = expansion.training_matrix()[:, at]
    basis, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    basis = basis[:, sizes > _NOTHING**0.5 * sizes[0]]
    found, notes, time = {}, [], rows.clusters.time
    places = np.arange(len(table.codes))
    for name, holes in unknown.items():
        shares, directions = np.linalg.eigh(basis[~holes].T @ basis[~holes])
        unseen = basis @ directions[:, shares < _NOTHING]
        if not (beyond := np.square(unseen).sum(axis=1) > _NOTHING**0.5 / len(holes)).any():
            continue
        weights = np.abs(np.linalg.lstsq(matrix, unseen)[0]).max(axis=1)
        names = compress((expansion.named_columns[k] for k in at), weights > 1e-4 * weights.max())
        terms = tuple(dict.fromkeys(own for own in names if own != "Intercept"))
        found[name] = np.isin(places, rows.source[beyond & holes])
        levels = blank_levels(table, found[name], np.isin(places, rows.source))
        finding = f"{name!r} is blank in every row {levels.where}. " if levels else ""
        finding += f"The rows in which {name!r} was observed cannot identify {listing(terms)}."
        visits = (
            2 * len(np.unique(time)) <= len(time) and not np.isin(time[beyond], time[~holes]).any()
        )
        # A large level that is blank throughout may mean "does not apply".
        unclear = levels is not None and levels.rows >= FEW_INCOMPLETE * len(time)
        if not visits and (unclear or beyond.mean() > _MOST_LEFT_OUT):
            raise CannotImputeError(f"{finding} {BLANK_REMEDY.format(name)}")
        finding += f" So {beyond.sum():,} row(s) are left out, and nothing is estimated for them."
        notes.append(Note("unidentified", finding, BLANK_REMEDY.format(name), terms=terms))
    return found, notes


def _require_seen_together(unknown: Mapping[str, Bools]) -> None:
    for first, second in combinations(unknown, 2):
        if (unknown[first] | unknown[second]).all():
            raise DataError(
                f"{first!r} and {second!r} were never observed in the same row, so their effects "
                "cannot be told apart. Leave one of them out of the formula."
            )
