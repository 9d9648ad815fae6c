"""The g of s(t, by=g): the columns that multiply a basis, to give departures from its curve."""

from dataclasses import dataclass

import numpy as np

from bayes_aplm.core._types import Floats
from bayes_aplm.design.formula._parser import Smooth
from bayes_aplm.design.table._columns import Values, is_factor
from bayes_aplm.errors import DataError, FormulaError
from bayes_aplm.storage._tags import stored


@stored("modifier")
@dataclass(frozen=True, eq=False)
class Modifier:
    """The linear columns of g, centred and made orthonormal over the rows.

    So the common curve is the groups' average, whichever level is the reference.
    """

    first: int
    """Where those columns start among the linear ones."""
    centre: Floats
    weights: Floats
    """(columns, q), where q is 1 for a number and one less than the levels for a factor."""
    levels: Floats
    """The columns' values at each level; no rows for a number."""
    limits: Floats
    """(levels, 2): the range of t in each group."""

    @property
    def width(self) -> int:
        return self.weights.shape[1]

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + len(self.centre))

    def __call__(self, x: Floats) -> Floats:
        """The multipliers (n, q), from all the linear columns (n, d₁)."""
        return (x[:, self.columns] - self.centre) @ self.weights

    def groups(self, x: Floats) -> list[np.ndarray]:
        """For each level, which rows have it."""
        return [np.isclose(x[:, self.columns], level).all(axis=1) for level in self.levels]


def build_modifier(smooth: Smooth, by: Values, x: Floats, columns: range, t: Floats) -> Modifier:
    """For the variable `by`, which owns these `columns` of x."""
    own = x[:, columns]
    levels, limits = own[:0], np.empty((0, 2))
    if is_factor(by):
        codes = by.cat.codes.to_numpy()
        levels = own[np.unique(codes, return_index=True)[1]]
        parts = [t[codes == k] for k in range(len(levels))]
        limits = np.array([(part.min(), part.max()) for part in parts])
        if (flat := limits[:, 0] == limits[:, 1]).any():
            raise DataError(
                f"{smooth.label} needs a curve for each group, but {smooth.name!r} is constant in "
                f"the group {by.cat.categories[np.argmax(flat)]!r}. Merge or remove that group."
            )
    elif len(columns) != 1:
        raise FormulaError(f"{smooth.label}: by must be a factor, or one number for each row.")
    centre = own.mean(axis=0)
    spread = own.std(axis=0)
    _, singular, right = np.linalg.svd((own - centre) / spread, full_matrices=False)
    rank = max(len(levels) - 1, 1)
    weights = right[:rank].T / singular[:rank] * np.sqrt(len(own)) / spread[:, None]
    return Modifier(columns.start, centre, weights, levels, limits)
