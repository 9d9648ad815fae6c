"""Every use of a dependency's internals, each with what happens if a new version lacks it.

They serve a quick start. numba's have a public way round them. NUTS cannot do without those of
PyTensor and nutpie, which are imported only when it runs. pyproject.toml bounds all three.
"""

import dataclasses
import itertools
import os
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pkgutil import resolve_name
from typing import Any

import numba

from bayes_aplm.errors import APLMError

UNCOUNTED = {"_nrt": False}
"""The option with which numba compiles a function without reference counts."""


def _find(path: str) -> Any:
    """The object at `module:attribute`, or None."""
    try:
        return resolve_name(path)
    except (ImportError, AttributeError):
        return None


def _lacking(path: str) -> APLMError:
    package = path.replace(":", ".").split(".")[0]
    return APLMError(
        f"NUTS needs {path}, which {package} {metadata.version(package)} lacks. Install a version "
        f'of {package} that bayes_aplm asks for, or pass sampler="gibbs".'
    )


def _require(path: str) -> Any:
    if (found := _find(path)) is None:
        raise _lacking(path)
    return found


_FUNCTION_COUNT = "numba.core.bytecode:FunctionIdentity._unique_ids"


def _number_afresh() -> None:
    """Start numba's count of functions at a random place.

    The count is all that tells apart the machine code of functions with one name, and every graph
    of PyTensor has the same name. If each process counted from 1, two models cached by different
    processes could share a symbol, and a third process would run one in place of the other.
    """
    if _find(_FUNCTION_COUNT) is not None:
        owner, name = _FUNCTION_COUNT.rsplit(".", 1)
        setattr(_find(owner), name, itertools.count(int.from_bytes(os.urandom(7))))


_number_afresh()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_number_afresh)


@cache
def can_cache() -> bool:
    """Whether numba finds a folder to write to. Without one, each process compiles afresh."""
    try:
        numba.njit(_find, cache=True)
    except RuntimeError:
        return False
    return True


@cache
def _quick_cache() -> type | None:
    """A cache that loads machine code without setting up the compiler, which takes 0.5 s."""
    base, start = map(
        _find, ("numba.core.caching:FunctionCache", "numba.core.runtime:rtsys.initialize")
    )
    needed = "_load_overload", "_guard_against_spurious_io_errors"
    if not (
        start
        and all(hasattr(base, name) for name in needed)
        and hasattr(numba.njit(_find), "_cache")
    ):
        return None

    def load_overload(self: Any, signature: Any, context: Any) -> Any:
        start(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    return type("QuickCache", (base,), {"load_overload": load_overload})


def cached_jit(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit`, cached on disk where that is possible."""
    if not can_cache() or (quick := _quick_cache()) is None:
        return numba.njit(function, cache=can_cache(), **options)
    compiled = numba.njit(function, **options)
    compiled._cache = quick(function)
    return compiled


def pytensor_jit(function: Callable[..., Any]) -> Any:
    """Compile as PyTensor compiles its own functions."""
    return _require("pytensor.link.numba.dispatch.basic:numba_njit")(function)


def register_op(op: type) -> Any:
    """A decorator for what gives an Op's compiled function, and an integer for its disk cache."""
    return _require("pytensor.link.numba.dispatch.basic:register_funcify_default_op_cache_key")(op)


def ready_for_gradient(logp: Any) -> Any:
    """PyMC's rewrites for a stable gradient."""
    return _require("pymc.pytensorf:rewrite_pregrad")(logp)


def graph_source(function: Any) -> tuple[Any, str | None]:
    """The Python function behind one that PyTensor compiled by numba, and its graph's digest."""
    _require(_FUNCTION_COUNT)
    if (source := getattr(getattr(function.vm, "jit_fn", None), "py_func", None)) is None:
        raise _lacking("pytensor:Function.vm.jit_fn")
    return source, _require("pytensor.link.numba.cache:CACHED_SRC_FUNCTIONS").get(source)


def cache_under(function: Callable[..., Any], key: str) -> None:
    """Let numba keep a function that has no file of its own in PyTensor's cache."""
    _require("pytensor.link.numba.cache:CACHED_SRC_FUNCTIONS")[function] = key


def nutpie_model(density: Any, draw: Any, start: Any, data: Any, size: int) -> Any:
    """A model for `nutpie.sample` from two C callbacks. Its one variable, x, has `size` entries."""
    model = _require(path := "nutpie.compile_pymc:CompiledPyMCModel")
    given = {"compiled_logp_func": density, "compiled_expand_func": draw, "user_data": data}
    given |= {"initial_point_func": start, "n_expanded": size, "_n_dim": size, "dims": {}}
    given |= {
        "shape_info": (["x"], [slice(0, size)], [(size,)]),
        "_shapes": {"x": (size,)},
        "_coords": {},
    }
    names = [field.name for field in dataclasses.fields(model)]
    if lost := given.keys() - names:
        raise _lacking(f"{path}.{min(lost)}")
    return model(**dict.fromkeys(names) | given)
