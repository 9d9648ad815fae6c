"""The model: one checked design, from which either engine starts."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_aplm import _defaults, _options, families, penalties, priors
from bayes_aplm import covariance as structures
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.bayesian._psplines import Bases, borrowed_bases, posterior_bases, regression_bases
from bayes_aplm.choice._choices import Choices
from bayes_aplm.choice._covariances import rank_covariances
from bayes_aplm.choice._reference import reference_model
from bayes_aplm.core._arguments import (
    as_list,
    choice,
    count,
    flag,
    named_or_instance,
    number,
    seed_or_none,
)
from bayes_aplm.core._folds import require_folds
from bayes_aplm.core._limits import MAX_IMPUTATIONS
from bayes_aplm.core._notes import Note, announce
from bayes_aplm.core._progress import showing
from bayes_aplm.core._types import Ints
from bayes_aplm.covariance import Covariance
from bayes_aplm.design._blocks import read_scope
from bayes_aplm.design._expansion import chosen_notes, with_knots
from bayes_aplm.design._fixed_effects import read_fixed_effects
from bayes_aplm.design._request import Request, Roles
from bayes_aplm.design._response_notes import ordinal_remedy
from bayes_aplm.design._splines import DEFAULT_KNOTS
from bayes_aplm.design.table._nesting import nested_key
from bayes_aplm.design.table._subjects import read_key
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist import _engine
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.frequentist.paths._settings import Criterion, Settings
from bayes_aplm.imputation._impute import read_design
from bayes_aplm.working._reference import Reference

if TYPE_CHECKING:
    import pymc as pm

__all__ = ["APLM"]


class APLM:
    """An additive partially linear model for clustered data: y = Xβ + Σ ηⱼ(zⱼ) + ε.

    Building it checks the data. It never changes `data`.

    Parameters
    ----------
    formula
        Such as `"y ~ a * b + s(z)"`. A smooth is `s(z, knots=None, degree=3, placement="uniform")`.
        `s(t, by=g)` or `g*s(t)` gives each group a curve, or a numeric g a varying coefficient.
        `offset(log(days))` is a term whose coefficient is 1. Beside `subject_mean(x)`, the effect
        of `x` is the one within subjects.
    data
        A pandas or polars DataFrame with one row for each visit, in any order. A list of them
        holds imputations that were made elsewhere, and the results pool those.
    cluster
        The column that identifies subjects, or a list of columns that do so together.
    time
        The column that orders their visits: numbers, dates or an ordered categorical. Without it,
        the order of the rows does.
    covariance
        `"independence"`, `"exchangeable"`, `"ar1"`, `"car1"`, `"rsm"`, `"unstructured"`,
        `"slopes"`, `"toeplitz"`, `"smooth"`, or an object from `bayes_aplm.covariance`, whose given
        parameters are held fixed. `"auto"` takes the best of the first seven by BIC. Without
        `time`, or with a `subject_mean` in the formula, it takes the better of the first two.
    missing
        `"impute"` fills the missing covariates several times, and the results pool those tables.
        `"drop"` leaves out incomplete rows, with a warning; `"raise"` refuses them. `"auto"` drops
        them if they are under 5%, or at most half and like the others in their responses. Otherwise
        it imputes.
    imputations, imputation_seed
        The number of such tables, and the seed that draws them. By default there are 20, and up to
        100 where much of the information is missing.
    auxiliary
        Columns that inform the imputations and stay out of the model. With them, `"auto"` imputes.
    weights
        A column of precision weights. They divide the noise variance under `"rsm"`, `"slopes"` and
        `"smooth"`, and the row's whole variance under the others. A row of weight 0 is left out.
    sampling_weights
        A column of inverse probabilities of being sampled, or of staying in the study. Estimates
        and means are weighted by them, and both engines then rest on the sandwich.
    variance_by
        A column whose levels each scale the variance as `weights` do, like nlme's `varIdent`.
    family
        `"gaussian"`, `"binomial"`, `"poisson"`, `"negative_binomial"`, `"gamma"`, or an object from
        `bayes_aplm.families`. Under a link the model is marginal, and `covariance` is the working
        covariance of the Pearson residuals.
    trials
        For the binomial family, the column out of which the response counts successes.
    nested_in
        The column of the units within which the subjects lie, such as clinics. Each gets a random
        intercept, and they are the independent units of robust errors. Ids may start again in each.
    fixed_effects
        A column, or several, whose levels each get a free intercept that is never selected or
        printed. With the subjects' column, every effect is the one within subjects.
    crossed_with
        A column that crosses the subjects, such as the items of an experiment. Errors and
        selections then allow for both.
    noun
        What reports call a cluster, such as `"school"`, or with its plural `("child", "children")`.
    progress
        Show a progress bar if imputing takes more than two seconds.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        cluster: str | Sequence[str],
        time: str | None = None,
        covariance: str | Covariance = "auto",
        missing: str = "auto",
        weights: str | None = None,
        variance_by: str | None = None,
        family: str | families.Family = "gaussian",
        trials: str | None = None,
        nested_in: str | None = None,
        noun: str | tuple[str, str] = "subject",
        imputations: int | None = None,
        imputation_seed: int = 0,
        sampling_weights: str | None = None,
        auxiliary: str | Iterable[str] = (),
        fixed_effects: str | Iterable[str] = (),
        crossed_with: str | None = None,
        progress: bool = True,
    ) -> None:
        if isinstance(covariance, str):
            choice("covariance", covariance, [*structures._REGISTRY, "auto"])
        else:
            named_or_instance("covariance", covariance, structures._REGISTRY, Covariance)
        if isinstance(family, str) and family.casefold() in ("ordinal", "ordered", "cumulative"):
            raise APLMError(ordinal_remedy("y", "k"))
        working = named_or_instance("family", family, families._REGISTRY, families.Family)
        choice("value of missing", missing, ("auto", "drop", "raise", "impute"))
        helpers = tuple(dict.fromkeys(as_list(auxiliary)))
        if helpers and missing in ("drop", "raise"):
            raise APLMError(f'With missing="{missing}" nothing is imputed. Leave out auxiliary.')
        draws = (
            None if imputations is None else count("imputations", imputations, 2, MAX_IMPUTATIONS),
            count("imputation_seed", imputation_seed, 0),
        )
        if trials is not None and not working.is_share:
            raise APLMError(
                'trials needs family="binomial". For a count over some exposure, add '
                "offset(log(exposure)) to the formula."
            )
        key, restart = nested_key(read_key(cluster), nested_in), nested_in in as_list(cluster)
        if not isinstance(crossed_with, str | None):
            raise APLMError(f"crossed_with must be the name of one column, not {crossed_with!r}.")
        scales, words = (weights, variance_by, trials, sampling_weights), _options.read_noun(noun)
        absorbed = read_fixed_effects(fixed_effects or (), key, nested_in, working)
        roles = Roles(*scales, nested_in, words, crossed_with, *absorbed)
        request = Request(formula, key, time, missing, roles, working, restart, helpers)
        with showing(progress):
            design, self._unused, self._completed = read_design(request, data, covariance, *draws)
        announce(design.notes)
        self._choices = Choices(design, covariance)
        self._design, self._covariance = self._choices.design, self._choices.covariance
        announce(note for note in self._design.notes if note not in design.notes)

    def __repr__(self) -> str:
        design = self._design
        family = f", family={design.family.name!r}" if design.family.reweighted else ""
        return (
            f"APLM({design.formula!r}, {design.n_rows:,} rows in {design.n_clusters:,} clusters"
            f"{design.nesting}, "
            f"covariance={self._covariance}{family})"
        )

    @property
    def terms(self) -> list[str]:
        """The names of the linear terms, as results and `keep` spell them."""
        return list(self._design.names[self._design.shown])

    @property
    def covariance(self) -> Covariance:
        """The covariance in use, which `"auto"` may have chosen."""
        return self._covariance

    def imputed_tables(self) -> list[pd.DataFrame]:
        """The tables that imputing has completed, with the rows used."""
        return self._completed.tables(np.sort(self._design.rows.source))

    def fit(
        self,
        *,
        penalty: str | penalties.Penalty | None = "scad",
        lam: float | Sequence[float] | None = None,
        tuning: str = "unit-free",
        se: str | None = None,
        keep: str | Iterable[str] = (),
        zero_below: float | None = None,
        reestimate: bool = False,
        knots: int | str | Sequence[int] | None = None,
        folds: int = 5,
        seed: int | None = 0,
        select: str | None = None,
        trust_covariance: bool | None = None,
        progress: bool = True,
        bias_reduction: bool | None = None,
        penalty_weights: Mapping[str, float] | None = None,
        criterion: str | Callable[[pd.DataFrame], Any] = "bic",
    ) -> Fit:
        """Select terms by a penalty, and estimate the model with splines.

        By default whole terms are selected, and the selection and the errors allow for a wrong
        covariance. `tuning="paper"` gives the estimator of Ma, Song and Wang (2013) instead.

        Parameters
        ----------
        penalty
            `"scad"`, `"hard"`, `"mcp"`, `"lasso"`, any `penalties.Penalty`, or None for the full
            model.
        lam
            λ, or several to choose among. None searches the whole path.
        tuning
            `"unit-free"`, or `"paper"` for the published rule, which depends on the columns' units.
            That implies `select="columns"`, `trust_covariance=True`, `knots=4` and `se="robust"`,
            each unless it is given, and the paper's errors in `coefficients`.
        se
            `"corrected"` (the default: CR2, or CR3 for a skewed response, and t intervals),
            `"robust"` (the plain sandwich), `"model"`, or `"satterthwaite"` (model-based, with t
            and F as in lmerTest). It never changes an estimate.
        keep
            Terms that are never penalised. A factor's name keeps all its columns.
        zero_below
            A coefficient that falls below this, in the data's units, becomes 0. The default is a
            hundredth of its standard error. It implies `select="columns"`.
        reestimate
            Estimate the covariance again on the selected terms, until the selection is stable.
        knots
            Interior knots for the smooths that do not set their own. A sequence is searched by
            cross-validation over clusters; `"cv"` searches 0 to 20. `"auto"`, the default, gives
            four even ones, unless that basis swings between the values or clearly does not fit.
        folds, seed
            The folds of any cross-validation, and the seed that assigns clusters to them.
        select
            `"terms"`, the default: a factor is selected whole, an interaction brings its margins,
            a smooth is absent, linear or non-linear, and the selected model is refitted without
            the penalty. Terms may outnumber the rows. Or `"columns"`, as in the paper.
        trust_covariance
            False, the default, calibrates the selection by the sandwich, so that a wrong
            covariance does not make it select noise.
        progress
            Show a progress bar if a step takes more than two seconds.
        bias_reduction
            Under a link, Firth's adjustment. It reduces the bias in small samples, and keeps the
            estimates finite where some rows have no events. By default a binomial response has
            it. A count has it if it separates without it, or if the candidates are many.
        penalty_weights
            What multiplies the λ of some terms, such as `{"x1": 0.5}`. A weight of 0 keeps a term.
            Naming one of a term's several columns implies `select="columns"`.
        criterion
            How λ is chosen: `"bic"`, `"aic"`, `"ebic"`, `"cv"` over clusters, or a function that
            takes the table of `Fit.path` and returns a score for each row. The least score wins.
        """
        paper = choice("tuning", tuning, ("unit-free", "paper")) == "paper"
        weighs_columns = _options.weighs_columns(self._design, penalty_weights)
        method = _defaults.fit_method(
            self._design,
            paper=paper,
            penalised=penalty is not None,
            names_columns=weighs_columns or zero_below is not None,
            select=select,
            trust_covariance=trust_covariance,
            se=se,
            knots=knots,
            bias_reduction=bias_reduction,
        )
        chooser = _options.read_criterion(criterion, folds, seed) if criterion != "bic" else None
        if chooser and chooser.kind == "cv":
            self._design.require_one_table('criterion="cv"', 'Use "bic", "aic" or "ebic".')
            self._design.require_independent_units('criterion="cv"', 'Use "bic", "aic" or "ebic".')
            self._folds(folds, seed)
        if flag("reestimate", reestimate):
            self._design.require_one_table("reestimate=True", "Leave it out, and call refit().")
        for name, given in (
            ("lam", lam),
            ("penalty_weights", penalty_weights),
            ("criterion", chooser),
        ):
            if penalty is None and given is not None:
                raise APLMError(f"{name} has no meaning with penalty=None. Leave one of them out.")
        if penalty is not None:
            penalty = named_or_instance("penalty", penalty, penalties._REGISTRY, penalties.Penalty)
        weights: dict[str, float] = {}
        if penalty_weights is not None:
            weights = _options.read_penalty_weights(
                self._design, penalty_weights, method.select == "terms"
            )
            keep = [*as_list(keep), *(name for name, weight in weights.items() if not weight)]
        settings = Settings(
            penalty,
            _options.read_grid(lam),
            tuning,
            None if zero_below is None else number("zero_below", zero_below, 0),
            bool(reestimate),
            method.trust,
            weights={name: weight for name, weight in weights.items() if weight},
            criterion=chooser or Criterion(),
            debiased=not paper,
        )
        scope = read_scope(self._design, method.select, keep)
        wanted = _options.read_knots(method.knots)
        if scope.whole and (paper or zero_below is not None):
            raise APLMError(
                'tuning="paper" and zero_below apply to single columns in their own units. '
                'Leave them out with select="terms".'
            )
        if isinstance(wanted, list):
            self._design.require_independent_units("A search of knots", 'Use knots="auto".')
        search: Any = (wanted, self._folds(folds, seed)) if isinstance(wanted, list) else wanted
        with showing(progress):
            design, covariance = self._design, self._covariance
            if isinstance(search, str):
                search, covariance = self._choices.automatic_knots
                design = search.design
            fit = _engine.fit(
                design, covariance, scope, settings, method.se, search, method.firth, self._unused
            )
        self._announce(fit._notes)
        return fit

    def rank_covariances(
        self,
        candidates: Iterable[str | Covariance] | None = None,
        *,
        by: str = "bic",
        folds: int = 5,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """Covariance structures ranked on the full model, the best first.

        By default the candidates are the seven from `"independence"` to `"slopes"`.

        `aic` and `bic` come from REML. `held_out` is the log-density of each fold's clusters under
        a fit to the others, and higher is better. The `delta_` columns are distances from the best,
        and `delta_se` is the standard error of `delta_held_out`. `by` is `"bic"`, `"aic"` or
        `"held_out"`. A structure that cannot describe the data comes last, and `note` says why.

        Under a link there is no likelihood. The Gaussian pseudo-likelihood of the working response
        replaces it, at the fit under independence.
        """
        choice("criterion", by, ("bic", "aic", "held_out"))
        self._design.require_one_table(
            "A ranking of covariances", 'Rank them on one table, or pass covariance="auto".'
        )
        named = _options.read_candidates(candidates)
        return rank_covariances(self._design, named, by, self._folds(folds, seed))

    def sample(
        self,
        *,
        prior: str | priors.Prior = "spike_slab",
        keep: str | Iterable[str] = (),
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        progress: bool = True,
        smooth_prior: priors.SmoothPrior | None = None,
        covariance_prior: priors.CovariancePrior | None = None,
        response_scale: tuple[float, float] | None = None,
        target_accept: float | None = None,
        cores: int | None = None,
        select: str = "terms",
        trust_covariance: bool | None = None,
        sampler: str | None = None,
        knots: int | str | None = "auto",
        smoother: str = "penalised",
    ) -> Posterior:
        """Draws from the posterior.

        By default each whole term has a probability of being in the model, and the posterior allows
        for a wrong covariance.

        Parameters
        ----------
        prior
            `"spike_slab"`, `"horseshoe"`, `"lasso"`, `"normal"`, `"r2d2"`, or any `priors.Prior`.
        keep
            Terms that are exempt from shrinkage and selection.
        draws, tune, chains
            The draws kept and the warm-up steps of each chain, and the number of chains. By
            default they are 1,000 and 400, and four times that if the diagnostics ask for more.
        seed
            The same seed gives the same draws, whatever `cores` is.
        progress
            Show a progress bar, and say when the model is being compiled.
        smooth_prior, covariance_prior
            A `priors.SmoothPrior` and a `priors.CovariancePrior` in place of the defaults.
        response_scale
            The (centre, scale) that the priors refer to. The default is the response's mean and
            standard deviation; give it to make the priors independent of the response.
        target_accept
            NUTS's acceptance rate, by default 0.9, and 0.99 in the longer run that divergences
            bring about. Under RSM with fewer than 100 clusters it is at least 0.995. The Gibbs
            sampler does not use it.
        cores
            How many chains run at once. The default is one for each core.
        select
            `"terms"` gives one prior scale to each whole term, which then brings its margins with
            it. `"columns"` gives each column its own.
        trust_covariance
            False widens each term's likelihood by the sandwich, which gives a quasi-posterior
            whose intervals and selection hold under a wrong covariance. That is the default, if the
            full model can be fitted. Under a link, True gives the generative model of `to_pymc`,
            which needs NUTS and takes far longer.
        sampler
            `"nuts"` runs on the PyMC model with its coefficients integrated out. `"gibbs"` draws
            from the same posterior several times as fast. It is the default, unless the prior or
            the generative model needs NUTS, or `target_accept` is given.
        knots
            Interior knots for the P-splines that do not set their own; None is 16. `"auto"` gives
            16 too, but a richer basis to those for which the fit leaves its default one.
        smoother
            `"penalised"` gives P-splines. `"regression"` gives the bases that `fit` has for the
            same `knots`, with no penalty on their roughness.
        """
        chosen = _options.read_priors(prior, smooth_prior, covariance_prior, smoother)
        scope = read_scope(self._design, select, keep)
        trust, runs = _defaults.sample_method(
            self._design,
            chosen.linear,
            trust_covariance=trust_covariance,
            sampler=sampler,
            target_accept=target_accept,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=cores,
            progress=progress,
        )
        seed = seed_or_none(seed)

        from bayes_aplm.bayesian._engine import sample

        with showing(progress):
            bases, covariance = self._bases(knots, smoother, response_scale, latent=bool(trust))
            reference = Reference(bases.fits.lines_first(), None)
            if self._design.family.reweighted and not trust:  # it needs a model to linearise at
                reference = reference_model(bases.fits)
            posterior = sample(bases, covariance, scope, chosen, runs, seed, trust, reference)
        self._announce(posterior._notes)
        return posterior

    def to_pymc(
        self,
        prior: str | priors.Prior = "horseshoe",
        *,
        keep: str | Iterable[str] = (),
        smooth_prior: priors.SmoothPrior | None = None,
        covariance_prior: priors.CovariancePrior | None = None,
        response_scale: tuple[float, float] | None = None,
        select: str = "terms",
        knots: int | str | None = "auto",
        likelihood: bool = True,
        smoother: str = "penalised",
    ) -> "pm.Model":
        """The model of `sample` as an ordinary generative PyMC model, to use or extend.

        It trusts the covariance. Its default prior is the horseshoe, which NUTS samples well.

        In the data's units it has `beta` (term), `curve` (smooth, point: the default grid of
        `Posterior.smooth`), each free covariance parameter by name, the mean `mu` (row) and the
        observed `y` (row). Rows are the complete ones, in the input's order.

        Under a link, `beta` and `mu` are marginal. A subject's rows share the Gaussian `latent`
        (row), which the covariance parameters describe. With `nested_in`, a Gaussian `y` is given
        `unit_intercept` (unit) too. A Gaussian `y` has one log-likelihood term for each cluster.

        With `likelihood=False` it has only the priors, `beta`, `curve` and `mu`, for you to
        observe. Under a link, `eta` is `mu` on the link's scale. `from_pymc` reads the draws back.
        """
        chosen = _options.read_priors(prior, smooth_prior, covariance_prior, smoother)
        scope = read_scope(self._design, select, keep)
        if reason := self._design.lacks_likelihood:
            raise APLMError(f"{reason}, which to_pymc needs. Use sample.")
        if self._design.absorbs_subjects:
            raise APLMError("to_pymc has no free intercepts for the subjects. Use sample.")

        from bayes_aplm.bayesian.generative._pymc import generative_model

        observed = flag("likelihood", likelihood)
        bases, covariance = self._bases(knots, smoother, response_scale, latent=observed)
        self._announce([*bases.expansion.design.notes, *bases.notes])
        return generative_model(bases, covariance, scope, chosen, observed)

    def _announce(self, notes: Iterable[Note]) -> None:
        """Issue those of a result's notes that building the model has not."""
        announce(note for note in notes if note not in self._design.notes)

    def _bases(
        self, knots: Any, smoother: str, response_scale: Any, latent: bool
    ) -> tuple[Bases, Covariance]:
        """The posterior's bases, and the covariance that goes with them.

        `latent` says whether, under a link, that covariance must describe a latent process.
        """
        choices = self._choices.for_latent_process if latent else self._choices
        if not isinstance(knots, str):
            wanted = None if knots is None else _options.read_knot_count(knots)
            design = _options.rescaled(choices.design, response_scale)
            if smoother == "penalised":
                default = replace(choices.default, design=design)
                return posterior_bases(default, wanted), choices.covariance
            fits = with_knots(design, DEFAULT_KNOTS if wanted is None else wanted)
            return regression_bases(*fits), choices.covariance
        choice("value of knots", knots, ("auto",))
        expansion, covariance = choices.automatic_knots
        expansion = replace(expansion, design=_options.rescaled(expansion.design, response_scale))
        if smoother == "penalised":
            return borrowed_bases(expansion), covariance
        return regression_bases(expansion, chosen_notes(expansion)), covariance

    def _folds(self, folds: int, seed: int | None) -> Ints:
        grouping = self._design.rows.grouping
        return grouping.folds(require_folds(folds, len(grouping.units)), seed)
