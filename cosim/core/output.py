"""Silencing what one thread prints, while other threads go on printing."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from typing import Any, TextIO

from cosim.core.shared import SharedChange

_is_silent = ContextVar("is_silent", default=False)


class _FilteredStdout:
    """Stands in for standard output, and drops what silenced threads write."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        if _is_silent.get() or self._stream is None:
            return len(text)
        return self._stream.write(text)

    def flush(self) -> None:
        if self._stream is not None:
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


_stdout_filter = SharedChange(lambda: redirect_stdout(_FilteredStdout(sys.stdout)))


@contextmanager
def _set_silent(is_silent: bool) -> Iterator[None]:
    token = _is_silent.set(is_silent)
    try:
        yield
    finally:
        _is_silent.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop what this thread prints to standard output."""
    with _stdout_filter.held(), _set_silent(True):
        yield


@contextmanager
def audible() -> Iterator[None]:
    """Let this thread print again inside `silenced`, as a user's own code should."""
    with _set_silent(False):
        yield
