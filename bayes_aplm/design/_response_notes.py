"""Signs that a response, or its offset, is not what the model takes it for."""

import numpy as np

from bayes_aplm.core._notes import Note
from bayes_aplm.core._thresholds import UNLOGGED_OFFSET
from bayes_aplm.core._types import Floats
from bayes_aplm.design._design import Rows
from bayes_aplm.design.formula._cells import two_valued
from bayes_aplm.design.formula._parser import ParsedFormula
from bayes_aplm.errors import DataError
from bayes_aplm.response._families import is_fractional
from bayes_aplm.response._family import Family
from bayes_aplm.response._links import LOG

_MOST_GRADES = 7


def ordinal_remedy(name: str, cut: object) -> str:
    """What to do with a response that is a grade."""
    return (
        "There is no ordinal family. For a grade, model one cut at a time, as in "
        f'I({name} >= {cut}) with family="binomial".'
    )


def grade_remedies(name: str, y: Floats) -> list[str]:
    """The `ordinal_remedy`, if whole numbers are so few and so close that they may be grades."""
    if y.min() < 0 or not 2 <= np.ptp(y) < _MOST_GRADES or is_fractional(y).any():
        return []
    return [ordinal_remedy(name, int(np.median(np.unique(y)[1:])))]


def refuse_unlogged_offset(terms: ParsedFormula, rows: Rows, family: Family) -> None:
    """Refuse an offset whose log the response follows far better."""
    offset, column = rows.offset, terms.offset_column
    if family.link_function is not LOG or offset is None or not column or offset.min() <= 0:
        return

    def deviance(logs: Floats) -> float:
        shape = np.exp(np.maximum(logs - logs.max(), -300))
        return float(family.deviance(rows.y, shape * rows.y.sum() / shape.sum()).sum())

    logged = deviance(np.log(offset))
    if deviance(offset) - logged > UNLOGGED_OFFSET * logged / len(rows.clusters):
        raise DataError(
            f"An offset is added on the log scale, so offset({column}) makes the mean grow as "
            f"exp({column}). The response follows {column} itself far better. If it is an "
            f"exposure, write offset(log({column})). If it is a logarithm already, write "
            f"offset(I({column}))."
        )


def response_notes(name: str, y: Floats, family: Family) -> list[Note]:
    """Remarks on a Gaussian response that looks as if it belonged to another family."""
    if not family.has_likelihood:
        return []
    if two_valued(y):
        finding = (
            f"The response {name!r} has only two values, so this is a linear probability model."
        )
        remedy = (
            "Its predictions can leave their range, and its errors are not normal: rely on robust "
            'standard errors, or pass family="binomial".'
        )
        return [Note("binary_response", finding, remedy, None)]
    if y.min() < 0 or is_fractional(y[:100]).any() or is_fractional(y).any():
        return []
    if y.min() > 1 and ((y - y.mean()) ** 3).mean() < y.std() ** 3:
        return []
    finding = f"The response {name!r} holds whole numbers that are small or skewed."
    remedy = (
        'If it is a count, family="negative_binomial" or "poisson" keeps its means above 0, and '
        "gives rate ratios."
    )
    remedy = " ".join([remedy, *grade_remedies(name, y)])
    return [Note("count_response", finding, remedy, None)]
