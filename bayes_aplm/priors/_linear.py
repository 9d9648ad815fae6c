"""The priors of the linear terms."""

import math
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayes_aplm.core._arguments import flag, number
from bayes_aplm.core._outside import described, needs_code
from bayes_aplm.core._thresholds import MOST_EXPECTED, USUAL_SHARE
from bayes_aplm.core._types import Floats, Tensor
from bayes_aplm.errors import APLMError
from bayes_aplm.storage._tags import stored


def _require_positive(prior: object, *names: str) -> None:
    for name in names:
        object.__setattr__(
            prior, name, number(f"{type(prior).__name__}'s {name}", getattr(prior, name), 0)
        )


def _expected(given: float | None, terms: int) -> float:
    """The prior guess at the number of non-zero terms: by default a quarter, and at most 10."""
    if given is not None and given >= terms:
        raise APLMError(
            f"expected_nonzero={given:g} must be below the {terms} term(s) open to selection. "
            "Lower it, or use prior='normal'."
        )
    return min(USUAL_SHARE * terms, MOST_EXPECTED) if given is None else given


def _gate(u: Tensor, slab: Tensor, threshold: Tensor, xp: Any = np) -> Tensor:
    """slab·max(u − u₀, 0)²: exactly 0 below the threshold u₀, yet differentiable."""
    return slab * xp.maximum(u - threshold, 0) ** 2


def _regularise(scale: Tensor, slab_variance: Tensor) -> Tensor:
    """s/√(1 + s²/c²): close to s when s is small, and never above c."""
    return scale / (1 + scale**2 / slab_variance) ** 0.5


def _half_cauchy(normals: Floats) -> Floats:
    """The quantiles of the half-Cauchy law that match those of standard `normals`."""
    return 1 / np.tan(math.pi / 2 * special.ndtr(-normals))


class Prior:
    """Base of the priors on the linear terms. A subclass defines `scales`, and nothing else."""

    _proposes: ClassVar[bool] = False
    """Whether it has the hooks of `_Proposing`, which the Gibbs sampler needs."""
    _exact_zeros: ClassVar[bool] = False
    _sweeps: ClassVar[int] = 0
    """How many Metropolis proposals from `_local` each scale gets after each draw of NUTS."""

    def scales(self, terms: int) -> Tensor:
        """Add the prior's variables to the open PyMC model, and return `terms` scales."""
        raise APLMError(f"{type(self).__name__} needs a method scales(self, terms).")

    def __repr__(self) -> str:
        return described(self)

    def _constant(self, terms: int, rows: int) -> float:
        """The one number that depends on the data's size. It is data to a compiled model."""
        return 0.0

    def _describe(self, terms: int, constant: float) -> str:
        """A phrase for the summary."""
        return repr(self)

    def _without_code(self) -> "Prior":
        return _Saved(repr(self))


@stored("prior.saved")
@dataclass(frozen=True, repr=False)
class _Saved(Prior):
    """What a file keeps of a user's prior."""

    name: str

    def scales(self, terms: int) -> Tensor:
        raise needs_code(self)

    def __repr__(self) -> str:
        return self.name


_CONSTANT: ContextVar[Tensor] = ContextVar("constant")
"""While a model is being built, its prior's `_constant`."""


class _Proposing(Prior):
    """A prior from which Metropolis moves can propose.

    `_scales` defines it in PyMC. `_shared` and `_local` give the same law as functions of
    independent standard normals. A subclass that overrides `scales` has another law, and
    loses them.
    """

    _proposes = True
    _shared_size: ClassVar[int] = 0
    """How many scalar variables the terms share."""

    def __init_subclass__(cls) -> None:
        if cls.scales is not _Proposing.scales:
            for name in ("_proposes", "_exact_zeros", "_sweeps", "_describe"):
                setattr(cls, name, getattr(Prior, name))

    def scales(self, terms: int) -> Tensor:
        """Add the prior's variables to the open PyMC model, and return `terms` scales."""
        import pymc as pm

        if (constant := _CONSTANT.get(None)) is None:
            raise APLMError(f"The scales of {self} need the data: pass it to sample or to_pymc.")
        return self._scales(pm, terms, constant)

    def _scales(self, pm: Any, terms: int, constant: Tensor) -> Tensor:
        raise NotImplementedError

    def _shared(self, normals: Floats) -> dict[str, Floats]:
        """The prior's scalar variables by name, from normals of shape (_shared_size, ...)."""
        return {}

    def _local(self, shared: Mapping[str, Any], normals: Floats, constant: Any) -> Floats:
        """The scales given those variables, from one normal each. The shapes broadcast."""
        raise NotImplementedError


@stored("prior.horseshoe")
@dataclass(frozen=True)
class Horseshoe(_Proposing):
    """The regularised horseshoe (Piironen and Vehtari 2017).

    sₖ² = c²τ²λₖ²/(c² + τ²λₖ²), with λₖ half-Cauchy, τ half-Cauchy(τ₀), and c² inverse gamma,
    so that large coefficients are Student t(`slab_df`) with scale `slab_scale`. With p₀ of p terms
    expected to be non-zero, τ₀ = p₀/(p − p₀)/√rows.
    """

    expected_nonzero: float | None = None
    slab_scale: float = 2.0
    slab_df: float = 4.0
    _sweeps = 4
    _shared_size = 2

    def __post_init__(self) -> None:
        given = [] if self.expected_nonzero is None else ["expected_nonzero"]
        _require_positive(self, "slab_scale", "slab_df", *given)

    def _constant(self, terms: int, rows: int) -> float:
        expected = _expected(self.expected_nonzero, terms)
        return expected / (terms - expected) / math.sqrt(rows)

    def _scales(self, pm: Any, terms: int, constant: Tensor) -> Tensor:
        free = constant * pm.HalfCauchy("global_scale", 1)
        free *= pm.HalfCauchy("local_scale", 1, shape=terms)
        half = self.slab_df / 2
        slab = pm.InverseGamma("slab_variance", half, half * self.slab_scale**2)
        return _regularise(free, slab)

    def _shared(self, normals: Floats) -> dict[str, Floats]:
        gamma = special.gammaincinv(self.slab_df / 2, special.ndtr(normals[1]))
        slab = self.slab_df / 2 * self.slab_scale**2 / gamma
        return {"global_scale": _half_cauchy(normals[0]), "slab_variance": slab}

    def _local(self, shared: Mapping[str, Any], normals: Floats, constant: float) -> Floats:
        free = constant * shared["global_scale"] * _half_cauchy(normals)
        return _regularise(free, shared["slab_variance"])

    def _describe(self, terms: int, constant: float) -> str:
        return (
            f"regularised horseshoe, expecting {_expected(self.expected_nonzero, terms):g} of "
            f"{terms} terms (τ₀ = {constant:.3g}), with a Student "
            f"t({self.slab_df:g}) slab of scale {self.slab_scale:g}"
        )


@stored("prior.spike_slab")
@dataclass(frozen=True)
class SpikeSlab(_Proposing):
    """Exact zeros, by a neuronized prior (Shin and Liu 2021): sₖ = slab_scale·max(uₖ − u₀, 0)².

    uₖ is standard normal, and u₀ makes `expected_nonzero` the expected number of linear terms.

    `heredity` matters under `select="terms"`. With it, a term can be in the model only when its
    margins are (Chipman 1996), and no term starts above a plain covariate's probability. Without
    it, each part of each term is switched on by itself and brings its margins, so that a main
    effect with many interactions may be selected by its prior alone.
    """

    expected_nonzero: float | None = None
    slab_scale: float = 1.0
    heredity: bool = True
    _exact_zeros = True
    _sweeps = 20

    def __post_init__(self) -> None:
        given = [] if self.expected_nonzero is None else ["expected_nonzero"]
        _require_positive(self, "slab_scale", *given)
        object.__setattr__(self, "heredity", flag("SpikeSlab's heredity", self.heredity))

    def _constant(self, terms: int, rows: int) -> float:
        return -float(special.ndtri(_expected(self.expected_nonzero, terms) / terms))

    def _scales(self, pm: Any, terms: int, constant: Tensor) -> Tensor:
        return _gate(pm.Normal("activation", shape=terms), self.slab_scale, constant, pm.math)

    def _local(self, shared: Mapping[str, Any], normals: Floats, constant: float) -> Floats:
        return _gate(normals, self.slab_scale, constant)

    def _describe(self, terms: int, constant: float) -> str:
        share = special.ndtr(-constant)
        return f"spike-and-slab, inclusion probability {share:.3g}, slab scale {self.slab_scale:g}"


@stored("prior.lasso")
@dataclass(frozen=True)
class Lasso(_Proposing):
    """The Bayesian lasso (Park and Casella 2008): Laplace(0, b), with b half-Cauchy(`scale`)."""

    scale: float = 0.5
    _shared_size = 1

    def __post_init__(self) -> None:
        _require_positive(self, "scale")

    def _scales(self, pm: Any, terms: int, constant: Tensor) -> Tensor:
        mixing = pm.Exponential("local_variance", 0.5, shape=terms)
        return self.scale * pm.HalfCauchy("global_scale", 1) * pm.math.sqrt(mixing)

    def _shared(self, normals: Floats) -> dict[str, Floats]:
        return {"global_scale": _half_cauchy(normals[0])}

    def _local(self, shared: Mapping[str, Any], normals: Floats, constant: float) -> Floats:
        return self.scale * shared["global_scale"] * np.sqrt(-2 * special.log_ndtr(-normals))

    def _describe(self, terms: int, constant: float) -> str:
        return f"Laplace (Bayesian lasso) with a half-Cauchy({self.scale:g}) scale"


@stored("prior.normal")
@dataclass(frozen=True)
class Normal(_Proposing):
    """N(0, scale²): weakly informative, with almost no shrinkage."""

    scale: float = 2.5

    def __post_init__(self) -> None:
        _require_positive(self, "scale")

    def _scales(self, pm: Any, terms: int, constant: Tensor) -> Tensor:
        return self.scale * pm.math.ones((terms,))

    def _local(self, shared: Mapping[str, Any], normals: Floats, constant: float) -> Floats:
        return np.full(normals.shape, self.scale)

    def _describe(self, terms: int, constant: float) -> str:
        return f"normal with standard deviation {self.scale:g}"


@stored("prior.r2d2")
@dataclass(frozen=True)
class R2D2(Prior):
    """The R2-D2 prior (Zhang et al. 2022), with normal kernels: sₖ² = φₖ·R²/(1 − R²).

    R² is beta with this `mean` and `precision`. The shares φ are Dirichlet(`concentration`), so a
    lower concentration gives more of R² to fewer terms. It needs NUTS.
    """

    mean: float = 0.5
    precision: float = 2.0
    concentration: float = 0.5

    def __post_init__(self) -> None:
        _require_positive(self, "mean", "precision", "concentration")
        number("R2D2's mean", self.mean, 0, 1)

    def scales(self, terms: int) -> Tensor:
        """Add R² and the terms' shares to the open PyMC model, and return `terms` scales."""
        import pymc as pm

        r2 = pm.Beta("r2", self.mean * self.precision, (1 - self.mean) * self.precision)
        weights = pm.Gamma("r2_weight", self.concentration, 1, shape=terms)
        return pm.math.sqrt(weights / weights.sum() * r2 / (1 - r2))

    def _describe(self, terms: int, constant: float) -> str:
        return (
            f"R2-D2, with R² beta of mean {self.mean:g} and precision {self.precision:g}, and "
            f"Dirichlet({self.concentration:g}) shares"
        )
