"""The priors of the scales and covariance parameters, shared by the collapsed and full models."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayes_aplm.bayesian._covariance_prior import ThetaPrior
from bayes_aplm.bayesian._own_prior import Examined, examined, scales_of
from bayes_aplm.bayesian._switches import Switches
from bayes_aplm.bayesian.chains._heredity import Heredity
from bayes_aplm.core._arguments import listing
from bayes_aplm.core._types import Bools, Floats, Ints, Tensor
from bayes_aplm.covariance._structure import Structure
from bayes_aplm.design._blocks import Blocks
from bayes_aplm.design._design import Design
from bayes_aplm.errors import APLMError
from bayes_aplm.priors import CovariancePrior, Prior, SmoothPrior, SpikeSlab
from bayes_aplm.priors._linear import _Proposing
from bayes_aplm.storage._tags import TAGS, stored

UNSHRUNK_SCALE = 5.0
"""The prior standard deviation of the intercept and of the terms in `keep`."""
_FLAT_SCALE = 20.0


def double_precision() -> Any:
    """A context in which PyTensor builds graphs in float64, whatever its `floatX` setting."""
    import pytensor

    return pytensor.config.change_flags(floatX="float64")


@stored("priors")
@dataclass(frozen=True)
class Priors:
    """Every prior of one model."""

    linear: Prior
    smooth: SmoothPrior | None
    """None stands for the default, which under spike-and-slab depends on the formula."""
    covariance: CovariancePrior
    smoother: str = "penalised"
    """Under "regression", a smooth that cannot be switched off has a flat prior."""


class Hyperparameters(NamedTuple):
    """S draws of all that is not a coefficient, chain after chain."""

    theta: Floats
    """(S, k) covariance parameters."""
    scales: Floats
    """(S, distinct scales)."""
    shared: dict[str, Floats]
    """The prior's scalar variables by name, each (S,)."""


class Hierarchy:
    """Builds the prior scales of the coefficients. `theta` has the prior of the covariance.

    The distinct scales are the unshrunk one, one for each open linear block, those of the smooths'
    lines and curved parts that spike-and-slab can switch off, and those of the other ones.
    `places` gives each block's place among them, and `owners` each coefficient's. A block in
    `trends` has a second scale, after those of the open blocks, for that many of its first columns.
    """

    def __init__(
        self,
        priors: Priors,
        blocks: Blocks,
        structure: Structure,
        design: Design,
        trends: Mapping[int, int],
    ) -> None:
        self.priors, self.structure, self.rows = priors, structure, design.n_rows
        self.linear_columns = len(design.names)
        gated = blocks.open & priors.linear._exact_zeros
        lines, curves = blocks.of("line"), blocks.of("curve")
        runs = [blocks.open & blocks.of("linear"), lines & gated, curves & gated]
        runs += [lines & ~gated, curves & ~gated]
        self.terms, *sizes = (int(run.sum()) for run in runs)
        self.gated, self.ungated = (sizes[0], sizes[1]), (sizes[2], sizes[3])
        order = np.concatenate([np.flatnonzero(run) for run in runs])
        self.places: Ints = np.zeros(len(blocks), dtype=np.int64)
        self.linear = self.terms + len(trends)
        """The number of scales that follow the prior of the linear terms."""
        self.places[order] = 1 + np.r_[: self.terms, self.linear : len(order) + len(trends)]
        self.owners: Ints = np.repeat(self.places, blocks.sizes)
        self._trend_places = self.places.copy()
        for place, (k, size) in enumerate(trends.items(), 1 + self.terms):
            self.owners[blocks[k].columns[:size]] = self._trend_places[k] = place
        self._split = [blocks[k].label for k in trends]
        self._smooth_places = self.places[lines], self.places[curves]
        self.switches: Switches | None = None
        if isinstance(priors.linear, SpikeSlab) and priors.linear._exact_zeros:
            pairs = zip(self.places.tolist(), self._trend_places.tolist(), gated, strict=True)
            owned = [sorted({place, trend}) if is_gated else [] for place, trend, is_gated in pairs]
            self.switches = Switches(priors.linear, priors.smooth, blocks, owned, self.size)
            self.smooth, self.heredity = self.switches.smooth, self.switches.heredity
            self._constant = -float(special.ndtri(self.switches.share))
            self._constants = -special.ndtri(self.switches.probabilities[1 : 1 + self.linear])
        else:
            self.smooth = priors.smooth or SmoothPrior()
            self.heredity = Heredity.of({}, np.zeros(1 + self.size))
            self._constant = priors.linear._constant(self.terms, self.rows) if self.terms else 0.0
            self._constants = np.array([self._constant])
        self._flat = priors.smoother == "regression"
        self._thresholds = np.repeat(self.smooth._thresholds(), self.gated)
        self.theta = ThetaPrior(priors.covariance, structure, design.n_clusters)

    @property
    def shape(self) -> tuple[Any, ...]:
        """Equal for two hierarchies that build the same graph, whatever their `constants`."""
        structure = self.structure
        free = tuple(zip(structure.kinds.tolist(), structure.free.tolist(), strict=True))
        sizes = self.linear, self.gated, self.ungated
        needs = self.heredity.needs.tobytes(), self.heredity.need_starts.tobytes()
        priors = self._identity, self.priors.covariance, self.smooth, self._flat
        free += tuple((own.concentration, own.centre) for own in structure.parameters)
        return priors, structure.arithmetic, free, self.theta.weakly_identified, sizes, needs

    @cached_property
    def _identity(self) -> Hashable:
        """What tells the linear prior from others. A user's is checked on the way."""
        linear = self.priors.linear
        if type(linear) in TAGS:
            return linear
        with double_precision():
            return examined(linear, self.linear, self._constant) if self.terms else None

    @property
    def own_variables(self) -> tuple[str, ...]:
        """The names that a user's prior adds to a PyMC model."""
        if self.priors.linear._proposes or not isinstance(self._identity, Examined):
            return ()
        return self._identity.variables

    @cached_property
    def proposing(self) -> _Proposing:
        """The linear prior, as the Metropolis moves need it."""
        if not (isinstance(linear := self.priors.linear, _Proposing) and linear._proposes):
            raise APLMError(
                f"The Gibbs sampler cannot use the prior {linear}, which is defined by its scales "
                'in PyMC alone. Pass sampler="nuts".'
            )
        return linear

    @cached_property
    def size(self) -> int:
        """The number of distinct scales after the unshrunk one."""
        return self.linear + sum(self.gated) + sum(self.ungated)

    def from_normals(self, shared: Mapping[str, Any], normals: Floats, out: Floats) -> None:
        """Fill `out` (..., size) with their own scales, given the prior's scalar variables.

        Independent standard `normals` (..., size) give a draw from the prior.
        """
        linear, smooth, terms = self.proposing, self.smooth, self.linear
        lines, curves = terms + sum(self.gated), self.size - self.ungated[1]
        if terms:
            out[..., :terms] = linear._local(shared, normals[..., :terms], self._constants)
        if lines > terms:
            out[..., terms:lines] = smooth._switched(normals[..., terms:lines], self._thresholds)
        if self._flat:
            out[..., lines:] = _FLAT_SCALE
        elif self.size > lines:
            out[..., lines:curves] = smooth.line_scale
            out[..., curves:] = smooth._curved(normals[..., curves:])

    def thresholds(self) -> dict[str, Floats]:
        """Under spike-and-slab, the values above which PyMC's variables switch their terms on."""
        lines, curves = np.split(self._thresholds, self.gated[:1])
        names = "activation", "line_activation", "curve_activation"
        pairs = zip(names, (self._constants, lines, curves), strict=True)
        return {name: values for name, values in pairs if len(values)}

    def spare_normals(self, rng: np.random.Generator, draws: int) -> Floats:
        """Spare draws (draws, 2, size): normals from the prior given that each switch is on, and
        then given that it is off. A scale that has no switch gets any number."""
        assert self.switches is not None
        on = np.where(self.switches.probabilities > 0, self.switches.probabilities, 0.5)[1:]
        shares = (1 - rng.random((draws, 2, self.size))) * np.array([on, 1 - on])
        return special.ndtri(shares) * np.array([[-1], [1]])

    def switched_on(self, scales: Floats) -> Bools:
        """Whether each block has a scale above 0, for (S, distinct scales)."""
        return (scales[:, self.places] > 0) | (scales[:, self._trend_places] > 0)

    def by_smooth(self, by_scale: Floats) -> Floats:
        """The sum of (S, distinct scales) over each smooth's line and curved part."""
        return by_scale[:, self._smooth_places[0]] + by_scale[:, self._smooth_places[1]]

    def constants(self) -> Floats:
        """θ's fixed values, its lower bounds, the typical lag, and the prior's own constants."""
        structure = self.structure
        lower = [parameter.lower for parameter in structure.parameters]
        lag = structure.schedule.typical_lag
        return np.r_[np.nan_to_num(structure.fixed), lower, lag, self._constants]

    def scales(self, pm: Any, constants: Tensor) -> Tensor:
        """The distinct scales, as variables of the open model."""
        return self.heredity.graph(self.own_scales(pm, constants))

    def own_scales(self, pm: Any, constants: Tensor) -> Tensor:
        """The distinct scales before their margins limit them, as variables of the open model."""
        linear, parts = self.priors.linear, [UNSHRUNK_SCALE * pm.math.ones((1,))]
        if self.terms and self._identity:
            own = constants[-len(self._constants) :] if self.switches else constants[-1]
            parts.append(scales_of(linear, self.linear, own))
        parts += self.smooth._scales(pm, *self.gated, gated=True)
        if not self._flat:
            parts += self.smooth._scales(pm, *self.ungated, gated=False)
        elif any(self.ungated):
            parts.append(_FLAT_SCALE * pm.math.ones((sum(self.ungated),)))
        return pm.math.concatenate(parts)

    def log_prior(
        self, coefficients: Floats, scales: Floats, theta: Floats | None
    ) -> dict[str, Floats]:
        """Each draw's log prior, up to a constant, as ArviZ's power-scaling needs it.

        The parts are `beta`, `curve` and `covariance`, for coefficients in the priors' coding.
        A coefficient counts by the standard normal that its scale multiplies. So a power of α
        divides every prior standard deviation by √α, and leaves the law of the scales as it is.
        """
        spread, linear = scales[:, self.owners], self.linear_columns
        # The normal behind a coefficient that is switched off is free of the data: its mean serves.
        squares = np.divide(coefficients, spread, out=np.ones(spread.shape), where=spread > 0) ** 2
        parts = {"beta": squares[:, :linear], "curve": squares[:, linear:]}
        found = {name: -own.sum(axis=1) / 2 for name, own in parts.items() if own.size}
        if theta is not None and self.theta.kinds:
            found["covariance"] = self.theta.log_density(theta)
        return found

    def describe_linear(self) -> str:
        """The prior of the linear terms, as a phrase."""
        return self.priors.linear._describe(self.terms, self._constant)

    def describe_inclusion(self) -> list[str]:
        """A sentence on the terms' prior inclusion probabilities, if that phrase omits some."""
        return self.switches.describe() if self.switches else []

    def describe(self) -> list[str]:
        """One sentence for each prior of the coefficients."""
        linear = self.priors.linear
        lines = [f"Linear terms: {self.describe_linear()}."] if self.terms else []
        if self._split:
            lines.append(
                f"The trend in time of {listing(self._split)} has such a scale of its own."
            )
        if (self.owners == 0).any():
            lines.append(
                f"Intercept and kept terms: normal with standard deviation {UNSHRUNK_SCALE:g}."
            )
        if any(self.gated):
            lines.append(f"Smooths: {self.smooth._describe(True)}.")
        lines += self.describe_inclusion()
        if any(self.ungated):
            which = "Kept smooths" if linear._exact_zeros else "Smooths"
            law = f"normal with standard deviation {_FLAT_SCALE:g}, which is nearly flat"
            lines.append(f"{which}: {law if self._flat else self.smooth._describe(False)}.")
        if self._flat and any(self.gated + self.ungated):
            lines.append("The smooths have the fit's bases, with no penalty on their roughness.")
        return lines
