"""Within-cluster covariance structures, shared by both engines.

A parameter given to a structure is held fixed, in the data's units; the rest are estimated.
"""

from bayes_aplm.covariance._ar1 import AR1
from bayes_aplm.covariance._base import Covariance
from bayes_aplm.covariance._continuous import CAR1, RSM
from bayes_aplm.covariance._custom import Custom
from bayes_aplm.covariance._exchangeable import Exchangeable
from bayes_aplm.covariance._independence import Independence
from bayes_aplm.covariance._slopes import RandomSlopes
from bayes_aplm.covariance._smooth import Smooth
from bayes_aplm.covariance._toeplitz import Toeplitz
from bayes_aplm.covariance._unstructured import Unstructured

__all__ = [
    "AR1",
    "CAR1",
    "RSM",
    "Covariance",
    "Custom",
    "Exchangeable",
    "Independence",
    "RandomSlopes",
    "Smooth",
    "Toeplitz",
    "Unstructured",
]

_AUTOMATIC: dict[str, type[Covariance]] = {
    "independence": Independence,
    "exchangeable": Exchangeable,
    "ar1": AR1,
    "car1": CAR1,
    "rsm": RSM,
    "unstructured": Unstructured,
    "slopes": RandomSlopes,
}
"""Those that `"auto"` chooses among, and that are compared unless others are named."""

_REGISTRY = _AUTOMATIC | {"toeplitz": Toeplitz, "smooth": Smooth}
