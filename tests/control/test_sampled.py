"""A user's own sampled controller, in each place where a policy can stand."""

import json
import shutil
import threading
from dataclasses import replace
from functools import cache

import andes
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import cosim
from cosim.control.sampled import Sampler
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.sweep.cluster import pickled
from cosim.sweep.runner import Job, Runner
from cosim.sweep.scenarios import list_scenarios
from tests.support.errors import refused
from tests.support.four_buses import BASE, kinds, loaded, more_load, run_to, started, step
from tests.support.grids import changed, compiled, failed, judge

BUSES = (1, 2)


@cache
def study():
    units = pd.DataFrame({"bus": BUSES, "cost": [1.0, 3.0]})
    sweep = {"generator_trips": False, "line_trips": False, "load_steps": 1}
    settings = {"events": [step()], "simulation": {"step_s": 0.1, "limit_s": 60.0}, "sweep": sweep}
    return replace(cosim.load_study(BASE, units=units, settings=settings), linear_gain=0.1)


@cache
def simulator():
    return compiled(study())


@cache
def fine_simulator():
    """Return ANDES with short steps, in a study that never counts as settled."""
    return compiled(changed(study(), simulation={"step_s": 0.04}, tolerances={"frequency_hz": 1e-9}))


class Agc:
    """An integral controller. Three quarters to the cheaper unit is the economic dispatch."""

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
    """From 1.5 s on, it returns whatever `answer()` does."""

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
    fine_simulator().run(Sampler(controller, BUSES), for_s=5)
    times_s = np.array([reading.time_s for reading in controller.readings])
    read_hz = np.array([reading.deviation_hz for reading in controller.readings])
    np.testing.assert_allclose(times_s, period_s * np.arange(len(times_s)), atol=1e-9)

    plant = cosim.linear_model(study())
    a, b, c = signal.cont2discrete((plant.a, plant.b, plant.c, plant.d), period_s)[:3]
    state = np.zeros(len(a))
    total_mw = 0.0
    expected_hz = []
    for time_s in times_s:
        expected_hz.append((c @ state)[:2])
        total_mw -= 60 * period_s * expected_hz[-1].mean()
        load_mw = 5.0 if time_s >= 1 else 0.0
        by_load = load_mw * b[:, plant.inputs.index("load_mw[3]")]
        state = a @ state + b[:, :2] @ (total_mw * controller.shares) + by_load
    later = times_s > 1.4  # The meters ring in the first steps after the load's.
    assert np.abs(read_hz - expected_hz)[later].max() < 0.01 * np.abs(expected_hz).max()


@pytest.mark.slow
def test_a_good_controller_passes_every_check_but_that_of_the_modes():
    controller = Agc()
    run, checks, _ = judged(controller)
    assert run.ending == "settled"
    assert failed(checks) == []
    assert "damping" not in checks
    assert controller.readings[-1].injection_mw == pytest.approx(run.traces.injection_mw[-1], rel=1e-2)


def test_equal_shares_fail_the_dispatch():
    _, checks, _ = judged(Agc(shares=(0.5, 0.5)), for_s=40)
    assert failed(checks) == ["marginal_cost", "dispatch"]
    assert "control.weight" not in checks["dispatch"].next_step


def test_too_high_a_gain_fails_on_frequency():
    _, checks, _ = judged(Agc(mw_per_hz_s=700), for_s=15)
    assert "frequency" in failed(checks)


def test_a_policy_can_follow_it_in_the_same_simulator():
    judged(Agc(), for_s=1)
    _, checks, _ = judge(study(), cosim.Policy.linear(BUSES, 0.1), simulator=simulator())
    assert failed(checks) == []


@pytest.mark.slow
def test_a_controller_that_waits_is_not_taken_for_settled():
    class Late(Agc):
        def __call__(self, reading):
            return super().__call__(reading) if reading.time_s > 25 else np.zeros(2)

    _, checks, _ = judge(changed(study(), simulation={"limit_s": 100.0}), Sampler(Late(), BUSES))
    assert failed(checks) == []


def test_the_closing_window_holds_two_samples():
    _, checks, _ = judged(Agc(period_s=8.0, mw_per_hz_s=10), for_s=10)
    assert not checks["completed"].passed
    assert "16 s" in checks["completed"].message


@pytest.mark.parametrize("make_simulator", [compiled, LinearizedSimulator])
def test_limits_and_meter_errors_reach_it(make_simulator):
    limited = replace(study().units, max_pu=np.array([0.01, np.inf]))
    biased = changed(replace(study(), units=limited), meters={"bias_hz": {"2": 0.01}})
    controller = Agc()
    run = make_simulator(biased).run(Sampler(controller, BUSES), for_s=6)
    assert run.traces.injection_mw[-1, 0] == pytest.approx(1.0)
    assert run.traces.command_mw[-1, 0] > 1.2
    assert np.diff(controller.readings[1].deviation_hz) == pytest.approx(0.01, abs=1e-4)


@pytest.mark.parametrize(
    ("answer", "facts"),
    [
        (lambda: 1 / 0, ["ZeroDivisionError", "division by zero"]),
        (lambda: [0.0, np.nan], ["NaN for bus 2"]),
        (lambda: [np.inf, 0.0], ["inf for bus 1"]),
        (lambda: np.zeros((2, 1)), ["shape (2, 1)", "2 units"]),
        (lambda: 3.0, ["shape ()"]),
        (lambda: None, ["None"]),
        (lambda: {1: 0.0}, ["{1: 0.0}"]),
        (lambda: ["1", "2"], ["['1', '2']"]),
    ],
)
def test_a_fault_in_it_is_reported_with_the_time(answer, facts):
    with refused("invalid", field="policy", naming=["Breaks", "t = 1.5 s", *facts]):
        judged(Breaks(answer))


@pytest.mark.parametrize("answer", [{2: 2.0, 1: 1.0}, pd.Series({2: 2, 1: 1}), pd.Series([1.0, 2.0]), (1, 2)])
def test_commands_by_bus_may_come_in_any_order(answer):
    reading = cosim.Reading(2.0, BUSES, np.zeros(2), np.zeros(2))
    assert Sampler(Breaks(lambda: answer), BUSES).commands_mw(reading).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("policy", "kind", "field", "fact"),
    [
        (Agc, "invalid", "policy", "Agc()"),
        (Agc(period_s=0), "invalid", "period_s", "is 0"),
        (Agc(period_s="1"), "invalid", "period_s", "'1'"),
        (np.tanh, "invalid", "policy", "Policy.from_function"),
        (Agc(period_s=0.01), "conflict", "period_s", "training.step_s"),
    ],
)
def test_a_controller_that_cannot_run_is_refused(policy, kind, field, fact):
    with refused(kind, field=field, naming=fact):
        cosim.validate_study(study(), policy=policy, simulator="surrogate")


@pytest.mark.parametrize(
    ("compare", "kind", "fact"),
    [
        ({"Linear": "none"}, "duplicate", "'Linear'"),
        ({"a": "none", "A": "none"}, "duplicate", "'A'"),
        ([Agc()], "invalid", "dict"),
    ],
)
def test_a_comparison_that_cannot_run_is_refused(compare, kind, fact):
    with refused(kind, field="compare", naming=fact):
        cosim.validate_study(study(), policy="none", simulator="surrogate", compare=compare)


MARKED_UP_NAME = "../<b>equal</b>"


@pytest.fixture(scope="module")
def comparison():
    simulation = {"limit_s": 40.0, "step_s": 0.2, "engine": "compiled"}
    late = changed(study(), communication={"delay_s": 0.05}, simulation=simulation)
    return cosim.validate_study(late, policy=Agc(), compare={MARKED_UP_NAME: Agc(shares=(0.5, 0.5))})


@pytest.fixture(scope="module")
def saved_comparison(comparison, tmp_path_factory):
    """Return the path of the comparison's page."""
    return comparison.save(tmp_path_factory.mktemp("comparison") / "out")


@pytest.mark.slow
def test_each_compared_controller_gets_its_own_verdict(comparison):
    assert comparison.passed
    assert comparison.runs.passed.drop("linear").to_dict() == {
        "policy": True,
        MARKED_UP_NAME: False,
        "none": False,
    }
    assert "(marginal_cost, dispatch)" in comparison.verdict


@pytest.mark.slow
def test_the_verdict_says_what_it_did_not_assess(comparison):
    assert comparison.verdict.count("not assessed") == 2
    assert "minimum damping" not in comparison.verdict
    assert "communication.delay_s" in comparison.verdict


@pytest.mark.slow
def test_the_page_shows_the_comparison_and_escapes_its_names(saved_comparison):
    _, _, page = saved_comparison.read_text(encoding="utf-8").partition("<main>")
    assert "Not assessed" in page
    assert "Marginal costs differ" in page
    assert "<b>equal" not in page


@pytest.mark.slow
def test_a_comparison_is_saved_inside_its_folder_and_loads_again(comparison, saved_comparison):
    folder = saved_comparison.parent
    assert list(folder.parent.iterdir()) == [folder]
    again = cosim.load_report(folder)
    assert again.data == comparison.data
    assert again.data["format"] == 2
    assert list(again.trajectories) == list(comparison.trajectories)
    assert again.plot()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_report_saved_over_a_comparison_leaves_none_of_its_trajectories(saved_comparison, tmp_path):
    folder = shutil.copytree(saved_comparison.parent, tmp_path / "out")
    alone = cosim.validate_study(study(), policy="none", simulator="surrogate")
    alone.save(folder)
    assert alone.data["format"] == 1
    assert len(list(folder.glob("trajectory-*"))) == 3


@pytest.mark.slow
def test_in_a_users_own_script(capsys):
    class Talks(Agc):
        def reset(self):
            print("reset")
            super().reset()

    controller = Talks(period_s=0.25)
    system = started(more_load(loaded()), study(), controller)
    assert not run_to(system, 3.1).passed
    report = run_to(system, 40)
    assert report.passed
    assert kinds(report)[0] == "modes"
    assert capsys.readouterr().out.count("reset") == 1
    assert [reading.time_s for reading in controller.readings] == [0.25 * sample for sample in range(161)]
    system.TDS.reinit()
    run_to(system, 2)
    assert len(controller.readings) == 9


@pytest.mark.slow
def test_a_case_that_was_written_with_it_cannot_be_attached_again(tmp_path):
    system = started(loaded(), study(), Agc())
    andes.io.json.write(system, str(tmp_path / "case.json"))
    with refused("missing", field="policy", naming="sampled controller"):
        cosim.attach(loaded(tmp_path / "case.json"))


@pytest.mark.slow
def test_a_script_whose_controller_failed_is_not_scored():
    system = started(loaded(), study(), Breaks(lambda: 1 / 0))
    for call in (system.TDS.run, lambda: cosim.check_optimality(system)):
        with refused("invalid", field="policy", naming="t = 1.5 s") as raised:
            call()
        assert isinstance(raised.value.__cause__, ZeroDivisionError)


@pytest.mark.slow
def test_in_a_sweep_even_if_no_other_process_can_import_it(tmp_path):
    class Local:
        period_s = 0.5

        def reset(self):
            self.total_mw = 0.0

        def __call__(self, reading):
            self.total_mw -= 30 * reading.deviation_hz.mean()
            return [0.75 * self.total_mw, 0.25 * self.total_mw]

    sweep = cosim.run_sweep(study(), policy=Local(), workers=1, out=tmp_path)
    assert sweep.passed
    assert "not assessed" in sweep.verdict
    assert sweep.scenarios.replay.isna().all()
    # Nothing tells one such controller from another, so no finding is stored for reuse.
    for path in (tmp_path / "scenarios").iterdir():
        assert "finding" not in json.loads(path.read_text())


def sweep_job(controller):
    short = changed(study(), simulation={"limit_s": 5.0})
    return Job(short, Sampler(controller, BUSES), cosim.Policy.linear(BUSES, 0.1))


@pytest.mark.slow
def test_a_fault_in_a_sweep_costs_its_scenario_alone():
    controller = Breaks(lambda: 1 / 0)
    job = sweep_job(controller)
    runner = Runner(job)
    (scenario,) = list_scenarios(job.study)
    finding = runner.run(scenario)
    assert finding.status == "error"
    assert "t = 1.5 s" in finding.reason

    controller.answer = lambda: [0, 0]
    assert runner.run(scenario).runs["policy"].completed


def test_a_controller_that_cannot_be_sent_to_a_worker_is_refused():
    controller = Agc()
    controller.lock = threading.Lock()
    with refused("unsupported", field="policy", naming="reset()"):
        pickled(sweep_job(controller))


def test_the_swing_surrogate_refuses_it():
    with refused("unsupported", field="policy", naming=["swing", "Agc"]):
        SwingSimulator(study()).run(Sampler(Agc(), BUSES))
