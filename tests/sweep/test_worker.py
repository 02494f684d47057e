"""A worker's simulation processes, with no cluster."""

import pytest

from cosim.sweep import worker
from tests.support.processes import run_python
from tests.support.sweeps import has_ended, until

EXIT_AT_THE_FIRST_THREAD = """
import gc, os, sys, threading
from cosim.sweep import process

threading.Thread.start = lambda self: os._exit(0 if {"numpy", "scipy"} <= set(sys.modules) else 1)
gc.disable()  # It would slow the imports.
process.serve()
"""


@pytest.mark.slow
def test_a_process_loads_numpy_before_a_thread_waits_on_its_input(tmp_path):
    run_python(tmp_path, "-c", EXIT_AT_THE_FIRST_THREAD)


def test_a_process_that_nobody_releases_ends_when_idle(monkeypatch):
    monkeypatch.setattr(worker, "_IDLE_TIMEOUT_S", 0.01)
    process = worker._acquire_process("abandoned")
    process.set_idle()
    until(lambda: has_ended(process._popen.pid))
    assert process not in worker._processes
