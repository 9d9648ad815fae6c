"""What a result can be asked for: m quantities in the data's units, as functions of c.

A fit takes their value and gradient at its estimate, and a posterior their value at each draw.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_aplm._families import Family
from bayes_aplm.core._types import Floats, Tensor


@dataclass(frozen=True, eq=False)
class Estimand(ABC):
    """Each quantity reads the standardised coefficients c through its row of L."""

    rows: Floats
    """L, shape (m, width). A row of NaN stands for a quantity that the data do not define."""

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, at: Any) -> Self:
        return replace(self, rows=self.rows[at])

    @abstractmethod
    def value(self, coefficients: Tensor) -> Tensor:
        """Shape (..., m), for c of shape (..., width)."""

    @abstractmethod
    def gradient(self, coefficients: Floats) -> Floats:
        """Shape (m, width), at one c."""


@dataclass(frozen=True, eq=False)
class Contrast(Estimand):
    """offset + Lc."""

    offset: Floats | float = 0.0

    def __getitem__(self, at: Any) -> Self:
        return replace(self, rows=self.rows[at], offset=np.broadcast_to(self.offset, len(self))[at])

    def value(self, coefficients: Tensor) -> Tensor:
        return self.offset + coefficients @ self.rows.T

    def gradient(self, coefficients: Floats) -> Floats:
        return self.rows


@dataclass(frozen=True, eq=False)
class Mean(Estimand):
    """The mean response of rows whose columns are L."""

    family: Family

    def value(self, coefficients: Tensor) -> Tensor:
        return self.family.mean(coefficients @ self.rows.T)

    def gradient(self, coefficients: Floats) -> Floats:
        return self.rows * np.reshape(self.family.slope(self.rows @ coefficients), (-1, 1))
