"""On small matrices NumPy's and SciPy's thread pools only fight each other and the chains."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_pools = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A block, or as a decorator a function, in which BLAS has one thread."""
    with _pools().limit(limits=1, user_api="blas"):
        yield
