"""Changes to the whole process that calls in several threads need at the same time."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any


class SharedChange:
    """A change that stays until the last call that needs it has ended.

    Threads do not end in the order in which they began. If each put back what it had found, the last
    one would put back another's change, for good.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[Any]], *, repeat: bool = False) -> None:
        """`change` returns a context manager that makes the change and undoes it.

        With `repeat`, every call makes the change again, and not only the first.
        """
        self._change = change
        self._repeat = repeat
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep the change for the length of a block."""
        with self._lock:
            if self._repeat or not self._users:
                self._undo.enter_context(self._change())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()
