"""Work in copies of the process gives what one process would."""

import os
import time

import psutil
import pytest

import cosim
from cosim.core import beside as module
from cosim.core.beside import beside
from cosim.simulate.andes.simulator import AndesSimulator
from tests.support import four_buses
from tests.support.errors import refused
from tests.support.grids import changed

pytestmark = pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="copies are made on Linux alone")


@pytest.fixture
def set_spare_cores(monkeypatch):
    return lambda count: monkeypatch.setattr(module, "spare_cores", lambda: count)


@pytest.fixture
def engines_run_here(monkeypatch):
    """The engine of each ANDES run that this process makes, and not a copy of it."""
    engines = []
    run = AndesSimulator.run

    def recording_run(simulator, *arguments):
        engines.append(simulator.engine)
        return run(simulator, *arguments)

    monkeypatch.setattr(AndesSimulator, "run", recording_run)
    return engines


def test_tasks_are_shared_out_and_come_back_in_order(set_spare_cores):
    set_spare_cores(1)
    with beside([lambda index=index: (index, os.getpid()) for index in range(4)]) as results:
        indices, pids = zip(*results(), strict=True)
    assert indices == (0, 1, 2, 3)
    assert pids[0] == pids[3]
    assert len({*pids, os.getpid()}) == 4


def test_a_copy_that_dies_leaves_its_task_to_this_process(set_spare_cores):
    parent_pid = os.getpid()

    def die_in_a_copy():
        if os.getpid() != parent_pid:
            os._exit(1)
        return "done"

    set_spare_cores(1)
    with beside([die_in_a_copy]) as results:
        assert results() == ["done"]


def refuse():
    raise cosim.InputError(
        "units.csv has bus 2 twice.", kind="duplicate", file="units.csv", field="bus", line=3
    )


def test_an_error_in_a_copy_is_raised_here_with_its_fields(set_spare_cores):
    set_spare_cores(1)
    with beside([refuse]) as results, refused("duplicate", file="units.csv", field="bus", line=3):
        results()


def test_an_error_that_a_copy_sends_back_keeps_its_fields(set_spare_cores):
    def catch():
        try:
            refuse()
        except cosim.InputError as error:
            return error, os.getpid()

    set_spare_cores(1)
    with beside([catch]) as results:
        [(error, pid)] = results()
    assert pid != os.getpid()
    with refused("duplicate", file="units.csv", field="bus", line=3):
        raise error


def test_no_copy_outlives_an_interruption(set_spare_cores):
    set_spare_cores(1)
    children_before = set(psutil.Process().children())
    with pytest.raises(KeyboardInterrupt), beside([lambda: time.sleep(600)]):
        [copy] = set(psutil.Process().children()) - children_before
        raise KeyboardInterrupt
    assert not copy.is_running()


def short_validation(**simulation):
    short = {"limit_s": 3.0, "window_s": 2.0, "step_s": 0.2}
    study = changed(four_buses.base_study(), simulation=short | simulation)
    return cosim.validate_study(study, policy=four_buses.with_known_baseline(study))


@pytest.fixture
def as_a_large_grid(set_spare_cores, monkeypatch):
    set_spare_cores(0)
    monkeypatch.setattr("cosim.simulate.andes.run.engines.is_large", lambda study: True)


def test_a_large_grids_baselines_are_compiled_and_its_policy_is_not(as_a_large_grid, engines_run_here):
    report = short_validation()
    assert engines_run_here == ["andes", "compiled", "compiled"]
    assert report.data["engine"] == "andes"
    assert any("compiled engine" in note for note in report.data["notes"])


def test_a_large_grids_baselines_keep_the_engine_that_the_study_names(as_a_large_grid, engines_run_here):
    short_validation(engine="andes")
    assert engines_run_here == ["andes", "andes", "andes"]


def test_baselines_beside_the_policy_give_the_same_report(set_spare_cores, engines_run_here):
    set_spare_cores(0)
    in_one_process = short_validation(engine="compiled")
    assert len(engines_run_here) == 3

    engines_run_here.clear()
    set_spare_cores(1)
    with_copies = short_validation(engine="compiled")
    assert len(engines_run_here) == 1
    assert with_copies.data == in_one_process.data
    for name, frame in in_one_process.trajectories.items():
        assert frame.equals(with_copies.trajectories[name])
