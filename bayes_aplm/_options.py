"""The arguments of `fit`, `sample` and `to_pymc` that take several forms."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_aplm import covariance as structures
from bayes_aplm import priors
from bayes_aplm.bayesian._hierarchy import Priors
from bayes_aplm.core._arguments import (
    bounded_list,
    choice,
    count,
    named_or_instance,
    number,
    seed_or_none,
)
from bayes_aplm.core._limits import MAX_GRID, MAX_KNOTS
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance import Covariance
from bayes_aplm.design._blocks import named_terms
from bayes_aplm.design._design import Design
from bayes_aplm.errors import APLMError
from bayes_aplm.frequentist import _knots
from bayes_aplm.frequentist.paths._settings import CRITERIA, Criterion


def read_grid(lam: Any) -> Floats | None:
    if lam is None:
        return None
    several = isinstance(lam, range) or np.ndim(lam)
    values = bounded_list("values of lam", lam, MAX_GRID) if several else [lam]
    if not values:
        raise APLMError("lam is empty. Give at least one value, or None.")
    return np.unique([number("lam", value, 0, closed=True) for value in values])


def weighs_columns(design: Design, given: Any) -> bool:
    """Whether `penalty_weights` names one of a term's several columns."""
    parts = {design.names[k] for term in design.terms if term.columns[1:] for k in term.columns}
    return isinstance(given, Mapping | pd.Series) and not parts.isdisjoint(given.keys())


def read_penalty_weights(design: Design, given: Any, whole: bool) -> dict[str, float]:
    """The weights by column, or by term if terms are selected `whole`."""
    if not isinstance(given, Mapping | pd.Series):
        raise APLMError(
            f'penalty_weights must be a dictionary by term, such as {{"x1": 0.5}}, not {given!r}.'
        )
    found, terms = dict[str, float](), [*design.terms, *design.smooth_terms]
    for name, weight in given.items():
        weight = number(f"The penalty weight of {name!r}", weight, 0, closed=True)
        for named in named_terms(design, name, "penalty_weights"):
            owners = [t for t in terms if (t.columns, t.smooth) == (named.columns, named.smooth)]
            if whole and not owners:
                raise APLMError(
                    f'Under select="terms" a whole term has one λ, and {name!r} is no whole term. '
                    "Name the term in penalty_weights."
                )
            if not whole and named.smooth is not None:
                raise APLMError(
                    f'{name!r} is a smooth, which is penalised only under select="terms".'
                )
            labels = [owners[0].label] if whole else [design.names[k] for k in named.columns]
            found |= dict.fromkeys(labels, weight)
    return found


def read_criterion(given: Any, folds: int, seed: int | None) -> Criterion:
    if callable(given):
        name = f"criterion {getattr(given, '__name__', type(given).__name__)}"
        return Criterion("own", name, function=given)
    kind, seed = choice("criterion", given, CRITERIA), seed_or_none(seed)
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    return Criterion(kind, CRITERIA[kind], count("folds", folds, 2), seed)


def read_knots(knots: Any) -> int | str | list[int]:
    if isinstance(knots, str):
        if choice("value of knots", knots, ("auto", "cv")) == "auto":
            return knots
        knots = _knots.PAPER_CANDIDATES
    single = isinstance(knots, Integral | Mapping) or not isinstance(knots, Iterable)
    values = sorted({read_knot_count(value) for value in ([knots] if single else knots)})
    if not values:
        raise APLMError("knots is empty. Give at least one number.")
    return values[0] if single else values


def read_knot_count(knots: object) -> int:
    return count("knots", knots, 0, MAX_KNOTS)


def read_candidates(candidates: Any) -> dict[str, Covariance]:
    if isinstance(candidates, str | Covariance):
        candidates = [candidates]
    named: dict[str, Covariance] = {}
    for given in structures._AUTOMATIC if candidates is None else candidates:
        own = named_or_instance("covariance", given, structures._REGISTRY, Covariance)
        alike = own._is_code and str(given) in named  # as two functions may be called
        named[f"{given} {len(named) + 1}" if alike else str(given)] = own
    if not named:
        raise APLMError("candidates is empty. Name at least one covariance.")
    return named


def read_priors(linear: object, smooth: object, covariance: object, smoother: str) -> Priors:
    covariance = priors.CovariancePrior() if covariance is None else covariance
    if not isinstance(smooth, priors.SmoothPrior | None):
        raise APLMError(f"smooth_prior must be a priors.SmoothPrior(...), not {smooth!r}.")
    if not isinstance(covariance, priors.CovariancePrior):
        raise APLMError(
            f"covariance_prior must be a priors.CovariancePrior(...), not {covariance!r}."
        )
    chosen = named_or_instance("prior", linear, priors._REGISTRY, priors.Prior)
    return Priors(
        chosen, smooth, covariance, choice("smoother", smoother, ("penalised", "regression"))
    )


def read_noun(noun: Any) -> tuple[str, str]:
    """The singular and the plural."""
    words = (noun, f"{noun}s") if isinstance(noun, str) else noun
    if np.shape(words) != (2,) or not all(isinstance(word, str) and word for word in words):
        raise APLMError(
            f'noun must be a word, or a pair such as ("child", "children"), not {noun!r}.'
        )
    return words[0], words[1]


def rescaled(design: Design, response_scale: Any) -> Design:
    if response_scale is None:
        return design
    if np.shape(response_scale) != (2,):
        raise APLMError(f"response_scale must be a pair (centre, scale), not {response_scale!r}.")
    center = number("The centre", response_scale[0])
    scale = number("The scale", response_scale[1], 0)
    if center and not design.intercept:
        raise APLMError("Without an intercept, the centre in response_scale must be 0.")
    if scale != 1 and design.family.reweighted:
        raise APLMError("Under a link, the scale in response_scale must be 1.")
    return replace(design, family=design.family.standardised(center, scale))
