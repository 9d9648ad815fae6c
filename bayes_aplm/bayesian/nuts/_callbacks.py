"""A compiled log-density as the C functions that nutpie calls, cached on disk.

`nutpie.compile_pymc_model` writes callbacks that numba cannot cache, which costs every new
process about ten seconds. A Python callback would make the chains queue for the interpreter.
"""

import math
import types
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from bayes_aplm.core import _internals
from bayes_aplm.core._internals import can_cache
from bayes_aplm.core._native import source_key
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._structure import Reduced

_DOUBLES, _SIZE = numba.types.CPointer(numba.float64), numba.uint64
_FINE, _NOT_FINITE, _FATAL = 0, 3, -1
_HEADER = 7
_graph: Any = None
"""PyTensor's function, in the copy of this namespace that each callback is compiled in."""


def _pack(constants: Floats, owners: Ints, reduced: Reduced) -> Ints:
    """One block of 8-byte words: where each array starts, the end, the table's rows; the arrays."""
    arrays = [constants, owners, *reduced]
    edges = np.cumsum([_HEADER, *(array.size for array in arrays)])
    kinds = np.float64, np.int64, np.float64, np.float64, np.int64
    words = [
        np.asarray(a, kind).ravel().view(np.int64) for a, kind in zip(arrays, kinds, strict=True)
    ]
    return np.concatenate([edges, [len(reduced.table)], *words])


def _log_density(size: int, x: Any, gradient: Any, value: Any, block: Any) -> int:
    at = numba.carray(block, _HEADER, np.int64)
    values, indices = numba.carray(block, at[5], np.float64), numba.carray(block, at[5], np.int64)
    try:
        logp, slopes = _graph(
            numba.carray(x, size),
            values[at[0] : at[1]],
            indices[at[1] : at[2]],
            values[at[2] : at[3]].reshape((at[6], (at[3] - at[2]) // at[6])),
            values[at[3] : at[4]],
            indices[at[4] : at[5]],
        )
    except Exception:  # an exception cannot cross into Rust
        return _FATAL
    value[0] = total = logp[()]
    for k in range(len(slopes)):
        gradient[k] = slopes[k]
        total += slopes[k]
    return _FINE if abs(total) < math.inf else _NOT_FINITE


def _keep_draw(size: int, kept: int, x: Any, out: Any, block: Any) -> int:
    for k in range(size):
        out[k] = x[k]
    return _FINE


def log_density_callback(function: Any) -> Any:
    """For a PyTensor function of (x, constants, owners, *reduced), compiled in numba mode.

    It is cached under PyTensor's digest of the graph. The digest also goes into the names, since
    numba confuses cached functions that share one.
    """
    graph, digest = _internals.graph_source(function)
    callback = types.FunctionType(
        _log_density.__code__, globals() | {"_graph": _internals.pytensor_jit(graph)}
    )
    if digest:
        _internals.cache_under(callback, digest + source_key())
        callback.__qualname__ += f"_{digest[:16]}"
    signature = numba.int64(_SIZE, _DOUBLES, _DOUBLES, _DOUBLES, numba.types.voidptr)
    return numba.cfunc(signature, cache=bool(digest) and can_cache(), error_model="numpy")(callback)


@cache
def _draw_callback() -> Any:
    signature = numba.int64(_SIZE, _SIZE, _DOUBLES, _DOUBLES, numba.types.voidptr)
    return numba.cfunc(signature, cache=can_cache())(_keep_draw)


def sampler_model(callback: Any, size: int, start: Callable[[int], Floats], *data: Any) -> Any:
    """What `nutpie.sample` takes."""
    return _internals.nutpie_model(callback, _draw_callback(), start, _pack(*data), size)
