"""A key for remembering work by what went into it."""

import hashlib

import numpy as np


def digest(about: object, *arrays: np.ndarray) -> bytes:
    """Of the `repr` of `about`, and of the arrays' shapes and bytes."""
    found = hashlib.sha256(repr((about, [array.shape for array in arrays])).encode())
    for array in arrays:
        found.update(np.ascontiguousarray(array).reshape(-1).data)
    return found.digest()
