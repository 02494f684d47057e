"""Scenarios, statuses, saved results and replays, with no cluster."""

import json
import shlex
from dataclasses import replace

import numpy as np
import pytest

from cosim import InputError, Policy, load_study, run_sweep
from cosim.cli import main
from cosim.loading.consistency import check_events
from cosim.loading.study import with_events
from cosim.records.sweep import Finding, RunRecord, judge
from cosim.study.events.catalog import LinkFailure, LoadRamp, LoadStep
from cosim.sweep import store
from cosim.sweep.replay import Replays
from cosim.sweep.runner import Job, Runner
from cosim.sweep.scenarios import Scenario, list_scenarios
from cosim.sweep.store import Store, scenario_keys
from tests.support.sweeps import (
    GAIN,
    STUDY,
    save_inputs,
    serial,
    small_job,
    small_policy,
    small_runner,
    small_study,
    with_settings,
)

EVERYTHING = {
    "generator_trips": True,
    "line_trips": True,
    "link_failures": True,
    "delays_s": [0.2, 0.2],
    "inertia_scales": [0.5],
}


def scenario(name, study=None):
    study = with_settings(study or small_study(), sweep=EVERYTHING)
    return next(item for item in list_scenarios(study) if item.name.startswith(name))


def test_every_single_contingency_is_listed_once():
    study = with_settings(small_study(), sweep=EVERYTHING)
    scenarios = list_scenarios(study)
    kinds = [item.kind for item in scenarios]
    # IEEE 14 has five machines and twenty branches.
    expected = {"generator_trip": 5, "line_trip": 20, "load_step": 5, "delay": 1, "inertia": 1}
    assert {kind: kinds.count(kind) for kind in kinds} == expected | {"link_failure": len(study.graph.links)}
    assert len({item.name for item in scenarios}) == len(scenarios)
    assert len(set(scenario_keys(small_job(study), scenarios).values())) == len(scenarios)
    for item in scenarios:
        check_events(study, item.events, item.name)


@pytest.mark.parametrize("disturbance", ["few_buses", "every_bus"])
def test_load_steps_are_seeded_have_both_signs_and_grow_at_the_end(disturbance):
    def steps(count, seed):
        settings = {"sweep": {"load_steps": count, "seed": seed}, "training": {"disturbance": disturbance}}
        return list_scenarios(with_settings(small_study(), **settings))

    for seed in range(10):
        assert [np.sign(sum(event.power_mw for event in item.events)) for item in steps(2, seed)] == [1, -1]
    assert steps(9, 0)[:4] == steps(4, 0) != steps(4, 1)


def test_a_variant_keeps_the_derived_controller_and_gives_a_delay_more_time():
    study = replace(small_study(), assumed={"control.weight": ""})
    assert scenario("inertia", study).changes == {
        "case.inertia_scale": 0.5,
        "case.active_load": "constant_power",
        "control.weight": 20.0,
    }
    assert scenario("delay", study).applied_to(study).limit_s == 40 + 600 * 0.2
    assert "control.weight" not in scenario("delay").changes


def record(outcome):
    ending = "diverged" if outcome == "early" else "settled"
    return outcome and RunRecord(
        passed=outcome == "pass", ending=ending, duration_s=1, reason=outcome, failed_checks=[]
    )


@pytest.mark.parametrize(
    ("policy", "linear", "none", "status"),
    [
        ("pass", "pass", None, "passed"),
        ("pass", "early", "early", "passed"),
        ("fail", "pass", None, "failed"),
        ("early", "pass", "early", "failed"),
        ("fail", "fail", None, "both_failed"),
        ("early", "early", "fail", "both_failed"),
        ("early", "fail", "early", "both_failed"),
        ("fail", "early", "early", "both_failed"),
        ("early", "early", "early", "grid_failed"),
    ],
)
def test_the_grid_is_blamed_only_where_no_run_survives(policy, linear, none, status):
    assert judge(record(policy), record(linear), record(none)).status == status


def test_islanding_is_the_grids_failure_and_is_not_scored():
    finding = small_runner().run(scenario("line 8-7"))
    assert finding.status == "grid_failed"
    assert "islanding of bus 8" in finding.reason
    assert {name: (run.ending, run.nadir_hz) for name, run in finding.runs.items()} == dict.fromkeys(
        ("policy", "linear", "none"), ("islanding", None)
    )


def test_a_grid_that_the_scaled_inertia_makes_unstable_is_not_simulated():
    study = load_study("andes:kundur/kundur_full.xlsx")
    policy = Policy.linear(study.units.buses, GAIN)
    heavy = Scenario("heavy", "inertia", tuple(study.events), {"case.inertia_scale": 100.0})
    finding = Runner(Job(study, policy, policy)).run(heavy)
    assert (finding.status, finding.runs) == ("grid_failed", {})
    assert "unstable with no controller" in finding.reason


def same_nadir(run):
    """A replay is in plain ANDES, which rounds otherwise. A run that ended early has none."""
    return run.nadir_hz and pytest.approx(run.nadir_hz, rel=1e-9)


def test_a_policy_too_slow_to_restore_frequency_fails_where_linear_passes():
    finding = Runner(small_job(gain=1e-4)).run(scenario("load step 1"))
    assert finding.status == "failed"
    assert "frequency" in finding.runs["policy"].failed_checks
    # Linear DAI's run is the one that it has beside a policy that passes, on the same engine.
    in_plain_andes = Runner(small_job(with_settings(small_study(), simulation={"engine": "andes"})))
    assert finding.runs["linear"] == in_plain_andes.run(scenario("load step 1")).runs["linear"]


def test_results_do_not_depend_on_what_ran_before():
    expected = serial()
    runner = small_runner()
    steps = list_scenarios(small_study())
    for before, step in zip(("line 8-7", "generator 6", "link"), steps[::-1], strict=False):
        runner.run(scenario(before))
        assert runner.run(step).model_dump() == expected[step.name]


def test_a_key_changes_with_every_input_and_with_nothing_else(monkeypatch):
    study = small_study()
    job = small_job()
    step = Scenario("step", "load_step", (LoadStep(bus=3, power_mw=5.0),))

    def key(item=step, **changes):
        return scenario_keys(replace(job, **changes), [item])[item.name]

    units = study.units
    others = [
        key(replace(step, events=(LoadStep(bus=3, power_mw=5.0000001),))),
        key(replace(step, changes={"communication.delay_s": 0.1})),
        key(policy=small_policy(np.nextafter(GAIN, 1))),
        key(policy=None),
        key(linear=small_policy(1.0)),
        key(study=replace(study, case=replace(study.case, content=study.case.content + b" "))),
        key(study=replace(study, units=replace(units, max_pu=np.ones(len(units))))),
        key(
            study=replace(study, units=replace(units, costs=replace(units.costs, zeta=2 * units.costs.zeta)))
        ),
        key(study=replace(study, graph=replace(study.graph, weights=2 * study.graph.weights))),
        key(study=with_settings(study, control={"weight": 21.0})),
        key(study=with_settings(study, tolerances={"damping": 0.03})),
        key(study=with_settings(study, meters={"seed": 1})),
        key(study=with_settings(study, simulation={"step_s": 0.1})),
    ]
    assert len({key(), *others}) == 1 + len(others)
    unrelated = with_settings(study, sweep=EVERYTHING | {"timeout_s": 1.0}, case={"file": "moved.xlsx"})
    assert key(study=unrelated, policy=Policy.linear(units.buses, GAIN)) == key()
    before = key()
    monkeypatch.setattr(store, "versions", lambda: {"andes": "0"})
    assert key() != before


def test_a_damaged_or_unfinished_result_counts_as_missing(tmp_path):
    saved = Store(tmp_path)
    finding = Finding.model_validate(next(iter(serial().values())))
    saved.keep("a", finding)
    saved.keep("b", Finding(status="timeout"))
    assert (saved.finding("a"), saved.finding("b")) == (finding, None)
    whole = (tmp_path / "a.json").read_bytes()
    (tmp_path / "b.json").write_bytes(whole)
    assert saved.finding("b") is None
    for damaged in (b"", whole[:-20], bytes(len(whole)), b"[]", whole.replace(b'"passed"', b'"fine"')):
        (tmp_path / "a.json").write_bytes(damaged)
        assert saved.finding("a") is None


def replay(command, folder, capsys, monkeypatch):
    # The verdict is the policy's, so the replay need not tune a linear gain of its own.
    monkeypatch.setattr("cosim.validate.workflow.tuned_gain", lambda *_, **__: GAIN)
    monkeypatch.setattr("cosim.report.report.Report.save", lambda *_: folder)
    words = shlex.split(command)
    assert words[:3] == ["python", "-m", "cosim.validate"]
    status = main(["validate", *words[3:], "--json", "--out", str(folder / "out")])
    return status, json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("name", ["line 8-7", "load step 2", "inertia"])
def test_a_replay_gives_the_same_verdict_and_nadir(name, tmp_path, capsys, monkeypatch):
    folder = tmp_path / "it's a folder"
    folder.mkdir()
    source, _, policy = save_inputs(folder)
    item = scenario(name)
    expected = small_runner().run(item).runs["policy"]
    command = Replays(small_study(), [source], policy, None).command(item, "", may_write=False)
    status, report = replay(command, folder, capsys, monkeypatch)
    assert status == int(not expected.passed)
    assert report["runs"]["policy"]["nadir_hz"] == same_nadir(expected)
    if expected.completed:
        assert report["runs"]["policy"]["min_damping"] == pytest.approx(expected.min_damping, rel=1e-6)


@pytest.mark.parametrize("name", ["generator 6", "link", "delay"])
def test_a_replay_asks_for_the_very_same_settings_and_events(name, tmp_path, monkeypatch):
    def stop(study, **_):
        raise SystemExit(study.settings)

    monkeypatch.setattr("cosim.validate.workflow.validate_study", stop)
    item = scenario(name)
    command = Replays(small_study(), save_inputs(tmp_path)[:1], "none", None).command(
        item, "", may_write=False
    )
    with pytest.raises(SystemExit) as stopped:
        main(["validate", *shlex.split(command)[3:], "--out", str(tmp_path)])
    assert stopped.value.code.model_dump() == item.applied_to(small_study()).settings.model_dump()


@pytest.mark.parametrize("has_other_units", [True, False])
def test_a_replay_names_the_policy_where_validate_might_train_another(has_other_units):
    study = replace(load_study("ieee14"), has_other_units=has_other_units)
    replays = Replays(study, ["ieee14"], study.policy_path, None)
    assert ("--policy" in replays.command(scenario("generator 6"), "", may_write=False)) == has_other_units


def test_events_that_no_flag_describes_are_replayed_from_files(tmp_path, capsys, monkeypatch):
    study = with_events(small_study(), [LoadRamp(bus=3, power_mw=5.0, duration_s=2.0)], "test")
    item = scenario("link", study)
    assert isinstance(item.events[-1], LinkFailure)
    assert Replays(study, ["x.toml"], "none", None).command(item, "", may_write=True) is None
    command = Replays(study, ["x.toml"], small_policy(), tmp_path).command(item, "abc", may_write=True)
    _, report = replay(command, tmp_path, capsys, monkeypatch)
    expected = small_runner().run(item).runs["policy"]
    assert report["runs"]["policy"]["nadir_hz"] == same_nadir(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"workers": 0}, "workers is 0"),
        ({"workers": 1.5}, "whole number"),
        ({"workers": True}, "whole number"),
        ({"scheduler": ""}, "Give an address"),
        ({"scheduler": 8786}, "Give an address"),
        ({"out": 3}, "path of a folder"),
        ({"out": __file__}, "not a folder"),
        ({"policy": "linear:0"}, "no positive gain"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        run_sweep(small_study(), **{"policy": small_policy()} | arguments)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--load-steps", "0"], "no scenario"),
        (["--delay", "-1"], "sweep.delays_s"),
        (["--inertia-scale", "nan"], "sweep.inertia_scales"),
        (["--timeout", "0"], "sweep.timeout_s"),
        (["--workers", "-2"], "workers is -2"),
    ],
)
def test_bad_flags_get_one_line_and_write_nothing(flags, message, tmp_path, capsys):
    (tmp_path / "small.toml").write_text(STUDY)
    assert main(["sweep", str(tmp_path / "small.toml"), *flags, "--out", str(tmp_path / "out")]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert not (tmp_path / "out").exists()
