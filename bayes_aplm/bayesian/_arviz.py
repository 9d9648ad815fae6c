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


def convergence(values: Floats) -> tuple[Floats, Floats]:
    """Rank-normalised split R-hat and bulk ESS for (chains, draws, k); NaN for a constant."""
    r_hat, ess = np.full((2, values.shape[2]), np.nan)
    moving = np.ptp(values, axis=(0, 1)) > 0
    if moving.any():
        chains = values[..., moving]
        with np.errstate(all="ignore"):
            ess[moving] = az.ess(_labelled(chains), method="bulk")["x"]
            if len(chains) == 1:  # ArviZ wants two chains, and would split them anyway
                half = chains.shape[1] // 2
                chains = chains[0, : 2 * half].reshape(2, half, -1)
            r_hat[moving] = az.rhat(_labelled(chains))["x"]
    return r_hat, ess


def _labelled(chains: Floats) -> xr.Dataset:
    return xr.Dataset({"x": (("chain", "draw", "k"), chains)})


def importance_loo(trace: Any) -> tuple[Floats, Floats, float]:
    """Pareto-smoothed leave-one-out: pointwise elpd, Pareto k, and the effective parameters."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Pareto|point-wise)")  # the caller names the clusters
        result = az.loo(trace, pointwise=True)
    pointwise, penalty = (
        (result.loo_i, result.p_loo) if _FIRST_GENERATION else (result.elpd_i, result.p)
    )
    return np.asarray(pointwise), np.asarray(result.pareto_k), float(penalty)
