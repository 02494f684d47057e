"""The verifier on saved files: a certificate is bound to its claims, its curves, its study and its loop."""

import copy
import io
import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import cosim
from cosim import verify
from cosim.linear.certificate.binding import bind_certificate
from cosim.linear.plant import full_plant, full_plants
from tests.support import four_buses
from tests.support.certified import certified_report, with_hidden_mode
from tests.support.grids import changed, command
from tests.support.paths import SAVED

OTHER_LOOP_FILE = f"{verify.LOOP_FILE} is not the file"


@pytest.fixture(scope="module")
def saved_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certified")
    certified_report().save(folder)
    return folder


def copy_of(source, target):
    for name in ("report.json", verify.LOOP_FILE):
        shutil.copy(source / name, target)
    return target


@pytest.fixture
def folder(saved_folder, tmp_path):
    """A copy of the two files, which a test may change."""
    return copy_of(saved_folder, tmp_path)


def edit_report(folder, change, encoding="utf-8"):
    path = folder / "report.json"
    data = json.loads(path.read_text())
    change(data)
    path.write_text(json.dumps(data), encoding=encoding)


def scale(curves, factor, key="command_mw"):
    for curve in curves:
        curve[key] = [factor * value for value in curve[key]]


def assert_refused(capsys, folder, reason):
    status, out, _ = command(capsys, "verify", folder)
    assert status == 1
    assert "is refused" in out
    assert reason in out


@pytest.mark.slow
def test_a_report_keeps_its_certificate_and_its_loop_file_when_saved_again(saved_folder, tmp_path):
    loaded = cosim.load_report(saved_folder)
    assert loaded.certificate == certified_report().certificate
    loaded.save(tmp_path)
    assert (tmp_path / verify.LOOP_FILE).read_bytes() == (saved_folder / verify.LOOP_FILE).read_bytes()


@pytest.mark.slow
def test_a_report_without_a_certificate_removes_an_earlier_loop_file(tmp_path):
    certified_report().save(tmp_path)
    assert (tmp_path / verify.LOOP_FILE).exists()
    cosim.solve_dispatch(four_buses.base_study(), demand_mw=5).save(tmp_path)
    assert not (tmp_path / verify.LOOP_FILE).exists()


@pytest.mark.slow
def test_the_verifier_runs_without_cosim(folder):
    shutil.copy(verify.__file__, folder)
    script = (
        "import runpy, sys; sys.modules['cosim'] = None; runpy.run_path('verify.py', run_name='__main__')"
    )
    process = subprocess.run(
        [sys.executable, "-c", script, folder], cwd=folder, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    assert process.stdout.endswith("The certificate holds.\n")


def first_proof(certificate):
    return certificate["proofs"][0]


@pytest.mark.parametrize(
    ("change", "expected_status", "reason"),
    [
        (lambda saved: None, 0, "The certificate holds"),
        (lambda saved: first_proof(saved).update(high=[90.0, 90.0]), 1, "the inequality fails at"),
        (lambda saved: saved.update(high=[90.0, 90.0]), 1, "less than the certificate claims"),
        (lambda saved: saved.update(margin=0.999), 1, "less than the certificate claims"),
        (lambda saved: first_proof(saved).update(without_drift=True), 1, "less than the certificate claims"),
        (lambda saved: saved["proofs"].append(first_proof(saved)), 1, "one proof for each linearisation"),
        (lambda saved: saved.update(holds=False), 1, "less than a certificate"),
        (lambda saved: saved.clear(), 1, "no proof to check"),
        (lambda saved: first_proof(saved).update(low=[0.01]), 2, "report.json cannot be read"),
        (lambda saved: first_proof(saved).update(margin=None), 2, "report.json cannot be read"),
    ],
)
def test_a_certificate_that_was_changed_does_not_hold(folder, capsys, change, expected_status, reason):
    edit_report(folder, lambda data: change(data["certificate"]), encoding="utf-16")
    status, out, err = command(capsys, "verify", folder)
    assert status == expected_status
    assert reason in out + err


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda data: scale(data["curves"], 10), "slopes outside"),
        (lambda data: scale(data["curves"], 0.99), "slopes outside"),
        (lambda data: scale(data["curves"], -1), "does not rise"),
        (lambda data: scale(data["curves"], 1.00001), "curves are not those"),
        (lambda data: data["curves"].reverse(), "one curve for each"),
        (lambda data: data["curves"][0].update(proportional_mw=[0, 1]), "a proportional path"),
        (lambda data: data["provenance"]["study"]["control"].update(weight=99.0), "settings"),
        (lambda data: data["provenance"]["study"]["units"].update(lag_s=1.0), "settings"),
        (lambda data: data["provenance"]["links"].clear(), "links"),
        (lambda data: data["units"][0].update(max_mw=1.0), "units"),
        (lambda data: data.update(nominal_hz=50.0), "settings"),
        (lambda data: data["certificate"].pop("digests"), OTHER_LOOP_FILE),
    ],
)
def test_other_curves_and_another_study_are_refused(folder, capsys, change, reason):
    edit_report(folder, change)
    assert_refused(capsys, folder, reason)


def test_another_studys_loop_file_is_refused_although_the_proof_fits_it(folder, capsys):
    data = certified_report().data
    other = changed(four_buses.base_study(), units={"lag_s": 0.04})
    other_loop = bind_certificate(copy.deepcopy(data), other, full_plants(other))
    assert verify.check_report(data["certificate"], dict(np.load(io.BytesIO(other_loop))))
    (folder / verify.LOOP_FILE).write_bytes(other_loop)
    assert_refused(capsys, folder, OTHER_LOOP_FILE)


def test_a_loop_file_of_an_earlier_release_is_refused_beside_a_new_report(folder, capsys):
    shutil.copy(SAVED / "certified" / verify.LOOP_FILE, folder)
    assert_refused(capsys, folder, OTHER_LOOP_FILE)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(path.read_bytes()[:900]),
        lambda path: np.savez(path, a_0=[{}]),
    ],
    ids=["missing", "cut short", "pickled"],
)
def test_a_loop_file_that_cannot_be_read_is_named(folder, capsys, damage):
    path = folder / verify.LOOP_FILE
    damage(path)
    status, _, err = command(capsys, "verify", folder / "report.json")
    assert status == 2
    assert err.startswith(f"{path} cannot be read")


def test_files_that_another_program_has_saved_again_still_verify(folder, capsys):
    def whole_if_possible(text):
        return int(float(text)) if float(text).is_integer() else float(text)

    data = json.loads((folder / "report.json").read_text(), parse_float=whole_if_possible)
    (folder / "report.json").write_text(json.dumps(data, sort_keys=True), encoding="utf-8-sig")
    with np.load(folder / verify.LOOP_FILE) as file:
        arrays = dict(file)
    np.savez(folder / verify.LOOP_FILE, **dict(reversed(arrays.items())))
    status, out, _ = command(capsys, "verify", folder)
    assert status == 0
    assert "are those that the certificate was made for" in out


@pytest.mark.parametrize("name", ["certified", "proportional"])
def test_an_earlier_certificate_verifies_and_says_what_cannot_be_checked(capsys, name):
    status, out, _ = command(capsys, "verify", SAVED / name)
    assert status == 0
    assert f"cannot be checked that {verify.LOOP_FILE}" in out
    min_base_mva, max_base_mva = re.search(r"(\S+) to (\S+) MVA", out).groups()
    assert float(min_base_mva) <= 100 <= float(max_base_mva) < 101


@pytest.mark.parametrize(("name", "key"), [("certified", "command_mw"), ("proportional", "proportional_mw")])
def test_an_earlier_certificate_is_refused_with_one_curve_steeper(tmp_path, capsys, name, key):
    folder = copy_of(SAVED / name, tmp_path)
    edit_report(folder, lambda data: scale(data["curves"][:1], 10, key))
    assert_refused(capsys, folder, "slopes outside")


def test_an_earlier_certificate_is_refused_with_all_of_its_curves_steeper(tmp_path, capsys):
    folder = copy_of(SAVED / "certified", tmp_path)
    edit_report(folder, lambda data: scale(data["curves"], 10))
    assert_refused(capsys, folder, "miss the points where its run ended")


def test_a_proof_that_sets_an_unstable_mode_aside_is_refused():
    study = four_buses.base_study()
    data = copy.deepcopy(certified_report().data)
    data["certificate"]["holds"] = False
    first_proof(data["certificate"])["without_drift"] = True
    loop_file = bind_certificate(data, study, [with_hidden_mode(full_plant(study), [[0.85]])])
    with pytest.raises(verify.Refusal, match=r"unstable by itself.* 0.85/s"):
        verify.check_report(data["certificate"], dict(np.load(io.BytesIO(loop_file))))
