"""Whether the chains can be trusted."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_aplm.bayesian._laws import Law
from bayes_aplm.bayesian.chains._convergence import convergence
from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._thresholds import FAILED_R_HAT, MAX_R_HAT, MIN_ESS
from bayes_aplm.core._types import Floats
from bayes_aplm.errors import ConvergenceWarning
from bayes_aplm.storage._tags import stored

_STUCK = 0.05
"""The share of its draws in which a stuck chain moves. R-hat and ESS can miss a lone one."""
_CURVE_POINTS = (0.1, 0.5, 0.9)


def show_r_hat(value: float) -> str:
    """Three decimals, rounded up, so that a value above the limit never prints as the limit."""
    return f"{np.ceil(1_000 * value) / 1_000:.3f}"


@stored("diagnostics")
@dataclass(frozen=True, eq=False)
class Diagnostics:
    """R-hat and bulk ESS for the linear terms, the covariance parameters, the curves, and then
    a user's own variables."""

    names: tuple[str, ...]
    r_hat: Floats
    ess: Floats
    statistics: dict[str, Any]
    """The sampler's own, each of shape (chains, draws)."""
    sampler: str = "nuts"

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())

    @property
    def has_mixed(self) -> bool:
        """Whether the chains pass the checks that a longer run could mend."""
        return not (self._is_stuck or (self.r_hat > MAX_R_HAT).any() or (self.ess < MIN_ESS).any())

    def has_failed(self, covariance: Collection[str]) -> bool:
        """Whether the chains are so far from mixing that the coefficients mean nothing. Parameters
        of the `covariance` that trade off may wander without harming those."""
        matters = ~np.isin(self.names, list(covariance))
        return self._is_stuck or bool((self.r_hat[matters] > FAILED_R_HAT).any())

    @property
    def _is_stuck(self) -> bool:
        rates = self.statistics["acceptance_rate"] if self.sampler == "gibbs" else np.ones((1, 1))
        return bool((rates.mean(axis=1) < _STUCK).any())

    def problems(self, generative: bool, gibbs: bool) -> list[Note]:
        """A warning for each failed check. `gibbs` says whether that sampler could serve."""
        other = "trust_covariance=False, " if generative else ""
        names, notes = np.array(self.names), []
        if self.divergences:
            diverging = self.statistics["diverging"]
            harm = "may be biased"
            if (diverging.mean(axis=1) > 1 - _STUCK).any():
                harm = "is unreliable: a chain was stuck"
            finding = (
                f"{self.divergences} of {diverging.size:,} draws diverged, so the posterior {harm}."
            )
            instead = f', or pass {other}sampler="gibbs"' if gibbs else ""
            remedy = f"Raise target_accept, for example to 0.999{instead}."
            notes.append(Note("divergences", finding, remedy, ConvergenceWarning))
        if self._is_stuck:
            finding = (
                "In at least one chain the covariance parameters hardly moved, so the posterior is "
                "unreliable."
            )
            remedy = 'Raise tune, or pass sampler="nuts".'
            notes.append(Note("stuck_chain", finding, remedy, ConvergenceWarning))
        if (high := self.r_hat > MAX_R_HAT).any():
            finding = (
                f"R-hat is above {MAX_R_HAT} for {listing(names[high])} (up to "
                f"{show_r_hat(self.r_hat[high].max())}): the chains disagree."
            )
            notes.append(Note("high_r_hat", finding, "Raise draws and tune.", ConvergenceWarning))
        if (low := self.ess < MIN_ESS).any():
            finding = (
                f"The effective sample size (ESS) is below {MIN_ESS} for {listing(names[low])} (as "
                f"low as {int(self.ess[low].min())}), so intervals are imprecise."
            )
            notes.append(Note("low_ess", finding, "Raise draws.", ConvergenceWarning))
        return notes

    def describe(self, seed: int) -> str:
        """The summary's sentence on the run."""
        chains, draws = (diverging := self.statistics["diverging"]).shape
        how = "by Gibbs sampling," if self.sampler == "gibbs" else f"{diverging.sum()} divergences,"
        origin = "from PyMC" if self.sampler == "pymc" else f"seed {seed}"
        r_hat, ess = np.fmax.reduce(self.r_hat), np.fmin.reduce(self.ess)
        return (
            f"{chains} chains of {draws:,} draws, {origin}: {how} largest R-hat "
            f"{show_r_hat(r_hat)}, least ESS {np.floor(ess):,.0f}."
        )


def elements(variables: Mapping[str, Floats]) -> dict[str, Floats]:
    """The draws of each element of some variables (S, ...), under names such as `u[0]`."""
    return {
        f"{name}{list(at) if at else ''}": draws[:, *at]
        for name, draws in variables.items()
        for at in np.ndindex(draws.shape[1:])
    }


def diagnose(
    law: Law, statistics: dict[str, Any], sampler: str, variables: Mapping[str, Floats]
) -> Diagnostics:
    """Check what users read, and their own `variables`. Each curve is checked at three quantiles
    of its column."""
    model, draws = law.model, law.draws
    expansion, covariance = model.expansion, law.parameters
    names = [*model.design.names[model.design.shown], *covariance]
    columns = [expansion.linear(draws.coefficients)[:, model.design.shown], *covariance.values()]
    for curve in expansion.curves:
        at = np.quantile(expansion.observed(curve), _CURVE_POINTS)
        columns.append(expansion.curve(curve, at).value(draws.coefficients))
        names += [f"{curve.label} at {share:.0%}" for share in _CURVE_POINTS]
    own = elements(variables)
    names, columns = [*names, *own], [*columns, *own.values()]
    values = np.column_stack(columns).reshape(*statistics["diverging"].shape, -1)
    return Diagnostics(tuple(names), *convergence(values), statistics, sampler)
