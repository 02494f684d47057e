"""The certificate as users meet it: on studies, in reports and sweeps, and in training."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import cosim
from cosim import Policy, verify
from cosim.control.law import Law
from cosim.linear.certificate.cut import CutLoop
from cosim.linear.plant import full_plant
from cosim.report.page import render_page
from cosim.study.fingerprint import training_recipe
from cosim.sweep.runner import Job, Runner
from cosim.sweep.scenarios import list_scenarios
from cosim.train import optimizer
from tests.support import four_buses
from tests.support.grids import changed, command, linear, plain, small
from tests.support.sweeps import small_study, with_settings


def between(study, low, high):
    count = len(study.buses)
    return Policy(study.buses, np.zeros((count, 1)), np.tile([low, high], (count, 1)))


def with_limits(study, count):
    max_pu = np.where(np.arange(len(study.buses)) < count, 0.5, np.inf)
    return replace(study, units=replace(study.units, max_pu=max_pu))


def growth(study, gains):
    """At constant gains, from the public plant and the law as the manual gives it."""
    plant = cosim.linear_model(study)
    count = len(study.buses)
    zeta = study.units.costs.zeta
    consensus = study.weight * zeta[:, None] * study.graph.laplacian().toarray() * zeta
    commands = plant.b[:, :count] * study.grid.base_mva * gains
    values = np.linalg.eigvals(
        np.block([[plant.a, commands], [-2 * np.pi * plant.c[:count], -consensus * gains]])
    )
    return values[np.abs(values) > 1e-6].real.max()


def test_ieee39_is_not_certified_with_slower_actuators():
    study = cosim.load_study("ieee39", settings={"units": {"lag_s": 0.3}})
    found = cosim.certify(study)
    assert not found.holds and not found and found.status == "not_found" and found.margin is None
    assert 0.2 < found.obstacle.frequency_hz < 0.4 and set(found.obstacle.buses) <= set(study.buses)
    assert min(found.curves[0].margin) < 0 and "does not show that the loop is unstable" in found.text
    low, high = found.widest
    assert low == study.slope_floor and 0.2 < high < 0.5 and f"from {low:g} to {high:g}" in found.text
    assert growth(study, high) < 0 < growth(study, 2 * high)


def test_the_widest_range_is_certified_when_it_is_asked_for():
    study = changed(plain(), units={"lag_s": 0.3})
    found = cosim.certify(study, policy="linear:0.3")
    assert found.obstacle.grows and "at its least slope, a mode at" in found.text and growth(study, 0.3) > 0
    assert 0.1 < found.obstacle.frequency_hz < 1 and found.obstacle.buses and "need not" not in found.text
    low, high = found.widest
    assert cosim.certify(study, policy=between(study, low, 0.97 * high)).holds
    assert not cosim.certify(study, policy=between(study, low, 1.3 * high)).holds


def test_the_loop_is_that_of_the_manual():
    study = plain()
    gains = np.linspace(0.02, 0.3, 5)
    loop = CutLoop.of(Law.of(study), full_plant(study))
    own = loop.on_state + (loop.on_command + loop.on_heard) * gains
    values = np.linalg.eigvals(np.block([[loop.a, loop.b * gains], [loop.meters, own]]))
    assert values[np.abs(values) > 1e-6].real.max() == pytest.approx(growth(study, gains))


def test_a_delay_is_covered_up_to_where_the_loop_stands_it():
    study = changed(plain(), communication={"own_message": "delayed"})
    # The consensus alone has modes p = -rate · exp(-p·delay), which grow from rate·delay = π/2.
    edge_s = np.pi / 2 / Law.of(study).fastest_rate_per_s(0.03, np.zeros(5))
    inside, outside = (
        cosim.certify(changed(study, communication={"delay_s": share * edge_s}), policy="linear:0.03")
        for share in (0.9, 1.1)
    )
    assert inside.holds and "message delay of" in inside.text
    assert not outside.holds and outside.obstacle.grows


def test_limits_are_covered_while_a_unit_has_none():
    policy = between(plain(), 0.01, 0.03)
    some, every = (cosim.certify(with_limits(plain(), count), policy=policy) for count in (4, 5))
    assert some.holds and "units' limits" in some.text and len(some.proofs[0].weights) == 9
    assert (every.holds, every.status) == (False, "not_covered") and "beyond the reserve" in every.text
    assert "While every unit stays inside its limits" in every.text and every.proofs[0].within_limits


def test_where_the_limits_block_it_the_proof_without_them_is_given():
    study = cosim.load_study("ieee14")
    assert cosim.certify(study).holds
    found = cosim.certify(with_limits(study, 4))
    assert (found.holds, found.status, found.widest) == (False, "not_found", None)
    assert "with the limits" in found.text and "While every unit stays inside" in found.text


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"communication": {"sample_s": 0.2}}, "sampled messages"),
        ({"control": {"law": "marginal"}, "units": {"cost_power": 4}}, "'marginal' law"),
        ({"source": "andes:ieee14/ieee14_pvd1.xlsx"}, "deadbands"),
    ],
)
def test_what_is_beyond_the_method_is_named_and_cannot_be_trained_for(sections, words):
    study = small(**sections, certificate={"in_training": True})
    found = cosim.certify(study, policy="linear:0.03")
    assert (found.holds, found.status, found.proofs) == (False, "not_covered", []) and words in found.text
    with pytest.raises(cosim.InputError, match=f"{words}.* certificate.in_training = false"):
        cosim.train_policy(study)


def test_the_marginal_law_is_covered_where_it_is_the_scaled_one():
    assert cosim.certify(changed(plain(), control={"law": "marginal"}), policy="linear:0.03").holds


def test_slopes_beyond_the_arithmetic_give_no_certificate_and_no_error():
    found = cosim.certify(plain(), policy=between(plain(), 1e-300, 1e300))
    assert (found.holds, found.status) == (False, "not_covered") and "arithmetic" in found.text


@pytest.mark.parametrize("key", ["max_states", "max_curves"])
def test_past_its_size_it_is_skipped_with_a_note(key):
    found = cosim.certify(changed(plain(), certificate={key: 4}), policy="linear:0.03")
    assert (found.holds, found.status) == (False, "skipped") and f"certificate.{key} is 4" in found.text


@pytest.fixture(scope="module")
def saved_report(tmp_path_factory):
    system = four_buses.started(four_buses.more_load(four_buses.loaded()))
    report = four_buses.run_to(system, 8)
    folder = tmp_path_factory.mktemp("certified")
    report.save(folder)
    return report, folder


def test_a_scripts_report_informs_and_keeps_its_loop_when_saved_again(saved_report, tmp_path):
    report, folder = saved_report
    assert report.certificate.holds and report.data["certificate"]["holds"] and report.data["format"] == 1
    assert "certificate" not in report.checks.index and "Certified, with a margin of" in str(report)
    again = cosim.load_report(folder)
    assert again.certificate == report.certificate
    again.save(tmp_path)
    assert (tmp_path / verify.LOOP_FILE).read_bytes() == (folder / verify.LOOP_FILE).read_bytes()
    cosim.solve_dispatch(plain(), demand_mw=5).save(tmp_path)
    assert not (tmp_path / verify.LOOP_FILE).exists()


def test_the_verifier_runs_by_itself(saved_report, tmp_path):
    shutil.copy(verify.__file__, tmp_path)
    script = (
        "import runpy, sys; sys.modules['cosim'] = None; runpy.run_path('verify.py', run_name='__main__')"
    )
    words = [sys.executable, "-c", script, saved_report[1]]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.endswith("The certificate holds.\n"), done.stderr


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        (lambda found: None, 0, "The certificate holds"),
        (lambda found: found["proofs"][0].update(high=[90.0, 90.0]), 1, "the inequality fails at"),
        (lambda found: found.update(high=[90.0, 90.0]), 1, "less than the certificate claims"),
        (lambda found: found.update(margin=0.999), 1, "less than the certificate claims"),
        (lambda found: found["proofs"][0].update(without_drift=True), 1, "less than the certificate claims"),
        (lambda found: found["proofs"].append(found["proofs"][0]), 1, "one proof for each linearisation"),
        (lambda found: found.update(holds=False), 1, "less than a certificate"),
        (lambda found: found.clear(), 1, "has no proof to check"),
        (lambda found: found["proofs"][0].update(low=[0.01]), 2, "report.json cannot be read"),
        (lambda found: found["proofs"][0].update(margin=None), 2, "report.json cannot be read"),
    ],
)
def test_verify_refuses_a_report_that_was_changed(saved_report, tmp_path, capsys, change, status, words):
    shutil.copy(saved_report[1] / verify.LOOP_FILE, tmp_path)
    data = json.loads((saved_report[1] / "report.json").read_text())
    change(data["certificate"])
    (tmp_path / "report.json").write_text(json.dumps(data), encoding="utf-16")
    found, out, err = command(capsys, "verify", tmp_path)
    assert found == status and words in out + err


def test_verify_names_a_loop_file_that_is_missing_cut_short_or_pickled(saved_report, tmp_path, capsys):
    shutil.copy(saved_report[1] / "report.json", tmp_path)
    path = tmp_path / verify.LOOP_FILE
    whole = (saved_report[1] / verify.LOOP_FILE).read_bytes()
    for damage in (lambda: None, lambda: path.write_bytes(whole[:900]), lambda: np.savez(path, a_0=[{}])):
        damage()
        status, _, err = command(capsys, "verify", tmp_path / "report.json")
        assert status == 2 and err.startswith(f"{path} cannot be read")


def test_a_required_certificate_is_a_check_for_each_controller():
    study = with_settings(small_study(), certificate={"required": True})
    # The run stays on the gentle side, where the modes are taken too.
    steep = Policy(study.buses, np.full((5, 1), 50.0), np.tile([0.05, 5.0], (5, 1)))
    report = cosim.validate_study(
        study, policy=steep, compare={"gentle": "linear:0.05"}, simulator="surrogate"
    )
    assert list(report.checks.index[~report.checks.passed]) == ["certificate"] and not report.passed
    assert "No certificate was found" in report.verdict and report.runs.passed["gentle"]
    assert report.data["format"] == 2 and "This study makes it a check" in render_page(report.record, {})

    scenario = list_scenarios(study)[0]
    finding = Runner(Job(study, steep, linear(study, 0.05))).run(scenario)
    assert finding.status == "failed" and finding.runs["policy"].failed_checks == ["certificate"]


def test_a_required_certificate_that_is_not_covered_does_not_pass():
    study = changed(four_buses.base_study(), certificate={"required": True}, communication={"sample_s": 0.2})
    report = cosim.validate_study(study, policy=four_buses.POLICY, simulator="surrogate")
    check = report.checks.loc["certificate"]
    assert not report.passed and not check.passed and np.isnan(check.value) and "sampled" in check.message


@cache
def hard_study(**certificate):
    """On one side alone, with a cap at which training finds slopes that are too far apart."""
    study = changed(plain(), control={"slope_cap": 1.0}, certificate=certificate)
    descriptor = replace(study.grid.descriptor, load_signs=(1, -1))
    return with_limits(replace(study, grid=replace(study.grid, descriptors=(descriptor,))), 2)


def test_training_can_require_it_and_resumes_to_the_same_policy(tmp_path, monkeypatch):
    study = hard_study(in_training=True)
    free, kept = (cosim.train_policy(each, epochs=30) for each in (hard_study(), study))
    assert not cosim.certify(study, policy=free).holds and "certificate" not in free.info
    assert cosim.certify(study, policy=kept).text == kept.training.certificate
    assert kept.training.certificate.startswith("Certified") and kept.training.best_epoch
    assert kept.training.held_out_loss < 0.9 * kept.training.single_gain_loss

    # A study that requires it does not take up the policy of an earlier run without it.
    recipe = training_recipe(study, epochs=30)
    assert free.training.recipe != recipe == kept.training.recipe

    step = optimizer.Optimizer._step
    path = tmp_path / "checkpoint"

    def interrupted(self, epoch, epochs):
        if epoch == 25:
            monkeypatch.undo()
            raise KeyboardInterrupt
        return step(self, epoch, epochs)

    monkeypatch.setattr(optimizer.Optimizer, "_step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cosim.train_policy(study, epochs=30, checkpoint=path)
    assert np.any(json.loads(path.read_text())["floor"]["multipliers"])
    assert np.array_equal(cosim.train_policy(study, epochs=30, checkpoint=path).slopes, kept.slopes)


def test_training_says_so_where_nothing_is_certified():
    """Once the others are at their limits, the one unit without any has too small a share for a margin."""
    columns = {"cost": [1.0, 2.0, 0.5, 1.5, 2000.0], "max_mw": [50.0] * 4 + [None]}
    study = small(
        columns, control={"weight": 1e-5}, certificate={"required": True}, training={"horizon_s": 2.0}
    )
    with pytest.raises(cosim.TrainingError, match=r"no policy that has a certificate.* with the limits"):
        cosim.train_policy(study, kind="single")
