"""The families that come with the package."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import optimize, special

from bayes_aplm.core._arguments import choice, number
from bayes_aplm.core._thresholds import OVERDISPERSED
from bayes_aplm.core._types import Bools, Floats, Tensor
from bayes_aplm.response._family import Family, Fault, learnt
from bayes_aplm.response._links import IDENTITY, NUMPY, SHARE_LINKS, Link
from bayes_aplm.storage._tags import stored

_EDGE = 1e-12
_LOG_ALPHA = -12.0, 6.0


@stored("family.gaussian")
@dataclass(frozen=True)
class Gaussian(Family):
    """A measurement, with the identity link."""

    name, reweighted, has_likelihood = "gaussian", False, True

    @property
    def link_function(self) -> Link:
        return IDENTITY

    def variance(self, mean: Tensor) -> Tensor:
        return self.scale**2

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return self.pearson(y, mean) ** 2


@stored("family.binomial")
@dataclass(frozen=True)
class Binomial(Family):
    """An event, or successes out of `trials`. `link` is `"logit"`, `"probit"` or `"cloglog"`."""

    link: str = "logit"
    _event: str = learnt("")
    """The value that counts as one; empty with trials."""
    _trials: str = learnt("")
    name, discrete, is_share = "binomial", True, True
    ratio = "odds ratio", "Odds ratios"

    def __post_init__(self) -> None:
        choice("link", self.link, SHARE_LINKS)

    @property
    def link_function(self) -> Link:
        return SHARE_LINKS[self.link]

    def variance(self, mean: Tensor) -> Tensor:
        return mean * (1 - mean)

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return 2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean))

    @property
    def trials_column(self) -> str:
        return self._trials

    def counting(self, event: str, trials: str) -> Self:
        return replace(self, _event=event, _trials=trials)

    def faults(self, y: Floats, trials: Floats | None) -> Iterator[Fault]:
        if trials is None:
            return
        remedy = "With trials, the response counts successes: multiply a proportion by them."
        yield Fault(is_fractional(y), "is not a whole number", remedy)
        yield Fault(y < 0, "is negative", "It counts successes: correct those rows.")
        remedy = (
            "trials counts successes and failures together: correct those rows, or add the two."
        )
        yield Fault(y > trials, f"exceeds the trials {self._trials!r}", remedy)

    def mean_label(self, response: str) -> str:
        return f"{response} / {self._trials}" if self._trials else f"P({response} is {self._event})"

    def describe(self, response: str) -> str:
        what = f"that {response} is {self._event}"
        if self._trials:
            what = f"of a success, for {response} out of {self._trials}"
        return (
            f"Binomial family, {self.link} link: a mean is the probability {what}. The model "
            "is marginal, so an odds ratio compares populations, and lies nearer 1 than the "
            "subject-specific one of a mixed model such as glmer's."
        )

    def law(self, mean: Floats, trials: Any, dispersion: Any) -> Any:
        return _stats().binom(np.rint(trials).astype(np.int64), mean)

    def log_law(self, y: Tensor, mean: Tensor, trials: Any, dispersion: Any, xp: Any) -> Tensor:
        ways = xp.gammaln(trials + 1) - xp.gammaln(y + 1) - xp.gammaln(trials - y + 1)
        return ways + y * xp.log(mean) + (trials - y) * xp.log1p(-mean)

    def pymc_law(self, pm: Any, mean: Tensor, trials: Any, dispersion: Any) -> tuple[Any, ...]:
        return pm.Binomial, trials.astype(np.int64), mean

    def conditional_mean(self, predictor: Tensor, b: Tensor, v: Tensor, xp: Any) -> Tensor:
        """Φ(Φ⁻¹(μ)·√(1 + v) + b), whatever the link (Heagerty 1999)."""
        probit = SHARE_LINKS[self.link].probit(self.centre + predictor, xp)
        return xp.clip(xp.erfc(-(probit * (1 + v) ** 0.5 + b) / math.sqrt(2)) / 2, _EDGE, 1 - _EDGE)


@dataclass(frozen=True)
class _Count(Family):
    """A number of events, with the log link."""

    discrete = True
    ratio = "rate ratio", "Rate ratios"

    def faults(self, y: Floats, trials: Floats | None) -> Iterator[Fault]:
        yield Fault(y < 0, "is negative", "A count is 0 or more: correct those rows.")
        remedy = (
            "For a rate, give the count as the response and add offset(log(exposure)). For an "
            'amount, use family="gamma".'
        )
        yield Fault(is_fractional(y), "is not a whole number", remedy)


@stored("family.poisson")
@dataclass(frozen=True)
class Poisson(_Count):
    """A count whose variance is proportional to its mean, with the log link."""

    name, if_overdispersed = "poisson", "negative_binomial"

    def variance(self, mean: Tensor) -> Tensor:
        return mean

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return 2 * special.kl_div(y, mean)

    def describe(self, response: str) -> str:
        text = f"Poisson family, log link: a mean is the expected count of {response}."
        if self.skewed:
            text += (
                " The counts are overdispersed. Robust errors allow for that, and "
                'family="negative_binomial" may give shorter intervals.'
            )
        return text

    def law(self, mean: Floats, trials: Any, dispersion: Any) -> Any:
        return _stats().poisson(mean)

    def log_law(self, y: Tensor, mean: Tensor, trials: Any, dispersion: Any, xp: Any) -> Tensor:
        return y * xp.log(mean) - mean - xp.gammaln(y + 1)

    def pymc_law(self, pm: Any, mean: Tensor, trials: Any, dispersion: Any) -> tuple[Any, ...]:
        return pm.Poisson, mean

    @property
    def learns_variance(self) -> bool:
        return True

    def refitted(self, y: Floats, means: Floats) -> tuple[Self, bool]:
        """The family, told whether the counts are overdispersed."""
        scale = np.mean((y - means) ** 2 / np.maximum(means, _EDGE))
        return replace(self, _skewed=bool(scale > OVERDISPERSED)), True


@stored("family.negative_binomial")
@dataclass(frozen=True)
class NegativeBinomial(_Count):
    """A count whose variance is proportional to μ + `alpha`·μ², with the log link.

    By default `alpha` is estimated. It is 1/theta of R's `glm.nb`.
    """

    alpha: float | None = None
    _estimate: float = learnt(1.0)
    """What stands in for an `alpha` of None."""
    _skewed: bool = learnt(True)
    name, dispersed, if_underdispersed = "negative_binomial", True, "poisson"

    def __post_init__(self) -> None:
        if self.alpha is not None:
            object.__setattr__(self, "alpha", number("NegativeBinomial's alpha", self.alpha, 0))

    def variance(self, mean: Tensor) -> Tensor:
        return mean + (self.alpha or self._estimate) * mean**2

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        size = 1 / (self.alpha or self._estimate)
        return 2 * (special.rel_entr(y, mean) - special.rel_entr(y + size, mean + size))

    def describe(self, response: str) -> str:
        how = "as given" if self.alpha else "estimated as if the rows were independent"
        return (
            f"Negative binomial family, log link: a mean is the expected count of {response}. The "
            f"working variance is proportional to μ + {self.alpha or self._estimate:.3g}μ², {how}."
        )

    def law(self, mean: Floats, trials: Any, dispersion: Any) -> Any:
        """The law whose variance is μ + dispersion·μ²."""
        return _stats().nbinom(1 / dispersion, 1 / (1 + dispersion * mean))

    def log_law(self, y: Tensor, mean: Tensor, trials: Any, dispersion: Any, xp: Any) -> Tensor:
        size, spread = 1 / dispersion, dispersion * mean
        ways = xp.gammaln(y + size) - xp.gammaln(y + 1) - xp.gammaln(size)
        return ways + y * xp.log(spread) - (y + size) * xp.log1p(spread)

    def pymc_law(self, pm: Any, mean: Tensor, trials: Any, dispersion: Any) -> tuple[Any, ...]:
        return pm.NegativeBinomial, mean, 1 / dispersion

    @property
    def given(self) -> dict[str, float]:
        return {"alpha": self.alpha} if self.alpha else {}

    @property
    def learns_variance(self) -> bool:
        return self.alpha is None

    def refitted(self, y: Floats, means: Floats) -> tuple[Self, bool]:
        """The family with α by maximum likelihood, and whether that has stopped changing."""

        def loss(log_alpha: float) -> float:
            return -self.log_law(y, means, 1, np.exp(log_alpha), NUMPY).sum()

        found = optimize.minimize_scalar(loss, bounds=_LOG_ALPHA, options={"xatol": 1e-8})
        before, alpha = self._estimate, float(np.exp(found.x))
        return replace(self, _estimate=alpha), abs(alpha - before) < 1e-6 * (before + 0.01)

    @property
    def simulated_dispersion(self) -> float:
        return self.alpha or 0.5


@stored("family.gamma")
@dataclass(frozen=True)
class Gamma(Family):
    """A positive amount whose spread is proportional to its mean, with the log link."""

    _skewed: bool = learnt(True)
    name, dispersed = "gamma", True

    def variance(self, mean: Tensor) -> Tensor:
        return mean**2

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return 2 * (y / mean - 1 - np.log(y / mean))

    def faults(self, y: Floats, trials: Floats | None) -> Iterator[Fault]:
        remedy = (
            "The gamma family needs amounts above 0. Use a count family or the default one, or "
            "model whether the amount is 0 apart."
        )
        yield Fault(y <= 0, "is 0 or negative", remedy)

    def describe(self, response: str) -> str:
        return f"Gamma family, log link: the spread of {response} is proportional to its mean."

    def law(self, mean: Floats, trials: Any, dispersion: Any) -> Any:
        """The law whose variance is dispersion·μ²."""
        return _stats().gamma(1 / dispersion, scale=mean * dispersion)

    def log_law(self, y: Tensor, mean: Tensor, trials: Any, dispersion: Any, xp: Any) -> Tensor:
        shape, scaled = 1 / dispersion, y / (mean * dispersion)
        return shape * xp.log(scaled) - scaled - xp.log(y) - xp.gammaln(shape)

    def pymc_law(self, pm: Any, mean: Tensor, trials: Any, dispersion: Any) -> tuple[Any, ...]:
        return pm.Gamma, 1 / dispersion, 1 / (dispersion * mean)


def is_fractional(values: Floats) -> Bools:
    """Which values are not whole numbers."""
    return np.abs(values - np.rint(values)) > 1e-8


def _stats() -> Any:
    from scipy import stats  # slow to import, and a fit has no need of it

    return stats
