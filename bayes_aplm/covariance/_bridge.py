"""The way from compiled kernels back to a user's Python function.

No code of the user's is compiled, so one set of kernels serves every custom covariance, and stays
in the cache on disk. A kernel names the function by a handle, which it gets as its `setting`.
"""

import ctypes
import threading
import weakref
from typing import Any

import llvmlite.binding
import numba
import numpy as np

from bayes_aplm.core._native import subroutine
from bayes_aplm.core._outside import NeedsCodeError
from bayes_aplm.core._types import Floats, Ints
from bayes_aplm.covariance._dense import corners
from bayes_aplm.errors import APLMError

BY_HANDLE: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()
"""Objects with the methods `blocks` and `pull`, for as long as a structure holds them."""
_INTERRUPTED, _DONE, _FAILED, _LACKS_CODE = range(4)
_LATEST = threading.local()


class _FailedError(APLMError):
    """The user's function failed. A kernel can raise only constants, so the words wait outside."""

    def __init__(self, *words: str) -> None:
        super().__init__(*words or (_LATEST.words,))


class _LacksCodeError(_FailedError, NeedsCodeError):
    """There is no function, because the covariance was loaded from a file."""


def _view(address: int, size: int, kind: Any = ctypes.c_double) -> Any:
    return np.frombuffer((kind * size).from_address(address), kind)


@ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6)
def _respond(header: int, theta: int, times: int, edges: int, flat: int, out: int) -> None:
    """Fill `flat` with the matrices, or if `out` is wanted, fill that from the slopes in `flat`."""
    about = _view(header, 7, ctypes.c_int64)
    handle, parameters, rows, patterns, cells, pulls = about[1:].tolist()
    given = _view(theta, parameters), _view(times, rows), _view(edges, patterns, ctypes.c_int64)
    try:
        with np.errstate(all="ignore"):  # a sampler tries wild values, and rejects the NaN
            if pulls:
                _view(out, parameters)[:] = BY_HANDLE[handle].pull(*given, _view(flat, cells))
            else:
                _view(flat, cells)[:] = BY_HANDLE[handle].blocks(*given)
        about[0] = _DONE
    except KeyboardInterrupt:
        about[0] = _INTERRUPTED
    except Exception as error:  # no exception can cross into compiled code
        _LATEST.words = str(error)
        about[0] = _LACKS_CODE if isinstance(error, NeedsCodeError) else _FAILED


llvmlite.binding.add_symbol("bayes_aplm_respond", ctypes.cast(_respond, ctypes.c_void_p).value)
_call = numba.types.ExternalFunction("bayes_aplm_respond", numba.void(*[numba.types.voidptr] * 6))


@subroutine
def _ask(
    theta: Floats, times: Floats, edges: Ints, handle: int, flat: Floats, pulls: int
) -> Floats:
    header, out = np.empty(7, np.int64), np.empty(len(theta))
    header[0], header[1], header[2], header[3] = _INTERRUPTED, handle, len(theta), len(times)
    header[4], header[5], header[6] = len(edges), len(flat), pulls
    _call(header.ctypes, theta.ctypes, times.ctypes, edges.ctypes, flat.ctypes, out.ctypes)
    if header[0] == _INTERRUPTED:
        raise KeyboardInterrupt()
    if header[0] == _LACKS_CODE:
        raise _LacksCodeError()
    if header[0] == _FAILED:
        raise _FailedError()
    return out if pulls else flat


@subroutine
def blocks(theta: Floats, times: Floats, edges: Ints, handle: int) -> Floats:
    return _ask(theta, times, edges, handle, np.empty(corners(edges)[-1]), 0)


@subroutine
def pull(theta: Floats, times: Floats, edges: Ints, handle: int, slopes: Floats) -> Floats:
    return _ask(theta, times, edges, handle, slopes, 1)
