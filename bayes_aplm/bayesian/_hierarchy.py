"""The priors of the scales and covariance parameters, shared by the collapsed and full models."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_aplm.core._types import Bools, Floats, Ints, Tensor
from bayes_aplm.covariance._base import Structure
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.priors import CovariancePrior, Prior, SmoothPrior
from bayes_aplm.storage._tags import stored

UNSHRUNK_SCALE = 5.0
"""The prior standard deviation of the intercept and of the terms in `keep`."""


def double_precision() -> Any:
    """A context in which PyTensor builds graphs in float64, whatever its `floatX` setting."""
    import pytensor

    return pytensor.config.change_flags(floatX="float64")


@stored("priors")
@dataclass(frozen=True)
class Priors:
    """Every prior of one model."""

    linear: Prior
    smooth: SmoothPrior
    covariance: CovariancePrior


class Hyperparameters(NamedTuple):
    """S draws of all that is not a coefficient, chain after chain."""

    theta: Floats
    """(S, k) covariance parameters."""
    scales: Floats
    """(S, distinct scales)."""
    shared: dict[str, Floats]
    """The prior's scalar variables by name, each (S,)."""


class Hierarchy:
    """Builds θ and the prior scales of the coefficients.

    The distinct scales are the unshrunk one, one for each open term, each smooth's line, and each
    smooth's penalised part. `owners` gives each coefficient's place among them.
    """

    def __init__(
        self, priors: Priors, expansion: Expansion, structure: Structure, selectable: Bools
    ) -> None:
        self.priors, self.structure, self.rows = priors, structure, expansion.design.n_rows
        self.terms, self.smooths = int(selectable.sum()), len(expansion.bases)
        self._constant = priors.linear._constant(self.terms, self.rows) if self.terms else 0.0
        self.owners: Ints = np.zeros(expansion.width, dtype=np.int64)
        self.owners[np.flatnonzero(selectable)] = 1 + np.arange(self.terms)
        for j, term in enumerate(expansion.smooth_terms):
            self.owners[term.columns] = 1 + self.terms + self.smooths + j
            self.owners[term.columns[0]] = 1 + self.terms + j
        free, kinds = structure.free, structure.kinds
        self.groups = [
            np.flatnonzero(free & kind)
            for kind in (structure.is_variance, kinds == "correlation", kinds == "rate")
        ]

    @property
    def shape(self) -> tuple[Any, ...]:
        """Equal for two hierarchies that build the same graph, whatever their `constants`."""
        structure = self.structure
        free = tuple(structure.free.tolist())
        return self.priors, type(structure), free, self.terms, self.smooths

    def proposals(self, shared: Mapping[str, float], rng: np.random.Generator) -> Floats:
        """Draws (sweeps, ·) from the prior of each term's scale, given its scalar variables.

        Under spike-and-slab the smooths' scales follow.
        """
        linear = self.priors.linear
        parts = [linear._redraw(shared, self.terms, self._constant, rng)] if self.terms else []
        if linear._exact_zeros:
            parts.append(self.priors.smooth._redraw(linear._sweeps, self.smooths, rng))
        return np.hstack(parts) if parts else np.empty((0, 0))

    def smooth_parts(self, by_scale: Floats) -> list[Floats]:
        """The columns of (S, distinct scales) for the lines, and for the penalised parts."""
        return np.split(by_scale[:, 1 + self.terms :], 2, axis=1)

    def constants(self) -> Floats:
        """θ's fixed values, its lower bounds, the typical lag, and the prior's own constant."""
        structure = self.structure
        lower = [parameter.lower for parameter in structure.parameters]
        lag = structure.schedule.typical_lag
        return np.r_[np.nan_to_num(structure.fixed), lower, lag, self._constant]

    def scales(self, pm: Any, constants: Tensor) -> Tensor:
        """The distinct scales, as variables of the open model."""
        linear, parts = self.priors.linear, [UNSHRUNK_SCALE * pm.math.ones((1,))]
        if self.terms:
            parts.append(linear._scales(pm, self.terms, constants[-1]))
        if self.smooths:
            parts += self.priors.smooth._scales(pm, self.smooths, linear._exact_zeros)
        return pm.math.concatenate(parts)

    def theta(self, pm: Any, constants: Tensor, *, straighten: bool = False) -> Tensor:
        """The covariance parameters, as variables of the open model.

        `straighten` keeps θ's prior, in coordinates that suit NUTS but cannot be drawn from.
        """
        prior, parameters = self.priors.covariance, self.structure.parameters
        variances, correlations, rates = self.groups
        fixed = np.flatnonzero(~self.structure.free)
        parts, share = [constants[fixed]] if len(fixed) else [], 0.0
        if straighten and (self.structure.kinds[variances] == "component").sum() == 2:
            roots, share = _polar_roots(pm, prior, len(variances) - 2)
            parts.append(roots**2)
        elif len(variances):
            roots = pm.HalfStudentT("error_sd", prior.df, prior.scale, shape=len(variances))
            parts.append(roots**2)
        if len(correlations):
            shapes = np.array(
                [prior.concentration + parameters[k].concentration for k in correlations]
            )
            lower = constants[len(parameters) + correlations]
            parts.append(lower + (1 - lower) * pm.Beta("correlation_share", shapes, shapes))
        if len(rates):
            centre = math.log(prior.decay) - share
            log_rate = share + pm.Normal("log_decay", centre, prior.decay_spread, shape=len(rates))
            parts.append(pm.math.exp(log_rate) / constants[-2])
        theta, order = pm.math.concatenate(parts), np.argsort(np.concatenate([fixed, *self.groups]))
        return theta if (np.diff(order) == 1).all() else theta[order]

    def describe(self) -> list[str]:
        """One sentence for each prior in use."""
        linear, prior = self.priors.linear, self.priors.covariance
        variances, correlations, rates = self.groups
        lines = [f"Linear terms: {linear._describe(self.terms, self.rows)}."] if self.terms else []
        if (self.owners == 0).any():
            lines.append(
                f"Intercept and kept terms: normal with standard deviation {UNSHRUNK_SCALE:g}."
            )
        if self.smooths:
            lines.append(f"Smooths: {self.priors.smooth._describe(linear._exact_zeros)}.")
        if len(variances):
            lines.append(
                f"Root of each variance: half Student t({prior.df:g}), spread {prior.scale:g}."
            )
        if len(correlations) > 1:
            lines.append(f"Correlation matrix: LKJ({prior.concentration:g}).")
        elif len(correlations):
            lower, shape = self.structure.parameters[correlations[0]].lower, prior.concentration
            lines.append(
                f"Correlation: Beta({shape:g}, {shape:g}) stretched over ({lower:.3g}, 1)."
            )
        if len(rates):
            lines.append(
                "Decay: log-normal with median "
                f"{prior.decay / self.structure.schedule.typical_lag:.3g} per unit of time and "
                f"log standard deviation {prior.decay_spread:g}."
            )
        return lines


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
