"""The priors of the scales and covariance parameters, shared by the collapsed and full models."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayes_aplm.bayesian._own_prior import examined, scales_of
from bayes_aplm.bayesian._switches import Switches
from bayes_aplm.bayesian.chains._heredity import Heredity
from bayes_aplm.core._arguments import listing
from bayes_aplm.core._thresholds import FEW_FOR_RSM
from bayes_aplm.core._types import Bools, Floats, Ints, Tensor
from bayes_aplm.covariance._structure import Structure
from bayes_aplm.design._blocks import Blocks
from bayes_aplm.design._design import Design
from bayes_aplm.errors import APLMError
from bayes_aplm.priors import CovariancePrior, Prior, SmoothPrior, SpikeSlab, _Proposing
from bayes_aplm.storage._tags import TAGS, stored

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
    smooth: SmoothPrior | None
    """None stands for the default, which under spike-and-slab depends on the formula."""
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
        self._thresholds = np.repeat(self.smooth._thresholds(), self.gated)
        free, kinds = structure.free, structure.kinds
        groups = [structure.is_variance, kinds == "deviation"]
        groups += [np.isin(kinds, ("correlation", "cosine")), kinds == "rate", kinds == "ratio"]
        groups += [np.isin(kinds, ("loading", "free"))]
        self.groups = [np.flatnonzero(free & group) for group in groups]
        self.polar = bool((kinds[self.groups[0]] == "component").sum() == 2)
        """Whether both of RSM's components are free, which makes a ridge for `_polar_roots`."""
        self.weakly_identified = self.polar and design.n_clusters < FEW_FOR_RSM
        """Whether they are so weakly identified that both samplers need short steps."""

    @property
    def shape(self) -> tuple[Any, ...]:
        """Equal for two hierarchies that build the same graph, whatever their `constants`."""
        structure = self.structure
        free = tuple(zip(structure.kinds.tolist(), structure.free.tolist(), strict=True))
        sizes = self.linear, self.gated, self.ungated
        needs = self.heredity.needs.tobytes(), self.heredity.need_starts.tobytes()
        priors = self._identity, self.priors.covariance, self.smooth
        free += tuple((own.concentration, own.centre) for own in structure.parameters)
        return priors, structure.arithmetic, free, self.weakly_identified, sizes, needs

    @cached_property
    def _identity(self) -> Hashable:
        """What tells the linear prior from others. A user's is checked on the way."""
        linear = self.priors.linear
        if type(linear) in TAGS:
            return linear
        with double_precision():
            return examined(linear, self.linear, self._constant) if self.terms else None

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
        if self.size > lines:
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

    def normal_priors(self) -> tuple[Floats, Floats]:
        """The means and the standard deviations of θ's loadings and free parameters."""
        own = [self.structure.parameters[k] for k in self.groups[-1]]
        is_free = np.array([parameter.kind == "free" for parameter in own])
        centres = np.array([parameter.centre for parameter in own])
        return centres * is_free, np.where(is_free, 1, self.priors.covariance.scale / 2)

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
        parts += self.smooth._scales(pm, *self.ungated, gated=False)
        return pm.math.concatenate(parts)

    def theta(self, pm: Any, constants: Tensor, *, straighten: bool = False) -> Tensor:
        """The covariance parameters, as variables of the open model.

        `straighten` keeps θ's prior, in coordinates that suit NUTS but cannot be drawn from.
        """
        prior, parameters = self.priors.covariance, self.structure.parameters
        variances, deviations, correlations, rates, ratios, reals = self.groups
        fixed = np.flatnonzero(~self.structure.free)
        parts, share = [constants[fixed]] if len(fixed) else [], 0.0
        if straighten and self.polar and not self.weakly_identified:
            roots, share = _polar_roots(pm, prior, len(variances) - 2)
            parts.append(roots**2)
        elif len(variances):
            roots = pm.HalfStudentT("error_sd", prior.df, prior.scale, shape=len(variances))
            parts.append(roots**2)
        if len(deviations):
            parts.append(
                pm.HalfStudentT("subject_sd", prior.df, prior.scale, shape=len(deviations))
            )
        if len(correlations):
            shapes = np.array(
                [prior.concentration + parameters[k].concentration for k in correlations]
            )
            lower = constants[len(parameters) + correlations]
            parts.append(lower + (1 - lower) * pm.Beta("correlation_share", shapes, shapes))
        if len(rates):
            centre = math.log(prior.decay) - share
            log_rate = share + pm.Normal("log_decay", centre, prior.decay_spread, shape=len(rates))
            parts.append(pm.math.exp(log_rate) / constants[2 * len(parameters)])
        if size := len(ratios):  # differences of independent normals from the first level's
            normals = pm.Normal("log_ratio", 0, prior.ratio_spread, shape=size)
            parts.append(pm.math.exp(normals + normals.sum() * (math.sqrt(size + 1) - 1) / size))
        if len(reals):
            start = np.zeros(len(reals)) if straighten else None
            parts.append(pm.Normal("covariance_normals", *self.normal_priors(), initval=start))
        theta, order = pm.math.concatenate(parts), np.argsort(np.concatenate([fixed, *self.groups]))
        return theta if (np.diff(order) == 1).all() else theta[order]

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
            lines.append(f"{which}: {self.smooth._describe(False)}.")
        return lines

    def describe_covariance(self) -> list[str]:
        """One sentence for each prior of θ."""
        prior, lines = self.priors.covariance, []
        variances, deviations, correlations, rates, ratios, _ = self.groups
        half_t = f"half Student t({prior.df:g}), spread {prior.scale:g}"
        if len(variances):
            lines.append(f"Root of each variance: {half_t}.")
        if nested := bool(self.structure.schedule.nested_in):
            lines.append(f"Standard deviation of the outer units' intercepts: {half_t}.")
        if len(deviations) > nested:
            lines.append(
                f"Standard deviations of the subjects' intercepts at {self.structure.origin}, and "
                "of their slopes per standard deviation of time: "
                f"{'the same half Student t' if len(variances) else half_t}."
            )
        if len(ratios):
            lines.append(
                f"Each level's log standard deviation: normal with spread "
                f"{prior.ratio_spread:g} about a common value."
            )
        if any(self.structure.parameters[k].concentration for k in correlations):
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
        return lines + self.structure.describe_priors(prior.scale)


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
