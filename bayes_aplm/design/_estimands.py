"""What a result can be asked for: m quantities in the data's units, as functions of c.

A fit takes their value and gradient at its estimate, and a posterior their value at each draw.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_aplm.core._types import Floats, Tensor
from bayes_aplm.response._links import IDENTITY, Link

_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Estimand(ABC):
    """Each quantity reads the standardised coefficients c through its row of L."""

    rows: Floats
    """L, shape (m, width); for an average under a link, what it would be without one. A row of NaN
    stands for a quantity that the data do not define."""

    @property
    def linked(self) -> tuple["Estimand", Link]:
        """The same quantities on the scale where a fit's interval is symmetric, and that scale."""
        return self, IDENTITY

    def centre(self, draws: Floats) -> Floats:
        """A posterior's estimates, from draws of shape (m, S)."""
        return draws.mean(axis=1)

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
class Inverse(Estimand):
    """g⁻¹ of other quantities: a mean from its link."""

    inner: Estimand
    link: Link

    @classmethod
    def of(cls, inner: Estimand, link: Link) -> Estimand:
        return inner if link is IDENTITY else cls(inner.rows, inner, link)

    @property
    def linked(self) -> tuple[Estimand, Link]:
        return self.inner, self.link

    def __getitem__(self, at: Any) -> Self:
        return replace(self, rows=self.rows[at], inner=self.inner[at])

    def value(self, coefficients: Tensor) -> Tensor:
        return self.link.inverse(self.inner.value(coefficients))

    def gradient(self, coefficients: Floats) -> Floats:
        slopes = self.link.slope(self.inner.value(coefficients))
        return slopes[:, None] * self.inner.gradient(coefficients)


class Ratio(Inverse):
    """The exponential of a difference of logarithms or of log odds, or of a mean logarithm."""

    def centre(self, draws: Floats) -> Floats:
        """The geometric mean, so that a ratio and its reciprocal agree."""
        return self.link.inverse(self.link(draws).mean(axis=1))


@dataclass(frozen=True, eq=False)
class Difference(Estimand):
    """Some quantities less others."""

    first: Estimand
    second: Estimand

    @classmethod
    def of(cls, first: Estimand, second: Estimand) -> Estimand:
        if isinstance(first, Contrast) and isinstance(second, Contrast):
            return Contrast(_less(first.rows, second.rows), _less(first.offset, second.offset))
        return cls(np.abs(first.rows) + np.abs(second.rows), first, second)

    def __getitem__(self, at: Any) -> Self:
        return replace(self, rows=self.rows[at], first=self.first[at], second=self.second[at])

    def value(self, coefficients: Tensor) -> Tensor:
        return _less(self.first.value(coefficients), self.second.value(coefficients))

    def gradient(self, coefficients: Floats) -> Floats:
        first, second = self.first.gradient(coefficients), self.second.gradient(coefficients)
        rounding = _ROUNDING * np.abs(first).max(axis=1, keepdims=True, initial=0)
        return np.where(np.abs(first - second) <= rounding, 0, first - second)


def _less(a: Any, b: Any) -> Floats:
    """a − b, and exactly 0 where that is rounding error, which must not get a p-value."""
    return np.where(np.abs(a - b) <= _ROUNDING * np.abs(a), 0, a - b)


@dataclass(frozen=True, eq=False)
class Stacked(Estimand):
    """The quantities of several estimands, one after the other."""

    parts: tuple[Estimand, ...]

    @classmethod
    def of(cls, parts: Sequence[Estimand], width: int) -> Estimand:
        rows = np.concatenate([np.empty((0, width)), *(part.rows for part in parts)])
        linear = [part for part in parts if isinstance(part, Contrast)]
        if len(linear) < len(parts):
            return cls(rows, tuple(parts))
        offsets = (np.broadcast_to(part.offset, len(part)) for part in linear)
        return Contrast(rows, np.concatenate([np.empty(0), *offsets]))

    def __getitem__(self, at: Any) -> Self:
        """The quantities keep their order."""
        taken = np.zeros(len(self), dtype=np.bool_)
        taken[at] = True
        masks = np.split(taken, np.cumsum([len(part) for part in self.parts])[:-1])
        parts = tuple(part[mask] for part, mask in zip(self.parts, masks, strict=True))
        return replace(self, rows=self.rows[taken], parts=parts)

    def value(self, coefficients: Tensor) -> Tensor:
        return np.concatenate([part.value(coefficients) for part in self.parts], axis=-1)

    def gradient(self, coefficients: Floats) -> Floats:
        return np.concatenate([part.gradient(coefficients) for part in self.parts])
