"""Priors for `APLM.sample` and `APLM.to_pymc`.

Every scale is unit-free: a coefficient of 1 moves the response by one standard deviation when
its column moves by one. Each prior makes coefficient k normal given a scale, N(0, sₖ²), and says
how those scales are distributed. Under `select="terms"`, a term's columns share one scale, which is
that of the root mean square of its whole effect. For a prior of your own, subclass `Prior`.
"""

from bayes_aplm.priors._linear import R2D2, Horseshoe, Lasso, Normal, Prior, SpikeSlab
from bayes_aplm.priors._others import CovariancePrior, SmoothPrior

__all__ = [
    "R2D2",
    "CovariancePrior",
    "Horseshoe",
    "Lasso",
    "Normal",
    "Prior",
    "SmoothPrior",
    "SpikeSlab",
]

_REGISTRY: dict[str, type[Prior]] = {
    "horseshoe": Horseshoe,
    "spike_slab": SpikeSlab,
    "lasso": Lasso,
    "normal": Normal,
    "r2d2": R2D2,
}
