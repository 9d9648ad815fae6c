"""The covariance and degrees of freedom of an estimate, of the kind that `se` asks for."""

import numpy as np

from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Floats, Ints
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
    support: Ints | None = None,
) -> Normal:
    """The errors of the point's coefficients c, or of `carry`·c.

    A regression on some of the expansion's columns names them in `support`.
    """
    freedom, unseen = np.full(expansion.width, np.inf), None
    at, mean = np.arange(expansion.width) if support is None else support, np.zeros(len(freedom))
    mean[at] = point.coefficients
    if se == "corrected":
        corrected = Corrected(regression, point)
        matrix = corrected.covariance()
        freedom = _freedom(corrected, expansion, np.eye(len(at)) if carry is None else carry, at)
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
    return Normal(mean, matrix, freedom, point.full.theta[None], unseen, support)


def _freedom(corrected: Corrected, expansion: Expansion, carry: Floats, at: Ints) -> Floats:
    """Each linear term's own degrees of freedom; for a smooth, the least at its data's deciles."""
    freedom, rows = np.full(expansion.width, np.inf), expansion.design.rows
    linear = at[at < expansion.n_linear]
    contrasts = expansion.coefficient_map(linear)[0][:, at] @ carry
    freedom[linear] = list(map(corrected.freedom, tracked(contrasts, "Degrees of freedom")))
    for curve in expansion.curves:
        deciles = np.quantile(expansion.arguments(curve, rows.x, rows.z), np.linspace(0.1, 0.9, 9))
        least = min(map(corrected.freedom, expansion.curve_map(curve, deciles)[:, at] @ carry))
        place = expansion.slices[curve.smooth]
        freedom[place] = np.minimum(freedom[place], least)
    return freedom
