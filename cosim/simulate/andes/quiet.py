"""Keeping ANDES's output out of cosim's, for the length of a call and no longer."""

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
        self._usual_logger = logging.Logger(logger.name)
        self._usual_logger.handlers = logger.handlers
        self._usual_logger.propagate = logger.propagate
        self._usual_logger.parent = logger.parent

    def emit(self, record: logging.LogRecord) -> None:
        errors = _errors.get()
        if errors is None:
            self._usual_logger.callHandlers(record)
        elif record.levelno >= logging.ERROR:
            errors.append(record.getMessage())


@contextlib.contextmanager
def _log_collected() -> Iterator[None]:
    """Send the records of ANDES's logger to a `_Collector` alone."""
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
    saved_filters = list(filters)
    warnings.simplefilter("ignore")
    try:
        yield
    finally:
        filters[:] = saved_filters


_log = SharedChange(_log_collected)
_warnings = SharedChange(_warnings_ignored)


@contextlib.contextmanager
def quiet() -> Iterator[list[str]]:
    """Silence ANDES inside a `with` block, and yield the list in which its error messages collect.

    Its other messages, its prints and all warnings are dropped. NumPy's error state, which ANDES sets, is
    restored afterwards.
    """
    errors: list[str] = []
    token = _errors.set(errors)
    try:
        with np.errstate(all="ignore"), _log.held(), _warnings.held(), silenced():
            yield errors
    finally:
        _errors.reset(token)
