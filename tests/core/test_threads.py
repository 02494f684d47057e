"""Calls in several threads leave the process as they found it."""

import logging
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cosim
from cosim.core.output import audible
from cosim.core.threads import one_blas_thread
from cosim.simulate.andes.quiet import quiet
from tests.support import four_buses
from tests.support.grids import changed

LOG = logging.getLogger("andes")


def process_state():
    blas_threads = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
    return sys.stdout, list(LOG.handlers), LOG.propagate, list(warnings.filters), blas_threads


def test_the_first_thread_in_may_be_the_first_out(capsys, caplog):
    def work(name, entered, may_leave):
        with one_blas_thread(), quiet() as errors:
            entered.set()
            assert may_leave.wait(60)
            print("dropped")
            LOG.error(name)
            with audible():
                print(name)
        return errors

    with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(2) as pool:
        before = process_state()
        running = {}
        for name in ("first", "second"):
            entered = threading.Event()
            may_leave = threading.Event()
            running[name] = pool.submit(work, name, entered, may_leave), may_leave
            assert entered.wait(60)
        print("main")
        LOG.error("main")
        for name, (future, may_leave) in running.items():
            may_leave.set()
            assert future.result() == [name]
        assert process_state() == before
    assert capsys.readouterr().out == "main\nfirst\nsecond\n"
    assert caplog.messages == ["main"]


@pytest.mark.slow
def test_two_validations_in_threads_give_one_result_and_restore_standard_output():
    study = changed(four_buses.base_study(), simulation={"step_s": 0.2, "limit_s": 3.0, "window_s": 2.0})
    study = replace(study, linear_gain=0.05)
    before = sys.stdout
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: cosim.validate_study(study, policy=four_buses.POLICY), range(2))
    assert sys.stdout is before
    assert first.runs.completed.all()
    assert first.data["runs"] == second.data["runs"]
