"""A last look at the coded columns: their scaling, their signature, and those that add nothing."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._limits import row_chunks
from bayes_aplm.core._types import Floats
from bayes_aplm.design._design import Rows, Scaling
from bayes_aplm.design._rank import require_distinct, require_independent
from bayes_aplm.design._response import centred_family
from bayes_aplm.design.formula._parser import ParsedFormula
from bayes_aplm.design.table._misread import refuse_digit_dates
from bayes_aplm.errors import DataError, FormulaError
from bayes_aplm.response._family import Family

_MOST_JOINT = 1_000
"""Beyond this many columns, or where some dependence is certain, only copies are looked for."""


def examine(
    rows: Rows, names: Sequence[str], terms: ParsedFormula, family: Family
) -> tuple[Scaling, Family, dict[str, Floats]]:
    """Refuse constant and collinear columns. Return the scalings, and the data's signature."""
    if not family.reweighted and rows.offset is not None:
        rows = replace(rows, y=rows.y - rows.offset)
    skip, n = int(terms.intercept), len(rows.y)
    labels = [*names[skip:], *(s.label for s in terms.common), terms.response.name]
    if twice := [
        name for name, times in Counter([*names[:skip], *labels[:-1]]).items() if times > 1
    ]:
        raise FormulaError(
            f"Two terms are called {listing(twice)}. Rename the column that has this name."
        )
    parts = rows.x[:, skip:], rows.z[:, : len(terms.common)], rows.y[:, None]
    mean = np.concatenate([part.mean(axis=0) for part in parts])
    count = len(labels)
    joint = count < min(n, _MOST_JOINT) and not outnumber_subjects(rows, len(terms.common))
    gram, squares, with_y = np.zeros((count * joint,) * 2), np.zeros(count), np.zeros(count)
    for some in row_chunks(n):
        block = np.concatenate([part[some].T for part in parts])
        block -= mean[:, None]
        if joint:
            gram += block @ block.T
            squares, with_y = gram.diagonal(), gram[-1]
        else:
            squares += np.einsum("ij,ij->i", block, block)
            with_y += block @ block[-1]
    spread = np.sqrt(squares / n)
    if not np.isfinite(spread).all():
        huge = [label for label, sd in zip(labels, spread, strict=True) if not np.isfinite(sd)]
        raise DataError(f"The values of {listing(huge)} overflow. Express them in larger units.")
    if flat := [
        name for name, sd, m in zip(labels, spread, mean, strict=True) if sd <= 1e-12 * abs(m)
    ]:
        raise DataError(
            f"These columns are constant in the rows used, which have no missing value: "
            f"{listing(flat, 12)}. Remove them from the formula."
        )
    for smooth, values in zip(terms.common, rows.z.T, strict=False):
        refuse_digit_dates(smooth.name, values)
        if not ((values > values.min()) & (values < values.max())).any():
            raise DataError(
                f"{smooth.label} has only two distinct values, which cannot show a curve. "
                f"Enter {smooth.name!r} as a linear term."
            )

    between = rows.clusters.sums(rows.y - mean[-1])
    moments = np.column_stack([mean / spread, np.log(spread), with_y / (n * spread * spread[-1])])
    signature = dict(zip(labels, moments, strict=True))
    signature["the clusters"] = np.array([n, len(between), between @ between / squares[-1]])

    width = len(names) - skip
    if not terms.intercept:  # nothing would absorb the centres
        mean[width:-1] = 0
        gram = gram + n * np.outer(mean, mean) if joint else gram
        mean, spread = np.zeros_like(mean), np.sqrt(spread**2 + mean**2)
    if not joint:
        require_distinct(parts[:2], mean[:-1], spread[:-1], labels[:-1])
    elif count > 1:
        require_independent(gram[:-1, :-1], labels[:-1])
    center, scale = np.r_[[0.0] * skip, mean[:width]], np.r_[[1.0] * skip, spread[:width]]
    if not family.reweighted:
        family = family.standardised(float(mean[-1]), float(spread[-1]))
    else:
        family = centred_family(family, rows, terms.intercept)
        signature[f"the {family.name} family, {family.link_function.name} link"] = np.zeros(1)
    for name, column in (("the offset", rows.offset), ("the trials", rows.trials)):
        if column is not None:
            signature[name] = np.array([column.mean(), column.std()])
    return Scaling(center, scale), family, signature


def outnumber_subjects(rows: Rows, smooths: int) -> bool:
    """Whether as many columns are constant in each subject as there are subjects. Chance can then
    make them dependent, and one more is sure to. The first `smooths` count by their lines."""
    if rows.x.shape[1] + smooths < len(rows.clusters):
        return False
    constant = (rows.clusters.constant(part).sum() for part in (rows.x, rows.z[:, :smooths]))
    return bool(sum(constant) >= len(rows.clusters))
