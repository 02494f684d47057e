"""A failure of ANDES's solver is tried again, and is never taken for the grid's."""

import andes
import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.records import sweep as records
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.study.events.catalog import Fault
from tests.support.four_buses import base_study, data, loaded, run_to, started, step, study_of
from tests.support.grids import judge, linear
from tests.support.raw_files import FAULTS


def test_a_hard_fault_is_cleared_as_its_milder_neighbours_are():
    study = cosim.load_study(FAULTS / "fault.toml")
    mild = Fault(bus=1, duration_s=0.09, reactance_pu=0.001)
    study = cosim.loading.study.with_events(study, [*study.events, mild], "test")
    simulator = AndesSimulator(study)
    hard, soft = (simulator.run(None, [event], for_s=1) for event in study.events)
    assert hard.completed and soft.completed and 1 < hard.nadir_hz / soft.nadir_hz < 1.1
    assert hard.final.descriptors == ()  # Still in a wide swing, which is no operating point.
    cleared = np.searchsorted(hard.time_s, 1.09005)
    assert (
        hard.traces.network.voltage_pu[cleared - 1, 0] < 0.01
        and hard.traces.network.voltage_pu[cleared, 0] > 0.5
    )


def test_a_script_whose_solver_sticks_there_is_not_told_of_a_collapse():
    system = andes.load(
        andes.get_case("kundur/kundur_full.json"), setup=False, no_output=True, default_config=True
    )
    system.add("Fault", bus=1, tf=1.0, tc=1.09, xf=2e-4)
    cosim.attach(system, "kundur")
    system.setup(), system.PFlow.run()
    system.TDS.config.tf = 1.5
    system.TDS.config.no_tqdm = 1
    system.TDS.run()
    report = cosim.check_optimality(system)
    assert report.runs.ending.policy == "solver_failed" and "collapse" not in report.verdict
    assert "no proof that the grid fails" in report.checks.next_step.completed


def test_a_voltage_that_a_shunt_holds_near_zero_is_no_false_solution():
    system = loaded()
    system.PQ.config.p2p = 0
    system.PQ.config.p2z = 1
    system.add("Shunt", idx="S", bus=4, Vn=69, b=-1000.0, u=0)
    system.add("Toggle", model="Shunt", dev="S", t=0.1)
    report = run_to(started(system), 0.15)
    assert report.runs.completed.policy and 0 < report.runs.lowest_voltage_pu.policy < 0.01


def failing(simulator, when):
    """Real steps, except that Newton's method fails whenever `when(tds)` holds."""
    tds = simulator.system.TDS
    real = tds.itm_step

    def step():
        if when(tds):
            tds.converged = False
            return False
        return real()

    tds.itm_step = step
    return simulator


def test_a_second_try_is_made_and_only_then_the_solver_is_blamed():
    study = base_study()
    expected = AndesSimulator(study).run(linear(study, 0.1), for_s=2)
    once = failing(AndesSimulator(study), lambda tds: tds.system.dae.t > 1.5 and not tds.config.honest)
    run = once.run(linear(study, 0.1), for_s=2)
    assert run.completed and run.nadir_hz == pytest.approx(expected.nadir_hz, rel=0.01)
    assert np.diff(run.time_s).max() == pytest.approx(study.settings.simulation.step_s / 4)

    always = failing(AndesSimulator(study), lambda tds: tds.system.dae.t > 1.5)
    run, checks, _ = judge(study, linear(study, 0.1), simulator=always)
    assert run.ending == "solver_failed" and "also with a shorter step" in checks["completed"].message
    assert "collapse" not in checks["completed"].message


def test_a_collapse_is_claimed_with_the_voltage_that_shows_it(tmp_path):
    case = data()
    case["ZIP"] = [{"pq": "PQ_2", "kpp": 100, "kpi": 0, "kpz": 0, "kqp": 100, "kqi": 0, "kqz": 0}]
    ramp = step(3000.0, bus=4) | {"type": "load_ramp", "duration_s": 1.0, "time_s": 0.1}
    run = AndesSimulator(study_of(tmp_path, case, events=[ramp])).run(None)
    assert run.ending == "diverged" and "voltage collapse (bus 4 at 0." in run.failure
    assert run.traces.network.voltage_pu[-1].min() < 0.5


def test_a_valve_that_is_pressed_on_its_limit_stays_there_in_long_steps():
    # The governor at bus 6 rests on its lower limit, whatever the table says.
    units = pd.DataFrame({"bus": [1, 2, 3, 6, 8], "cost": 1.0, "actuator": "governor", "min_mw": -50})
    study = cosim.load_study(
        "ieee14", units=units, settings={"events": [step(-20.0)], "simulation": {"step_s": 0.1}}
    )
    run, checks, _ = judge(study, linear(study, 0.035), simulator=AndesSimulator(study), for_s=60)
    assert (
        run.traces.injection_mw[:, 3].min() > -0.02
        and checks["frequency"].passed
        and not checks["dispatch"].passed
    )


def test_a_run_does_not_start_from_the_switched_shunts_of_the_last():
    settings = {"case": {"keep_events": True, "active_load": "case"}, "events": []}
    simulator = AndesSimulator(cosim.load_study("andes:ieee14/ieee14_shuntsw.json", settings=settings))
    shunts = simulator.system.ShuntSw.beff
    start = simulator.system.ShuntSw.beff.v.copy()
    first = simulator.run(None, for_s=1)
    assert not np.array_equal(shunts.v, start)
    np.testing.assert_allclose(
        simulator.run(None, for_s=1).traces.deviation_hz, first.traces.deviation_hz, atol=1e-9
    )


def test_a_sweep_does_not_take_it_for_a_grid_that_fails():
    def run(ending):
        return records.RunRecord(
            passed=False, ending=ending, duration_s=1, reason="r", failed_checks=["completed"]
        )

    lost = run("loss_of_synchronism")
    unsolved = run("solver_failed")
    assert records.judge(lost, lost, lost).status == "grid_failed"
    assert records.judge(unsolved, unsolved, unsolved).status == "error"
    assert records.judge(lost, lost, unsolved).status == "both_failed"
