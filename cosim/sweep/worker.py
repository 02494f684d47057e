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
from typing import Any

from cosim.sweep.process import ANSWER

_START_S = 900.0
"""On a new machine ANDES first generates its code."""
_IDLE_S = 60.0
_LONGEST_S = 1e6
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

Answer = dict[str, Any]

_lock = threading.Lock()
_processes: set["_Process"] = set()
_released: deque[str] = deque(maxlen=1000)


def run_scenario(
    sweep: str, versions: dict[str, str], job: bytes, scenario: bytes, timeout_s: float
) -> Answer:
    """One of 'finding', 'error', 'timeout' or 'crash' for the scenario, or 'refusal' for the whole sweep."""
    answer: Answer = {"error": "the sweep was stopped"}
    # A process may have been killed from outside, so a crash gets a second try.
    for _ in range(2):
        try:
            process = _take(sweep)
        except OSError as error:
            return {"refusal": f"A worker cannot start a simulation process: {error}."}
        if process is None:
            break
        answer = process.run(versions, job, scenario, min(timeout_s, _LONGEST_S))
        if "finding" in answer:
            process.rest()
            break
        # After an error the system may be in any state, and no later result may depend on that.
        process.close()
        if "crash" not in answer:
            break
        if not process.ready:
            answer = {"refusal": f"A worker's simulation process ended as it started ({answer['crash']})."}
    return answer


def release(sweep: str) -> None:
    """End this sweep's processes, busy or not."""
    with _lock:
        _released.append(sweep)
        own = [(process, process.claim()) for process in _processes if process.sweep == sweep]
    for process, was_idle in own:
        # A busy one is closed by its task.
        (process.close if was_idle else process.kill)()


def _take(sweep: str) -> "_Process | None":
    with _lock:
        if sweep in _released:
            return None
        process = next((known for known in _processes if known.sweep == sweep and known.claim()), None)
        process = process or _Process(sweep)
        _processes.add(process)
        return process


class _Process:
    def __init__(self, sweep: str) -> None:
        self.sweep = sweep
        self.ready = False
        self._idle: threading.Timer | None = None
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (lives as long as the process)
        self._popen = subprocess.Popen(
            [sys.executable, "-P", "-m", "cosim.sweep.process"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )

    def run(self, versions: dict[str, str], job: bytes, scenario: bytes, timeout_s: float) -> Answer:
        if not self.ready:
            answer = self._ask((versions, job), _START_S)
            if "timeout" in answer:
                return {"refusal": f"A worker did not load the study within {_START_S:g} s."}
            if "ready" not in answer:
                return answer
            self.ready = True
        return self._ask((scenario, timeout_s), timeout_s)

    def _ask(self, request: Any, timeout_s: float) -> Answer:
        assert self._popen.stdin and self._popen.stdout
        late = threading.Event()

        def give_up() -> None:
            late.set()
            self.kill()

        timer = _after(timeout_s, give_up)
        try:
            with contextlib.suppress(OSError):
                pickle.dump(request, self._popen.stdin)
                self._popen.stdin.flush()
            for line in self._popen.stdout:
                if line.startswith(ANSWER.encode()) and line.endswith(b"\n"):
                    return json.loads(line[len(ANSWER) :])
            status = self._popen.wait()
        finally:
            timer.cancel()
        if late.is_set():
            return {"timeout": True}
        self._log.seek(max(self._log.seek(0, os.SEEK_END) - 300, 0))
        said = self._log.read().decode(errors="replace").strip().splitlines()[-1:]
        return {"crash": ": ".join([f"signal {-status}" if status < 0 else f"exit status {status}", *said])}

    def rest(self) -> None:
        """Wait for the next scenario, but not for good: a client that is killed releases nothing."""
        with _lock:
            self._idle = _after(0 if self.sweep in _released else _IDLE_S, self._expire)

    def claim(self) -> bool:
        """Take the process if it is idle. The caller holds the lock."""
        idle = self._idle
        self._idle = None
        if idle:
            idle.cancel()
        return idle is not None

    def _expire(self) -> None:
        with _lock:
            unused = self.claim()
        if unused:
            self.close()

    def kill(self) -> None:
        self._popen.kill()

    def close(self) -> None:
        with _lock:
            _processes.discard(self)
        self.kill()
        self._popen.wait()
        for stream in (self._popen.stdin, self._popen.stdout, self._log):
            with contextlib.suppress(OSError):
                if stream:
                    stream.close()


def _after(delay_s: float, action: Any) -> threading.Timer:
    timer = threading.Timer(delay_s, action)
    timer.daemon = True
    timer.start()
    return timer
