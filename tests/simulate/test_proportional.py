"""The proportional path in a run: in ANDES, in both surrogates, in the modes and in the report."""

import json
import shutil
from dataclasses import replace
from functools import cache

import andes.io
import numpy as np
import pandas as pd
import pytest
import torch

import cosim
from cosim import Policy, verify
from cosim.linear.plant import full_plants
from cosim.simulate.equilibria import stability_of
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.study.events.catalog import LoadStep
from cosim.sweep.runner import Job
from cosim.train.networks.proportional import ProportionalPath
from cosim.validate.policies import choose_policy
from tests.support.errors import refused
from tests.support.four_buses import BASE, caution, loaded, more_load, run_to, started, step
from tests.support.grids import changed, command, compiled, failed, judge
from tests.support.variants import with_events, with_unit_columns

BUSES = (1, 2, 3)
COSTS = [1.0, 2.0, 3.0]
GAIN = 0.03
DEADBAND_HZ = 0.004
# There are two machines, with 300 and 250 MVA and a droop of 5%.
GOVERNORS_MW_PER_HZ = 550 / (0.05 * 60)


def study_of(areas=None, **settings):
    units = pd.DataFrame({"bus": BUSES, "cost": COSTS})
    usual = {"events": [step()], "control": {"weight": 5.0}, "simulation": {"step_s": 0.05}}
    study = cosim.load_study(BASE, units=units, areas=areas, settings=usual | settings)
    return replace(study, linear_gain=GAIN)


plain = cache(study_of)


@cache
def in_andes():
    return compiled(plain())


def with_deadband(droop_pu_per_hz=1.0, gain=GAIN, width_hz=DEADBAND_HZ):
    droops = [[droop_pu_per_hz, 0.0, droop_pu_per_hz]] * 3
    return replace(Policy.linear(BUSES, gain), knots_hz=[[-width_hz, width_hz]] * 3, droops_pu_per_hz=droops)


@pytest.mark.slow
def test_alone_it_is_a_droop_beyond_its_deadband():
    run = in_andes().run(with_deadband(gain=1e-9), for_s=40)
    error_hz = -run.traces.deviation_hz[-1].mean()
    assert run.traces.injection_mw[-1] == pytest.approx([100 * (error_hz - DEADBAND_HZ)] * 3, rel=2e-3)
    expected_hz = (run.total_demand_mw + 300 * DEADBAND_HZ) / (GOVERNORS_MW_PER_HZ + 300)
    assert error_hz == pytest.approx(expected_hz, rel=0.02)


@pytest.mark.slow
def test_it_lowers_the_nadir_and_leaves_the_equilibrium():
    run, checks, _ = judge(plain(), with_deadband(), simulator=in_andes())
    without = in_andes().run(Policy.linear(BUSES, GAIN), for_s=10)
    assert failed(checks) == []
    assert run.nadir_hz < 0.5 * without.nadir_hz
    shares = np.array([6, 3, 2]) / 11
    assert run.traces.injection_mw[-1] == pytest.approx(run.total_demand_mw * shares, rel=0.005)


@pytest.mark.slow
def test_reference_nadir_of_linear_pi_on_ieee39():
    study = cosim.load_study("ieee39")
    run = compiled(study).run(choose_policy(study, "pi:1:230").controller, for_s=3)
    assert run.nadir_hz == pytest.approx(0.104, rel=0.02)


@pytest.mark.parametrize("make_simulator", [compiled, LinearizedSimulator])
def test_limits_hold_both_paths_together(make_simulator):
    study = with_unit_columns(plain(), cost=COSTS, max_mw=[1.0, None, None])
    traces = make_simulator(study).run(with_deadband(3.0), for_s=2).traces
    assert traces.command_mw[:, 0].max() < 0.5
    assert traces.injection_mw[:, 0].max() == pytest.approx(1, abs=0.01)


def in_andes_with_areas():
    return compiled(study_of(areas=pd.DataFrame({"bus": [1, 2, 3, 4], "area": [1, 2, 1, 1]})))


def in_andes_with_a_bias():
    return compiled(changed(plain(), meters={"bias_hz": {"2": -0.02}}))


@pytest.mark.slow
@pytest.mark.parametrize("make_simulator", [in_andes, in_andes_with_areas, in_andes_with_a_bias])
def test_the_linearized_surrogate_follows_andes(make_simulator):
    """With areas the path acts on frequency alone, and a meter's bias reaches it."""
    simulator = make_simulator()
    study = simulator.study
    exact = simulator.run(with_deadband(), for_s=5)
    fast = LinearizedSimulator(study).run(with_deadband(), for_s=5)
    late = exact.time_s > 1.3
    for unit in range(3):
        followed_mw = np.interp(exact.time_s, fast.time_s, fast.traces.injection_mw[:, unit])
        assert np.abs(followed_mw - exact.traces.injection_mw[:, unit])[late].max() < 0.06
    assert exact.traces.injection_mw.max() > 1.5


@cache
def with_slow_units():
    study = changed(with_unit_columns(plain(), cost=COSTS, lag_s=1.0), simulation={"step_s": 0.02})
    return with_events(study, LoadStep(bus=3, power_mw=1e-3))


@pytest.mark.slow
def test_the_modes_predict_how_fast_too_steep_a_path_grows_in_andes():
    study = with_slow_units()
    policy = Policy.linear(BUSES, GAIN, droop_pu_per_hz=25.0)
    run, checks, _ = judge(study, policy, for_s=6)
    mode = stability_of(study, policy, run, full_plants(study)).critical
    assert "damping" in failed(checks)
    assert mode.real_per_s > 0.2
    period_s = 1 / mode.frequency_hz

    def swing_mw(end_s):
        in_period = (run.time_s > end_s - period_s) & (run.time_s <= end_s)
        return np.ptp(run.traces.injection_mw[in_period, 0])

    growth_per_s = np.log(swing_mw(7) / swing_mw(7 - 2 * period_s)) / (2 * period_s)
    assert growth_per_s == pytest.approx(mode.real_per_s, rel=0.05)


@pytest.mark.parametrize(("width_hz", "grows"), [(0.0005, True), (0.05, False)])
def test_a_steep_part_counts_in_the_modes_if_near_and_in_the_certificate_always(width_hz, grows):
    policy = with_deadband(25.0, width_hz=width_hz)
    simulator = LinearizedSimulator(with_slow_units())
    stability = simulator.stability(policy, simulator.run(policy, for_s=1))
    assert (stability.critical.real_per_s > 0) == grows
    assert simulator.certificate(policy).status == "not_found"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("surrogate", "step_s", "make_simulator"),
    [("linearized", 0.025, LinearizedSimulator), ("swing", 5e-4, SwingSimulator)],
)
def test_a_rollout_has_the_path_as_its_simulator_has(surrogate, step_s, make_simulator):
    training = {"surrogate": surrogate, "horizon_s": 1.0, "step_s": step_s}
    study = study_of(training=training, control={"weight": 5.0, "proportional": True})
    rollout = cosim.Rollout(study)
    network = rollout.network()
    assert isinstance(network.proportional_path, ProportionalPath)
    network.proportional_path = ProportionalPath(np.full(3, 5.0), "deadband", 0.9)
    with torch.no_grad():
        final_hz = rollout(network, torch.tensor([[0.0, 0, 5, 0]])).deviation_hz[0, -1].numpy()

    simulator = make_simulator(study)
    policy = rollout.policy(network)
    with_path = simulator.run(policy, for_s=1)
    without = simulator.run(replace(policy, knots_hz=None, droops_pu_per_hz=None), for_s=1)
    assert final_hz == pytest.approx(with_path.traces.deviation_hz[-1], rel=0.02)
    assert final_hz != pytest.approx(without.traces.deviation_hz[-1], rel=0.1)


@pytest.mark.slow
def test_a_script_has_it_and_writes_it_with_its_case(tmp_path):
    first = started(more_load(loaded()), plain(), with_deadband())
    andes.io.json.write(first, str(tmp_path / "case.json"))
    second = loaded(tmp_path / "case.json")
    cosim.attach(second)
    second.setup()
    second.PFlow.run()
    before = run_to(first, 3.0).trajectories["policy"]
    after = run_to(second, 3.0).trajectories["policy"]
    pd.testing.assert_frame_equal(after, before, atol=1e-9)
    model = first.RLDAI
    added_pu = with_deadband().proportional(60 * (1 - model.f.v))
    assert model.p.v - model.cmd.v == pytest.approx(added_pu, rel=0.1)


@pytest.mark.slow
def test_the_report_draws_it_and_its_proof_is_checked_again(tmp_path, capsys):
    study = with_unit_columns(plain(), cost=COSTS, droop_mw_per_hz=[200, 50, None])
    report = cosim.validate_study(study, policy=with_deadband(), simulator="surrogate")
    assert report.passed
    assert report.data["format"] == 2
    assert "proportional path" in report.certificate.text
    assert caution(report, "proportional").endswith("bus 2.")
    curve = report.data["curves"][0]
    assert np.interp(0.01, curve["error_hz"], curve["proportional_mw"]) == pytest.approx(0.6)
    page = report.save(tmp_path).read_text(encoding="utf-8")
    assert 'id="plot-proportional"' in page
    assert "droop, MW/Hz" in page
    assert verify.main([str(tmp_path)]) == 0

    report.data["certificate"]["droop_high"][1] *= 2
    (tmp_path / "report.json").write_text(json.dumps(report.data))
    assert verify.main([str(tmp_path)]) == 1
    assert "less than" in capsys.readouterr().out


def test_a_sweep_tells_policies_apart_by_their_paths():
    linear = Policy.linear(BUSES, GAIN)
    jobs = [Job(plain(), policy, linear, None) for policy in (linear, with_deadband(), with_deadband(2))]
    assert len({json.dumps(job.curves[0]) for job in jobs}) == 3


@pytest.mark.parametrize("text", ["pi", "pi:1", "pi:0:230", "pi:1:-5", "pi:1:nan", "PI:1:2:3", "pi:0,2:230"])
def test_a_wrong_linear_form_is_refused(text):
    with refused("invalid", field="policy", naming=[f"'{text}'", "pi:0.2:230"]):
        choose_policy(plain(), text)


def test_a_built_in_studys_name_gives_its_policy():
    with refused("conflict", file="ieee39-pi.json", field="policy"):
        choose_policy(plain(), "IEEE39-PI")


ASKS_FOR_A_PATH = """format = 1
[case]
file = "grid.json"
[control]
proportional = true
policy = "old.json"
[training]
epochs = 2
batch = 4
horizon_s = 3.0
segments = 2
[simulation]
limit_s = 10.0
"""
VALIDATE = ("validate", "study.toml", "--simulator", "surrogate", "--linear-gain", GAIN)


@pytest.fixture
def old_policy(tmp_path, monkeypatch):
    """Work in a folder whose study asks for a path, and return its policy's file, which has none."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(BASE, "grid.json")
    (tmp_path / "study.toml").write_text(ASKS_FOR_A_PATH)
    Policy.linear([1, 2], GAIN).save("old.json")
    return tmp_path / "old.json"


@pytest.mark.slow
def test_a_study_that_asks_for_it_trains_once_and_leaves_the_policy_without(old_policy, capsys):
    before = old_policy.read_text()
    _, out, err = command(capsys, *VALIDATE)
    assert "no proportional path" in err
    assert "study-policy.json" in out
    assert cosim.load_policy("results/study/study-policy.json").droops_pu_per_hz.max() > 0
    assert old_policy.read_text() == before

    _, second_out, second_err = command(capsys, *VALIDATE)
    assert "training one" in err
    assert "training one" not in second_err
    assert second_out == out


@pytest.mark.slow
def test_a_policy_without_it_runs_with_a_caution_if_it_is_asked_for():
    study = with_unit_columns(plain(), cost=COSTS, droop_mw_per_hz=100.0)
    study = changed(study, control={"proportional": True}, simulation={"limit_s": 5.0})
    report = cosim.validate_study(study, policy=Policy.linear(BUSES, GAIN), simulator="surrogate")
    assert "no proportional path" in caution(report, "proportional")


@pytest.mark.slow
def test_a_study_that_does_not_ask_for_it_keeps_the_policy_without(old_policy):
    unasked = cosim.load_study("study.toml", settings={"control": {"proportional": False}})
    assert choose_policy(unasked, None).label == "old.json"
