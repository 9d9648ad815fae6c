"""A generative model under a link, whose coefficients are exactly the marginal ones.

A subject's rows share a latent Gaussian b of variance v, and are independent given it. The family's
`conditional_mean` gives E(y | b), whose average over b is the marginal mean (Heagerty 1999;
Griswold et al. 2013). Functions take `xp`, which is `NUMPY` or `pytensor.tensor`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_aplm.core._types import Floats, Tensor
from bayes_aplm.covariance import AR1, CAR1, RSM, Custom, Exchangeable, Independence, RandomSlopes
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._design import Design
from bayes_aplm.errors import APLMError
from bayes_aplm.storage._tags import stored
from bayes_aplm.working._model import bind

_NO_NOISE = 1e-10
_INSTEAD = "pass trust_covariance=False to sample, for the calibrated quasi-posterior"


@stored("latent_draws")
@dataclass(frozen=True, eq=False)
class LatentDraws:
    theta: Floats
    """(S, k) parameters of the latent structure."""
    dispersion: Floats
    """(S,), given b. It is unused by a family that has none."""


class Latent:
    """What a covariance lets rows share: `effects` for each subject, and a serial process."""

    def __init__(self, covariance: Covariance, design: Design) -> None:
        _require_offered(covariance, design)
        own: Covariance = covariance
        self.effects, self.serial = 0, isinstance(covariance, AR1 | CAR1 | RSM)
        if isinstance(covariance, Independence):
            own = Independence(_NO_NOISE)
        elif isinstance(covariance, RSM):
            own, self.effects = RSM(noise=_NO_NOISE), 1
        elif isinstance(covariance, Exchangeable):
            own, self.effects = RandomSlopes(noise=_NO_NOISE, slope=0), 1
        elif isinstance(covariance, RandomSlopes):
            own = RandomSlopes(noise=_NO_NOISE, **covariance._fixed())
            self.effects = 1 if covariance.slope == 0 else 2
        self.kind, self.structure = type(own), bind(own, design)
        self.nested = bool(design.n_outer)
        """Whether the outer units add an intercept, whose deviation ends θ."""

    def loadings(self, theta: Tensor, time: Tensor) -> list[Tensor]:
        """What multiplies each of a subject's independent standard normals, in each row."""
        if self.kind is RSM:
            return [theta[1] ** 0.5 + 0 * time]
        if not self.effects:
            return []
        level, slope, rho = theta[1], theta[2], theta[3]
        return [level + slope * rho * time, slope * (1 - rho**2) ** 0.5 * time][: self.effects]

    def serial_variance(self, theta: Tensor) -> Tensor:
        return theta[2 if self.kind is RSM else 0]

    def correlation(self, theta: Tensor, lags: Tensor, xp: Any) -> Tensor:
        """The serial correlation at some lags. Lag 0 is written out, for the derivative."""
        if self.kind is AR1:
            return theta[1] ** xp.clip(lags, 1, math.inf) * (lags > 0) + (lags <= 0)
        return xp.exp(-theta[3 if self.kind is RSM else 1] * lags)

    def parameters(self, theta: Tensor, xp: Any = np) -> dict[str, Tensor]:
        """The free ones by name, for θ of shape (S, k)."""
        named = zip(self.structure.report(theta, xp).items(), self.structure.free, strict=True)
        return {name: values for (name, values), free in named if free}


def _require_offered(covariance: Covariance, design: Design) -> None:
    family, start = design.family, f"The generative model of the {design.family.name} family"
    offered = Independence | Exchangeable | RandomSlopes | AR1 | CAR1 | RSM | Custom
    if not isinstance(covariance, offered):
        raise APLMError(
            f"{start} does not offer the {type(covariance).__name__} covariance. Use "
            f"'exchangeable', 'slopes', 'ar1', 'car1' or 'rsm', or {_INSTEAD}."
        )
    if design.schedule.unequal:
        raise APLMError(f"{start} takes no weights or variance_by. Leave them out, or {_INSTEAD}.")
    zeros = ("slope", "rho") if isinstance(covariance, RandomSlopes) else ()
    fixed = [name for name, value in covariance._fixed().items() if value or name not in zeros]
    if fixed := [*fixed, *family.given]:
        raise APLMError(
            f"{start} has parameters of its own, so a working value of {fixed[0]!r} has no meaning "
            f"in it. Leave that value out, or {_INSTEAD}."
        )
