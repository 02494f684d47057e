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
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.equilibria import stability_of
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.sweep.runner import Job
from cosim.train.networks.proportional import ProportionalPath
from cosim.validate.policies import choose_policy
from tests.support.four_buses import BASE, caution, loaded, more_load, run_to, started, step
from tests.support.grids import command, failed, judge
from tests.support.random_loops import random_policy, random_swing_model

BUSES = (1, 2, 3)
UNITS = pd.DataFrame({"bus": BUSES, "cost": [1.0, 2.0, 3.0]})
GAIN = 0.03
DEADBAND_HZ = 0.004
# Of two machines with 300 and 250 MVA and a droop of 5%.
GOVERNORS_MW_PER_HZ = 550 / (0.05 * 60)


def study_of(units=UNITS, areas=None, **settings):
    usual = {"events": [step()], "control": {"weight": 5.0}, "simulation": {"step_s": 0.05}}
    return cosim.load_study(BASE, units=units, areas=areas, settings=usual | settings)


plain = cache(study_of)


@cache
def in_andes():
    return AndesSimulator(plain())


def with_deadband(droop_pu_per_hz=1.0, gain=GAIN, width_hz=DEADBAND_HZ):
    droops = [[droop_pu_per_hz, 0.0, droop_pu_per_hz]] * 3
    return replace(Policy.linear(BUSES, gain), knots_hz=[[-width_hz, width_hz]] * 3, droops_pu_per_hz=droops)


def test_alone_it_is_a_droop_beyond_its_deadband():
    run = in_andes().run(with_deadband(gain=1e-9), for_s=40)
    error_hz = -run.traces.deviation_hz[-1].mean()
    assert run.traces.injection_mw[-1] == pytest.approx([100 * (error_hz - DEADBAND_HZ)] * 3, rel=2e-3)
    expected_hz = (run.total_demand_mw + 300 * DEADBAND_HZ) / (GOVERNORS_MW_PER_HZ + 300)
    assert error_hz == pytest.approx(expected_hz, rel=0.02)


def test_it_lowers_the_nadir_and_leaves_the_equilibrium():
    (without, *_), (run, checks, _) = (
        judge(plain(), policy, simulator=in_andes())
        for policy in (Policy.linear(BUSES, GAIN), with_deadband())
    )
    assert failed(checks) == [] and run.nadir_hz < 0.5 * without.nadir_hz
    assert run.traces.injection_mw[-1] == pytest.approx(
        run.total_demand_mw * np.array([6, 3, 2]) / 11, rel=0.005
    )


def test_the_designs_value_on_ieee39():
    study = cosim.load_study("ieee39")
    run = AndesSimulator(study).run(choose_policy(study, "pi:1:230").controller, for_s=3)
    assert run.nadir_hz == pytest.approx(0.104, rel=0.02)


def test_limits_hold_both_paths_together():
    study = study_of(UNITS.assign(max_mw=[1.0, None, None]))
    for simulator in (AndesSimulator, LinearizedSimulator):
        run = simulator(study).run(with_deadband(3.0), for_s=2)
        assert run.traces.command_mw[:, 0].max() < 0.5 and run.traces.injection_mw[
            :, 0
        ].max() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("more", ["nothing", "areas", "bias"])
def test_the_linearized_surrogate_follows_andes(more):
    """With areas the path acts on frequency alone, and a meter's bias reaches it."""
    study = {
        "nothing": plain,
        "areas": lambda: study_of(areas=pd.DataFrame({"bus": [1, 2, 3, 4], "area": [1, 2, 1, 1]})),
        "bias": lambda: study_of(meters={"bias_hz": {"2": -0.02}}),
    }[more]()
    exact, fast = (
        simulator(study).run(with_deadband(), for_s=5) for simulator in (AndesSimulator, LinearizedSimulator)
    )
    late = exact.time_s > 1.3
    for unit in range(3):
        followed_mw = np.interp(exact.time_s, fast.time_s, fast.traces.injection_mw[:, unit])
        assert np.abs(followed_mw - exact.traces.injection_mw[:, unit])[late].max() < 0.06
    assert exact.traces.injection_mw.max() > 1.5


def test_the_modes_predict_how_fast_too_steep_a_path_grows_in_andes():
    study = study_of(events=[step(1e-3)], units=UNITS.assign(lag_s=1.0), simulation={"step_s": 0.02})
    policy = Policy.linear(BUSES, GAIN, droop_pu_per_hz=25.0)
    run, checks, _ = judge(study, policy, for_s=6)
    mode = stability_of(study, policy, run, full_plants(study)).critical
    assert "damping" in failed(checks) and mode.real_per_s > 0.2
    period_s = 1 / mode.frequency_hz
    first, last = (
        np.ptp(run.traces.injection_mw[(run.time_s > end_s - period_s) & (run.time_s <= end_s), 0])
        for end_s in (7 - 2 * period_s, 7)
    )
    assert np.log(last / first) / (2 * period_s) == pytest.approx(mode.real_per_s, rel=0.05)


@pytest.mark.parametrize(("width_hz", "judged"), [(0.0005, True), (0.05, False)])
def test_a_steep_part_counts_in_the_modes_if_near_and_in_the_certificate_always(width_hz, judged):
    study = study_of(events=[step(1e-3)], units=UNITS.assign(lag_s=1.0))
    policy = with_deadband(25.0, width_hz=width_hz)
    simulator = LinearizedSimulator(study)
    assert (simulator.stability(policy, simulator.run(policy, for_s=1)).critical.real_per_s > 0) == judged
    assert simulator.certificate(policy).status == "not_found"


def swing_loop():
    rng = np.random.default_rng(3)
    model = random_swing_model(rng, buses=6, unit_count=6, power=2)
    assert 0 < (model.unit_machines < 0).sum() < 6
    path = {
        "knots_hz": np.sort(rng.uniform(-0.1, 0.1, (6, 3))),
        "droops_pu_per_hz": rng.uniform(0, 5, (6, 4)),
    }
    return model, replace(random_policy(rng, model.units.buses), **path), rng.uniform(0, 0.3, 6), rng


def test_on_the_swing_model_each_bus_without_inertia_balances_with_its_own_path():
    model, policy, load_pu, rng = swing_loop()
    state = model.rest(policy) + rng.normal(0, 1e-3, len(model.rest(policy)))
    error_hz = model.error_hz(state, policy, load_pu)
    (angle_rad, _, state_rad) = model.split(state)
    net_pu = (model.outflow_pu(model.angle_rad) - model.outflow_pu(angle_rad) - load_pu)[model.unit_buses]
    balance_pu = net_pu + policy(state_rad) + policy.proportional(error_hz)
    damped_pu = -model.damping_pu[model.unit_buses] * error_hz / model.frequency_hz
    assert balance_pu[model.unit_machines < 0] == pytest.approx(damped_pu[model.unit_machines < 0])

    nudges = 1e-9 * np.eye(len(state))
    slopes = [
        model.rate(state + nudge, policy, load_pu) - model.rate(state - nudge, policy, load_pu)
        for nudge in nudges
    ]
    about = model.about(policy, policy(state_rad), error_hz)
    jacobian = about.jacobian(policy.slope(state_rad), policy(state_rad), angle_rad).toarray()
    np.testing.assert_allclose(jacobian, np.transpose(slopes) / 2e-9, atol=1e-3)


def test_the_papers_lyapunov_function_still_falls():
    model, policy, load_pu, rng = swing_loop()
    w = cosim.Lyapunov.of_model(model, policy, load_pu)
    states = w.equilibrium + rng.normal(0, 3e-3, (20, len(w.rest)))
    nudge = 1e-8 * np.array([model.rate(state, policy, load_pu) for state in states])
    assert w.derivative(states) == pytest.approx(
        (w.value(states + nudge) - w.value(states - nudge)) / 2e-8, rel=1e-5
    )
    assert (w.derivative(states) < 0).all()


@pytest.mark.parametrize("surrogate", ["linearized", "swing"])
def test_a_rollout_has_the_path_as_its_simulator_has(surrogate):
    training = {
        "surrogate": surrogate,
        "horizon_s": 1.0,
        "step_s": 0.025 if surrogate == "linearized" else 5e-4,
    }
    study = study_of(events=[step()], training=training, control={"weight": 5.0, "proportional": True})
    rollout = cosim.Rollout(study)
    network = rollout.network()
    assert isinstance(network.proportional_path, ProportionalPath)
    network.proportional_path = ProportionalPath(np.full(3, 5.0), "deadband", 0.9)
    found = rollout(network, torch.tensor([[0.0, 0, 5, 0]])).deviation_hz[0, -1].numpy(force=True)
    simulator = (SwingSimulator if surrogate == "swing" else LinearizedSimulator)(study)
    policy = rollout.policy(network)
    with_path, without = (
        simulator.run(each, for_s=1).traces.deviation_hz[-1]
        for each in (policy, replace(policy, knots_hz=None, droops_pu_per_hz=None))
    )
    assert found == pytest.approx(with_path, rel=0.02) and found != pytest.approx(without, rel=0.1)


def test_a_script_has_it_and_writes_it_with_its_case(tmp_path):
    first = started(more_load(loaded()), plain(), with_deadband())
    andes.io.json.write(first, str(tmp_path / "case.json"))
    second = loaded(tmp_path / "case.json")
    cosim.attach(second)
    second.setup(), second.PFlow.run()
    before, after = (run_to(system, 3.0).trajectories["policy"] for system in (first, second))
    pd.testing.assert_frame_equal(after, before, atol=1e-9)
    assert first.RLDAI.p.v - first.RLDAI.cmd.v == pytest.approx(
        with_deadband().proportional(60 * (1 - first.RLDAI.f.v)), rel=0.1
    )


def test_the_report_draws_it_and_its_proof_is_checked_again(tmp_path, capsys):
    study = study_of(UNITS.assign(droop_mw_per_hz=[200, 50, None]))
    report = cosim.validate_study(study, policy=with_deadband(), simulator="surrogate")
    assert report.passed and report.data["format"] == 2 and "proportional path" in report.certificate.text
    assert caution(report, "proportional").endswith("unit table's droop at bus 2.")
    curve = report.data["curves"][0]
    assert np.interp(0.01, curve["error_hz"], curve["proportional_mw"]) == pytest.approx(0.6)
    page = report.save(tmp_path).read_text(encoding="utf-8")
    assert 'id="plot-proportional"' in page and "Greatest droop, MW/Hz" in page
    assert verify.main([str(tmp_path)]) == 0

    report.data["certificate"]["droop_high"][1] *= 2
    (tmp_path / "report.json").write_text(json.dumps(report.data))
    assert verify.main([str(tmp_path)]) == 1 and "shows less than" in capsys.readouterr().out


def test_a_sweep_tells_policies_apart_by_their_paths():
    linear = Policy.linear(BUSES, GAIN)
    curves = [
        Job(plain(), policy, linear, None).curves[0] for policy in (linear, with_deadband(), with_deadband(2))
    ]
    assert len({json.dumps(each) for each in curves}) == 3


@pytest.mark.parametrize("text", ["pi", "pi:1", "pi:0:230", "pi:1:-5", "pi:1:nan", "PI:1:2:3", "pi:0,2:230"])
def test_a_wrong_linear_form_is_named(text):
    with pytest.raises(cosim.InputError, match=f"'{text}' needs .* Write it as pi:0.2:230"):
        choose_policy(plain(), text)


def test_a_built_in_studys_name_gives_its_policy():
    with pytest.raises(cosim.InputError, match=r"ieee39-pi.json does not match the study"):
        choose_policy(plain(), "IEEE39-PI")


def test_a_study_that_asks_for_it_neither_runs_nor_replaces_a_policy_without(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(BASE, "grid.json")
    Policy.linear([1, 2], GAIN).save("old.json")
    before = (tmp_path / "old.json").read_text()
    (tmp_path / "study.toml").write_text(
        'format = 1\n[case]\nfile = "grid.json"\n[control]\nproportional = true\npolicy = "old.json"\n'
        "[training]\nepochs = 5\nbatch = 4\nhorizon_s = 3.0\nsegments = 2\n"
    )
    words = "validate", "study.toml", "--simulator", "surrogate"
    _, out, err = command(capsys, *words)
    assert "policy has no proportional path, so it is not used" in err and "study-policy.json" in out
    assert cosim.load_policy("results/study/study-policy.json").droops_pu_per_hz.max() > 0
    assert (tmp_path / "old.json").read_text() == before
    assert "training one" not in (again := command(capsys, *words))[2] and again[1] == out
    assert "this policy has no proportional path" in " ".join(
        command(capsys, *words, "--policy", "old.json")[1].split()
    )

    assert choose_policy(cosim.load_study("study.toml"), None).label == "a newly trained policy"
    unasked = cosim.load_study("study.toml", settings={"control": {"proportional": False}})
    assert choose_policy(unasked, None).label == "old.json"
