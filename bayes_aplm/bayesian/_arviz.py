"""The few calls to ArviZ, for both of its generations."""

import warnings
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from bayes_aplm.core._types import Floats

_FIRST_GENERATION = az.__version__.startswith("0.")


def container(groups: dict[str, xr.Dataset]) -> Any:
    """`InferenceData` under ArviZ 0.x, and the `DataTree` that replaces it under 1.x."""
    return az.InferenceData(**groups) if _FIRST_GENERATION else xr.DataTree.from_dict(groups)


def importance_loo(trace: Any) -> tuple[Floats, Floats, float]:
    """Pareto-smoothed leave-one-out: pointwise elpd, Pareto k, and the effective parameters."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Pareto|point-wise)")  # the caller names the clusters
        result = az.loo(trace, pointwise=True)
    pointwise, penalty = (
        (result.loo_i, result.p_loo) if _FIRST_GENERATION else (result.elpd_i, result.p)
    )
    return np.asarray(pointwise), np.asarray(result.pareto_k), float(penalty)
