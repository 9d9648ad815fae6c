"""Opening a saved result of either engine."""

from os import PathLike

from bayes_aplm import _storage
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.errors import StorageError
from bayes_aplm.frequentist._fit import Fit


def load(path: str | PathLike[str]) -> Fit | Posterior:
    """The fit or posterior that `save` wrote. Nothing in the file is run as code."""
    result = _storage.read(path)
    if not isinstance(result, Fit | Posterior):
        raise StorageError(f"{str(path)!r} holds no fit or posterior. Load a file made by save().")
    return result
