"""The controller in a system that the user loads and runs."""

import logging
import re
import subprocess
import sys
from pathlib import Path

import andes
import numpy as np
import pandas as pd
import pytest

import cosim
from tests.support.grids import IEEE14, IEEE14_GAIN, plain, small
from tests.support.paths import ROOT

POLICY = f"linear:{IEEE14_GAIN}"


def loaded(case=IEEE14, **options):
    return andes.load(
        andes.get_case(case), **{"setup": False, "no_output": True, "default_config": True} | options
    )


def with_own_step(power_pu):
    """A user's system, with ANDES's own Alter device as its event."""
    system = loaded()
    system.Toggle.u.v[:] = [0] * system.Toggle.n
    system.PQ.config.p2p = 1
    system.PQ.config.p2z = 0
    system.add("Alter", t=1.0, model="PQ", dev=system.PQ.idx.v[1], src="Ppf", method="+", amount=power_pu)
    return system


def start(system):
    system.setup()
    system.PFlow.run()
    system.TDS.config.no_tqdm = 1
    system.TDS.config.tstep = 0.1
    return system


def run_to(system, end_s):
    system.TDS.config.tf = end_s
    assert system.TDS.run()


def test_legs_reinit_and_two_systems_at_once(tmp_path):
    first = with_own_step(0.2)
    second = with_own_step(-0.1)
    controller = cosim.attach(first, plain(), policy=POLICY)
    cosim.attach(second, policy="linear:0.02")
    assert controller is first.RLDAI
    start(first), start(second)
    for end_s in (4.0, 12.0, 48.0):
        run_to(first, end_s)
        run_to(second, min(end_s, 12.0) + end_s / 100)
        report = cosim.check_optimality(first)
        assert report.passed == (end_s == 48)
    assert report.dispatch["demand_by_cause_mw.load"] == pytest.approx(20, abs=1e-3)
    assert report.units.injection_mw.to_numpy() == pytest.approx(
        report.units.optimal_mw.to_numpy(), rel=0.005
    )
    assert cosim.check_optimality(second).dispatch["demand_by_cause_mw.load"] == pytest.approx(-10, abs=1e-3)
    assert report.save(tmp_path).exists()

    injection_pu = first.dae.ts.get_data(controller.p)
    assert injection_pu.shape == (len(first.dae.ts.t), 5)
    np.testing.assert_allclose(100 * injection_pu[-1], report.units.injection_mw)
    page = (ROOT / "docs" / "scripting.md").read_text(encoding="utf-8")
    call = re.search(r"`(ss\.TDS\.[\w.]*plot\(.*?)\)`", page)[1]
    _, axes = eval(f"{call}, show=False)", {"ss": first})
    assert len(axes.lines) == 5

    first.TDS.reinit()
    run_to(first, 48.0)
    again = cosim.check_optimality(first)
    assert again.passed and again.trajectories["policy"].index.is_monotonic_increasing
    assert again.runs.nadir_hz.policy == pytest.approx(report.runs.nadir_hz.policy, rel=1e-6)


def test_a_studys_events_can_come_with_the_controller():
    system = with_own_step(0.0)
    cosim.attach(system, plain(), policy=POLICY, events=True)
    run_to(start(system), 3.0)
    assert cosim.check_optimality(system).dispatch["demand_by_cause_mw.event"] == pytest.approx(20)


def test_nothing_outside_the_system_changes():
    def plain_run():
        system = start(loaded())
        run_to(system, 2.0)
        return system.dae.xy.copy(), list(system.models)

    def surroundings():
        folders = Path(andes.__file__).parent, Path(andes.utils.paths.get_pycode_path())
        files = {path: path.stat().st_mtime_ns for folder in folders for path in folder.rglob("*.py")}
        loggers = [logging.getLogger(name) for name in ("", "andes", "pyomo")]
        return files, [(item.level, list(item.handlers), item.propagate) for item in loggers], np.geterr()

    cosim.solve_dispatch(plain(), demand_mw=1)
    before = plain_run()
    system = with_own_step(0.2)
    around = surroundings()
    cosim.attach(system, policy=POLICY)
    run_to(start(system), 2.0)
    cosim.check_optimality(system)
    assert surroundings() == around
    after = plain_run()
    assert np.array_equal(before[0], after[0]) and before[1] == after[1]


def test_a_policy_can_be_trained_for_a_system():
    system = with_own_step(0.1)
    policy = cosim.train_policy(system, epochs=10)
    assert not system.is_setup and policy.buses == (1, 2, 3, 6, 8)
    cosim.attach(system, policy=policy)
    run_to(start(system), 3.0)
    report = cosim.check_optimality(system)
    assert report.checks.passed.damping and report.units.injection_mw.sum() > 1


def test_calls_out_of_order_say_what_to_do():
    with pytest.raises(cosim.InputError, match=r"setup=False\), call cosim.attach"):
        cosim.attach(loaded(setup=True), plain(), policy=POLICY)
    with pytest.raises(cosim.InputError, match="needs an ANDES system"):
        cosim.attach("ieee14")
    with pytest.raises(cosim.InputError, match="no controller"):
        cosim.check_optimality(loaded())
    with pytest.raises(cosim.InputError, match="bus 14, which this ANDES system lacks"):
        cosim.attach(
            loaded("kundur/kundur_full.json"),
            cosim.load_study(f"andes:{IEEE14}", units=one_unit()),
            policy="none",
        )
    system = loaded()
    cosim.attach(system, plain(), policy=POLICY)
    with pytest.raises(cosim.InputError, match="already has a controller"):
        cosim.attach(system, plain(), policy=POLICY)
    with pytest.raises(cosim.InputError, match="has not been simulated"):
        cosim.check_optimality(start(system))


def one_unit():
    return pd.DataFrame({"bus": [14], "cost": [1.0]})


def test_a_run_after_a_failed_initialisation_is_not_judged():
    system = loaded()
    system.TGOV1.VMIN.v[0] = 0.9
    cosim.attach(system, plain(), policy=POLICY)
    start(system).TDS.config.tf = 0.5
    system.TDS.run()
    with pytest.raises(cosim.InputError, match="fail to initialise at TGOV1"):
        cosim.check_optimality(system)


@pytest.mark.parametrize(
    "module", ["cosim", "cosim.validate", "cosim.train", "cosim.dispatch", "cosim.sweep"]
)
def test_help_imports_nothing_heavy(module):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", module, "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and done.stdout.startswith("usage: cosim") and "argparse" in imported
    assert not imported & {"torch", "andes", "pyomo", "numpy"}


def test_a_study_that_needs_a_missing_governor_is_refused():
    system = loaded()
    system.TGOV1.u.v[0] = 0
    cosim.attach(system, small({"cost": 1.0, "actuator": "governor"}), policy=POLICY)
    with pytest.raises(cosim.InputError, match="governor at bus 1,"):
        start(system).TDS.init()
