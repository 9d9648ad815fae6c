"""A user's prior, tried by itself before it joins a model."""

from typing import Any, NamedTuple

import numpy as np

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._memory import digest
from bayes_aplm.core._outside import blaming
from bayes_aplm.core._types import Tensor
from bayes_aplm.errors import APLMError
from bayes_aplm.priors._linear import _CONSTANT, Prior

_TAKEN = {"beta", "curve", "mu", "eta", "y", "standardised", "curve_scale", "variance", "rho"}
_TAKEN |= {"error_sd", "subject_sd", "correlation_share", "log_decay", "log_ratio", "likelihood"}
_TAKEN |= {"covariance_normals", "unit_normals", "latent", "dispersion"}
_TRIES, _FURTHER_TRIES = 10, 300
_CONTRACT = (
    "It must add its variables to the open PyMC model, and return a vector of `terms` scales."
)


def scales_of(prior: Prior, terms: int, constant: Tensor) -> Tensor:
    """The scales of any prior, as variables of the open model."""
    import pytensor.tensor as pt

    token = _CONSTANT.set(constant)
    try:
        with blaming(f"The scales of {prior}", _CONTRACT):
            return pt.as_tensor(prior.scales(terms)).astype("float64")
    finally:
        _CONSTANT.reset(token)


class Examined(NamedTuple):
    digest: bytes
    """Of the prior's graph. Compiled models are told apart by it."""
    variables: tuple[str, ...]
    """The names of its random variables and deterministics."""


def examined(prior: Prior, terms: int, constant: float) -> Examined:
    """Build the prior alone. One that no sampler could use is refused."""
    import pymc as pm
    import pytensor
    from pytensor.graph import Constant, ancestors
    from pytensor.tensor.random.type import RandomType

    with pm.Model(model=None) as model:
        scales = scales_of(prior, terms, constant)
    unusable = {
        "discrete, which NUTS cannot move": [value.name for value in model.discrete_value_vars],
        "data; use plain arrays": [own.name for own in (*model.data_vars, *model.observed_RVs)],
        "named as the model's own variables are; rename them": _TAKEN & set(model.named_vars),
    }
    for why, names in unusable.items():
        if names:
            raise APLMError(f"The variables {listing(sorted(names))} of {prior} are {why}.")
    graph = [*model.replace_rvs_by_values([scales]), model.logp()]
    if any(isinstance(own.type, RandomType) for own in ancestors(graph[:1])):
        raise APLMError(f"The scales of {prior} use a .dist() that has no name. {_CONTRACT}")
    _try_values(prior, terms, model, graph[0])
    numbers = (np.asarray(own.data) for own in ancestors(graph) if isinstance(own, Constant))
    text = pytensor.dprint(graph, file="str")
    found = digest(text, *(own for own in numbers if own.dtype != object))
    return Examined(found, tuple(own.name for own in (*model.free_RVs, *model.deterministics)))


def _try_values(prior: Prior, terms: int, model: Any, scales: Tensor) -> None:
    """Evaluate the scales at some points near PyMC's initial one. A prior with exact zeros may be
    0 at all of those, and is then tried further away."""
    import pytensor

    rng, values = np.random.default_rng(0), model.value_vars
    with blaming(f"The scales of {prior}", _CONTRACT):
        evaluate = pytensor.function(values, scales, "FAST_COMPILE", on_unused_input="ignore")
        start = model.initial_point() if values else {}
        points = [start[value.name] for value in values]
        for tries, reach in ((_TRIES, 1), (_FURTHER_TRIES, 5)):
            jittered = (
                [p + rng.uniform(-reach, reach, p.shape) for p in points] for _ in range(tries)
            )
            if (found := np.array([evaluate(*own) for own in jittered])).any():
                break
    if found.shape[1:] != (terms,):
        raise APLMError(
            f"The scales of {prior} have the shape {found.shape[1:]}, for {terms} terms. "
            f"{_CONTRACT}"
        )
    if not ((found >= 0) & (found < np.inf)).all() or not found.any():
        raise APLMError(
            f"The scales of {prior} are negative, not finite or always 0. Each must be the "
            "standard deviation of a coefficient."
        )
