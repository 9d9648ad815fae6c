"""Whole numbers that the formula takes as a line, and that behave as the codes of groups."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from bayes_aplm.core._thresholds import LEVEL_OF_REFUSAL, MOST_COLUMNS
from bayes_aplm.core._types import Floats
from bayes_aplm.design._design import Rows
from bayes_aplm.design.formula._parser import ParsedFormula
from bayes_aplm.design.table._columns import Values, is_factor
from bayes_aplm.errors import DataError

_MOST_CODES = 8


def refuse_group_codes(
    terms: ParsedFormula, values: Mapping[str, Values], rows: Rows, time: str | None
) -> None:
    """Refuse a column of a few whole numbers if its line clearly misses most of how they differ.

    The response counts by its ranks, so that neither a link nor a wild value bends the line.
    """
    if rows.x.shape[1] > min(MOST_COLUMNS, len(rows.y) / 3):
        return
    bare = {v.name: values[v.name] for v in terms.linear_variables if v.is_column}
    coded = {
        name: column
        for name, column in bare.items()
        if name != time and _looks_coded(column) and not rows.clusters.settled_by_time(column)
    }
    ranks = pd.Series(rows.y).rank(pct=True).to_numpy() if coded else rows.y
    for name, column in coded.items():
        p, missed = _lack_of_fit(column, ranks, rows)
        if missed > 0.5 and p * len(coded) < LEVEL_OF_REFUSAL:
            raise DataError(
                f"Column {name!r} holds {len(np.unique(column))} whole numbers, and the formula "
                f"takes it as a line. That line misses {missed:.0%} of how the response differs "
                f"between them. If they are the codes of groups, write C({name}). If you mean the "
                f"line, write I({name})."
            )


def _looks_coded(column: Values) -> bool:
    if is_factor(column) or (column[:100] % 1).any():
        return False
    codes = pd.unique(column)
    return 2 < len(codes) <= _MOST_CODES and not (codes % 1).any()


def _lack_of_fit(column: Floats, y: Floats, rows: Rows) -> tuple[float, float]:
    """The p-value of a cluster-robust score test of the dummies, beside the model's lines; and
    their share of the sum of squares that they and the column's line explain."""
    lines = np.column_stack([column, rows.x, rows.z, np.broadcast_to(rows.offsets, len(y))])
    lines -= lines.mean(axis=0)
    lines /= np.maximum(np.linalg.norm(lines, axis=0), 1e-300)
    both = np.column_stack([y, column[:, None] == np.unique(column)[2:]])
    both -= both.mean(axis=0)
    line = float(lines[:, 0] @ both[:, 0]) ** 2
    both -= lines @ np.linalg.lstsq(lines.T @ lines, lines.T @ both, rcond=1e-10)[0]
    vectors, sizes, _ = np.linalg.svd(both[:, 1:], full_matrices=False)
    if not (new := sizes > 1e-3).any():  # as beside its square
        return 1.0, 0.0
    scores = rows.grouping.units.sums(vectors[:, new] * both[:, :1])
    total = scores.sum(axis=0)
    statistic = total @ np.linalg.lstsq(scores.T @ scores, total)[0]
    return float(special.chdtrc(new.sum(), statistic)), float(
        total @ total / (total @ total + line)
    )
