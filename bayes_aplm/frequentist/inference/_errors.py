"""The covariance and degrees of freedom of an estimate, of the kind that `se` asks for."""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from bayes_aplm.core._progress import tracked
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.design._estimands import Estimand
from bayes_aplm.design._expansion import Expansion
from bayes_aplm.response._family import Family
from bayes_aplm.results._uncertainty import Normal
from bayes_aplm.working._full_model import crowding_rank
from bayes_aplm.working._gls import Point, Regression
from bayes_aplm.working._leverage import EXACT, NEARLY, FullLeverage, find_full_leverage
from bayes_aplm.working._sandwich import Corrected
from bayes_aplm.working._satterthwaite import Satterthwaite
from bayes_aplm.working._two_way import corrected


class Kind(NamedTuple):
    """A value of the argument `se`."""

    description: str
    robust: bool
    has_freedom: bool

    def describe(self, family: Family) -> str:
        """A phrase for these errors, under a family."""
        return self.description.format("jackknife (CR3)" if family.skewed else "CR2")


ERRORS = {
    "robust": Kind("cluster-robust (sandwich)", True, False),
    "corrected": Kind(
        "cluster-robust with the {} correction; t intervals with Satterthwaite's df", True, True
    ),
    "model": Kind("model-based, which trusts the covariance", False, False),
    "satterthwaite": Kind(
        "model-based, which trusts the covariance; t intervals with Satterthwaite's df", False, True
    ),
}
SmallSample: TypeAlias = Corrected | Satterthwaite


def small_sample(
    expansion: Expansion, regression: Regression, point: Point, se: str
) -> SmallSample | None:
    """What gives errors of this kind their degrees of freedom."""
    if not ERRORS[se].has_freedom:
        return None
    if ERRORS[se].robust:
        return corrected(regression, point)
    scales = np.ones(expansion.width)
    scales[: expansion.n_linear] = expansion.design.scaling.x_scale
    return Satterthwaite(regression, point, scales[regression.columns])


def missed_variance(
    expansion: Expansion, regression: Regression, point: Point, se: str, meat: Floats
) -> FullLeverage | None:
    """What errors of this kind miss, given the unpenalised fit's `meat`.

    Model-based ones miss nothing, unless the columns leave no subjects to estimate V from.
    """
    if not ERRORS[se].robust and not (
        regression.structure.correlates and crowding_rank(expansion, regression.columns)
    ):
        return None
    return find_full_leverage(regression, point, meat, NEARLY if se == "robust" else EXACT)


def uncertainty(
    regression: Regression,
    expansion: Expansion,
    point: Point,
    se: str,
    meat: Floats,
    unseen: FullLeverage | None,
    transform: Floats | None = None,
    small: SmallSample | None = None,
    freedom: bool = True,
) -> Normal:
    """The errors of the point's coefficients c, or of `transform`·c. `small` spares making it.

    Without `freedom`, the degrees of freedom are left infinite, which is much quicker.
    """
    model = point.bread @ point.full.information @ point.bread
    mean, theta = regression.embedded(point.coefficients, expansion.width), point.full.theta[None]
    normal = Normal(
        mean, model, np.full(expansion.width, np.inf), theta, support=regression.support
    )
    small = small or small_sample(expansion, regression, point, se)
    if isinstance(small, Corrected):
        # With few events CR2 is too often far too small.
        firth = regression.family.reduces_bias
        floor = model * regression.underdispersion(theta[0]) if firth else None
        normal = replace(normal, covariance=small.covariance(), floor=floor, overlap=small.overlap)
    elif ERRORS[se].robust:
        normal = replace(normal, covariance=point.bread @ meat @ point.bread)
    if small is not None and freedom:
        normal = _with_freedom(normal, small, expansion, regression.columns, transform)
    if unseen is not None:
        covariance = normal.covariance + (unseen.exact if ERRORS[se].robust else 0)
        normal = replace(normal, covariance=covariance, unseen=unseen.whole, model=model)
    return normal if transform is None else normal.transformed(transform)


def _with_freedom(
    normal: Normal, small: SmallSample, expansion: Expansion, at: Ints, transform: Floats | None
) -> Normal:
    """Each linear term's own degrees of freedom; for a curve, the least at its data's deciles."""

    def own(estimand: Estimand) -> list[float]:
        rows = estimand.rows[:, at] if transform is None else estimand.rows[:, at] @ transform
        return list(map(small.freedom, tracked(rows, "Degrees of freedom")))

    freedom, curves, shown = normal.freedom.copy(), {}, expansion.design.shown
    linear = at[(shown.start <= at) & (at < shown.stop)]
    freedom[linear] = own(expansion.coefficients(linear))
    if shown.start:  # the mean level stands for all the absorbed columns
        freedom[: shown.start] = own(expansion.contrast(np.eye(1, expansion.width)))[0]
    for curve in expansion.curves:
        points = expansion.curve(
            curve, np.quantile(expansion.observed(curve), np.linspace(0.1, 0.9, 9))
        )
        curves[curve.name], place = min(own(points)), expansion.slices[curve.smooth]
        freedom[place] = np.minimum(freedom[place], curves[curve.name])
    return replace(normal, freedom=freedom, curve_freedom=curves)
