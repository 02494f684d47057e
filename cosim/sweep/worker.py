"""What runs on a Dask worker: handing scenarios to simulation processes, and ending those that hang.

ANDES is not thread-safe and a thread cannot be stopped, so each task thread drives a process of its own.
The worker itself, which other people's tasks may share, loads neither ANDES nor the study.
"""

import contextlib
import json
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

from cosim.sweep.protocol import ANSWER_PREFIX, Answer, refusal

# On a new machine ANDES first generates its code.
_START_TIMEOUT_S = 900.0
_IDLE_TIMEOUT_S = 60.0
# Timers overflow on a far longer wait.
_MAX_TIMEOUT_S = 1e6
# A process may have been killed from outside, so a crash gets a second try.
_ATTEMPTS = 2
_LOG_TAIL_BYTES = 300
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_lock = threading.Lock()
_processes: set["_Process"] = set()
_released_sweeps: deque[str] = deque(maxlen=1000)


def run_scenario(
    sweep_id: str, versions: dict[str, str], job: bytes, scenario: bytes, timeout_s: float
) -> Answer:
    """Run a pickled scenario of a pickled job in one of the sweep's processes. This is the Dask task."""
    answer = Answer(error="the sweep was stopped")
    for _ in range(_ATTEMPTS):
        try:
            process = _acquire_process(sweep_id)
        except OSError as error:
            return refusal(f"A worker cannot start a simulation process: {error}.")
        if process is None:
            return answer
        answer = process.run(versions, job, scenario, min(timeout_s, _MAX_TIMEOUT_S))
        if "finding" in answer:
            process.set_idle()
            return answer
        # After an error the system may be in any state, and no later result may depend on that.
        process.close()
        if "crash" not in answer:
            return answer
        if not process.is_ready:
            answer = refusal(f"A worker's simulation process ended as it started ({answer['crash']}).")
    return answer


def release(sweep_id: str) -> None:
    """End this sweep's processes, busy or not, and start no more for it."""
    with _lock:
        _released_sweeps.append(sweep_id)
        processes = [process for process in _processes if process.sweep_id == sweep_id]
        idle = [process for process in processes if process.claim()]
    for process in processes:
        if process in idle:
            process.close()
        else:
            process.kill()  # Its task then closes it.


def _acquire_process(sweep_id: str) -> "_Process | None":
    """Return an idle process of this sweep or else a new one, or None if the sweep was released."""
    with _lock:
        if sweep_id in _released_sweeps:
            return None
        for process in _processes:
            if process.sweep_id == sweep_id and process.claim():
                return process
        process = _Process(sweep_id)
        _processes.add(process)
        return process


class _Process:
    """A simulation process, which runs one sweep's scenarios one at a time."""

    def __init__(self, sweep_id: str) -> None:
        self.sweep_id = sweep_id
        self.is_ready = False
        """Whether it has loaded the study."""
        self._idle_timer: threading.Timer | None = None
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (lives as long as the process)
        python_path = os.pathsep.join(map(str, sys.path))
        self._popen = subprocess.Popen(
            [sys.executable, "-P", "-m", "cosim.sweep.process"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": python_path},
        )

    def run(self, versions: dict[str, str], job: bytes, scenario: bytes, timeout_s: float) -> Answer:
        """Return the answer for a scenario. Loading the study, on first use, is outside its timeout."""
        if not self.is_ready:
            answer = self._ask((versions, job), _START_TIMEOUT_S)
            if "timeout" in answer:
                return refusal(f"A worker did not load the study within {_START_TIMEOUT_S:g} s.")
            if "ready" not in answer:
                return answer
            self.is_ready = True
        return self._ask((scenario, timeout_s), timeout_s)

    def set_idle(self) -> None:
        """Wait for the next scenario, but not for ever: a client that is killed releases nothing."""
        with _lock:
            wait_s = 0 if self.sweep_id in _released_sweeps else _IDLE_TIMEOUT_S
            self._idle_timer = _start_timer(wait_s, self._close_if_idle)

    def claim(self) -> bool:
        """Take the process if it is idle, and return whether it was. The caller holds the lock."""
        if self._idle_timer is None:
            return False
        self._idle_timer.cancel()
        self._idle_timer = None
        return True

    def kill(self) -> None:
        self._popen.kill()

    def close(self) -> None:
        """Kill the process, wait for it, and close its pipes and its log."""
        with _lock:
            _processes.discard(self)
        self.kill()
        self._popen.wait()
        for stream in (self._popen.stdin, self._popen.stdout, self._log):
            if stream:
                with contextlib.suppress(OSError):
                    stream.close()

    def _ask(self, request: Any, timeout_s: float) -> Answer:
        """Send a request and wait for the answer. The process is killed at the timeout."""
        assert self._popen.stdin and self._popen.stdout
        timed_out = threading.Event()

        def give_up() -> None:
            timed_out.set()
            self.kill()

        timer = _start_timer(timeout_s, give_up)
        try:
            with contextlib.suppress(OSError):  # If it has died, its exit status says how.
                pickle.dump(request, self._popen.stdin)
                self._popen.stdin.flush()
            for line in self._popen.stdout:
                if line.startswith(ANSWER_PREFIX.encode()) and line.endswith(b"\n"):
                    return json.loads(line[len(ANSWER_PREFIX) :])
            exit_status = self._popen.wait()
        finally:
            timer.cancel()
        if timed_out.is_set():
            return Answer(timeout=True)
        return Answer(crash=self._describe_crash(exit_status))

    def _describe_crash(self, exit_status: int) -> str:
        """Return how the process ended, with the last line that it printed."""
        cause = f"signal {-exit_status}" if exit_status < 0 else f"exit status {exit_status}"
        log_size = self._log.seek(0, os.SEEK_END)
        self._log.seek(max(log_size - _LOG_TAIL_BYTES, 0))
        lines = self._log.read().decode(errors="replace").strip().splitlines()
        return f"{cause}: {lines[-1]}" if lines else cause

    def _close_if_idle(self) -> None:
        with _lock:
            was_idle = self.claim()
        if was_idle:
            self.close()


def _start_timer(delay_s: float, action: Callable[[], None]) -> threading.Timer:
    timer = threading.Timer(delay_s, action)
    timer.daemon = True
    timer.start()
    return timer
