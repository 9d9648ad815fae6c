"""A model as a function of one unconstrained vector x, compiled once for each shape."""

import sys
import threading
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import graph_replace, vectorize_graph

from bayes_aplm.bayesian._hierarchy import Hyperparameters, double_precision
from bayes_aplm.bayesian.nuts._callbacks import log_density_callback
from bayes_aplm.core._internals import ready_for_gradient
from bayes_aplm.core._types import Floats, Tensor

THETA, SCALES = "all covariance parameters", "all prior scales"
"""What a model must name. No user's variable is likely to have these names."""
_MOST_COMPILED = 32
_COMPILED: dict[Any, "Density"] = {}
_LOCK = threading.Lock()


class Density:
    """What NUTS needs of a model. It holds no data, so it serves every data set of its shape."""

    def __init__(self, model: Any, data: list[Tensor]) -> None:
        values, point = model.value_vars, model.initial_point()
        self.centre = np.concatenate([point[value.name].ravel() for value in values])
        edges = np.cumsum([0, *(point[value.name].size for value in values)]).tolist()
        self._places = [
            slice(*edges[k : k + 2]) if value.ndim else edges[k] for k, value in enumerate(values)
        ]

        self._names = [value.name for value in values]
        self._shapes = [point[value.name].shape for value in values]

        x, logp = pt.tensor("x", shape=self.centre.shape), ready_for_gradient(model.logp())
        gradient = pt.concatenate([slope.ravel() for slope in pt.grad(logp, values)])
        pieces = {
            value: x[place].reshape(shape) if len(shape) > 1 else x[place]
            for value, place, shape in zip(values, self._places, self._shapes, strict=True)
        }
        self.callback = log_density_callback(
            _function([x, *data], graph_replace([logp, gradient], pieces), "NUMBA")
        )

        draws = {value: pt.tensor(shape=(None, *value.type.shape)) for value in values}
        self._scalars = [variable.name for variable in model.free_RVs if variable.ndim == 0]
        natural = model.replace_rvs_by_values(
            [model[name] for name in (THETA, SCALES, *self._scalars)]
        )
        self._natural = _function(
            [data[0], *draws.values()], vectorize_graph(natural, draws), "FAST_COMPILE"
        )

    def start(self, seed: int, raised: Mapping[str, Floats]) -> Floats:
        """A chain's first x: PyMC's initial point, jittered as PyMC does.

        The `raised` variables start a little above the values that are given.
        """
        jitter = np.random.default_rng(seed).uniform(-1, 1, len(self.centre))
        x = self.centre + jitter
        for name, least in raised.items():
            place = self._places[self._names.index(name)]
            x[place] = least + 0.5 + jitter[place] / 4
        return x

    def part(self, draws: Floats, name: str) -> Floats:
        """A variable that has no constraint, from draws of x."""
        return draws[:, self._places[self._names.index(name)]]

    def constrain(self, draws: Floats, constants: Floats) -> Hyperparameters:
        """What draws of x, of shape (S, ·), stand for."""
        places = zip(self._places, self._shapes, strict=True)
        pieces = [draws[:, place].reshape(-1, *shape) for place, shape in places]
        with _LOCK:  # a PyTensor function keeps its inputs between steps
            parts = self._natural(constants, *pieces)
        theta, scales = (np.broadcast_to(p, (len(draws), p.shape[-1])).copy() for p in parts[:2])
        return Hyperparameters(theta, scales, dict(zip(self._scalars, parts[2:], strict=True)))


def _function(inputs: list[Tensor], outputs: list[Tensor], mode: str) -> Any:
    return pytensor.function(inputs, outputs, mode, on_unused_input="ignore")


def compiled_density(
    shape: Hashable, build: Callable[[], tuple[Any, list[Tensor]]], progress: bool
) -> Density:
    """The density of this shape, compiled unless this process has already done so."""
    with _LOCK:
        if shape not in _COMPILED:
            if progress:
                print("Compiling the model. Later samples of this shape reuse it.", file=sys.stderr)
            if len(_COMPILED) >= _MOST_COMPILED:
                del _COMPILED[next(iter(_COMPILED))]
            # With fast maths, fresh and cached code round differently, and a seed would not repeat.
            with warnings.catch_warnings(), pytensor.config.change_flags(numba__fastmath=False):
                # PyTensor 2 looks for a BLAS for its C backend, which is not used here.
                warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
                with double_precision():
                    _COMPILED[shape] = Density(*build())
        return _COMPILED[shape]
