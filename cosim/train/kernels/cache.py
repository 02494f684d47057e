"""numba's cache on disk, made safe against files that are damaged or cannot be written."""

import contextlib
from typing import Any

from numba.core.caching import FunctionCache


class ForgivingCache(FunctionCache):
    """A kernel that cannot be loaded is compiled again, and one that cannot be saved is used all the same."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # A damaged pickle can raise anything.
            # Saving reads the index too, so start a new one.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # The disk is full, or a damaged index could not be replaced.
            super().save_overload(sig, data)
