"""The front door: both engines, their comparison, and a report."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from bayes_aplm._warm_up import compiling_ahead
from bayes_aplm.core._arguments import LEVEL, as_list, choice, count, coverage, seed_or_none
from bayes_aplm.core._notes import announce, gathering, unsaid
from bayes_aplm.core._progress import showing
from bayes_aplm.covariance import Covariance
from bayes_aplm.design._hidden_terms import product_error
from bayes_aplm.design._predictors import Predictors
from bayes_aplm.families import Family
from bayes_aplm.frequentist.inference._errors import ERRORS
from bayes_aplm.model import APLM
from bayes_aplm.report._comparison import Comparison, compare

__all__ = ["analyse"]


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
    missing: str = "auto",
    weights: str | None = None,
    variance_by: str | None = None,
    knots: int | str | Sequence[int] = "auto",
    family: str | Family = "gaussian",
    trials: str | None = None,
    nested_in: str | None = None,
    focus: str | None = None,
    se: str = "corrected",
    noun: str | tuple[str, str] = "subject",
    imputations: int | None = None,
    imputation_seed: int = 0,
    sampling_weights: str | None = None,
    auxiliary: str | Iterable[str] = (),
    fixed_effects: str | Iterable[str] = (),
    crossed_with: str | None = None,
) -> Comparison:
    """Select terms by the penalised fit and by the posterior, and compare the two.

    It compares `APLM(...).fit()` with `APLM(...).sample()`. Print the result, or call its
    `to_html`, for a report. Its `fit` and `posterior` answer further questions.

    Parameters
    ----------
    formula, data, cluster, time, nested_in, family, trials, weights, variance_by, noun
        As for `APLM`.
    covariance, missing, imputations, imputation_seed, auxiliary, sampling_weights
        As for `APLM`.
    fixed_effects, crossed_with
        As for `APLM`.
    focus
        The variable that the study is about, such as the treatment. Every term that holds it is
        kept, as is its `subject_mean`. The report opens with it.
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
        As for `APLM.sample`.
    knots
        As for `APLM.fit`. The posterior borrows the choice of `"auto"`, and no other.
    """
    level, seed = coverage(level), seed_or_none(seed)
    draws = None if draws is None else count("draws", draws, 10)
    keep, se = as_list(keep), choice("kind of standard error", se, ERRORS)
    with showing(progress), compiling_ahead():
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
            auxiliary=auxiliary,
            fixed_effects=fixed_effects,
            crossed_with=crossed_with,
        )
        if products := model._design.products:  # the report is made of effects
            raise product_error(products[0])
        if focus is not None:
            focus = (predictors := Predictors(model._design)).focus(focus)
            terms = [*predictors.terms_of(focus), *predictors.subject_mean_terms(focus)]
            keep += [term.label for term in terms]
        fit = model.fit(keep=keep, knots=knots, se=se)
        borrowed = "auto" if isinstance(knots, str) and knots == "auto" else None
        with gathering() as warned:
            posterior = model.sample(keep=keep, seed=seed, draws=draws, knots=borrowed)
        announce(unsaid(warned, fit._notes))  # both engines run the same checks
        return replace(compare(fit, posterior, level, focus=focus), _progress=bool(progress))
