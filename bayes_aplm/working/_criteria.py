"""How well each covariance structure fits one working response, by REML."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

from bayes_aplm.core._notes import Note
from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.errors import APLMError
from bayes_aplm.working._gls import Regression
from bayes_aplm.working._model import WorkingModel, bind


class Scored(NamedTuple):
    """A structure's BIC, and its parameters."""

    bic: float
    theta: Floats


def sound_fits(
    near: WorkingModel, candidates: Mapping[str, Covariance], support: Ints | None
) -> tuple[dict[str, Scored], str]:
    """Each structure's REML fit to one working response, and the first refusal.

    A structure is passed over if it is refused, if it draws a warning, or if REML fails.
    """
    design, fits, failure = near.design, {}, ""
    regression = cache(lambda: near.regression(support))
    for name, covariance in tracked(candidates.items(), "Covariances"):
        try:
            structure = bind(covariance, design)
            remarks = structure.examine(design.rows)
            if not any(note.category for note in remarks):
                found, theta = criteria(regression().under(structure), remarks)
                if not any(note.category for note in remarks):
                    fits[name] = Scored(float(found["bic"]), theta)
        except APLMError as error:
            failure = failure or str(error)
    return fits, failure


def criteria(regression: Regression, notes: list[Note]) -> tuple[dict[str, Any], Floats]:
    """`parameters, aic, bic`, and θ̂. REML's remarks are added to `notes`."""
    fitted, free = regression.estimate_covariance(), int(regression.structure.free.sum())
    notes += fitted.notes
    deviance = -2 * regression.log_likelihood(fitted.theta)
    bic = deviance + free * math.log(regression.rows - regression.width)
    return {"parameters": free, "aic": deviance + 2 * free, "bic": bic}, fitted.theta
