"""The controller in a system that the user loads and runs."""

import logging
import re
from pathlib import Path

import andes
import numpy as np
import pandas as pd
import pytest

import cosim
from tests.support.errors import refused
from tests.support.four_buses import BASE, POLICY, base_study, loaded, more_load, run_to, started, step
from tests.support.grids import plain
from tests.support.paths import ROOT
from tests.support.scripts import advance, set_up

pytestmark = pytest.mark.slow


SETTLED_S = 40.0


@pytest.fixture(scope="module")
def two_systems():
    """Two systems that ran in turns, with the first one's report after each of its legs."""
    first = started(more_load(loaded(), 0.2))
    second = more_load(loaded(), -0.1)
    cosim.attach(second, policy="linear:0.02")
    set_up(second)
    first.TDS.config.tstep = 0.2
    reports = []
    for leg, end_s in enumerate((4.0, 12.0, SETTLED_S), start=1):
        assert advance(first, end_s)
        assert advance(second, 0.7 * leg)
        reports.append(cosim.check_optimality(first))
    return first, second, reports


def test_a_run_in_legs_passes_once_it_has_settled(two_systems):
    _, _, reports = two_systems
    assert [report.passed for report in reports] == [False, False, True]
    units = reports[-1].units
    assert units.injection_mw.to_numpy() == pytest.approx(units.optimal_mw.to_numpy(), rel=0.005)


def test_two_systems_keep_their_own_runs(two_systems):
    _, second, reports = two_systems
    assert reports[-1].dispatch["demand_by_cause_mw.load"] == pytest.approx(20, abs=1e-3)
    assert cosim.check_optimality(second).dispatch["demand_by_cause_mw.load"] == pytest.approx(-10, abs=1e-3)


def test_a_scripts_report_can_be_saved(two_systems, tmp_path):
    _, _, reports = two_systems
    assert reports[-1].save(tmp_path).exists()


def test_the_variables_work_with_andess_time_series_and_plots(two_systems):
    system, _, reports = two_systems
    injection_pu = system.dae.ts.get_data(system.RLDAI.p)
    assert injection_pu.shape == (len(system.dae.ts.t), 2)
    np.testing.assert_allclose(100 * injection_pu[-1], reports[-1].units.injection_mw)
    page = (ROOT / "docs" / "scripting.md").read_text(encoding="utf-8")
    documented_call = re.search(r"`(ss\.TDS\.[\w.]*plot\(.*?)\)`", page)[1]
    _, axes = eval(f"{documented_call}, show=False)", {"ss": system})
    assert len(axes.lines) == 2


def test_a_report_after_reinit_is_of_the_new_run_alone():
    system = started(more_load(loaded(), 0.2), engine="compiled")
    first = run_to(system, SETTLED_S)
    system.TDS.reinit()
    again = run_to(system, SETTLED_S)
    assert again.passed
    assert again.trajectories["policy"].index.is_monotonic_increasing
    assert again.runs.nadir_hz.policy == pytest.approx(first.runs.nadir_hz.policy, rel=1e-6)


def test_a_studys_events_can_come_with_the_controller():
    study = cosim.load_study(BASE, settings={"events": [step(20.0, time_s=0.1)]})
    report = run_to(started(loaded(), study, events=True), 0.3)
    assert report.dispatch["demand_by_cause_mw.event"] == pytest.approx(20)


def test_nothing_outside_the_system_changes():
    def run_without_controller():
        system = set_up(more_load(loaded(), time_s=0.1))
        assert advance(system, 0.5)
        return system

    def surroundings():
        folders = (Path(andes.__file__).parent, Path(andes.utils.paths.get_pycode_path()))
        files = {path: path.stat().st_mtime_ns for folder in folders for path in folder.rglob("*.py")}
        loggers = [logging.getLogger(name) for name in ("", "andes", "pyomo")]
        logging_state = [(logger.level, list(logger.handlers), logger.propagate) for logger in loggers]
        return files, logging_state, np.geterr()

    # Pyomo sets up its logger when it is imported.
    cosim.solve_dispatch(base_study(), demand_mw=1)
    before = run_without_controller()
    system = more_load(loaded(), time_s=0.1)
    surroundings_before = surroundings()
    cosim.attach(system, policy=POLICY)
    run_to(set_up(system), 0.5)
    assert surroundings() == surroundings_before
    after = run_without_controller()
    np.testing.assert_array_equal(after.dae.xy, before.dae.xy)
    assert list(after.models) == list(before.models)


def test_a_policy_can_be_trained_for_a_system():
    system = more_load(loaded(), 0.1, time_s=0.1)
    policy = cosim.train_policy(system, epochs=2)
    assert not system.is_setup
    assert policy.buses == (1, 2)
    cosim.attach(system, policy=policy)
    report = run_to(set_up(system), 2.0)
    assert report.checks.passed.damping
    assert report.units.injection_mw.sum() > 1


def test_calls_out_of_order_say_what_to_do():
    system = loaded()
    with refused("missing", field="system", naming="cosim.attach"):
        cosim.check_optimality(system)
    assert cosim.attach(system, base_study(), policy=POLICY) is system.RLDAI
    with refused("duplicate", field="system"):
        cosim.attach(system, base_study(), policy=POLICY)
    set_up(system)
    with refused("out_of_order", field="system", naming="setup=False"):
        cosim.attach(system, base_study(), policy=POLICY)
    with refused("out_of_order", field="system", naming="ss.TDS.run() first"):
        cosim.check_optimality(system)


def test_arguments_that_do_not_fit_are_refused():
    system = loaded()
    with refused("invalid", field="system", naming="andes.load"):
        cosim.attach("ieee14")
    with refused("unknown", field="engine", naming=["'compile'", "'compiled'"]):
        cosim.attach(system, base_study(), engine="compile")
    with refused("conflict", field="bus", naming="bus 6, 8"):
        cosim.attach(system, plain(), policy="none")


def test_a_run_after_a_failed_initialisation_is_not_judged():
    system = loaded()
    system.TGOV1.VMIN.v[0] = 0.9
    with refused("no_operating_point", field="system", naming="TGOV1"):
        run_to(started(system), 0.2)


def test_a_study_that_needs_a_missing_governor_is_refused():
    units = pd.DataFrame({"bus": [1, 2], "cost": 1.0, "actuator": "governor"})
    system = loaded()
    system.TGOV1.u.v[0] = 0
    started(system, cosim.load_study(BASE, units=units))
    with refused("conflict", field="actuator", naming="bus 1,"):
        system.TDS.init()
