"""The kinds of response. Pass one, or its name, as `family=`.

Every model is marginal: the link of the population's mean is additive in the terms.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from bayes_aplm.core._arguments import choice, number
from bayes_aplm.response import _families

__all__ = ["Binomial", "Family", "Gamma", "Gaussian", "NegativeBinomial", "Poisson"]


@dataclass(frozen=True)
class Family(ABC):
    """Base of the families."""

    @abstractmethod
    def _working(self) -> _families.Family:
        """Its link and variance function, as yet without the data's centre."""


@dataclass(frozen=True)
class Gaussian(Family):
    """A measurement, with the identity link."""

    def _working(self) -> _families.Family:
        return _families.Gaussian()


@dataclass(frozen=True)
class Binomial(Family):
    """An event, or successes out of `trials`. The `link` is `"logit"` or `"probit"`."""

    link: str = "logit"

    def __post_init__(self) -> None:
        choice("link", self.link, ("logit", "probit"))

    def _working(self) -> _families.Family:
        return _families.Binomial(probit=self.link == "probit")


@dataclass(frozen=True)
class Poisson(Family):
    """A count whose variance is proportional to its mean, with the log link."""

    def _working(self) -> _families.Family:
        return _families.Poisson()


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """A count whose variance is proportional to μ + `alpha`·μ², with the log link.

    By default `alpha` is estimated. It is 1/theta of R's `glm.nb`.
    """

    alpha: float | None = None

    def __post_init__(self) -> None:
        if self.alpha is not None:
            object.__setattr__(self, "alpha", number("NegativeBinomial's alpha", self.alpha, 0))

    def _working(self) -> _families.Family:
        return _families.NegativeBinomial(alpha=self.alpha or 1.0, estimated=self.alpha is None)


@dataclass(frozen=True)
class Gamma(Family):
    """A positive amount whose spread is proportional to its mean, with the log link."""

    def _working(self) -> _families.Family:
        return _families.Gamma()


_REGISTRY: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
}
