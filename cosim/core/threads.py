"""Keeping BLAS to one thread."""

from collections.abc import Iterator
from contextlib import contextmanager

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the limit reaches it too)
from threadpoolctl import threadpool_limits

from cosim.core.shared import SharedChange

# Every call sets the limit again, since a library may have been loaded in between.
_limit = SharedChange(lambda: threadpool_limits(limits=1, user_api="blas"), repeat=True)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread inside a block, or inside a function that this decorates.

    Threaded BLAS is slower on matrices of our size, and its sums depend on the number of cores.
    """
    with _limit.held():
        yield
