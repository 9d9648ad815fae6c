"""On small matrices NumPy's and SciPy's thread pools only fight each other and the chains."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_HOLDERS: list[dict[str, int]] = []
"""For each block that is running, in any thread: the pools' sizes before the first began."""


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _resize(sizes: dict[str, int]) -> None:
    _pools().limit(limits=sizes)
    with _pools().limit(limits=sizes):  # from 3.8 on, only leaving a block lets other threads in
        pass


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The pools serve the whole process: the first block in shrinks them, the last restores."""
    with _LOCK:
        sizes = (
            _HOLDERS[0] if _HOLDERS else {p["prefix"]: p["num_threads"] for p in _pools().info()}
        )
        if not _HOLDERS:
            _resize(dict.fromkeys(sizes, 1))
        _HOLDERS.append(sizes)
    try:
        yield
    finally:
        with _LOCK:
            _HOLDERS.pop()
            if not _HOLDERS:
                _resize(sizes)
