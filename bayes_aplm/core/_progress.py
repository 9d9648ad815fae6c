"""Progress bars, which appear only once the work has lasted a while."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from operator import length_hint
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

_PATIENCE = 2.0
_SHOWN = ContextVar("shown", default=True)


@contextmanager
def showing(progress: bool) -> Iterator[None]:
    """Unless `progress`, no bar appears within this block."""
    token = _SHOWN.set(is_shown(progress))
    try:
        yield
    finally:
        _SHOWN.reset(token)


def is_shown(progress: bool = True) -> bool:
    """Whether a bar may appear. Under pythonw there is no stream for it, and tqdm would hang."""
    return bool(progress) and _SHOWN.get() and sys.stderr is not None


def tracked(items: Iterable[T], what: str) -> "tqdm[T]":
    """The items, with a bar if there are several."""
    shown = is_shown(length_hint(items, 2) > 1)
    return tqdm(items, what, disable=not shown, leave=False, delay=_PATIENCE)
