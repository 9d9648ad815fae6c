"""Results that come from outside: from a saved file, or from a user's PyMC model."""

from os import PathLike
from typing import TYPE_CHECKING, Any

from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.storage._file import read

if TYPE_CHECKING:
    import pymc as pm


def load(path: str | PathLike[str]) -> Fit | Posterior:
    """The fit or posterior that `save` wrote. Nothing in the file is run as code."""
    return read(path)


def from_pymc(pymc_model: "pm.Model", trace: Any) -> Posterior:
    """A `Posterior` from the draws of a model that `APLM.to_pymc` began.

    `trace` is what `pm.sample` returned for that model. The result has coefficients, means,
    effects, curves, selection, plots and saving. It refuses what needs the library's own
    likelihood: `loo`, predictive checks, random effects and forecasts for one subject.
    """
    from bayes_aplm.bayesian.generative._outside import read_draws

    return read_draws(pymc_model, trace)
