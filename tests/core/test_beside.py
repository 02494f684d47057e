"""Work in copies of the process gives what one process would."""

import os
import time

import psutil
import pytest

import cosim
from cosim.core import beside as module
from cosim.core.beside import beside
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.validate import workflow
from tests.support import four_buses
from tests.support.grids import changed

pytestmark = pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="copies are made on Linux alone")


@pytest.fixture
def cores(monkeypatch):
    return lambda count: monkeypatch.setattr(module, "spare_cores", lambda: count)


def test_tasks_are_shared_out_and_come_back_in_order(cores):
    cores(1)
    with beside([lambda place=place: (place, os.getpid()) for place in range(4)]) as results:
        places, copies = zip(*results(), strict=True)
    assert places == (0, 1, 2, 3)
    assert copies[0] == copies[3] and len({*copies, os.getpid()}) == 4


def test_a_copy_that_dies_or_raises_leaves_its_task_to_this_process(cores):
    cores(2)
    own = os.getpid()
    with beside([lambda: os.getpid() == own or os._exit(1)]) as results:
        assert results() == [True]
    with beside([lambda: 1 / 0]) as results, pytest.raises(ZeroDivisionError):
        results()


def test_no_copy_outlives_an_interruption(cores):
    cores(1)
    before = set(psutil.Process().children())
    with pytest.raises(KeyboardInterrupt), beside([lambda: time.sleep(600)]):
        (copy,) = set(psutil.Process().children()) - before
        raise KeyboardInterrupt
    assert not copy.is_running()


def test_a_large_grids_baselines_are_compiled_and_its_policy_is_not(cores, monkeypatch):
    cores(0)
    monkeypatch.setattr(workflow, "is_large", lambda study: True)
    study = changed(four_buses.base_study(), simulation={"limit_s": 5.0, "step_s": 0.1})
    run = AndesSimulator.run
    engines = []
    monkeypatch.setattr(
        AndesSimulator, "run", lambda own, *rest: engines.append(own.engine) or run(own, *rest)
    )
    policy = four_buses.with_known_baseline(study)
    report = cosim.validate_study(study, policy=policy)
    assert (engines, report.data["engine"]) == (["andes", "compiled", "compiled"], "andes")
    assert any("baselines ran on the compiled engine" in note for note in report.data["notes"])
    cosim.validate_study(changed(study, simulation={"engine": "andes"}), policy=policy)
    assert engines[3:] == ["andes"] * 3


def test_baselines_beside_the_policy_give_the_same_report(cores, monkeypatch):
    study = changed(four_buses.base_study(), simulation={"engine": "compiled"})
    here = []
    reports = []
    run = AndesSimulator.run
    monkeypatch.setattr(AndesSimulator, "run", lambda *given: here.append(len(reports)) or run(*given))
    for count in (0, 1):
        cores(count)
        reports.append(cosim.validate_study(study, policy=four_buses.with_known_baseline(study)))
    assert here == [0, 0, 0, 1]
    assert reports[0].data == reports[1].data
    assert all(frame.equals(reports[1].trajectories[name]) for name, frame in reports[0].trajectories.items())
