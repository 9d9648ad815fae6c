"""Costly answers, remembered by a digest of what went into them."""

import hashlib
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def digest(about: object, *arrays: np.ndarray) -> bytes:
    """A hash of the `repr` of `about`, and of the arrays' shapes and bytes."""
    found = hashlib.sha256(repr((about, [array.shape for array in arrays])).encode())
    for array in arrays:
        found.update(np.ascontiguousarray(array).reshape(-1).data)
    return found.digest()


class Memory:
    """The latest `most` answers. A copy or a pickle starts empty."""

    def __init__(self, most: int) -> None:
        self._most, self._answers, self._lock = most, dict[Hashable, Any](), threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, (self._most,)

    def recall(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The answer under a key, which is computed unless it is known."""
        with self._lock:
            if key in self._answers:
                return self._answers[key]
        answer = compute()
        with self._lock:
            self._answers[key] = answer
            if len(self._answers) > self._most:
                del self._answers[next(iter(self._answers))]
        return answer
