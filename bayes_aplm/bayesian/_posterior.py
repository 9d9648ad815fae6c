"""The result of sampling."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_aplm.bayesian._coding import Coding, decoded, encoded, recoded, widened
from bayes_aplm.bayesian._hierarchy import Hierarchy, Priors
from bayes_aplm.bayesian._laws import Law, OutsideDraws, law_of
from bayes_aplm.bayesian._loo import Loo, leave_one_cluster_out
from bayes_aplm.bayesian._predictive import (
    PriorDraws,
    predictive_checks,
    prior_draws,
    replicate_data,
)
from bayes_aplm.bayesian._selection import Support, probable_models, within_false_share
from bayes_aplm.bayesian._switches import Switches
from bayes_aplm.bayesian._trace import Extras, build_trace, unit_log_likelihood
from bayes_aplm.bayesian._uncalibrated import draw_uncalibrated, in_step
from bayes_aplm.bayesian.chains._diagnostics import Diagnostics
from bayes_aplm.bayesian.chains._run import Run
from bayes_aplm.bayesian.generative._latent import LatentDraws
from bayes_aplm.core._arguments import LEVEL, choice, count, coverage, flag, seed_or_none
from bayes_aplm.core._notes import Note, Noted, announce
from bayes_aplm.core._outside import NeedsCodeError
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.design._blocks import Recoding
from bayes_aplm.design._estimands import Estimand
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.errors import APLMError
from bayes_aplm.results._averages import Population
from bayes_aplm.results._contrasts import effect_labels
from bayes_aplm.results._curves import ask_curve, named_curve
from bayes_aplm.results._effects import ESTIMATES, Compared, Question, ask_means
from bayes_aplm.results._report import Section, Summary, render
from bayes_aplm.results._result import CLASSES, Result
from bayes_aplm.results._scenarios import Workers
from bayes_aplm.results._sections import (
    calibration_section,
    covariance_section,
    describe_data,
    describe_kept,
    own_effects_section,
    selection_section,
    smooth_section,
)
from bayes_aplm.results._uncertainty import Draws, enclosing, tails
from bayes_aplm.storage._tags import stored, unsaved
from bayes_aplm.working._model import WorkingModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRIOR_DRAWS = 4_000
_CALIBRATED = (
    "The likelihood was flattened so that each term's spread grows by its factor, which makes "
    "this a quasi-posterior."
)


class _Inference(NamedTuple):
    expansion: Expansion
    draws: Draws

    @property
    def estimate(self) -> Floats:
        return self.draws.mean

    def infer(self, estimand: Estimand, level: float, simultaneous: bool) -> Noted:
        values = self.draws.interval(estimand, level)
        if simultaneous and len(estimand) > 1:
            values = enclosing(values, self.draws.band(estimand, estimand, level))
        return Noted(pd.DataFrame(values, columns=ESTIMATES))


@stored("posterior")
@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """What `APLM.sample` returns. `estimate` is a posterior mean, and `se` a posterior SD."""

    _uncertainty: Draws
    seed: int
    """The seed that gives these draws again; 0 for draws that `from_pymc` read."""
    _priors: Priors
    _scales: Floats
    _smooth_freedom: Floats
    _diagnostics: Diagnostics
    _recoding: Recoding | None = None
    _levels: Floats | None = None
    """For whole terms without exact zeros: the level up to which each block's region excludes 0."""
    _trends: dict[int, int] = field(default_factory=dict)
    """By block, how many of its first columns have a scale of their own."""
    _latent: LatentDraws | OutsideDraws | None = None
    """The parameters of the generative model under a link, or of a user's model. The draws' θ is
    then the REML estimate of the working covariance at their mean, for plots of residuals alone."""
    _tune: int = 0
    _target_accept: float = 0.0
    """The sampler's settings, for the uncalibrated draws. Those of `from_pymc` have none."""
    _variables: dict[str, Floats] = field(default_factory=dict)
    """The draws of those that a user's prior names."""
    _workers: Workers = unsaved(Workers.of)

    @property
    def covariance_parameters(self) -> pd.Series:
        """Posterior means, fixed values included. For the generative model under a link, they are
        those of the latent process, and any `dispersion`. For `from_pymc`, your model's scalars."""
        means = {name: own.mean() for name, own in self._law.parameters.items()}
        fixed = self._covariance._fixed() if self._law.is_working else {}
        found = pd.Series(means | fixed, name="estimate", dtype=float)
        return found * np.nan if self._unidentified else found

    @property
    def divergences(self) -> int:
        """The number of divergent draws after tuning. The Gibbs sampler has none."""
        return self._diagnostics.divergences

    @property
    def diagnostics(self) -> pd.DataFrame:
        """`r_hat` and bulk `ess` of terms, covariance parameters, curves, and the variables of
        your own prior or model; NaN if constant."""
        found = self._diagnostics
        return pd.DataFrame({"r_hat": found.r_hat, "ess": found.ess}, list(found.names))

    @cached_property
    def trace(self) -> Any:
        """ArviZ's container: `beta`, the covariance parameters, `prior_scale`, and the smooths'
        `curve` and `smooth_edf`.

        It also holds the variables of a prior of your own, the observed data, the sampler's
        statistics, one log-likelihood term for each cluster, draws of the `prior`, and a
        `log_prior` for power-scaling.

        If the posterior is calibrated, the log-likelihood is that of the draws which `loo` uses,
        so ArviZ's `loo` describes the model too.
        """
        try:
            prior = self._prior_draws(min(len(self._scales), _PRIOR_DRAWS))
        except (NeedsCodeError, NotImplementedError):  # a user's prior: not saved, or improper
            prior = None
        return self._trace(None, self._log_likelihood(), prior)

    def predictive_trace(self, *, seed: int | None = 0) -> Any:
        """`trace` with a replicate of the data for each draw, for ArviZ's predictive checks.

        It has `y` by row, for `plot_ppc`, and `cluster_mean` by cluster. As whole clusters are
        left out, `loo_pit` takes `cluster_mean`. All its draws are those which `loo` uses.
        Under the subjects' fixed effects there is no `cluster_mean`: they reproduce it.
        """
        own, rng = self._uncalibrated, np.random.default_rng(seed_or_none(seed))
        return own._trace(replicate_data(own._law, rng), own._log_likelihood())

    @property
    def smooths(self) -> pd.DataFrame:
        """Each smooth's effective degrees of freedom, `edf`.

        Spike-and-slab adds the probabilities `absent, linear, nonlinear`, and the top `class`.
        When terms are selected, `class` says which parts are, under any prior.
        """
        table = pd.DataFrame({"edf": self._smooth_freedom.mean(axis=0)}, self._smooth_index)
        if self._hierarchy.switches:
            line, curve = (
                self._support.included[:, self._blocks.of(part)] for part in ("line", "curve")
            )
            for name, found in zip(CLASSES, (~line, line & ~curve, curve), strict=True):
                table[name] = found.mean(axis=0)
            table["class"] = table[list(CLASSES)].idxmax(axis=1)
        return table.assign(**{"class": self._classes}) if self._scope.whole else table

    @property
    def selection(self) -> pd.DataFrame:
        """A row for each term: `columns, kept, selected, score`, and two more under spike-and-slab.

        `inclusion` is the posterior probability that the term is in the model, and
        `prior_inclusion` is that probability before the data. A prior of your own with exact zeros
        gives the first. `score` is `inclusion`, or else the level up to which the term's credible
        region excludes 0.
        """
        table = super().selection
        if self._exact_zeros:
            table["inclusion"] = self._blocks.by_term(self._support.included).mean(axis=0)
        if self._hierarchy.switches:
            table["prior_inclusion"] = self._switches.term_inclusion()
        return table

    def models(self, n: int = 10) -> pd.DataFrame:
        """The `n` most probable models under spike-and-slab, the best first.

        `terms` is a tuple of formula terms, the kept ones included. `probability` is the share of
        the draws that have exactly those terms.
        """
        self._require_inclusion("Probabilities of models")
        included = self._blocks.by_term(self._support.included)
        return probable_models(included, self._term_index, count("n", n))

    @property
    def expected_false_share(self) -> float:
        """Under spike-and-slab, the share of the selections that are expected to be false.

        It is the mean of 1 − `inclusion` over the selected terms or columns, kept ones aside.
        It is 0 if nothing is selected, and NaN under the other priors.
        """
        if not self._exact_zeros:
            return np.nan
        selected = self._blocks.open & self._chosen_blocks & ~self._blocks.of("curve")
        return float((1 - self._support.by_block[selected]).sum() / max(int(selected.sum()), 1))

    def coefficients(self, level: float = LEVEL) -> pd.DataFrame:
        """`estimate, se, lower, upper, selected, r_hat, ess`, and `inclusion` under spike-and-slab.

        A term is selected when its inclusion probability exceeds ½, or under the other priors when
        its 95% interval excludes 0, whatever `level` is. Under `select="terms"`, a column has the
        verdict and the inclusion probability of its term.
        """
        shown = self._shown
        values = self._uncertainty.interval(self._expansion.coefficients(shown), coverage(level))
        table = pd.DataFrame(values, self._columns[shown], ESTIMATES)
        table["selected"] = self._chosen[shown]
        table[["r_hat", "ess"]] = self.diagnostics.to_numpy()[: len(table)]
        if self._exact_zeros:
            table["inclusion"] = self._by_column(self._support.by_block)[shown]
        return table

    def covariance_intervals(self, level: float = LEVEL) -> pd.DataFrame:
        """`covariance_parameters` as `estimate, se, lower, upper`; NaN for one that is fixed."""
        draws = pd.DataFrame(self._law.parameters, dtype=float)
        draws = draws.loc[:, (draws.nunique() > 1) & (not self._unidentified)]
        lower, upper = (draws.quantile(share) for share in tails(coverage(level)))
        return self.covariance_parameters.to_frame().assign(
            se=draws.std(), lower=lower, upper=upper
        )

    def smooth_draws(self, name: str, at: Any = None) -> pd.DataFrame:
        """Draws of a centred curve: a row per draw, chain after chain, and a column per point."""
        points, estimand, notes = ask_curve(self._expansion, named_curve(self._expansion, name), at)
        announce(notes)
        values = estimand.value(self._uncertainty.coefficients)
        return pd.DataFrame(values, columns=pd.Index(points, name="at")).rename_axis("draw")

    def mean_draws(
        self,
        at: Mapping[str, Any] | None = None,
        *,
        data: Any = None,
        average: str | None = None,
        geometric: bool = False,
    ) -> pd.DataFrame:
        """Draws of `means`: a row per draw, chain after chain, and a column per mean."""
        question = ask_means(self._expansion, at, self._population(data, average), geometric)
        return self._draws_of(question, question.settings)

    def effect_draws(
        self,
        variables: str | Iterable[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        between: tuple[Any, Any] | None = None,
        data: Any = None,
        measure: str = "difference",
        change: Mapping[str, Any] | None = None,
        pairs: str = "reference",
        average: str | None = None,
    ) -> pd.DataFrame:
        """Draws of `effects`, laid out as `mean_draws` are."""
        compared, population = (
            Compared(between, change, pairs, measure),
            self._population(data, average),
        )
        question = self._ask_effects(variables, at, compared, population)
        return self._draws_of(question, effect_labels(question.effects))

    def loo(self, *, jacobian: bool = False) -> Loo:
        """Cross-validation that leaves out one whole cluster at a time, by importance sampling.

        It scores the response as the formula writes it. If that is a transform, such as `log(y)`,
        `jacobian=True` scores the data's own column, so that different transforms can be compared.

        This and the predictive checks describe a model, and calibrated draws follow none. So they
        use the draws of `trust_covariance=True`, which are made when they are first needed.
        """
        jacobian = flag("jacobian", jacobian)
        if reason := self._law.lacks_likelihood:
            raise APLMError(reason)
        trace = self._uncalibrated._trace(None, self._uncalibrated._log_likelihood())
        return leave_one_cluster_out(trace, self._design, len(self._scales), jacobian)

    def predictive_checks(
        self, replicates: int = 200, level: float = LEVEL, *, seed: int | None = 0
    ) -> pd.DataFrame:
        """The spread of cluster means and the variogram, beside replicates from the posterior.

        `p_value` is the share of replicates at or above the data. One near 0 or 1 points to a
        wrong covariance.
        """
        rng = np.random.default_rng(seed_or_none(seed))
        replicates, level = count("replicates", replicates, 2), coverage(level)
        return predictive_checks(self._uncalibrated._law, replicates, level, rng)

    def summary(self, level: float = LEVEL) -> Summary:
        """The model, its posterior, every prior used, the sampler's health, and every note."""
        law, hierarchy = self._law, self._hierarchy
        heading = "Quasi-posterior" if self._calibration or law.quasi else "Posterior"
        about = [*describe_data(self), *law.remarks, self._diagnostics.describe(self.seed)]
        rule = f"Selected means that {self._support.rule}.{describe_kept(self._blocks)}"
        if self._exact_zeros and self._blocks.open.any():
            rule += f" Of the selections, {self.expected_false_share:.0%} are expected to be false."
        covariance = covariance_section(self, self.covariance_intervals(level))
        covariance = covariance._replace(lines=law.covariance_remarks or covariance.lines)
        if law.theta is None:
            covariance = covariance._replace(heading="Further parameters")
        priors = hierarchy.describe() + law.describe_priors(hierarchy)
        return render(
            [
                Section(heading, None, about),
                selection_section(self),
                Section(
                    f"Linear terms, {100 * level:g}% intervals", self.coefficients(level), [rule]
                ),
                smooth_section(self, self.smooths),
                own_effects_section(self, level, "Effects"),
                calibration_section(self, _CALIBRATED),
                covariance,
                Section("Priors, on the standardised scale", None, priors),
                Section("Notes", None, self._notes),
            ]
        )

    def plot(self, kind: str = "overview", level: float = LEVEL, *, ax: Any = None) -> "Figure":
        """`"overview"`, `"coefficients"`, `"smooths"`, `"means"`, `"effects"`, `"trajectories"`,
        `"residuals"`, `"variogram"`, `"checks"` (predictive), `"prior"` (with the posterior) or
        `"models"` (the most probable); or `"imputations"`. One of a single panel can be drawn on
        `ax`."""
        from bayes_aplm.plots import _posterior, _results

        choice("kind of plot", kind, (*_results.KINDS, "checks", "prior", "models"))
        if kind == "models":
            return _posterior.models(self.models(), self.selection, ax)
        if kind == "checks":
            return _posterior.checks(self, self.predictive_checks(level=level), level, ax)
        if kind == "prior":
            prior = self._prior_draws(_PRIOR_DRAWS).draws
            drawn = self._named(prior.coefficients, prior.theta)
            own = self._named(self._uncertainty.coefficients, self._law.theta)
            return _posterior.prior_and_posterior(drawn[own.columns], own, ax)
        return _results.KINDS[kind](self, level=level, ax=ax)

    @property
    def _inference(self) -> _Inference:
        return _Inference(self._expansion, self._uncertainty)

    def _discoveries(self, candidates: pd.DataFrame, fdr: float) -> Bools:
        self._require_inclusion("A posterior's false discovery rates")
        both = candidates.reindex(columns=["inclusion", "prior_inclusion"], fill_value=0.0)
        after, before = both.to_numpy().T
        return within_false_share(after, before, fdr)

    def _is_within(self, predictors: Predictors, name: str) -> bool:
        """Whether an effect is within subjects. It is not if their means are shrunk away."""
        if not super()._is_within(predictors, name):
            return False
        support = pd.Series(self._blocks.by_term(self._support.by_block), self._term_index)
        return all(support[term.label] > 0.9 for term in predictors.subject_mean_terms(name))

    def _population(self, data: Any, average: str | None) -> Population:
        return Population(data, average, self._workers)

    @cached_property
    def _uncalibrated(self) -> "Posterior":
        """The posterior of the model itself. It is this one, unless that is calibrated."""
        if self._calibration is None or self._law.lacks_likelihood:
            return self
        model, (chains, draws) = self._model, self._diagnostics.statistics["diverging"].shape
        settings = draws, self._tune, chains, self._workers.cores, self._target_accept, False
        run = Run(self._diagnostics.sampler, *settings).under(self._covariance)
        sound = not self._problems  # or else the user has been warned of this run
        found, own, diagnostics = draw_uncalibrated(
            model, self._coding(model), run, self.seed, sound
        )
        posterior = replace(
            self,
            _calibration=None,
            _uncertainty=own,
            _scales=found.scales,
            _smooth_freedom=self._hierarchy.by_smooth(found.freedom),
            _diagnostics=diagnostics,
            _variables=found.variables,
        )
        where = "In the uncalibrated draws that loo and the checks use:"
        problems = posterior._problems if sound else []
        announce(replace(note, finding=f"{where} {note.finding}") for note in problems)
        return posterior

    def _coding(self, model: WorkingModel) -> Coding:
        matrix = recoded(model.matrix, self._recoding)
        return Coding(matrix, self._recoding, self._trends, self._hierarchy)

    def _log_likelihood(self) -> Floats | None:
        """Of each unit in each uncalibrated draw; None if the rows or some code are lacking."""
        if self._design.stored_rows is None or self._law.lacks_likelihood:
            return None
        if self._calibration is None:
            return unit_log_likelihood(self._law)
        try:
            found = unit_log_likelihood(self._uncalibrated._law)
        except NeedsCodeError:  # a user's prior, loaded without its code
            return None
        model = self._model
        matrix = widened(
            self._coding(model), self._blocks, self._calibration, [(model, self._calibration.theta)]
        )
        coded = encoded(self._uncertainty.coefficients, self._recoding)
        return in_step(found, model, matrix, Draws(coded, self._uncertainty.theta))

    def _prior_draws(self, number: int) -> PriorDraws:
        found = prior_draws(self._hierarchy, number, np.random.default_rng(self.seed))
        coefficients = decoded(found.draws.coefficients, self._recoding)
        return found._replace(draws=replace(found.draws, coefficients=coefficients))

    def _trace(
        self,
        replicates: Floats | None,
        log_likelihood: Floats | None,
        prior: PriorDraws | None = None,
    ) -> Any:
        law, blocks, hierarchy = self._law, self._blocks, self._hierarchy
        scales = pd.DataFrame(self._scales[:, hierarchy.places], columns=[b.label for b in blocks])
        coded = encoded(self._uncertainty.coefficients, self._recoding)
        priors = hierarchy.log_prior(coded, self._scales, law.theta)
        varying = scales.loc[:, scales.nunique() > 1]
        own = Extras(varying, self._smooth_freedom, priors, log_likelihood, self._variables, prior)
        return build_trace(law, own, self._diagnostics.statistics, replicates)

    def _require_own_law(self, what: str) -> None:
        if self._law.theta is None:
            raise APLMError(
                f"{what} needs the library's own likelihood, and these draws come from your PyMC "
                "model. Use pm.sample_posterior_predictive, or read the variables in your trace."
            )

    def _require_inclusion(self, what: str) -> None:
        if not self._exact_zeros:
            raise APLMError(
                f"{what} need a prior under which a term can be exactly 0. Sample with "
                'prior="spike_slab".'
            )

    def _draws_of(self, question: Question, labels: pd.DataFrame) -> pd.DataFrame:
        announce(question.notes)
        values = question.estimand.value(self._uncertainty.coefficients)
        columns = labels.set_index(list(labels)).index if labels.shape[1] else ["mean"]
        return pd.DataFrame(values, columns=columns).rename_axis("draw")

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        return Hierarchy(
            self._priors, self._blocks, self._law.structure, self._design, self._trends
        )

    @property
    def _problems(self) -> list[Note]:
        gibbs = self._priors.linear._proposes and self._law.theta is not None
        return self._diagnostics.problems(not self._law.is_working, gibbs)

    @property
    def _switches(self) -> Switches:
        assert self._hierarchy.switches is not None
        return self._hierarchy.switches

    @property
    def _law(self) -> Law:
        return law_of(self._model, self._covariance, self._uncertainty, self._latent)

    @cached_property
    def _linear_draws(self) -> Floats:
        return self._expansion.linear(self._uncertainty.coefficients)

    @property
    def _exact_zeros(self) -> bool:
        return self._support.exact_zeros

    @property
    def _judges_smooths(self) -> bool:
        return self._priors.linear._exact_zeros or self._scope.whole

    @cached_property
    def _support(self) -> Support:
        draws = self._scales, self._linear_draws, self._levels
        return Support(self._hierarchy, self._blocks, *draws)

    @cached_property
    def _chosen_blocks(self) -> Bools:
        return self._support.by_block > self._support.threshold

    @property
    def _scores(self) -> Floats:
        draws, ends = self._uncertainty.coefficients, np.cumsum(self._blocks.sizes)[:-1]
        squares = draws.mean(axis=0) ** 2 / np.maximum(draws.var(axis=0), 1e-300)
        z = np.sqrt([own.sum() / max(len(own), 1) for own in np.split(squares, ends)])
        return self._support.by_block - 1e-9 * self._support.by_block / (1 + z)

    @property
    def _chosen(self) -> Bools:
        return self._by_column(self._chosen_blocks)

    def _by_column(self, by_block: Any) -> Any:
        return np.repeat(by_block, self._blocks.sizes)[: self._expansion.n_linear]

    def _named(self, coefficients: Floats, theta: Floats | None) -> pd.DataFrame:
        """Draws of the slopes and of the free covariance parameters, in the data's units."""
        linear = pd.DataFrame(self._expansion.linear(coefficients), columns=self._columns)
        slopes, structure = linear.iloc[:, self._design.slopes], self._law.structure
        if theta is None:
            return slopes
        return pd.concat(
            [slopes, pd.DataFrame(structure.report(theta)).loc[:, structure.free]], axis=1
        )
