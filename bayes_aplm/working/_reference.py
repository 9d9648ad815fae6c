"""The fit under a link from which choices are made: of the covariance, the knots and α.

Nobody has asked for it, so it must not fail for want of Firth's adjustment. A binomial response
always gets that, and a count gets it where it separates.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import optimize

from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design._design import Design
from bayes_aplm.response._families import NUMPY, Binomial, Generalised, NegativeBinomial
from bayes_aplm.working._model import Linearisation, WorkingModel
from bayes_aplm.working._reweighting import DivergenceError, Solved, solve_model, under_independence
from bayes_aplm.working._separation import SeparationError

T = TypeVar("T")

_LOG_ALPHA = -12.0, 6.0
_MOST_ROUNDS = 25


def with_firth(design: Design) -> Design:
    if not isinstance(design.family, Generalised):
        return design
    return replace(design, family=replace(design.family, firth=True))


def reference_fit(model: WorkingModel, support: Ints | None = None) -> Solved:
    def attempt(model: WorkingModel) -> Solved:
        if (solved := solve_model(model, support)).separated:
            raise SeparationError(solved.separated)
        return solved

    solved = _finite(model, attempt)
    return solved._replace(model=replace(solved.model, expansion=model.expansion))


def reference_linearisation(model: WorkingModel, support: Ints | None) -> WorkingModel:
    """Where structures are compared, so that all describe the same residuals: at the fit under
    independence.

    Pearson residuals are cut at three times their root mean square. Otherwise one improbable event
    would make a case for unequal variances.
    """
    if model.design.family.linear:
        return model
    near, coefficients = _finite(model, lambda own: under_independence(own, support))
    assert near.linearisation is not None
    (response, root, slope), residuals = near.linearisation, near.residuals(coefficients)
    most = 3 * np.sqrt(np.mean((residuals * root) ** 2)) / root
    response = response - residuals + np.clip(residuals, -most, most)
    return replace(model, linearisation=Linearisation(response, root, slope))


def estimate_alpha(model: WorkingModel, support: Ints | None) -> float:
    """The negative binomial's, by maximum likelihood as if the rows were independent."""
    family = model.design.family
    assert isinstance(family, NegativeBinomial)
    for _ in range(_MOST_ROUNDS):
        own = _with_design(model, replace(model.design, family=family))
        coefficients = _finite(own, lambda own: under_independence(own, support))[1]
        before, alpha = family.alpha, _likeliest_alpha(model.y, model.means(coefficients))
        family = replace(family, alpha=alpha)
        if abs(alpha - before) < 1e-6 * (before + 0.01):
            break
    return family.alpha


def _likeliest_alpha(y: Floats, means: Floats) -> float:
    def deviance(log_alpha: float) -> float:
        return -NegativeBinomial().log_law(y, means, 1, np.exp(log_alpha), NUMPY).sum()

    found = optimize.minimize_scalar(deviance, bounds=_LOG_ALPHA, options={"xatol": 1e-8})
    return float(np.exp(found.x))


def _finite(model: WorkingModel, attempt: Callable[[WorkingModel], T]) -> T:
    family = model.design.family
    if family.linear or family.reduces_bias:
        return attempt(model)
    if not isinstance(family, Binomial):
        with suppress(SeparationError, DivergenceError):
            return attempt(model)
    return attempt(_with_design(model, with_firth(model.design)))


def _with_design(model: WorkingModel, design: Design) -> WorkingModel:
    return replace(model, expansion=replace(model.expansion, design=design))
