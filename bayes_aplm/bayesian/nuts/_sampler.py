"""Running nutpie's NUTS."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import nutpie

from bayes_aplm.bayesian._hierarchy import Hierarchy, Hyperparameters
from bayes_aplm.bayesian.chains._run import Run
from bayes_aplm.bayesian.nuts._collapsed import collapsed_model
from bayes_aplm.bayesian.nuts._compiled import SCALES, THETA, compiled_model
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._structure import Reduced
from bayes_aplm.errors import APLMError

_SHORT_STEPS = 0.995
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


def run_nuts(
    hierarchy: Hierarchy, reduced: Reduced, run: Run, seed: int
) -> tuple[Hyperparameters, dict[str, Any]]:
    """The draws from the collapsed model, and NUTS's statistics."""
    build = partial(collapsed_model, hierarchy)
    compiled = compiled_model(hierarchy.shape, build, hierarchy, reduced, run.progress)
    if hierarchy.theta.weakly_identified:
        run = replace(run, target_accept=max(run.target_accept, _SHORT_STEPS))
    draws, statistics = draw_from(compiled, run, seed)
    return Hyperparameters(draws.pop(THETA), draws.pop(SCALES), draws), statistics


def draw_from(compiled: Any, run: Run, seed: int) -> tuple[dict[str, Floats], dict[str, Any]]:
    """The draws of each variable, chain after chain, and NUTS's statistics."""
    sampler = nutpie.sample(
        compiled,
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
    drawn = trace["posterior"].data_vars.items()
    return {name: np.concatenate(own.to_numpy()) for name, own in drawn}, statistics
