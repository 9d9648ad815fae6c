"""Penalties for `APLM.fit`.

The estimator needs only the derivative p′(|β|). For every penalty here p′/λ is a broken line in
|β|/λ, so a penalty is the list of that line's corners.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayes_aplm.core._arguments import number
from bayes_aplm.core._types import Floats
from bayes_aplm.storage._tags import stored

__all__ = ["MCP", "SCAD", "Hard", "Lasso", "Penalty"]


@dataclass(frozen=True)
class Penalty(ABC):
    """Base of the penalties."""

    @abstractmethod
    def _corners(self) -> list[tuple[float, float]]:
        """Points (|β|/λ, p′/λ) from |β| = 0. The line is flat after the last."""

    def derivative(self, beta: ArrayLike, lam: float) -> Floats:
        """p′_λ(|β|)."""
        lam = number("lam", lam, 0)
        return lam * np.interp(np.abs(beta) / lam, *np.array(self._corners()).T)


@stored("penalty.scad")
@dataclass(frozen=True)
class SCAD(Penalty):
    """p′ = λ up to λ, then (aλ − |β|)₊/(a − 1) (Fan and Li 2001)."""

    a: float = 3.7

    def __post_init__(self) -> None:
        number("SCAD's a", self.a, 2)

    def _corners(self) -> list[tuple[float, float]]:
        return [(0, 1), (1, 1), (self.a, 0)]


@stored("penalty.hard")
@dataclass(frozen=True)
class Hard(Penalty):
    """Hard thresholding: p′ = 2(λ − |β|)₊."""

    def _corners(self) -> list[tuple[float, float]]:
        return [(0, 2), (1, 0)]


@stored("penalty.mcp")
@dataclass(frozen=True)
class MCP(Penalty):
    """The minimax concave penalty: p′ = (λ − |β|/gamma)₊ (Zhang 2010)."""

    gamma: float = 3.0

    def __post_init__(self) -> None:
        number("MCP's gamma", self.gamma, 1)

    def _corners(self) -> list[tuple[float, float]]:
        return [(0, 1), (self.gamma, 0)]


@stored("penalty.lasso")
@dataclass(frozen=True)
class Lasso(Penalty):
    """p′ = λ. As λₖ = λ·SEₖ, each column has its own weight."""

    def _corners(self) -> list[tuple[float, float]]:
        return [(0, 1), (1, 1)]


_REGISTRY: dict[str, type[Penalty]] = {"scad": SCAD, "hard": Hard, "mcp": MCP, "lasso": Lasso}
