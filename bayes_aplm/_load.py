"""Opening a saved result."""

from os import PathLike

from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.storage._file import read


def load(path: str | PathLike[str]) -> Fit | Posterior:
    """The fit or posterior that `save` wrote. Nothing in the file is run as code."""
    return read(path)
