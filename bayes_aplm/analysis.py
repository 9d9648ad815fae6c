"""The front door: both engines, with the options that make them safe on real data."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from typing import Any

from bayes_aplm._warm_up import compiling_ahead
from bayes_aplm.bayesian._evidence import PosteriorEvidence
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.bayesian._robust import UncalibratedError, uncalibrated_note
from bayes_aplm.comparison._comparison import Comparison
from bayes_aplm.comparison._far import FAR
from bayes_aplm.comparison._findings import Analysis
from bayes_aplm.comparison._tables import compare
from bayes_aplm.core._arguments import LEVEL, as_list, choice, count, coverage, seed_or_none
from bayes_aplm.core._notes import Note, announce, each_once, gathering
from bayes_aplm.core._progress import showing
from bayes_aplm.covariance import Covariance
from bayes_aplm.design._disguises import describe_product
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.errors import DataWarning
from bayes_aplm.families import Family
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.frequentist.inference._errors import ERRORS
from bayes_aplm.model import APLM
from bayes_aplm.working._reweighting import DivergenceError
from bayes_aplm.working._separation import INFINITE, SeparationError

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
) -> Comparison:
    """Select terms by the penalised fit and by the posterior, and compare the two.

    Both select whole terms and allow for a wrong covariance. The posterior has the spike-and-slab
    prior and the Gibbs sampler. Print the result, or call its
    `to_html`, for a report. Its `fit` and `posterior` answer further questions.

    The fit has `bias_reduction` for a binomial response. For counts it has it if they need it to
    be finite, or if the candidates are many.

    Parameters
    ----------
    formula, data, cluster, time, nested_in, family, trials, missing, weights, variance_by
        As for `APLM`.
    covariance
        As for `APLM`. By default it is the best by BIC.
    focus
        The variable that the study is about, such as the treatment. Every term that holds it is
        kept, and the report opens with its effect. The report then averages over subjects.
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
        )
        announce(Note(describe_product(p), DataWarning) for p in model._design.products)
        if focus is not None:
            focus = (predictors := Predictors(model._design)).focus(focus)
            keep += [term.label for term in predictors.terms_of(focus)]
        safe: dict[str, Any] = {"select": "terms", "keep": keep}
        fit = _fit(model, safe | {"knots": knots, "se": se})
        borrowed = "auto" if isinstance(knots, str) and knots == "auto" else None
        with gathering() as warned:
            posterior = _posterior(model, safe | {"seed": seed, "knots": borrowed}, draws)
        said = set(map(_without_figures, fit.notes))
        announce(note for note in warned if _without_figures(note.text) not in said)
        further = tuple(note for note in posterior.notes if _without_figures(note) not in said)
        with gathering() as remarks:  # the others repeat what the posterior has said
            found = compare(fit, posterior, level)
        far = announce(note for note in remarks if FAR in note.text)
    found = replace(found, notes=tuple(dict.fromkeys(fit.notes + further + far)))
    return Analysis(
        **{field.name: getattr(found, field.name) for field in fields(found)}, focus=focus
    )


def _without_figures(text: str) -> str:
    """Both engines run the same checks, each on its own estimate. One report of each is enough."""
    return re.sub(r"('[^']*')|[<=]? ?\b\d[\d.,]*", r"\1", text)  # a quoted name keeps its digits


def _fit(model: APLM, options: dict[str, Any]) -> Fit:
    family = model._design.family
    fit = partial(model.fit, trust_covariance=False, **options)
    if not family.discrete:
        return fit()
    if family.name != "binomial":
        with suppress(SeparationError, DivergenceError):
            with gathering() as warned:
                plain = fit()
            # Among many candidates each question has its own model, which may separate.
            if not (plain._wide or any(INFINITE in note.text for note in warned)):
                announce(warned)
                return plain
    return fit(bias_reduction=True)


def _posterior(model: APLM, options: dict[str, Any], draws: int | None) -> Posterior:
    """Calibrated where there is a full model, and run for longer if the chains need it."""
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
    return replace(posterior, notes=posterior.notes + announce(doubts))
