"""The front door: both engines, with the options that make them safe on real data."""

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from typing import Any

from bayes_aplm._warm_up import compiling_ahead
from bayes_aplm.bayesian._evidence import PosteriorEvidence
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.bayesian._robust import UncalibratedError, uncalibrated_note
from bayes_aplm.comparison._comparison import Comparison
from bayes_aplm.comparison._tables import compare
from bayes_aplm.core._arguments import LEVEL, as_list, choice, count, coverage, seed_or_none
from bayes_aplm.core._notes import FAR, announce, each_once, gathering, texts
from bayes_aplm.core._progress import showing
from bayes_aplm.covariance import Covariance
from bayes_aplm.design._hidden_terms import product_note
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.families import Family
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.frequentist.inference._errors import ERRORS
from bayes_aplm.model import APLM
from bayes_aplm.report._analysis import Analysis
from bayes_aplm.working._reference import firth_if_needed, require_finite_estimates

__all__ = ["analyse"]

_DRAWS = 1_000
_LONGER = 4


def analyse(
    formula: str,
    data: Any,
    *,
    cluster: str | Sequence[str],
    time: str | None = None,
    covariance: str | Covariance = "auto",
    keep: str | Iterable[str] = (),
    seed: int | None = None,
    progress: bool = True,
    level: float = LEVEL,
    draws: int | None = None,
    missing: str = "drop",
    weights: str | None = None,
    variance_by: str | None = None,
    knots: int | str | Sequence[int] = "auto",
    family: str | Family = "gaussian",
    trials: str | None = None,
    nested_in: str | None = None,
    focus: str | None = None,
    se: str = "corrected",
    noun: str | tuple[str, str] = "subject",
    imputations: int = 20,
    imputation_seed: int = 0,
    sampling_weights: str | None = None,
) -> Comparison:
    """Select terms by the penalised fit and by the posterior, and compare the two.

    Both select whole terms and allow for a wrong covariance. The posterior has the spike-and-slab
    prior and the Gibbs sampler. Print the result, or call its
    `to_html`, for a report. Its `fit` and `posterior` answer further questions.

    The fit has `bias_reduction` for a binomial response. For counts it has it if they need it to
    be finite, or if the candidates are many.

    Parameters
    ----------
    formula, data, cluster, time, nested_in, family, trials, weights, variance_by, noun
        As for `APLM`.
    missing, imputations, imputation_seed, sampling_weights
        As for `APLM`.
    covariance
        As for `APLM`. By default it is the best by BIC.
    focus
        The variable that the study is about, such as the treatment. Every term that holds it is
        kept, as is its `subject_mean`. The report opens with it, and averages over subjects.
    keep
        Terms that are in the model whatever the data say, such as known confounders.
    se
        As for `APLM.fit`. `"satterthwaite"` gives the errors and tests of lmerTest and mmrm.
    seed
        The same seed gives the same posterior draws.
    progress
        Show a progress bar if a step takes more than two seconds.
    level
        The level of the intervals.
    draws
        The draws of each of four chains. The default is 1,000, and then 4,000 if the diagnostics
        ask for more.
    knots
        As for `APLM.fit`. The posterior borrows the choice of `"auto"`, and no other.
    """
    level, seed = coverage(level), seed_or_none(seed)
    draws = None if draws is None else count("draws", draws, 10)
    keep, se = as_list(keep), choice("kind of standard error", se, ERRORS)
    automatic = isinstance(covariance, str) and covariance == "auto"
    with showing(progress), each_once(), compiling_ahead(automatic):
        model = APLM(
            formula,
            data,
            cluster=cluster,
            time=time,
            covariance=covariance,
            missing=missing,
            weights=weights,
            variance_by=variance_by,
            family=family,
            trials=trials,
            nested_in=nested_in,
            noun=noun,
            imputations=imputations,
            imputation_seed=imputation_seed,
            sampling_weights=sampling_weights,
        )
        announce(map(product_note, model._design.products))
        if focus is not None:
            focus = (predictors := Predictors(model._design)).focus(focus)
            terms = [*predictors.terms_of(focus), *predictors.subject_mean_terms(focus)]
            keep += [term.label for term in terms]
        safe: dict[str, Any] = {"select": "terms", "keep": keep}
        fit = _fit(model, safe | {"knots": knots, "se": se})
        borrowed = "auto" if isinstance(knots, str) and knots == "auto" else None
        with gathering() as warned:
            posterior = _posterior(model, safe | {"seed": seed, "knots": borrowed}, draws)
        said = {note.topic for note in fit._notes}  # both engines run the same checks
        announce(note for note in warned if note.topic not in said)
        further = tuple(note for note in posterior._notes if note.topic not in said)
        with gathering() as remarks:  # the others repeat what the posterior has said
            found = compare(fit, posterior, level)
        notes = fit._notes + further + announce(note for note in remarks if note.kind == FAR)
    tables = {field.name: getattr(found, field.name) for field in fields(found)}
    tables["notes"] = texts(notes)
    return Analysis(**tables, focus=focus, _notes=notes, _progress=bool(progress))


def _fit(model: APLM, options: dict[str, Any]) -> Fit:
    """The calibrated fit, with Firth's adjustment where the response needs it."""
    family = model._design.family

    def attempt(firth: bool) -> Fit:
        with gathering() as warned:
            fit = model.fit(trust_covariance=False, bias_reduction=firth, **options)
        if not firth:
            require_finite_estimates(warned, many_models=fit._wide)
        announce(warned)
        return fit

    if family.discrete:
        return firth_if_needed(family, attempt)
    return model.fit(trust_covariance=False, **options)


def _posterior(model: APLM, options: dict[str, Any], draws: int | None) -> Posterior:
    """The posterior, calibrated if there is a full model, and run for longer if need be."""
    run: dict[str, Any] = {"prior": "spike_slab", "sampler": "gibbs"} | options
    trust, doubts = False, []
    for times in (1, _LONGER):
        run |= {"draws": draws or _DRAWS * times, "tune": 400 * times}
        with gathering() as warned:
            try:
                posterior = model.sample(trust_covariance=trust, **run)
            except UncalibratedError as error:
                posterior, trust = model.sample(**run), True
                doubts = [uncalibrated_note(error.cause)]
        if draws or not PosteriorEvidence(posterior).problems:
            break
    announce(warned)
    return replace(posterior, _notes=posterior._notes + announce(doubts))
