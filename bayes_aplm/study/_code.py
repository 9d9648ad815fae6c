"""A digest of a user's function, by which a checkpoint notices that it has changed."""

import dis
import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

_LIBRARIES = (
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
    "<frozen",
)
_MEMBERS = FunctionType | staticmethod | classmethod | property | str | int | float | tuple
_PLACE = "__module__", "__firstlineno__"
_CHANGING = {"append", "extend", "add", "update", "setdefault", "pop", "clear", "insert"}


def code_digest(*things: Any) -> str:
    """It covers the instructions of the users' functions and classes, and the values that those
    read: defaults, closures and globals. Comments and line ends do not count. Nor does a value that
    the function itself changes, such as a counter or a cache, nor a library's code."""
    return hashlib.sha256(repr(list(_parts(things, {}))).encode()).hexdigest()[:16]


def _parts(thing: Any, seen: dict[int, Any]) -> Iterator[Any]:
    if isinstance(thing, str | bytes | int | float | np.generic | None):
        yield thing.item() if isinstance(thing, np.generic) else thing
    elif isinstance(thing, set | frozenset):
        yield sorted(map(code_digest, thing))
    elif isinstance(thing, tuple):
        yield [list(_parts(own, seen)) for own in thing]
    elif id(thing) not in seen:
        seen[id(thing)] = thing  # it is held, so that its id is not used again
        yield from _parts(_contents(thing), seen)


def _contents(thing: Any) -> Any:
    """What stands for an object."""
    match thing:
        case list():
            return tuple(thing)
        case Mapping():
            return tuple(thing.items())
        case np.ndarray() | pd.Series() | pd.DataFrame():
            return pd.DataFrame(thing.ravel() if isinstance(thing, np.ndarray) else thing).to_csv(
                float_format="%.10g", lineterminator="\n"
            )
        case partial():
            return thing.func, thing.args, thing.keywords
        case MethodType():
            return thing.__func__, thing.__self__
        case CodeType():
            return thing.co_code, thing.co_names, thing.co_consts
        case FunctionType() if not thing.__code__.co_filename.startswith(_LIBRARIES):
            return thing.__code__, thing.__defaults__, thing.__kwdefaults__, tuple(_read_by(thing))
        case type() if _is_users(thing):
            members = [own for name, own in vars(thing).items() if name not in _PLACE]
            return thing.__bases__, tuple(own for own in members if isinstance(own, _MEMBERS))
        case property():
            return thing.fget
        case FunctionType() | type() | ModuleType():
            return thing.__name__, getattr(thing, "__wrapped__", None)
    if _is_users(type(thing)):
        return type(thing), getattr(thing, "__dict__", None)
    without_address = repr(thing).split(" at 0x")[0]
    return type(thing).__name__, getattr(thing, "__wrapped__", without_address)


def _is_users(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    return kind.__module__ == "__main__" or _is_users_module(module)


def _is_users_module(module: Any) -> bool:
    return not (getattr(module, "__file__", None) or _LIBRARIES[0]).startswith(_LIBRARIES)


def _read_by(function: FunctionType) -> Iterator[Any]:
    """The values of the closure and of the globals that a function reads, and does not change."""
    steps, scope = list(_instructions(function.__code__)), dict(function.__globals__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            scope[name] = cell.cell_contents
    stores = {_start(step) for step in steps if step.opname == "STORE_SUBSCR"}
    changed = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    read = []
    for step, after in pairwise(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF") and step.argval in scope:
            value, attribute = scope[step.argval], after.opname in ("LOAD_ATTR", "LOAD_METHOD")
            stored = _start(step) in stores  # `name[key] = ...` starts where the name does
            if isinstance(value, list | dict | set) and (
                stored or (attribute and after.argval in _CHANGING)
            ):
                changed.add(step.argval)
            if attribute and isinstance(value, ModuleType) and _is_users_module(value):
                value = getattr(value, after.argval, None)
            read.append((step.argval, value))
    return (value for name, value in read if name not in changed)


def _start(step: dis.Instruction) -> Any:
    return step.positions and (step.positions.lineno, step.positions.col_offset)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of a function, and of the functions inside it."""
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)
