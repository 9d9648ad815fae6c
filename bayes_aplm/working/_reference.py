"""The fit under a link from which choices are made: of the covariance, the knots and α.

Nobody has asked for it, so it must not fail for want of Firth's adjustment.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from bayes_aplm.core._notes import SEPARATED, Note
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.response._family import Family
from bayes_aplm.working._model import Linearisation, WorkingModel
from bayes_aplm.working._reweighting import DivergenceError, Solved, solve_model, under_independence
from bayes_aplm.working._separation import SeparationError

T = TypeVar("T")

_MOST_ROUNDS = 25


class Reference(NamedTuple):
    """The model from which choices are made."""

    expansion: Expansion
    """Each smooth's line comes first in its basis, since it may be in the model alone."""
    columns: Ints | None
    """None for all of them."""


def with_firth(design: Design) -> Design:
    """The design with Firth's adjustment, if its family has estimating equations."""
    return replace(design, family=design.family.with_firth())


def firth_if_needed(attempt: Callable[[bool], T], needed: bool = False) -> T:
    """`attempt(firth)`: without Firth's adjustment, unless that is known to be `needed`, or the
    attempt separates or diverges."""
    if not needed:
        with suppress(SeparationError, DivergenceError):
            return attempt(False)
    return attempt(True)


def require_finite_estimates(notes: Iterable[Note]) -> None:
    """Raise a fit's warning of separation as an error, so that Firth's adjustment is tried."""
    for note in notes:
        if note.kind == SEPARATED:
            raise SeparationError(note.text)


def reference_fit(model: WorkingModel, support: Ints | None = None) -> Solved:
    """The model solved on all its columns or those of a `support`, with finite estimates."""

    def attempt(firth: bool) -> Solved:
        solved = solve_model(_adjusted(model, firth), support)
        require_finite_estimates(solved.notes)
        return solved

    solved = firth_if_needed(attempt, model.design.family.is_share)
    return solved._replace(model=replace(solved.model, expansion=model.expansion))


def reference_linearisation(model: WorkingModel, support: Ints | None) -> WorkingModel:
    """The model linearised at the fit under independence, where structures are compared.

    Pearson residuals are cut at three times their root mean square. Otherwise one improbable event
    would make a case for unequal variances.
    """
    if not model.design.family.reweighted:
        return model
    near, coefficients = _independent_fit(model, support)
    assert near.linearisation is not None
    (response, root, slope), residuals = near.linearisation, near.residuals(coefficients)
    most = 3 * np.sqrt(np.mean((residuals * root) ** 2)) / root
    response = response - residuals + np.clip(residuals, -most, most)
    return replace(model, linearisation=Linearisation(response, root, slope))


def fitted_family(model: WorkingModel, support: Ints | None) -> Family:
    """The family with the parameter of its variance estimated, as if the rows were independent."""
    family = model.design.family
    for _ in range(_MOST_ROUNDS):
        coefficients = _independent_fit(_with_family(model, family), support)[1]
        family, settled = family.refitted(model.y, model.means(coefficients))
        if settled:
            break
    return family


def _independent_fit(model: WorkingModel, support: Ints | None) -> tuple[WorkingModel, Floats]:
    return firth_if_needed(
        lambda firth: under_independence(_adjusted(model, firth), support),
        model.design.family.is_share,
    )


def _adjusted(model: WorkingModel, firth: bool) -> WorkingModel:
    return _with_family(model, model.design.family.with_firth()) if firth else model


def _with_family(model: WorkingModel, family: Family) -> WorkingModel:
    design = replace(model.design, family=family)
    return replace(model, expansion=replace(model.expansion, design=design))
