"""How a response depends on its linear predictor η = Dc: g(E y) = centre + scale·η.

The centre and the scale standardise the response, so that the engines' arithmetic has no units.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from bayes_aplm.core._types import Floats, Tensor
from bayes_aplm.storage._tags import stored


@dataclass(frozen=True)
class Family(ABC):
    """A link, a variance function and a density."""

    centre: float
    scale: float

    @abstractmethod
    def mean(self, predictor: Tensor) -> Tensor:
        """μ = g⁻¹(centre + scale·η)."""

    @abstractmethod
    def slope(self, predictor: Tensor) -> Tensor:
        """dμ/dη."""

    @abstractmethod
    def variance(self, mean: Tensor) -> Tensor:
        """v(μ), the unit of the covariance structure's variances."""

    @abstractmethod
    def log_density(self, squares: Tensor, log_det: Tensor, rows: Tensor) -> Tensor:
        """Of `rows` responses in their own units, from r'V⁻¹r and log|V| of Pearson residuals."""

    def working_response(self, y: Floats, predictor: Tensor = 0.0) -> Floats:
        """η + (y − μ)/(dμ/dη)."""
        return predictor + (y - self.mean(predictor)) / self.slope(predictor)

    def pearson(self, y: Tensor, mean: Tensor) -> Tensor:
        """(y − μ)/√v(μ)."""
        return (y - mean) / self.variance(mean) ** 0.5

    def response(self, mean: Tensor, pearson: Tensor) -> Tensor:
        """The y that has this Pearson residual."""
        return mean + pearson * self.variance(mean) ** 0.5


@stored("family.gaussian")
@dataclass(frozen=True)
class Gaussian(Family):
    """The identity link and a constant variance."""

    def mean(self, predictor: Tensor) -> Tensor:
        return self.centre + self.scale * predictor

    def slope(self, predictor: Tensor) -> Tensor:
        return self.scale

    def variance(self, mean: Tensor) -> Tensor:
        return self.scale**2

    def log_density(self, squares: Tensor, log_det: Tensor, rows: Tensor) -> Tensor:
        return -(squares + log_det + rows * math.log(math.tau * self.scale**2)) / 2
