"""Running tasks in forked copies of this process while it goes on working, where there are spare cores."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple, TypeVar

from tqdm import TMonitor

T = TypeVar("T")
# More copies than cores, since the tasks differ in length and the system shares the cores out evenly.
_COPIES_PER_CORE = 3


class _Copy(NamedTuple):
    """A forked process, and the pipe on which it sends its results."""

    process: BaseProcess
    pipe: Any


def spare_cores() -> int:
    """Return the number of cores that forked copies of this process may use.

    It is zero where a fork would be unsafe: off Linux, in a daemon process, or beside a user's threads.
    """
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return 0
    threads = [thread for thread in threading.enumerate() if not isinstance(thread, TMonitor)]
    if len(threads) > 1:
        return 0
    return len(os.sched_getaffinity(0)) - 1


@contextlib.contextmanager
def beside(tasks: Sequence[Callable[[], T]]) -> Iterator[Callable[[], list[T]]]:
    """Start the tasks in copies of this process, and yield a function that waits for their results.

    That function returns the results in the tasks' order. It runs any task that no copy has delivered in
    this process, so a task that fails raises its own error here, as it would without the copies.
    """
    copy_count = min(_COPIES_PER_CORE * spare_cores(), len(tasks))
    copies: list[_Copy] = []

    def wait_for_results() -> list[T]:
        results: dict[int, T] = {}
        for copy in copies:
            with contextlib.suppress(EOFError, OSError):  # The copy failed or was killed.
                results |= copy.pipe.recv()
        return [results[index] if index in results else task() for index, task in enumerate(tasks)]

    try:
        for first in range(copy_count):
            assigned = {index: tasks[index] for index in range(first, len(tasks), copy_count)}
            with contextlib.suppress(OSError):  # No memory or no process is left.
                copies.append(_start_copy(assigned))
        yield wait_for_results
    finally:
        for copy in copies:
            copy.process.kill()
            copy.process.join()
            copy.pipe.close()


def _start_copy(tasks: dict[int, Callable[[], Any]]) -> _Copy:
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_run_in_copy, args=(tasks, sender), daemon=True)
    with sender, warnings.catch_warnings():
        # Python warns of a fork beside BLAS's threads, which are made to survive one.
        warnings.simplefilter("ignore", DeprecationWarning)
        process.start()
    return _Copy(process, receiver)


def _run_in_copy(tasks: dict[int, Callable[[], Any]], pipe: Any) -> None:
    """Send the tasks' results, or nothing if one of them fails. Ctrl-C and output are left to the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with contextlib.suppress(Exception), open(os.devnull, "w") as devnull:  # noqa: PTH123
        sys.stdout = devnull
        sys.stderr = devnull
        pipe.send({index: task() for index, task in tasks.items()})
    os._exit(0)


def _exit_with_parent() -> None:
    parent: Any = multiprocessing.parent_process()
    parent.join()
    os._exit(0)
