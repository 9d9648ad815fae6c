"""What the posterior learns from the sandwich of the full model, with the fit's bases."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayes_aplm.bayesian._trends import split_trends
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Ints
from bayes_aplm.design._blocks import Blocks, Scope, recode
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.errors import DataError, DataWarning
from bayes_aplm.results._uncertainty import Draws
from bayes_aplm.working._calibration import Calibration, calibrate, understated_errors
from bayes_aplm.working._full_model import why_no_full_model
from bayes_aplm.working._gls import Point
from bayes_aplm.working._leverage import EXACT, describe_unseen, find_unseen
from bayes_aplm.working._model import Linearisation, WorkingModel
from bayes_aplm.working._reference import reference_fit
from bayes_aplm.working._sandwich import robust_meats

_MOST_CELLS = 1_000_000
_MOST_SHIFT = 2.0


class UncalibratedError(DataError):
    """The full model cannot be fitted, for the reason in `cause`."""

    cause: str


class Robust(NamedTuple):
    """The calibration, and what the checks need."""

    calibration: Calibration | None
    understated: dict[str, float]
    unseen: str
    notes: list[Note]
    linearisation: Linearisation | None = None


def uncalibrated_note(cause: str) -> Note:
    text = (
        "The posterior trusts the covariance, because it can be calibrated only on the full model. "
        f"If the covariance is wrong, rely on the fit's selection. {cause}"
    )
    return Note(text, DataWarning)


def look_at_full_model(
    model: WorkingModel, scope: Scope, trust: bool, reference: Callable[[Expansion], Ints | None]
) -> Robust:
    """Calibrate, or else look for signs that the covariance deserves no trust.

    Under a link, the posterior is linearised at that model, or else at the `reference` columns.
    """
    model = replace(model, expansion=model.expansion.lines_first())
    expansion, linear = model.expansion, model.design.family.linear
    try:
        if lack := why_no_full_model(expansion):
            notes = [] if trust else [uncalibrated_note(f"{lack}.")]
            if linear:
                model.regression()  # more columns than rows are refused
                return Robust(None, {}, "", notes)
            near = reference_fit(model, reference(expansion)).model
            return Robust(None, {}, "", notes, near.linearisation)
        model, regression, theta, *_ = reference_fit(model)
        full = regression.solve(theta)
    except DataError as error:
        if not linear:
            raise
        if trust:
            return Robust(None, {}, "", [])
        refusal = UncalibratedError(
            "trust_covariance=False needs the full model to be fitted without a prior, so use "
            f"fewer terms or leave that argument out. {error}"
        )
        refusal.cause = f"{lack}." if (lack := why_no_full_model(expansion)) else str(error)
        raise refusal from None
    meat = robust_meats(regression, full.theta, [full.coefficients])[0]
    if trust:
        found = understated_errors(regression, full, meat, model.design.names, scope.selectable)
        return Robust(None, found, "", [])
    unseen = find_unseen(regression, Point.unpenalised(full), meat, EXACT)
    blocks = Blocks(expansion, scope)
    recoding, trends = split_trends(model, blocks, recode(blocks, regression.matrix))
    to_blocks = np.linalg.inv(recoding.matrix.toarray()).astype(np.float64)
    calibration = calibrate(regression, full, blocks, to_blocks, trends, model.design.family)
    thin = describe_unseen(expansion, regression, full, unseen)
    return Robust(calibration, {}, thin, [], model.linearisation)


def levelled(model: WorkingModel, draws: Draws) -> Draws:
    """Under a link, the draws with one constant added to their intercept.

    The working regression misses the link's curvature, and has Firth's half events. With rare
    events both raise every mean. The constant gives the intercept's own estimating equation the
    same average over the draws as its linearisation has.
    """
    if model.linearisation is None or not model.design.intercept:
        return draws
    (response, root, slope), family = model.linearisation, model.design.family
    weights, columns = root**2 / slope, model.matrix[:, :-1]
    target = weights @ model.y - root**2 @ (response - columns @ draws.mean)
    some = draws.some(int(np.clip(_MOST_CELLS // len(root), 10, 200)))[1]
    eta = (some - some.mean(axis=0) + draws.mean) @ columns.T + model.offset

    def excess(shift: float) -> float:
        return float((family.mean(eta + shift) @ weights).mean() - target)

    if not excess(-_MOST_SHIFT) < 0 < excess(_MOST_SHIFT):
        return draws
    coefficients = draws.coefficients.copy()
    coefficients[:, 0] += optimize.brentq(excess, -_MOST_SHIFT, _MOST_SHIFT, xtol=1e-5)
    return replace(draws, coefficients=coefficients)
