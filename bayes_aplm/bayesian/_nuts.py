"""Compiling the collapsed model, once for each shape, and running nutpie on it."""

import sys
import threading
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import nutpie
import pytensor
from joblib import cpu_count

from bayes_aplm.bayesian._collapsed import collapsed_model, model_data
from bayes_aplm.bayesian._hierarchy import Hierarchy
from bayes_aplm.covariance._base import Reduced
from bayes_aplm.errors import APLMError

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}
_MOST_COMPILED = 32
_COMPILED: dict[Any, Any] = {}
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Run:
    """The sampler's settings."""

    draws: int
    tune: int
    chains: int
    cores: int | None
    target_accept: float
    progress: bool

    @property
    def threads(self) -> int:
        return min(self.cores or cpu_count(), self.chains)


def _compiled(hierarchy: Hierarchy, data: dict[str, Any], progress: bool) -> Any:
    with _LOCK:
        if hierarchy.shape not in _COMPILED:
            if progress:
                print("Compiling the model. Later samples of this shape reuse it.", file=sys.stderr)
            if len(_COMPILED) >= _MOST_COMPILED:
                del _COMPILED[next(iter(_COMPILED))]
            # The cache outlives this call, so it is given no subject's data.
            blank = {name: value[:0] for name, value in data.items()}
            model = collapsed_model(hierarchy, blank | {"constants": data["constants"]})
            # With fast maths, fresh and cached code round differently, and a seed would not repeat.
            with warnings.catch_warnings(), pytensor.config.change_flags(numba__fastmath=False):
                # PyTensor 2 looks for a BLAS for its C backend, which nutpie does not use.
                warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
                compiled = nutpie.compile_pymc_model(model, var_names=["theta", "scales"])
            _COMPILED[hierarchy.shape] = compiled
        compiled = _COMPILED[hierarchy.shape]
    with suppress(KeyError):  # the simplest models read no constant
        compiled = compiled.with_data(constants=data["constants"])
    return compiled.with_data(**{name: data[name] for name in data if name != "constants"})


def run_nuts(
    hierarchy: Hierarchy, reduced: Reduced, run: Run, seed: int
) -> tuple[Any, Any, dict[str, Any]]:
    """Draws of θ and of the distinct scales, each (chains, draws, ·), and NUTS's statistics."""
    sampler = nutpie.sample(
        _compiled(hierarchy, model_data(hierarchy, reduced), run.progress),
        draws=run.draws,
        tune=run.tune,
        chains=run.chains,
        cores=run.threads,
        seed=seed,
        target_accept=run.target_accept,
        save_warmup=False,
        progress_bar=run.progress,
        blocking=False,  # a blocking call would return a partial trace on an interrupt
    )
    try:
        trace = sampler.wait()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    except RuntimeError as error:
        raise APLMError(
            f"The sampler stopped: {error} Check the covariance's fixed parameters and the priors."
        ) from error
    statistics = {
        ours: trace["sample_stats"][name].to_numpy() for name, ours in _STATISTICS.items()
    }
    posterior = trace["posterior"]
    return posterior["theta"].to_numpy(), posterior["scales"].to_numpy(), statistics
