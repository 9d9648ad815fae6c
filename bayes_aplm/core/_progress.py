"""Progress bars, which appear only once the work has lasted a while."""

import sys
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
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


def progress_bar(what: str, total: int) -> tqdm:
    """For work on several threads. Use it as a context, and call `update`."""
    return tqdm(desc=what, total=total, disable=not is_shown(), leave=False, delay=_PATIENCE)


def tracked(items: Collection[T], what: str) -> Iterator[T]:
    """The items. A short loop never pays for making a bar."""
    deadline = time.monotonic() + _PATIENCE
    for done, item in enumerate(items):
        if done > 1 and is_shown() and time.monotonic() > deadline:
            yield from tqdm(islice(items, done, None), what, len(items), initial=done, leave=False)
            return
        yield item
