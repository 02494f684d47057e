"""A user's own sampled controller, in each place where a policy can stand."""

import json
import threading
from dataclasses import replace
from functools import cache
from pathlib import Path

import andes
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import cosim
from cosim.control.sampled import Sampler
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.sweep.cluster import pickled
from cosim.sweep.runner import Job, Runner
from cosim.sweep.scenarios import list_scenarios
from tests.support.four_buses import BASE, kinds, loaded, more_load, run_to, started, step
from tests.support.grids import changed, failed, judge
from tests.support.sweeps import with_settings

BUSES = (1, 2)


@cache
def study():
    units = pd.DataFrame({"bus": BUSES, "cost": [1.0, 3.0]})
    sweep = {"generator_trips": False, "line_trips": False, "load_steps": 1}
    settings = {"events": [step()], "simulation": {"step_s": 0.1, "limit_s": 60.0}, "sweep": sweep}
    return cosim.load_study(BASE, units=units, settings=settings)


@cache
def simulator():
    return AndesSimulator(study())


@pytest.fixture(autouse=True)
def no_tuning(monkeypatch):
    for workflow in ("validate", "sweep"):
        monkeypatch.setattr(f"cosim.{workflow}.workflow.tuned_gain", lambda *_, **__: 0.1)


class Agc:
    """Three quarters to the cheaper unit is the economic dispatch."""

    def __init__(self, period_s=0.5, shares=(0.75, 0.25), mw_per_hz_s=60.0):
        self.period_s = period_s
        self.shares = np.array(shares)
        self.gain = mw_per_hz_s

    def reset(self):
        self.total_mw = 0.0
        self.readings = []

    def __call__(self, reading):
        self.readings.append(reading)
        self.total_mw -= self.gain * self.period_s * reading.deviation_hz.mean()
        return self.total_mw * self.shares


class Breaks(Agc):
    def __init__(self, answer):
        super().__init__()
        self.answer = answer

    def __call__(self, reading):
        return super().__call__(reading) if reading.time_s < 1.5 else self.answer()


def judged(controller, **options):
    return judge(study(), Sampler(controller, BUSES), simulator=simulator(), **options)


@pytest.mark.parametrize("period_s", [0.04, 0.25, 1.0])
def test_it_matches_the_exact_sampled_loop_on_the_linear_model(period_s):
    controller = Agc(period_s)
    fine = AndesSimulator(changed(study(), simulation={"step_s": 0.04}, tolerances={"frequency_hz": 1e-9}))
    fine.run(Sampler(controller, BUSES), for_s=5)
    times_s, found_hz = zip(*((item.time_s, item.deviation_hz) for item in controller.readings), strict=True)
    np.testing.assert_allclose(times_s, period_s * np.arange(len(times_s)), atol=1e-9)

    plant = cosim.linear_model(study())
    a, b, c, *_ = signal.cont2discrete((plant.a, plant.b, plant.c, plant.d), period_s)
    state = np.zeros(len(a))
    total_mw = 0.0
    expected_hz = []
    for time_s in times_s:
        expected_hz.append((c @ state)[:2])
        total_mw -= 60 * period_s * expected_hz[-1].mean()
        load_mw = 5.0 * (time_s >= 1) * b[:, plant.inputs.index("load_mw[3]")]
        state = a @ state + b[:, :2] @ (total_mw * controller.shares) + load_mw
    later = np.array(times_s) > 1.4  # The meters ring in the first steps after the load's.
    assert np.abs(np.subtract(found_hz, expected_hz))[later].max() < 0.01 * np.abs(expected_hz).max()


def test_the_same_checks_pass_it_and_fail_it():
    controller = Agc()
    run, checks, _ = judged(controller)
    assert run.ending == "settled" and failed(checks) == [] and "damping" not in checks
    assert controller.readings[-1].injection_mw == pytest.approx(run.traces.injection_mw[-1], rel=1e-2)
    _, checks, _ = judged(Agc(shares=(0.5, 0.5)), for_s=40)
    assert (
        failed(checks) == ["marginal_cost", "dispatch"]
        and "control.weight" not in checks["dispatch"].next_step
    )
    assert "frequency" in failed(judged(Agc(mw_per_hz_s=700), for_s=15)[1])
    assert failed(judge(study(), cosim.Policy.linear(BUSES, 0.1), simulator=simulator())[1]) == []


def test_a_controller_that_waits_is_not_taken_for_settled():
    class Late(Agc):
        def __call__(self, reading):
            return super().__call__(reading) if reading.time_s > 25 else np.zeros(2)

    assert failed(judge(changed(study(), simulation={"limit_s": 100.0}), Sampler(Late(), BUSES))[1]) == []


def test_the_closing_window_holds_two_samples():
    _, checks, _ = judged(Agc(period_s=8.0, mw_per_hz_s=10), for_s=10)
    assert "less than the closing window of 16 s" in checks["completed"].message


def test_limits_and_meter_errors_reach_it():
    limited = replace(study().units, max_pu=np.array([0.01, np.inf]))
    biased = changed(replace(study(), units=limited), meters={"bias_hz": {"2": 0.01}})
    controller = Agc()
    run = AndesSimulator(biased).run(Sampler(controller, BUSES), for_s=6)
    assert run.traces.injection_mw[-1, 0] == pytest.approx(1.0) and run.traces.command_mw[-1, 0] > 1.2
    assert np.diff(controller.readings[1].deviation_hz) == pytest.approx(0.01, abs=1e-4)


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError at t = 1.5 s: division by zero"),
        (lambda: [0.0, np.nan], "returned NaN for bus 2 at t = 1.5 s"),
        (lambda: [np.inf, 0.0], "returned inf for bus 1 at t = 1.5 s"),
        (lambda: np.zeros((2, 1)), r"returned the shape \(2, 1\) at t = 1.5 s.*each of the 2 units"),
        (lambda: 3.0, r"returned the shape \(\) at t = 1.5 s"),
        (lambda: None, "returned None at t = 1.5 s"),
        (lambda: {1: 0.0}, "returned {1: 0.0} at t = 1.5 s"),
        (lambda: ["1", "2"], "returned .* at t = 1.5 s"),
    ],
)
def test_a_fault_in_it_is_reported_with_the_time(answer, said):
    with pytest.raises(cosim.InputError, match=f"The controller Breaks {said}"):
        judged(Breaks(answer))


@pytest.mark.parametrize("answer", [{2: 2.0, 1: 1.0}, pd.Series({2: 2, 1: 1}), pd.Series([1.0, 2.0]), (1, 2)])
def test_commands_by_bus_may_come_in_any_order(answer):
    reading = cosim.Reading(2.0, BUSES, np.zeros(2), np.zeros(2))
    assert Sampler(Breaks(lambda: answer), BUSES).commands_mw(reading).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("policy", "options", "said"),
    [
        (Agc, {}, r"is a class. Give an object of it: Agc\(\)"),
        (Agc(period_s=0), {}, "period_s of Agc is 0"),
        (Agc(period_s="1"), {}, "period_s of Agc is '1'"),
        (np.tanh, {}, "Policy.from_function"),
        (Agc(period_s=0.01), {}, "shorter than the surrogate's step"),
        ("none", {"compare": {"Linear": "none"}}, "uses for another run"),
        ("none", {"compare": {"a": "none", "A": "none"}}, "uses for another run"),
        ("none", {"compare": [Agc()]}, "must be a dict"),
    ],
)
def test_what_cannot_run_is_refused_by_name(policy, options, said):
    with pytest.raises(cosim.InputError, match=said):
        cosim.validate_study(study(), policy=policy, simulator="surrogate", **options)


def test_several_controllers_in_one_report(tmp_path):
    late = changed(study(), communication={"delay_s": 0.05}, simulation={"limit_s": 40.0, "step_s": 0.2})
    rivals = {"../<b>equal</b>": Agc(shares=(0.5, 0.5))}
    report = cosim.validate_study(late, policy=Agc(), compare=rivals)
    assert report.passed and report.runs.passed.drop("linear").to_dict() == {
        "policy": True,
        **dict.fromkeys([*rivals, "none"], False),
    }
    assert "The modes are not assessed" in report.verdict and "keeps its damping" not in report.verdict
    assert "not tested by communication.delay_s" in report.verdict
    assert "fails (marginal_cost, dispatch), with its modes not assessed" in report.verdict

    page = report.save(tmp_path / "out").read_text(encoding="utf-8").partition("<main>")[2]
    assert "Not assessed" in page and "Marginal costs differ" in page and "<b>equal" not in page
    again = cosim.load_report(tmp_path / "out")
    assert again.data == report.data and list(again.trajectories) == list(report.trajectories)
    assert again.data["format"] == 2 and [path.name for path in tmp_path.iterdir()] == ["out"]
    assert again.plot()._repr_png_().startswith(b"\x89PNG")

    alone = cosim.validate_study(study(), policy="none", simulator="surrogate")
    alone.save(tmp_path / "out")
    assert alone.data["format"] == 1 and len(list((tmp_path / "out").glob("trajectory-*"))) == 3


def test_in_a_users_own_script(tmp_path, capsys):
    class Talks(Agc):
        def reset(self):
            print("reset")
            super().reset()

    controller = Talks(period_s=0.25)
    system = started(more_load(loaded()), study(), controller)
    assert not run_to(system, 3.1).passed
    report = run_to(system, 40)
    assert report.passed and kinds(report)[0] == "modes" and capsys.readouterr().out.count("reset") == 1
    assert [item.time_s for item in controller.readings] == [0.25 * sample for sample in range(161)]
    system.TDS.reinit()
    run_to(system, 2)
    assert len(controller.readings) == 9

    andes.io.json.write(system, str(tmp_path / "case.json"))
    with pytest.raises(cosim.InputError, match="written with a sampled controller"):
        cosim.attach(loaded(tmp_path / "case.json"))


def test_a_script_whose_controller_failed_is_not_scored():
    system = started(loaded(), study(), Breaks(lambda: 1 / 0))
    for call in (system.TDS.run, lambda: cosim.check_optimality(system)):
        with pytest.raises(cosim.InputError, match=r"at t = 1\.5 s") as raised:
            call()
        assert isinstance(raised.value.__cause__, ZeroDivisionError)


def test_in_a_sweep_even_if_no_other_process_can_import_it(tmp_path):
    class Local:
        period_s = 0.5

        def reset(self):
            self.total_mw = 0.0

        def __call__(self, reading):
            self.total_mw -= 30 * reading.deviation_hz.mean()
            return [0.75 * self.total_mw, 0.25 * self.total_mw]

    sweep = cosim.run_sweep(study(), policy=Local(), workers=1, out=tmp_path)
    assert sweep.passed and "modes are not assessed" in sweep.verdict and sweep.scenarios.replay.isna().all()
    assert not [
        path for path in Path(tmp_path, "scenarios").iterdir() if "finding" in json.loads(path.read_text())
    ]


def test_a_fault_in_a_sweep_costs_its_scenario_alone():
    controller = Breaks(lambda: 1 / 0)
    short = with_settings(study(), simulation={"limit_s": 5.0})
    job = Job(short, Sampler(controller, BUSES), cosim.Policy.linear(BUSES, 0.1))
    runner = Runner(job)
    (scenario,) = list_scenarios(short)
    finding = runner.run(scenario)
    assert finding.status == "error" and "at t = 1.5 s" in finding.reason
    controller.answer = lambda: [0, 0]
    assert runner.run(scenario).runs["policy"].completed
    controller.lock = threading.Lock()
    with pytest.raises(cosim.InputError, match="cannot be sent to the sweep's workers"):
        pickled(job)


def test_the_swing_surrogate_refuses_it():
    with pytest.raises(cosim.InputError, match="swing surrogate cannot run the sampled controller Agc"):
        SwingSimulator(study()).run(Sampler(Agc(), BUSES))
