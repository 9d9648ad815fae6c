"""The covariance and degrees of freedom of an estimate, of the kind that `se` asks for."""

import numpy as np

from bayes_aplm.core._types import Floats
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.frequentist._gls import Point, Regression
from bayes_aplm.frequentist._sandwich import Corrected, unseen_covariance
from bayes_aplm.results._uncertainty import Normal


def uncertainty(
    regression: Regression,
    expansion: Expansion,
    point: Point,
    se: str,
    meat: Floats,
    carry: Floats | None = None,
) -> Normal:
    """The errors of the point's coefficients c, or of `carry`·c."""
    freedom, unseen = np.full(expansion.width, np.inf), None
    if se == "corrected":
        corrected = Corrected(regression, point)
        matrix = corrected.covariance()
        freedom = _freedom(corrected, expansion, np.eye(len(matrix)) if carry is None else carry)
    else:
        matrix = point.bread @ (meat if se == "robust" else point.full.information) @ point.bread
    if expansion.design.rests_on_one and se != "model":
        unseen = unseen_covariance(regression, point)
        matrix = matrix + unseen
    if carry is not None:
        matrix, unseen = (
            carry @ matrix @ carry.T,
            None if unseen is None else carry @ unseen @ carry.T,
        )
    return Normal(point.coefficients, matrix, freedom, point.full.theta[None], unseen)


def _freedom(corrected: Corrected, expansion: Expansion, carry: Floats) -> Floats:
    """Each linear term's own degrees of freedom; for a smooth, the least at its data's deciles."""
    freedom, rows = np.full(expansion.width, np.inf), expansion.design.rows
    linear = expansion.coefficient_map()[0] @ carry
    freedom[: expansion.n_linear] = list(map(corrected.freedom, linear))
    for curve in expansion.curves:
        deciles = np.quantile(expansion.arguments(curve, rows.x, rows.z), np.linspace(0.1, 0.9, 9))
        least = min(map(corrected.freedom, expansion.curve_map(curve, deciles) @ carry))
        place = expansion.slices[curve.smooth]
        freedom[place] = np.minimum(freedom[place], least)
    return freedom
