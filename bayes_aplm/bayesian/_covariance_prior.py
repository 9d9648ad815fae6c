"""The prior of the covariance parameters θ: one class for each kind of parameter."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_aplm.bayesian.gibbs import _coordinates
from bayes_aplm.core._thresholds import FEW_FOR_RSM
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance._structure import Parameter, Structure
from bayes_aplm.priors import CovariancePrior


@dataclass(frozen=True, eq=False)
class _Kind(ABC):
    """The prior of the free parameters of one kind, which have the places `at` in θ."""

    at: Ints
    prior: CovariancePrior
    structure: Structure

    @abstractmethod
    def variables(self, pm: Any, constants: Tensor) -> Tensor:
        """The parameters, as variables of the open PyMC model."""

    @abstractmethod
    def row(self, own: Parameter) -> tuple[float, ...]:
        """A parameter's kind and prior, as the Gibbs sampler's `constrain` reads them."""

    @abstractmethod
    def log_density(self, values: Floats) -> Floats:
        """The terms (S, ·) of the log prior of draws, on the scale on which the prior is stated."""

    @abstractmethod
    def describe(self) -> Iterator[str]:
        """Sentences for the summary."""

    @property
    def parameters(self) -> list[Parameter]:
        return [self.structure.parameters[k] for k in self.at]


class _Variances(_Kind):
    def variables(self, pm: Any, constants: Tensor) -> Tensor:
        return pm.HalfStudentT("error_sd", self.prior.df, self.prior.scale, shape=len(self.at)) ** 2

    def row(self, own: Parameter) -> tuple[float, ...]:
        return _coordinates.VARIANCE, self.prior.df, self.prior.df * self.prior.scale**2, 0

    def log_density(self, values: Floats) -> Floats:
        return -(self.prior.df + 1) / 2 * np.log1p(values / (self.prior.df * self.prior.scale**2))

    def describe(self) -> Iterator[str]:
        yield f"Root of each variance: {self._law}."

    @property
    def _law(self) -> str:
        return f"half Student t({self.prior.df:g}), spread {self.prior.scale:g}"


class _Deviations(_Variances):
    def variables(self, pm: Any, constants: Tensor) -> Tensor:
        return pm.HalfStudentT("subject_sd", self.prior.df, self.prior.scale, shape=len(self.at))

    def row(self, own: Parameter) -> tuple[float, ...]:
        return _coordinates.DEVIATION, *super().row(own)[1:]

    def log_density(self, values: Floats) -> Floats:
        return super().log_density(values**2)

    def describe(self) -> Iterator[str]:
        if nested := bool(self.structure.schedule.nested_in):
            yield f"Standard deviation of the outer units' intercepts: {self._law}."
        if len(self.at) > nested:
            yield (
                f"Standard deviations of the subjects' intercepts at {self.structure.origin}, and "
                f"of their slopes per standard deviation of time: {self._law}."
            )


class _Correlations(_Kind):
    def variables(self, pm: Any, constants: Tensor) -> Tensor:
        lower, shapes = constants[len(self.structure.parameters) + self.at], self._shapes
        return lower + (1 - lower) * pm.Beta("correlation_share", shapes, shapes)

    def row(self, own: Parameter) -> tuple[float, ...]:
        return _coordinates.CORRELATION, own.lower, self.prior.concentration + own.concentration, 0

    def log_density(self, values: Floats) -> Floats:
        lower = np.array([own.lower for own in self.parameters])
        share = (values - lower) / (1 - lower)
        return special.xlogy(self._shapes - 1, share * (1 - share))

    def describe(self) -> Iterator[str]:
        lower, shape = self.parameters[0].lower, self.prior.concentration
        if any(own.concentration for own in self.parameters):
            yield f"Correlation matrix: LKJ({shape:g})."
        else:
            yield f"Correlation: Beta({shape:g}, {shape:g}) stretched over ({lower:.3g}, 1)."

    @property
    def _shapes(self) -> Floats:
        return np.array([self.prior.concentration + own.concentration for own in self.parameters])


class _Rates(_Kind):
    def variables(self, pm: Any, constants: Tensor, shift: Tensor = 0.0) -> Tensor:
        """`shift` moves the coordinate, and leaves the prior as it is."""
        centre, spread = math.log(self.prior.decay) - shift, self.prior.decay_spread
        log_rate = shift + pm.Normal("log_decay", centre, spread, shape=len(self.at))
        return pm.math.exp(log_rate) / constants[2 * len(self.structure.parameters)]

    def row(self, own: Parameter) -> tuple[float, ...]:
        lag = self.structure.schedule.typical_lag
        return _coordinates.RATE, math.log(self.prior.decay), self.prior.decay_spread, lag

    def log_density(self, values: Floats) -> Floats:
        logs = np.log(values * self.structure.schedule.typical_lag / self.prior.decay)
        return -((logs / self.prior.decay_spread) ** 2) / 2

    def describe(self) -> Iterator[str]:
        median = self.prior.decay / self.structure.schedule.typical_lag
        yield (
            f"Decay: log-normal with median {median:.3g} per unit of time and log standard "
            f"deviation {self.prior.decay_spread:g}."
        )


class _Ratios(_Kind):
    """Their logarithms are differences of independent normals from the first level's."""

    def variables(self, pm: Any, constants: Tensor) -> Tensor:
        size = len(self.at)
        normals = pm.Normal("log_ratio", 0, self.prior.ratio_spread, shape=size)
        return pm.math.exp(normals + normals.sum() * (math.sqrt(size + 1) - 1) / size)

    def row(self, own: Parameter) -> tuple[float, ...]:
        return _coordinates.RATIO, self.prior.ratio_spread, len(self.at) + 1, 0

    def log_density(self, values: Floats) -> Floats:
        levels = np.log(np.column_stack([np.ones(len(values)), values])) / self.prior.ratio_spread
        return -((levels - levels.mean(axis=1, keepdims=True)) ** 2) / 2

    def describe(self) -> Iterator[str]:
        spread = f"normal with spread {self.prior.ratio_spread:g}"
        yield f"Each level's log standard deviation: {spread} about a common value."


class _Normals(_Kind):
    """Loadings, and the coordinates of a user's parameters. Their structure describes them."""

    def variables(self, pm: Any, constants: Tensor, start: Floats | None = None) -> Tensor:
        return pm.Normal("covariance_normals", *self._moments, initval=start)

    def row(self, own: Parameter) -> tuple[float, ...]:
        moments = (own.centre, 1) if own.kind == "free" else (0, self.prior.scale / 2)
        return _coordinates.NORMAL, *moments, 0

    def log_density(self, values: Floats) -> Floats:
        return -(((values - self._moments[0]) / self._moments[1]) ** 2) / 2

    def describe(self) -> Iterator[str]:
        yield from ()

    @property
    def _moments(self) -> Floats:
        return np.array([self.row(own)[1:3] for own in self.parameters], dtype=np.float64).T


_KINDS: dict[type[_Kind], tuple[str, ...]] = {
    _Variances: ("variance", "component"),
    _Deviations: ("deviation",),
    _Correlations: ("correlation", "cosine"),
    _Rates: ("rate",),
    _Ratios: ("ratio",),
    _Normals: ("loading", "free"),
}


class ThetaPrior:
    """A `CovariancePrior` on the free parameters of one structure."""

    def __init__(self, prior: CovariancePrior, structure: Structure, clusters: int) -> None:
        self.prior, self.structure = prior, structure
        places = (
            np.flatnonzero(structure.free & np.isin(structure.kinds, n)) for n in _KINDS.values()
        )
        self.kinds = [
            k(at, prior, structure) for k, at in zip(_KINDS, places, strict=True) if len(at)
        ]
        self.polar = bool((structure.kinds[structure.free] == "component").sum() == 2)
        """Whether both of RSM's components are free, which makes a ridge for `_polar_roots`."""
        self.weakly_identified = self.polar and clusters < FEW_FOR_RSM
        """Whether they are so weakly identified that both samplers need short steps."""

    def variables(self, pm: Any, constants: Tensor, *, straighten: bool = False) -> Tensor:
        """θ, as variables of the open model, given `Hierarchy.constants`.

        `straighten` keeps θ's prior, in coordinates that suit NUTS but cannot be drawn from.
        """
        fixed = np.flatnonzero(~self.structure.free)
        parts, share = [constants[fixed]] if len(fixed) else [], 0.0
        for kind in self.kinds:
            if (
                straighten
                and type(kind) is _Variances
                and self.polar
                and not self.weakly_identified
            ):
                roots, share = _polar_roots(pm, self.prior, len(kind.at) - 2)
                parts.append(roots**2)
            elif isinstance(kind, _Rates):
                parts.append(kind.variables(pm, constants, share))
            elif isinstance(kind, _Normals) and straighten:
                parts.append(kind.variables(pm, constants, np.zeros(len(kind.at))))
            else:
                parts.append(kind.variables(pm, constants))
        order = np.argsort(np.concatenate([fixed, *(kind.at for kind in self.kinds)]))
        theta = pm.math.concatenate(parts)
        return theta if (np.diff(order) == 1).all() else theta[order]

    def rows(self) -> Floats:
        """What the Gibbs sampler's `constrain` takes: a row for each entry of θ."""
        rows = np.zeros((len(self.structure.fixed), 4))
        rows[:, 1] = np.nan_to_num(self.structure.fixed)
        for kind in self.kinds:
            rows[kind.at] = list(map(kind.row, kind.parameters))
        if self.polar:
            rows[self.kinds[0].at[-2:], 0] = _coordinates.RADIUS, _coordinates.ANGLE
        return rows

    def log_density(self, theta: Floats) -> Floats:
        """The log prior of draws (S, k), up to a constant."""
        return np.hstack([kind.log_density(theta[:, kind.at]) for kind in self.kinds]).sum(axis=1)

    def describe(self) -> list[str]:
        """One sentence for each prior."""
        lines = [line for kind in self.kinds for line in kind.describe()]
        return lines + self.structure.describe_priors(self.prior.scale)


def _polar_roots(pm: Any, prior: CovariancePrior, others: int) -> tuple[Tensor, Tensor]:
    """Signed roots of RSM's noise, intercept and serial variances, and the intercept's share.

    The data fix intercept + serial and serial × decay far better than any one of the three. A
    radius and an angle straighten the first ridge, and shifting log decay by the share the second.
    With a sign, NUTS passes through 0 instead of following a logarithm towards it.
    """
    law = {"nu": prior.df, "sigma": prior.scale}
    log_radius = pm.Flat("log_radius", shape=1)
    angle = pm.Uniform("angle", -math.pi / 2, math.pi / 2, shape=1)
    pair = pm.math.exp(log_radius) * pm.math.concatenate([pm.math.sin(angle), pm.math.cos(angle)])
    pm.Potential("components", pm.logp(pm.StudentT.dist(**law), pair).sum() + 2 * log_radius[0])
    noise = [pm.StudentT("error_sd", **law, shape=1, initval=np.array([0.5]))] if others else []
    return pm.math.concatenate([*noise, pair]), pm.math.sin(angle) ** 2
