"""The robust errors of the full model against its model-based ones: to calibrate, or to warn."""

from contextlib import suppress

import numpy as np
from scipy import special

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._native import one_blas_thread
from bayes_aplm.core._notes import Note
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Bools, Floats
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.design._blocks import Blocks, Scope, recode
from bayes_aplm.design._design import Design
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.errors import DataError, DataWarning
from bayes_aplm.frequentist._gls import Point, Regression, Solution
from bayes_aplm.frequentist._knots import full_regression, with_knots
from bayes_aplm.frequentist._sandwich import Corrected, robust_meats, unseen_covariance
from bayes_aplm.results._calibration import Calibration

# A warning needs a ratio that matters, and one that chance gives in 2% of sound models.
LARGE_RATIO = 1.3
_FALSE_ALARMS = 0.02


def calibrate(
    regression: Regression, full: Solution, blocks: Blocks, to_blocks: Floats, rests_on_one: bool
) -> Calibration:
    """`to_blocks` is T⁻¹. A curved part without columns takes the values of its line."""
    point = Point.unpenalised(full)
    corrected = Corrected(regression, point)
    robust = corrected.covariance() + (unseen_covariance(regression, point) if rests_on_one else 0)
    found: list[tuple[float, float]] = []
    for block in tracked(blocks, "Calibrating"):
        if not len(contrasts := to_blocks[block.columns]):
            found.append(found[-1])
            continue
        model, sandwich = (contrasts @ matrix @ contrasts.T for matrix in (full.inverse, robust))
        ratio = np.sqrt(np.linalg.solve(model, sandwich).trace() / len(contrasts))
        found.append((ratio, corrected.freedom(contrasts)))
    ratios, freedom = np.array(found).T
    return Calibration(ratios, freedom, full.theta)


def _full_model(design: Design, covariance: Covariance) -> tuple[Expansion, Regression, Solution]:
    expansion = with_knots(design)[0].lines_first()
    regression = full_regression(
        expansion, covariance._bind(design.schedule, design.scaling.y_scale)
    )
    return expansion, regression, regression.solve(regression.estimate_covariance().theta)


@one_blas_thread()
def calibrate_design(design: Design, covariance: Covariance, scope: Scope) -> Calibration:
    """For the posterior, whose P-splines borrow the factors of the fit's default bases."""
    try:
        expansion, regression, full = _full_model(design, covariance)
    except DataError as error:
        raise DataError(
            "trust_covariance=False needs the full model to be fitted without a prior, so use "
            f"fewer terms or leave that argument out. {error}"
        ) from None
    blocks = Blocks(expansion, scope)
    to_blocks = np.linalg.inv(recode(blocks, regression.matrix).matrix.toarray())
    return calibrate(regression, full, blocks, to_blocks, design.rests_on_one)


def distrust_notes(
    regression: Regression, full: Solution, meat: Floats, names: tuple[str, ...], watched: Bools
) -> list[Note]:
    """A warning if a `watched` linear column has a robust error well above its model-based one.

    Under a right covariance, ν times the squared ratio is about χ²_ν.
    """
    influence, model = full.inverse[: len(names)], np.diag(full.inverse)[: len(names)]
    quick = ((influence @ meat) * influence).sum(axis=1) / model
    if not len(suspects := np.flatnonzero(watched & (quick > (0.9 * LARGE_RATIO) ** 2))):
        return []
    corrected, rows = Corrected(regression, Point.unpenalised(full)), np.eye(regression.width)
    ratios = np.sqrt(np.diag(corrected.covariance())[: len(names)] / model)
    found = []
    for k in sorted(suspects[ratios[suspects] > LARGE_RATIO], key=lambda k: -ratios[k])[:10]:
        freedom = corrected.freedom(rows[k])
        found += [k] * int(
            special.chdtrc(freedom, freedom * ratios[k] ** 2) < _FALSE_ALARMS / watched.sum()
        )
    return [distrust_note([names[k] for k in found], ratios[found[0]])] if found else []


def distrust_note(names: list[str], largest: float) -> Note:
    text = (
        f"The robust standard errors of {listing(names)} are up to {largest:.1f} times the "
        "model-based ones, so the covariance does not fit the data and noise may be selected. "
        "Pass trust_covariance=False, or use a richer covariance."
    )
    return Note(text, DataWarning)


@one_blas_thread()
def design_distrust_notes(design: Design, covariance: Covariance) -> list[Note]:
    """The same check for a posterior. It cannot be made where the full model cannot be fitted."""
    with suppress(DataError):
        _, regression, full = _full_model(design, covariance)
        meat = robust_meats(regression, full.theta, [full.coefficients])[0]
        watched = np.arange(len(design.names)) >= design.intercept
        return distrust_notes(regression, full, meat, design.names, watched)
    return []
