"""A failure of ANDES's solver is helped or tried again, and is never taken for the grid's."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.loading.study import with_events
from cosim.records import sweep as records
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.study.events.catalog import Fault
from tests.support.four_buses import base_study, data, loaded, run_to, started, step, study_of
from tests.support.grids import compiled, judge, linear
from tests.support.raw_files import FAULTS
from tests.support.scripts import stock_system

pytestmark = pytest.mark.slow


def test_a_hard_fault_is_cleared_as_its_milder_neighbours_are():
    study = cosim.load_study(FAULTS / "fault.toml")
    (hard_fault,) = study.events
    mild_fault = Fault(bus=1, duration_s=0.09, reactance_pu=0.001)
    simulator = AndesSimulator(with_events(study, [hard_fault, mild_fault], "test"))
    hard = simulator.run(None, [hard_fault], for_s=1)
    simulator.engine = "compiled"
    mild = simulator.run(None, [mild_fault], for_s=1)
    assert hard.completed
    assert mild.completed
    assert 1 < hard.nadir_hz / mild.nadir_hz < 1.1
    assert hard.final.descriptors == ()  # Still in a wide swing, which is no operating point.
    cleared = np.searchsorted(hard.time_s, 1.09005)
    voltage_pu = hard.traces.network.voltage_pu[:, 0]
    assert voltage_pu[cleared - 1] < 0.01
    assert voltage_pu[cleared] > 0.5


def test_a_script_whose_solver_sticks_there_is_not_told_of_a_collapse():
    system = stock_system("kundur/kundur_full.json")
    system.add("Fault", bus=1, tf=0.1, tc=0.19, xf=2e-4)
    report = run_to(started(system, "kundur", policy=None), 0.6)
    assert report.runs.ending.policy == "solver_failed"
    assert "collapse" not in report.verdict
    assert "no proof that the grid fails" in report.checks.next_step.completed


def test_a_voltage_that_a_shunt_holds_near_zero_is_no_false_solution():
    system = loaded()
    system.PQ.config.p2p = 0
    system.PQ.config.p2z = 1
    system.add("Shunt", idx="S", bus=4, Vn=69, b=-1000.0, u=0)
    system.add("Toggle", model="Shunt", dev="S", t=0.1)
    report = run_to(started(system), 0.15)
    assert report.runs.completed.policy
    assert 0 < report.runs.lowest_voltage_pu.policy < 0.01


@pytest.fixture(scope="module")
def simulator():
    simulator = compiled(base_study())
    simulator.session.use_engine("compiled")
    return simulator


def fail_steps(simulator, monkeypatch, when):
    """Take real steps, except that Newton's method fails whenever `when(tds)` holds."""
    tds = simulator.system.TDS
    real_step = tds.itm_step

    def failing_step():
        if when(tds):
            tds.converged = False
            return False
        return real_step()

    monkeypatch.setattr(tds, "itm_step", failing_step)


def test_a_run_whose_solver_fails_is_tried_again_with_shorter_steps(simulator, monkeypatch):
    study = base_study()
    expected = simulator.run(linear(study, 0.1), for_s=2)
    fail_steps(simulator, monkeypatch, lambda tds: tds.system.dae.t > 1.5 and not tds.config.honest)
    run = simulator.run(linear(study, 0.1), for_s=2)
    assert run.completed
    assert run.nadir_hz == pytest.approx(expected.nadir_hz, rel=0.01)
    assert np.diff(run.time_s).max() == pytest.approx(study.settings.simulation.step_s / 4)


def test_the_solver_is_blamed_if_the_second_try_fails_too(simulator, monkeypatch):
    study = base_study()
    fail_steps(simulator, monkeypatch, lambda tds: tds.system.dae.t > 1.5)
    run, checks, _ = judge(study, linear(study, 0.1), simulator=simulator)
    assert run.ending == "solver_failed"
    assert "also with a shorter step" in checks["completed"].message
    assert "collapse" not in checks["completed"].message


def test_a_collapse_is_claimed_with_the_voltage_that_shows_it(tmp_path):
    case = data()
    case["ZIP"] = [{"pq": "PQ_2", "kpp": 100, "kpi": 0, "kpz": 0, "kqp": 100, "kqi": 0, "kqz": 0}]
    ramp = step(3000.0, time_s=0.1, bus=4) | {"type": "load_ramp", "duration_s": 1.0}
    run = compiled(study_of(tmp_path, case, events=[ramp])).run(None)
    assert run.ending == "diverged"
    assert "voltage collapse (bus 4 at 0." in run.failure
    assert run.traces.network.voltage_pu[-1].min() < 0.5


def test_a_valve_that_is_pressed_on_its_limit_stays_there_in_long_steps():
    # The governor at bus 6 rests on its lower limit, whatever the table says.
    units = pd.DataFrame({"bus": [1, 2, 3, 6, 8], "cost": 1.0, "actuator": "governor", "min_mw": -50})
    settings = {"events": [step(-20.0)], "simulation": {"step_s": 0.1}}
    study = cosim.load_study("ieee14", units=units, settings=settings)
    run, checks, _ = judge(study, linear(study, 0.035), for_s=60)
    assert run.traces.injection_mw[:, 3].min() > -0.02
    assert checks["frequency"].passed
    assert not checks["dispatch"].passed


@pytest.mark.parametrize(
    ("endings", "status"),
    [
        (["loss_of_synchronism"] * 3, "grid_failed"),
        (["solver_failed"] * 3, "error"),
        (["loss_of_synchronism", "loss_of_synchronism", "solver_failed"], "both_failed"),
    ],
)
def test_a_sweep_does_not_take_the_solvers_failure_for_the_grids(endings, status):
    runs = [
        records.RunRecord(passed=False, ending=ending, duration_s=1, reason="r", failed_checks=["completed"])
        for ending in endings
    ]
    assert records.judge(*runs).status == status
