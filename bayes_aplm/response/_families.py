"""How a response depends on its linear predictor η = Dc: g(E y) = centre + scale·η + offset.

The centre and the scale standardise the response, so that the engines' arithmetic has no units.
Under a link the scale is 1. A binomial y is the share of successes.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayes_aplm.core._types import Floats, Tensor
from bayes_aplm.response._links import IDENTITY, LOG, LOGIT, PROBIT, Link
from bayes_aplm.storage._tags import stored

NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in ("clip", "exp", "log", "log1p")},
    **{name: getattr(special, name) for name in ("erfc", "erfcinv", "gammaln")},
    sigmoid=special.expit,
)
"""Stands in for `pytensor.tensor`, so that a formula is written once for both."""


@dataclass(frozen=True)
class Family(ABC):
    """A link and a variance function. A `predictor` is η + offset/scale."""

    centre: float = 0.0
    scale: float = 1.0
    name: ClassVar[str]
    linear: ClassVar[bool] = False
    """Whether the working model is the model itself, so that it needs no reweighting."""
    discrete: ClassVar[bool] = False
    ratio: ClassVar[tuple[str, str]] = "ratio", "Ratios of means"
    """The `measure` in which a report gives effects, and its name."""

    @property
    def link(self) -> Link:
        return LOG

    @property
    def reduces_bias(self) -> bool:
        return False

    @abstractmethod
    def variance(self, mean: Tensor) -> Tensor:
        """v(μ) of one trial, the unit of the covariance structure's variances."""

    def mean_label(self, response: str) -> str:
        """For an axis."""
        return response

    def mean(self, predictor: Tensor) -> Tensor:
        """μ."""
        return self.link.inverse(self._linked(predictor))

    def slope(self, predictor: Tensor) -> Tensor:
        """dμ/dη."""
        slope = self.link.slope(self._linked(predictor))
        return slope if self.scale == 1 else self.scale * slope

    def bend(self, predictor: Tensor) -> Tensor:
        """μ''/μ'."""
        return self.scale * self.link.bend(self._linked(predictor))

    def pearson(self, y: Tensor, mean: Tensor) -> Tensor:
        """(y − μ)/√v(μ)."""
        return (y - mean) / self.variance(mean) ** 0.5

    def response(self, mean: Tensor, pearson: Tensor) -> Tensor:
        """The y that has this Pearson residual."""
        return mean + pearson * self.variance(mean) ** 0.5

    def log_density(self, squares: Tensor, log_det: Tensor, rows: Tensor) -> Tensor:
        """The normal one of `rows` Pearson residuals r, from r'V⁻¹r and log|V|.

        For a Gaussian response it is the likelihood in the data's units.
        """
        return -(squares + log_det + rows * math.log(math.tau * self.scale**2)) / 2

    def _linked(self, predictor: Tensor) -> Tensor:
        """g(μ). A posterior's averages spend their time here, so a scale of 1 is passed over."""
        return self.centre + (predictor if self.scale == 1 else self.scale * predictor)


@stored("family.gaussian")
@dataclass(frozen=True)
class Gaussian(Family):
    """The identity link and a constant variance."""

    name, linear = "gaussian", True

    @property
    def link(self) -> Link:
        return IDENTITY

    def variance(self, mean: Tensor) -> Tensor:
        return self.scale**2


@dataclass(frozen=True)
class Generalised(Family):
    """A family with a link, which is fitted by estimating equations."""

    firth: bool = False
    """Whether they have Firth's adjustment."""
    dispersed: ClassVar[bool] = False
    """Whether its `law` has a dispersion."""
    ceiling: ClassVar[float] = math.inf
    """Of the mean, which is never below 0."""

    @property
    def reduces_bias(self) -> bool:
        return self.firth

    @abstractmethod
    def describe(self, response: str) -> str:
        """For a summary."""

    @abstractmethod
    def deviance(self, y: Floats, mean: Floats) -> Floats:
        """Of one trial: 2∫(y − t)/v(t) dt from μ to y."""

    @abstractmethod
    def law(self, mean: Floats, trials: Any, dispersion: Any) -> Any:
        """SciPy's distribution of y·trials."""

    @abstractmethod
    def log_law(self, y: Tensor, mean: Tensor, trials: Any, dispersion: Any, xp: Any) -> Tensor:
        """Its log-density, for NUTS and for quadrature. `xp` is `NUMPY` or `pytensor.tensor`."""


@stored("family.binomial")
@dataclass(frozen=True)
class Binomial(Generalised):
    probit: bool = False
    event: str = ""
    """The value that counts as one; empty with trials."""
    trials: str = ""
    name, discrete, ceiling = "binomial", True, 1.0
    ratio = "odds_ratio", "Odds ratios"

    @property
    def link(self) -> Link:
        return PROBIT if self.probit else LOGIT

    def variance(self, mean: Tensor) -> Tensor:
        return mean * (1 - mean)

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return 2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean))

    def mean_label(self, response: str) -> str:
        return f"{response} / {self.trials}" if self.trials else f"P({response} is {self.event})"

    def describe(self, response: str) -> str:
        what = f"that {response} is {self.event}"
        if self.trials:
            what = f"of a success, for {response} out of {self.trials}"
        return (
            f"Binomial family, {self.link.name} link: a mean is the probability {what}. The model "
            "is marginal, so an odds ratio compares populations, and lies nearer 1 than the "
            "subject-specific one of a mixed model such as glmer's."
        )

    def law(self, mean: Floats, trials: Any, dispersion: Any) -> Any:
        return _stats().binom(np.rint(trials).astype(np.int64), mean)

    def log_law(self, y: Tensor, mean: Tensor, trials: Any, dispersion: Any, xp: Any) -> Tensor:
        ways = xp.gammaln(trials + 1) - xp.gammaln(y + 1) - xp.gammaln(trials - y + 1)
        return ways + y * xp.log(mean) + (trials - y) * xp.log1p(-mean)


@stored("family.poisson")
@dataclass(frozen=True)
class Poisson(Generalised):
    name, discrete = "poisson", True
    ratio = "ratio", "Rate ratios"

    def variance(self, mean: Tensor) -> Tensor:
        return mean

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return 2 * special.kl_div(y, mean)

    def describe(self, response: str) -> str:
        return f"Poisson family, log link: a mean is the expected count of {response}."

    def law(self, mean: Floats, trials: Any, dispersion: Any) -> Any:
        return _stats().poisson(mean)

    def log_law(self, y: Tensor, mean: Tensor, trials: Any, dispersion: Any, xp: Any) -> Tensor:
        return y * xp.log(mean) - mean - xp.gammaln(y + 1)


@stored("family.negative_binomial")
@dataclass(frozen=True)
class NegativeBinomial(Generalised):
    alpha: float = 1.0
    estimated: bool = True
    name, discrete, dispersed = "negative_binomial", True, True
    ratio = "ratio", "Rate ratios"

    def variance(self, mean: Tensor) -> Tensor:
        return mean + self.alpha * mean**2

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        size = 1 / self.alpha
        return 2 * (special.rel_entr(y, mean) - special.rel_entr(y + size, mean + size))

    def describe(self, response: str) -> str:
        how = "estimated as if the rows were independent" if self.estimated else "as given"
        return (
            f"Negative binomial family, log link: a mean is the expected count of {response}. The "
            f"working variance is proportional to μ + {self.alpha:.3g}μ², {how}."
        )

    def law(self, mean: Floats, trials: Any, dispersion: Any) -> Any:
        """The variance is μ + dispersion·μ²."""
        return _stats().nbinom(1 / dispersion, 1 / (1 + dispersion * mean))

    def log_law(self, y: Tensor, mean: Tensor, trials: Any, dispersion: Any, xp: Any) -> Tensor:
        size, spread = 1 / dispersion, dispersion * mean
        ways = xp.gammaln(y + size) - xp.gammaln(y + 1) - xp.gammaln(size)
        return ways + y * xp.log(spread) - (y + size) * xp.log1p(spread)


@stored("family.gamma")
@dataclass(frozen=True)
class Gamma(Generalised):
    name, dispersed = "gamma", True

    def variance(self, mean: Tensor) -> Tensor:
        return mean**2

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return 2 * (y / mean - 1 - np.log(y / mean))

    def describe(self, response: str) -> str:
        return f"Gamma family, log link: the spread of {response} is proportional to its mean."

    def law(self, mean: Floats, trials: Any, dispersion: Any) -> Any:
        """The variance is dispersion·μ²."""
        return _stats().gamma(1 / dispersion, scale=mean * dispersion)

    def log_law(self, y: Tensor, mean: Tensor, trials: Any, dispersion: Any, xp: Any) -> Tensor:
        shape, scaled = 1 / dispersion, y / (mean * dispersion)
        return shape * xp.log(scaled) - scaled - xp.log(y) - xp.gammaln(shape)


def _stats() -> Any:
    from scipy import stats  # slow to import, and a fit has no need of it

    return stats
