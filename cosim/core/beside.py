"""Work that other processes do beside this one, where there are cores for it."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from tqdm import TMonitor

T = TypeVar("T")
_COPIES_PER_CORE = 3


def spare_cores() -> int:
    """None where a copy of this process would be unsafe: off Linux, or beside a user's threads."""
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return 0
    if sum(not isinstance(thread, TMonitor) for thread in threading.enumerate()) > 1:
        return 0
    return len(os.sched_getaffinity(0)) - 1


@contextlib.contextmanager
def beside(tasks: Sequence[Callable[[], T]]) -> Iterator[Callable[[], list[T]]]:
    """Start the tasks in copies of this process, and give a function that waits for their results.

    That function runs here whatever no copy has delivered, so results and errors are those of one process.
    """
    # More copies than cores, since the tasks differ in length and the system shares the cores out evenly.
    count = min(_COPIES_PER_CORE * spare_cores(), len(tasks))
    copies = list[tuple[Any, Any]]()

    def results() -> list[T]:
        found: dict[int, T] = {}
        for _, pipe in copies:
            with contextlib.suppress(EOFError, OSError):
                found |= pipe.recv()
        return [found[place] if place in found else task() for place, task in enumerate(tasks)]

    try:
        for first in range(count):
            with contextlib.suppress(OSError):  # No memory or no process is left.
                copies.append(_start({place: tasks[place] for place in range(first, len(tasks), count)}))
        yield results
    finally:
        for process, pipe in copies:
            process.kill()
            process.join()
            pipe.close()


def _start(tasks: dict[int, Callable[[], Any]]) -> tuple[Any, Any]:
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(tasks, theirs), daemon=True)
    with theirs, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Of BLAS's threads, which are made for a fork.
        process.start()
    return process, ours


def _work(tasks: dict[int, Callable[[], Any]], pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with contextlib.suppress(Exception), open(os.devnull, "w") as nowhere:  # noqa: PTH123
        sys.stdout = sys.stderr = nowhere
        pipe.send({place: task() for place, task in tasks.items()})
    os._exit(0)


def _end_with_parent() -> None:
    parent: Any = multiprocessing.parent_process()
    parent.join()
    os._exit(0)
