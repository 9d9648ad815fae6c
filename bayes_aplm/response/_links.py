"""Link functions g, which carry a mean μ to the scale η on which the model is additive."""

import math
from abc import ABC, abstractmethod
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from bayes_aplm.core._types import Tensor

NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in ("clip", "exp", "expm1", "log", "log1p")},
    **{name: getattr(special, name) for name in ("erfc", "erfcinv", "gammaln")},
    sigmoid=special.expit,
)
"""Stands in for `pytensor.tensor`, so that a formula is written once for both."""


class Link(ABC):
    name: str
    scale: str
    """What η is called."""
    limits = -math.inf, math.inf
    """Beyond these values of η, the weights of a fit would underflow."""

    @abstractmethod
    def __call__(self, mean: Tensor) -> Tensor:
        """g(μ)."""

    @abstractmethod
    def inverse(self, eta: Tensor) -> Tensor:
        """μ."""

    @abstractmethod
    def slope(self, eta: Tensor) -> Tensor:
        """μ' = dμ/dη."""

    @abstractmethod
    def bend(self, eta: Tensor) -> Tensor:
        """μ''/μ'."""


class _Identity(Link):
    name, scale = "identity", ""

    def __call__(self, mean: Tensor) -> Tensor:
        return mean

    def inverse(self, eta: Tensor) -> Tensor:
        return eta

    def slope(self, eta: Tensor) -> Tensor:
        return np.ones_like(eta)

    def bend(self, eta: Tensor) -> Tensor:
        return np.zeros_like(eta)


class _Log(Link):
    name, scale, limits = "log", "log", (-100.0, 100.0)

    def __call__(self, mean: Tensor) -> Tensor:
        return np.log(np.maximum(mean, 1e-300))

    def inverse(self, eta: Tensor) -> Tensor:
        with np.errstate(over="ignore"):  # a limit may be infinite
            return np.exp(eta)

    def slope(self, eta: Tensor) -> Tensor:
        return self.inverse(eta)

    def bend(self, eta: Tensor) -> Tensor:
        return np.ones_like(eta)


class ShareLink(Link):
    """A link whose mean is a probability."""

    @abstractmethod
    def probit(self, eta: Tensor, xp: Any) -> Tensor:
        """Φ⁻¹(μ). `xp` is `NUMPY` or `pytensor.tensor`."""


class _Logit(ShareLink):
    name, scale, limits = "logit", "log odds", (-30.0, 30.0)

    def __call__(self, mean: Tensor) -> Tensor:
        return special.logit(_inside(mean))

    def inverse(self, eta: Tensor) -> Tensor:
        with np.errstate(over="ignore"):  # NumPy's exp is several times as fast as SciPy's expit
            return 1 / (1 + np.exp(-eta))

    def slope(self, eta: Tensor) -> Tensor:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def bend(self, eta: Tensor) -> Tensor:
        return -np.tanh(eta / 2)

    def probit(self, eta: Tensor, xp: Any) -> Tensor:
        return -math.sqrt(2) * xp.erfcinv(2 * xp.sigmoid(xp.clip(eta, -25, 25)))


class _Probit(ShareLink):
    name, scale, limits = "probit", "probit", (-7.0, 7.0)

    def __call__(self, mean: Tensor) -> Tensor:
        return special.ndtri(_inside(mean))

    def inverse(self, eta: Tensor) -> Tensor:
        return special.ndtr(eta)

    def slope(self, eta: Tensor) -> Tensor:
        return np.exp(-(eta**2) / 2) / math.sqrt(math.tau)

    def bend(self, eta: Tensor) -> Tensor:
        return -eta

    def probit(self, eta: Tensor, xp: Any) -> Tensor:
        return eta


class _ComplementaryLogLog(ShareLink):
    name, scale, limits = "cloglog", "complementary log-log", (-30.0, 3.0)

    def __call__(self, mean: Tensor) -> Tensor:
        return np.log(-np.log1p(-_inside(mean)))

    def inverse(self, eta: Tensor) -> Tensor:
        return -np.expm1(-LOG.inverse(eta))

    def slope(self, eta: Tensor) -> Tensor:
        return np.exp(eta - LOG.inverse(eta))

    def bend(self, eta: Tensor) -> Tensor:
        return -np.expm1(np.minimum(eta, self.limits[1]))

    def probit(self, eta: Tensor, xp: Any) -> Tensor:
        return -math.sqrt(2) * xp.erfcinv(-2 * xp.expm1(-xp.exp(xp.clip(eta, -25, 3))))


def _inside(probability: Tensor) -> Tensor:
    """The probability, kept from rounding to 0 or 1, where it has no link."""
    return np.clip(probability, 1e-300, 1 - 1e-16)


IDENTITY, LOG, LOGIT = _Identity(), _Log(), _Logit()
SHARE_LINKS = {link.name: link for link in (LOGIT, _Probit(), _ComplementaryLogLog())}
