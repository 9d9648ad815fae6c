"""The result of sampling."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_aplm.bayesian._diagnostics import Diagnostics, show_r_hat
from bayes_aplm.bayesian._hierarchy import Hierarchy, Priors
from bayes_aplm.bayesian._predictive import predictive_checks, prior_draws, replicate_data
from bayes_aplm.bayesian._trace import Loo, build_trace, leave_one_cluster_out
from bayes_aplm.core._arguments import LEVEL, choice, count, coverage, seed_or_none
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._subjects import key_columns
from bayes_aplm.results._report import Section, Summary, render
from bayes_aplm.results._result import Result
from bayes_aplm.results._uncertainty import Draws, tails
from bayes_aplm.storage._tags import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRIOR_DRAWS = 4_000


@stored("posterior")
@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """What `APLM.sample` returns. `estimate` is a posterior mean, and `se` a posterior SD."""

    _uncertainty: Draws
    seed: int
    """The seed that gives these draws again."""
    _priors: Priors
    _scales: Floats
    _smooth_freedom: Floats
    _diagnostics: Diagnostics

    @property
    def divergences(self) -> int:
        """The number of divergent draws after tuning."""
        return self._diagnostics.divergences

    @property
    def diagnostics(self) -> pd.DataFrame:
        """`r_hat` and bulk `ess` of terms, covariance parameters and curves; NaN if constant."""
        found = self._diagnostics
        return pd.DataFrame({"r_hat": found.r_hat, "ess": found.ess}, list(found.names))

    @cached_property
    def trace(self) -> Any:
        """ArviZ's container: `beta` by term, the free covariance parameters, and `smooth_edf`.

        It also holds the observed data, the sampler's statistics, and one log-likelihood term for
        each cluster.
        """
        model = self._expansion, self._structure, self._uncertainty
        return build_trace(*model, self._smooth_freedom, self._diagnostics.statistics)

    def predictive_trace(self, *, seed: int | None = 0) -> Any:
        """`trace` with a replicate of the data for each draw, for ArviZ's predictive checks.

        It has `y` by row, for `plot_ppc`, and `cluster_mean` by cluster. As whole clusters are
        left out, `loo_pit` takes `cluster_mean`.
        """
        model = self._expansion, self._structure, self._uncertainty
        replicates = replicate_data(*model, np.random.default_rng(seed_or_none(seed)))
        return build_trace(*model, self._smooth_freedom, self._diagnostics.statistics, replicates)

    @property
    def smooths(self) -> pd.DataFrame:
        """Each smooth's effective degrees of freedom, `edf`.

        Spike-and-slab adds the probabilities `absent, linear, nonlinear`, and the top `class`.
        """
        index = pd.Index(self.smooth_names, name="smooth")
        table = pd.DataFrame({"edf": self._smooth_freedom.mean(axis=0)}, index)
        if self._exact_zeros and len(table):
            line, curve = (part > 0 for part in self._hierarchy.smooth_parts(self._scales))
            curve &= np.array([basis.width > 1 for basis in self._expansion.bases])
            classes = {"absent": ~line & ~curve, "linear": line & ~curve, "nonlinear": curve}
            table = table.assign(**{name: found.mean(axis=0) for name, found in classes.items()})
            table["class"] = table[list(classes)].idxmax(axis=1)
        return table

    def coefficients(self, level: float = LEVEL) -> pd.DataFrame:
        """`estimate, se, lower, upper, selected, r_hat, ess`, and `inclusion` under spike-and-slab.

        A term is selected when its inclusion probability exceeds ½, or under the other priors when
        its 95% interval excludes 0, whatever `level` is.
        """
        contrasts, offset = self._expansion.coefficient_map()
        table = self._table(
            self._uncertainty.interval(contrasts, coverage(level)), offset, self._columns
        )
        table["selected"] = self._chosen
        table[["r_hat", "ess"]] = self.diagnostics.to_numpy()[: len(table)]
        if self._exact_zeros:
            table["inclusion"] = (self._linear_draws != 0).mean(axis=0)
        return table

    def smooth_draws(self, name: str, at: Any = None) -> pd.DataFrame:
        """Draws of a centred curve: a row per draw, chain after chain, and a column per point."""
        _, points, contrasts = self._curve(name, at)
        values = self._design.scaling.y_scale * (self._uncertainty.coefficients @ contrasts.T)
        return pd.DataFrame(values, columns=pd.Index(points, name="at")).rename_axis("draw")

    def loo(self) -> Loo:
        """Cross-validation that leaves out one whole cluster at a time, by importance sampling."""
        labels = self._design.rows.clusters.labels.set_names(key_columns(self._design.cluster))
        return leave_one_cluster_out(self.trace, labels, len(self._scales))

    def predictive_checks(
        self, replicates: int = 200, level: float = LEVEL, *, seed: int | None = 0
    ) -> pd.DataFrame:
        """The spread of cluster means and the variogram, beside replicates from the posterior.

        `p_value` is the share of replicates at or above the data. One near 0 or 1 points to a
        wrong covariance.
        """
        model = self._expansion, self._structure, self._uncertainty
        rng = np.random.default_rng(seed_or_none(seed))
        return predictive_checks(*model, count("replicates", replicates, 2), coverage(level), rng)

    def summary(self, level: float = LEVEL) -> Summary:
        """The model, its posterior, every prior used, the sampler's health, and every note."""
        found = self._diagnostics
        chains, draws = found.statistics["diverging"].shape
        health = (
            f"{chains} chains of {draws:,} draws, seed {self.seed}: {self.divergences} "
            f"divergences, largest R-hat {show_r_hat(np.nanmax(found.r_hat))}, least ESS "
            f"{np.floor(np.nanmin(found.ess)):,.0f}."
        )
        theta = pd.DataFrame(self._structure.report(self._uncertainty.theta))
        lower, upper = (theta.quantile(share) for share in tails(level))
        covariance = self.covariance_parameters.to_frame().assign(lower=lower, upper=upper)
        rule = f"Selected means that {self._rule}.{self._describe_kept()}"
        return render(
            [
                Section("Posterior", None, [*self._describe_data(), health]),
                Section(
                    f"Linear terms, {100 * level:g}% intervals", self.coefficients(level), [rule]
                ),
                Section("Smooths", self.smooths.rename(index=self._smooth_labels)),
                self._covariance_section(covariance),
                Section("Priors, on the standardised scale", None, self._hierarchy.describe()),
                Section("Notes", None, self.notes),
            ]
        )

    def plot(self, kind: str = "overview", level: float = LEVEL) -> "Figure":
        """`"overview"`, `"coefficients"`, `"smooths"`, `"residuals"`, `"variogram"`, `"checks"`
        (the predictive checks) or `"prior"` (prior against posterior)."""
        from bayes_aplm.plots import _posterior, _results

        choice("kind of plot", kind, (*_results.KINDS, "checks", "prior"))
        if kind == "checks":
            return _posterior.checks(self.predictive_checks(level=level), self._lag_label, level)
        if kind == "prior":
            prior = prior_draws(self._hierarchy, _PRIOR_DRAWS, np.random.default_rng(self.seed))
            return _posterior.prior_and_posterior(
                self._named(prior), self._named(self._uncertainty)
            )
        return _results.KINDS[kind](self, level)

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        return Hierarchy(self._priors, self._expansion, self._structure, self._selectable)

    @cached_property
    def _linear_draws(self) -> Floats:
        return self._expansion.linear(self._uncertainty.coefficients)

    @property
    def _exact_zeros(self) -> bool:
        return self._priors.linear._exact_zeros

    @property
    def _threshold(self) -> float:
        return 0.5 if self._exact_zeros else LEVEL

    @property
    def _rule(self) -> str:
        if self._exact_zeros:
            return "the inclusion probability exceeds 0.5"
        return f"the {LEVEL:.0%} interval excludes 0"

    @cached_property
    def _chosen(self) -> Bools:
        return self._selected_at(self._threshold)

    def _selected_at(self, threshold: float) -> Any:
        """The selection if `threshold` is the inclusion probability or the interval's level."""
        if self._exact_zeros:
            return ~self._selectable | ((self._linear_draws != 0).mean(axis=0) > threshold)
        lower, upper = np.quantile(
            self._linear_draws, [(1 - threshold) / 2, (1 + threshold) / 2], axis=0
        )
        return ~self._selectable | (lower > 0) | (upper < 0)

    def _named(self, draws: Draws) -> pd.DataFrame:
        """Draws of the slopes and of the free covariance parameters, in the data's units."""
        linear = pd.DataFrame(self._expansion.linear(draws.coefficients), columns=self._columns)
        theta = pd.DataFrame(self._structure.report(draws.theta)).loc[:, self._structure.free]
        return pd.concat([linear.iloc[:, self._design.slopes], theta], axis=1)
