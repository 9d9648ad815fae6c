"""The Jacobian that carries the density of a transformed response back to the data's column."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_aplm.core._types import Floats
from bayes_aplm.design.formula._encoder import Encoder
from bayes_aplm.design.formula._expressions import SUBJECT_MEAN
from bayes_aplm.design.table._columns import Values, is_factor
from bayes_aplm.errors import APLMError, DataError
from bayes_aplm.storage._tags import stored

_STEP = 1e-7


@stored("jacobian")
@dataclass(frozen=True, eq=False)
class Jacobian:
    """The derivative of the response in the first column that it names."""

    column: str
    slopes: Floats
    """For each row; NaN where there is none."""

    def logarithms(self, response: str) -> Floats:
        """log|slope| of each row, if the transform is smooth and one to one over the data."""
        fix = "Leave out jacobian, and compare only models that have this same response."
        if (broken := ~np.isfinite(self.slopes) | (self.slopes == 0)).any():
            raise DataError(
                f"The slope of {response} in {self.column} is 0 or not finite in {broken.sum():,} "
                f"row(s), as that of sqrt is at 0, so {self.column} has no density there. {fix}"
            )
        if self.slopes.min() < 0 < self.slopes.max():
            raise DataError(
                f"{response} both rises and falls with {self.column}, so it does not give that "
                f"column a density. {fix}"
            )
        return np.log(np.abs(self.slopes))


def find_jacobian(encoder: Encoder, values: Mapping[str, Values]) -> Jacobian | None:
    """By central differences; None for a response that is a column as it stands."""
    response = encoder.terms.response
    if response.is_column:
        return None
    column = response.columns(list(encoder.units))[0]
    missing = Jacobian(column, np.full(len(values[column]), np.nan))
    if is_factor(values[column]) or SUBJECT_MEAN in response.expression:
        return missing
    y = np.asarray(values[column], dtype=np.float64)
    step = _STEP * np.where(y == 0, np.abs(y).mean(), np.abs(y))
    try:
        with np.errstate(all="ignore"):
            above, below = (
                np.asarray(encoder.value(response, {**values, column: y + change}), np.float64)
                for change in (step, -step)
            )
            return Jacobian(column, (above - below) / (2 * step))
    except (APLMError, TypeError):  # such as a response that is a factor
        return missing
