"""Penalties for `APLM.fit`.

The estimator needs only the derivative p′(|β|). For a penalty of your own, subclass `Penalty`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayes_aplm.core._arguments import number
from bayes_aplm.core._outside import described
from bayes_aplm.core._types import Floats
from bayes_aplm.errors import APLMError
from bayes_aplm.storage._tags import stored

__all__ = ["MCP", "SCAD", "Hard", "Lasso", "Penalty"]


class Penalty:
    """Base of the penalties. A subclass defines `derivative`, and nothing else."""

    def derivative(self, beta: ArrayLike, lam: float) -> Floats:
        """p′_λ(|β|), for an array of β and one λ above 0."""
        raise APLMError(f"{type(self).__name__} needs a method derivative(self, beta, lam).")

    def __repr__(self) -> str:
        return described(self)


class _BrokenLine(Penalty):
    """A penalty for which p′/λ is a broken line in |β|/λ."""

    def _corners(self) -> list[tuple[float, float]]:
        """Points (|β|/λ, p′/λ) from |β| = 0. The line is flat after the last."""
        raise NotImplementedError

    def derivative(self, beta: ArrayLike, lam: float) -> Floats:
        """p′_λ(|β|)."""
        lam = number("lam", lam, 0)
        return lam * np.interp(np.abs(beta) / lam, *np.array(self._corners()).T)


@stored("penalty.scad")
@dataclass(frozen=True)
class SCAD(_BrokenLine):
    """p′ = λ up to λ, then (aλ − |β|)₊/(a − 1) (Fan and Li 2001)."""

    a: float = 3.7

    def __post_init__(self) -> None:
        number("SCAD's a", self.a, 2)

    def _corners(self) -> list[tuple[float, float]]:
        return [(0, 1), (1, 1), (self.a, 0)]


@stored("penalty.hard")
@dataclass(frozen=True)
class Hard(_BrokenLine):
    """Hard thresholding: p′ = 2(λ − |β|)₊."""

    def _corners(self) -> list[tuple[float, float]]:
        return [(0, 2), (1, 0)]


@stored("penalty.mcp")
@dataclass(frozen=True)
class MCP(_BrokenLine):
    """The minimax concave penalty: p′ = (λ − |β|/gamma)₊ (Zhang 2010)."""

    gamma: float = 3.0

    def __post_init__(self) -> None:
        number("MCP's gamma", self.gamma, 1)

    def _corners(self) -> list[tuple[float, float]]:
        return [(0, 1), (self.gamma, 0)]


@stored("penalty.lasso")
@dataclass(frozen=True)
class Lasso(_BrokenLine):
    """p′ = λ. As λₖ = λ·SEₖ, each column has its own weight."""

    def _corners(self) -> list[tuple[float, float]]:
        return [(0, 1), (1, 1)]


_REGISTRY: dict[str, type[Penalty]] = {"scad": SCAD, "hard": Hard, "mcp": MCP, "lasso": Lasso}
