"""Keeping ANDES's output out of ours, for the length of a call and no longer."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from cosim.core.output import silenced
from cosim.core.shared import SharedChange

_errors: ContextVar[list[str] | None] = ContextVar("errors", default=None)
"""Where this thread collects ANDES's error messages. None outside `quiet`."""


class _Collector(logging.Handler):
    """Keeps the errors of quiet threads, and passes other threads' records on as the logger would have."""

    def __init__(self, logger: logging.Logger) -> None:
        super().__init__()
        self._usual = logging.Logger(logger.name)
        self._usual.handlers = logger.handlers
        self._usual.propagate = logger.propagate
        self._usual.parent = logger.parent

    def emit(self, record: logging.LogRecord) -> None:
        errors = _errors.get()
        if errors is None:
            self._usual.callHandlers(record)
        elif record.levelno >= logging.ERROR:
            errors.append(record.getMessage())


@contextlib.contextmanager
def _log_collected() -> Iterator[None]:
    logger = logging.getLogger("andes")
    handlers = logger.handlers
    propagate = logger.propagate
    logger.handlers = [_Collector(logger)]
    logger.propagate = False
    try:
        yield
    finally:
        logger.handlers = handlers
        logger.propagate = propagate


@contextlib.contextmanager
def _warnings_ignored() -> Iterator[None]:
    # The list is changed in place, since `catch_warnings` in another thread may put it back later.
    filters: Any = warnings.filters
    before = list(filters)
    warnings.simplefilter("ignore")
    try:
        yield
    finally:
        filters[:] = before


_log = SharedChange(_log_collected)
_warnings = SharedChange(_warnings_ignored)


@contextlib.contextmanager
def quiet() -> Iterator[list[str]]:
    """Collect ANDES's error messages and drop the rest. NumPy's error state, which it sets, is put back."""
    errors: list[str] = []
    token = _errors.set(errors)
    try:
        with np.errstate(all="ignore"), _log.held(), _warnings.held(), silenced():
            yield errors
    finally:
        _errors.reset(token)
