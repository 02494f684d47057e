"""Making Python's garbage collector run less often."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_NEW_OBJECTS_PER_COLLECTION = 100_000


@contextmanager
def rare_collections() -> Iterator[None]:
    """Collect garbage rarely inside the block, and not at all at exit.

    The collector would otherwise walk the libraries' million objects again and again as they load. This
    changes the whole process, so it is for commands, and not for calls from a user's script.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(_NEW_OBJECTS_PER_COLLECTION, *thresholds[1:])
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
