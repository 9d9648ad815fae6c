"""A PyMC model compiled by nutpie once for each shape, and then given each data set."""

import sys
import threading
import warnings
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pytensor
import pytensor.tensor as pt

from bayes_aplm.bayesian._hierarchy import Hierarchy
from bayes_aplm.core._memory import Memory
from bayes_aplm.core._types import Floats
from bayes_aplm.covariance._structure import Reduced

THETA, SCALES = "all covariance parameters", "all prior scales"
"""What a model must name. No user's variable is likely to have these names."""

_DATA = "constants", "owners", "table", "values", "indices"
_COMPILED, _LOCK = Memory(32), threading.Lock()


def compiled_model(
    shape: Hashable,
    build: Callable[..., Any],
    hierarchy: Hierarchy,
    reduced: Reduced,
    progress: bool,
) -> Any:
    """What `nutpie.sample` takes. Models of one `shape` differ only in their data.

    `build` makes the PyMC model from symbols for the hierarchy's `constants` and `owners`, and for
    the three parts of `reduced`.
    """
    data = dict(zip(_DATA, (hierarchy.constants(), hierarchy.owners, *reduced), strict=True))

    def compile_anew() -> tuple[Any, dict[str, Floats]]:
        if progress:
            print("Compiling the model. Later samples of this shape reuse it.", file=sys.stderr)
        constants = pytensor.shared(data["constants"], "constants")
        others = (pytensor.shared(data[name][:1], name) for name in _DATA[1:])  # it keeps no rows
        # With fast maths, fresh and cached code round differently, and a seed would not repeat.
        flags = pytensor.config.change_flags(floatX="float64", numba__fastmath=False)
        with _LOCK, flags, warnings.catch_warnings():
            # PyTensor 2 looks for a BLAS for its C backend, which is not used here.
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            model = build(pt.specify_shape(constants, len(data["constants"])), *others)
            names = [THETA, SCALES, *(own.name for own in model.free_RVs if own.ndim == 0)]
            names = list(dict.fromkeys([*names, *hierarchy.own_variables]))
            return nutpie.compile_pymc_model(model, var_names=names), model.initial_point()

    compiled, point = _COMPILED.recall(shape, compile_anew)
    for name, value in data.items():
        with suppress(KeyError):  # this model does not read it
            compiled = compiled.with_data(**{name: value})
    # A chain drops needless terms at once, but may never find one that needs several margins.
    raised = hierarchy.thresholds() if len(hierarchy.heredity.needs) else {}
    return replace(compiled, initial_point_func=partial(_start, point, raised))


def _start(point: dict[str, Floats], raised: dict[str, Floats], seed: int) -> Floats:
    """PyMC's jittered initial point, with the `raised` variables a little above their values."""
    rng, parts = np.random.default_rng(seed), []
    for name, centre in point.items():
        jitter = rng.uniform(-1, 1, centre.size)
        parts.append(raised[name] + 0.5 + jitter / 4 if name in raised else centre.ravel() + jitter)
    return np.concatenate(parts)
