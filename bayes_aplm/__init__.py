"""Variable selection in additive partially linear models for longitudinal data.

`analyse` runs a whole analysis. For each step, build an `APLM`, then `fit` it, `sample` it, and
`compare` the two.
"""

import importlib as _importlib
import typing as _typing

from bayes_aplm import covariance, datasets, families, penalties, priors
from bayes_aplm._load import from_pymc, load
from bayes_aplm._version import __version__
from bayes_aplm.analysis import analyse
from bayes_aplm.bayesian._loo import Loo
from bayes_aplm.bayesian._posterior import Posterior
from bayes_aplm.comparison._many import Comparisons, compare_many
from bayes_aplm.datasets import Truth
from bayes_aplm.errors import (
    APLMError,
    APLMWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    LimitError,
    StorageError,
)
from bayes_aplm.frequentist._bootstrap import Bootstrap
from bayes_aplm.frequentist._fit import Fit
from bayes_aplm.model import APLM
from bayes_aplm.report._comparison import Comparison, compare
from bayes_aplm.study._cross_validation import CrossValidation, cross_validate
from bayes_aplm.study._runner import run_study
from bayes_aplm.study._study import Study

if _typing.TYPE_CHECKING:
    from bayes_aplm import plots

__all__ = [
    "APLM",
    "APLMError",
    "APLMWarning",
    "Bootstrap",
    "Comparison",
    "Comparisons",
    "ConvergenceWarning",
    "CrossValidation",
    "DataError",
    "DataWarning",
    "Fit",
    "FormulaError",
    "LimitError",
    "Loo",
    "Posterior",
    "StorageError",
    "Study",
    "Truth",
    "__version__",
    "analyse",
    "compare",
    "compare_many",
    "covariance",
    "cross_validate",
    "datasets",
    "families",
    "from_pymc",
    "load",
    "penalties",
    "plots",
    "priors",
    "run_study",
]


def __getattr__(name: str) -> object:
    if name == "plots":  # on first use, because it imports matplotlib
        return _importlib.import_module("bayes_aplm.plots")
    raise AttributeError(f"module 'bayes_aplm' has no attribute {name!r}")
