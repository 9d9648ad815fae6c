"""The covariance and degrees of freedom of an estimate, of the kind that `se` asks for."""

import numpy as np

from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.results._uncertainty import Normal
from bayes_aplm.working._gls import Point, Regression
from bayes_aplm.working._sandwich import Corrected, unseen_covariance


def uncertainty(
    regression: Regression,
    expansion: Expansion,
    point: Point,
    se: str,
    meat: Floats,
    transform: Floats | None = None,
) -> Normal:
    """The errors of the point's coefficients c, or of `transform`·c."""
    freedom, unseen, at = np.full(expansion.width, np.inf), None, regression.columns
    if se == "corrected":
        corrected = Corrected(regression, point)
        matrix = corrected.covariance()
        freedom = _freedom(
            corrected, expansion, np.eye(len(at)) if transform is None else transform, at
        )
    else:
        matrix = point.bread @ (meat if se == "robust" else point.full.information) @ point.bread
    if expansion.design.rests_on_one and se != "model":
        unseen = unseen_covariance(regression, point)
        matrix = matrix + unseen
    if transform is not None:
        matrix = transform @ matrix @ transform.T
        unseen = None if unseen is None else transform @ unseen @ transform.T
    mean = regression.embedded(point.coefficients, expansion.width)
    return Normal(mean, matrix, freedom, point.full.theta[None], unseen, regression.support)


def _freedom(corrected: Corrected, expansion: Expansion, transform: Floats, at: Ints) -> Floats:
    """Each linear term's own degrees of freedom; for a smooth, the least at its data's deciles."""
    freedom = np.full(expansion.width, np.inf)
    linear = at[at < expansion.n_linear]
    contrasts = expansion.coefficients(linear).rows[:, at] @ transform
    freedom[linear] = list(map(corrected.freedom, tracked(contrasts, "Degrees of freedom")))
    for curve in expansion.curves:
        deciles = np.quantile(expansion.observed(curve), np.linspace(0.1, 0.9, 9))
        least = min(map(corrected.freedom, expansion.curve(curve, deciles).rows[:, at] @ transform))
        place = expansion.slices[curve.smooth]
        freedom[place] = np.minimum(freedom[place], least)
    return freedom
