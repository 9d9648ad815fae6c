"""The compiler settings of the kernels, and the BLAS and LAPACK routines that they call.

The routines are SciPy's, bound by symbol name so that kernels stay cacheable on disk. Unlike
numba's `np.linalg`, they report a failed factorisation by value, which a sampler needs.
Matrices are C-ordered, so Fortran's upper triangle is the lower triangle here.
"""

import hashlib
import math
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numba.extending import get_cython_function_address, register_jitable

from bayes_aplm.core._types import Floats
from bayes_aplm.errors import APLMError

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    "no_rewrites": True,  # they serve array expressions, which no kernel has
}
_UPPER, _LOWER, _PLAIN, _LEFT, _TRANSPOSED = map(ord, "ULNLT")
_SMALL = 12
"""Up to this many rows, loops factorise a matrix sooner than LAPACK is set up."""


@cache
def source_key() -> str:
    """A digest of every file with a kernel in it.

    numba's cache notices a change in a kernel's own file but not in those that it calls. It is
    keyed on this, so stale machine code never runs.
    """
    sources = (file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py")))
    marks = b"@kernel", b"@subroutine", b"@inner_loop"
    compiled = (text for text in sources if any(mark in text for mark in marks))
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:12]


@cache
def can_cache() -> bool:
    """Whether numba finds a folder to write to. Without one, each process compiles afresh."""
    try:
        numba.njit(can_cache.__wrapped__, cache=True)
    except RuntimeError:
        return False
    return True


def _refuse_without_compiler(*arguments: Any) -> None:
    raise APLMError(
        "NUMBA_DISABLE_JIT is set, and this package's calls to LAPACK work only when compiled. "
        "Remove the setting, and start Python again."
    )


def kernel(function: F) -> F:
    """Compile on first use and cache on disk. Sums may be reordered; NaN and inf are kept."""
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse_without_compiler)
    function.__qualname__ += f"_{source_key()}"
    return cast(F, numba.njit(function, cache=can_cache(), nogil=True, **_OPTIONS))


def subroutine(function: F) -> F:
    """What only kernels call. It compiles sooner than a kernel, since Python gets no way in."""
    return cast(F, register_jitable(**_OPTIONS)(function))


def inner_loop(function: F) -> F:
    """A `subroutine` that makes and returns no array, and so need not count references to any.

    Those counts are atomic, and can cost a short function more than its arithmetic does.
    """
    return cast(F, register_jitable(**_OPTIONS, _nrt=False)(function))


def specialised(function: F, name: str, **kernels: Any) -> F:
    """`kernel`, with some of the global names that it calls bound to other `kernels`.

    numba cannot cache a closure over kernels, nor one that takes them as arguments. Each `name`
    must stand for one set of them.
    """
    copy = FunctionType(function.__code__, function.__globals__ | kernels)
    copy.__qualname__ += name
    return cast(F, kernel(copy))


def awaits_cache(function: Any) -> bool:
    """Whether a kernel has yet to be compiled, and can then be found on disk."""
    if numba.config.DISABLE_JIT or function.signatures or not can_cache():
        return False
    name = f"*.{function.__qualname__}-*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
    return not any(Path(function.stats.cache_path).glob(name))


def _routine(library: str, name: str, arguments: int) -> Any:
    symbol = f"bayes_aplm_{name}"
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(symbol, address)
    return numba.types.ExternalFunction(symbol, numba.void(*[numba.types.voidptr] * arguments))


_dpotrf = _routine("lapack", "dpotrf", 5)
_dtrtri = _routine("lapack", "dtrtri", 6)
_dtrmm = _routine("blas", "dtrmm", 11)
_dsyrk = _routine("blas", "dsyrk", 10)


@subroutine
def _cell(value: int) -> Any:
    """An integer or a letter that Fortran can take by reference.

    It has 64 bits, as SciPy's ILP64 builds need. numba's machines are little-endian, so the other
    builds find their 32 bits at the same address.
    """
    cell = np.empty(1, np.int64)
    cell[0] = value
    return cell


@inner_loop
def _small_cholesky(matrix: Floats) -> bool:
    for i in range(len(matrix)):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            if i == j and not total > 0:
                return False
            matrix[i, j] = math.sqrt(total) if i == j else total / matrix[j, j]
    return True


@kernel
def cholesky(matrix: Floats) -> bool:
    """Overwrite the lower triangle with L, where LL' = matrix. False if not positive definite."""
    if len(matrix) <= _SMALL:
        return _small_cholesky(matrix)
    size, info = _cell(len(matrix)), _cell(0)
    _dpotrf(_cell(_UPPER).ctypes, size.ctypes, matrix.ctypes, size.ctypes, info.ctypes)
    return info[0] == 0


@inner_loop
def cholesky_solve(factor: Floats, vector: Floats) -> None:
    """Overwrite `vector` with (LL')⁻¹ vector. For one vector, loops beat LAPACK's set-up."""
    for i in range(len(factor)):
        total = vector[i]
        for j in range(i):
            total -= factor[i, j] * vector[j]
        vector[i] = total / factor[i, i]
    for i in range(len(factor) - 1, -1, -1):
        vector[i] = solved = vector[i] / factor[i, i]
        for j in range(i):
            vector[j] -= factor[i, j] * solved


@subroutine
def invert_lower(factor: Floats) -> None:
    """Overwrite the lower triangle L with L⁻¹."""
    size, info = _cell(len(factor)).ctypes, _cell(0).ctypes
    _dtrtri(_cell(_UPPER).ctypes, _cell(_PLAIN).ctypes, size, factor.ctypes, size, info)


@subroutine
def cross_product(matrix: Floats) -> Floats:
    """M'M, for M of shape (n, p)."""
    rows, columns = matrix.shape
    out = np.empty((columns, columns))
    n, p, one, zero = _cell(rows).ctypes, _cell(columns).ctypes, np.ones(1), np.zeros(1)
    lower, plain = _cell(_LOWER).ctypes, _cell(_PLAIN).ctypes  # OpenBLAS's faster triangle
    _dsyrk(lower, plain, p, n, one.ctypes, matrix.ctypes, p, zero.ctypes, out.ctypes, p)
    for i in range(columns):
        for j in range(i):
            out[i, j] = out[j, i]
    return out


@subroutine
def times_lower(matrix: Floats, lower: Floats, transposed: bool) -> None:
    """Overwrite M (n, p) with ML, or with ML' if `transposed`, for lower triangular L (p, p)."""
    n, p, one = _cell(len(matrix)).ctypes, _cell(len(lower)).ctypes, np.ones(1).ctypes
    left, upper, plain = _cell(_LEFT).ctypes, _cell(_UPPER).ctypes, _cell(_PLAIN).ctypes
    how = _cell(_TRANSPOSED if transposed else _PLAIN).ctypes
    _dtrmm(left, upper, how, plain, p, n, one, lower.ctypes, p, matrix.ctypes, p)


@subroutine
def times_rows(matrix: Floats, weights: Floats) -> Floats:
    """MW', for M of shape (n, p) and a few rows of weights (m, p)."""
    out = np.empty((len(matrix), len(weights)))
    for i in range(len(matrix)):
        for k in range(len(weights)):
            total = 0.0
            for j in range(matrix.shape[1]):
                total += matrix[i, j] * weights[k, j]
            out[i, k] = total
    return out


@subroutine
def between_rows(square: Floats, weights: Floats) -> Floats:
    """WSW', for a symmetric S. Weights of 0 cost nothing."""
    half = np.zeros(weights.shape)
    for k in range(len(weights)):
        for i in range(len(square)):
            weight = weights[k, i]
            if weight != 0:
                for j in range(len(square)):
                    half[k, j] += weight * square[i, j]
    return times_rows(half, weights)
