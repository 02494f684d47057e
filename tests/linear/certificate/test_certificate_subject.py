"""A certificate is bound to its curves, its study and its loop, and an unstable grid has none."""

import io
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

import cosim
from cosim import verify
from cosim.linear.certificate.binding import bind_certificate
from cosim.linear.certificate.study import certificate_of
from cosim.linear.plant import full_plant, full_plants
from cosim.train.constraints.certificate import require_certifiable
from tests.support import four_buses
from tests.support.grids import changed, command, plain, write_case
from tests.support.paths import SAVED


@pytest.fixture(scope="module")
def report():
    return four_buses.run_to(four_buses.started(four_buses.more_load(four_buses.loaded(), time_s=0.1)), 0.5)


def written(folder, data, loops):
    (folder / "report.json").write_text(json.dumps(data))
    (folder / verify.LOOP_FILE).write_bytes(loops)
    return folder


def copy_of(report):
    return json.loads(json.dumps(report.data))


def scale_curves(data, factor, key="command_mw"):
    for curve in data["curves"]:
        curve[key] = [factor * value for value in curve[key]]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda data: scale_curves(data, 10), "slopes outside the certificate's"),
        (lambda data: scale_curves(data, 0.99), "slopes outside the certificate's"),
        (lambda data: scale_curves(data, -1), "does not rise"),
        (lambda data: scale_curves(data, 1.00001), "curves are not those"),
        (lambda data: data["curves"].reverse(), "one curve for each"),
        (lambda data: data["curves"][0].update(proportional_mw=[0, 1]), "a proportional path"),
        (lambda data: data["provenance"]["study"]["control"].update(weight=99.0), "settings"),
        (lambda data: data["provenance"]["study"]["units"].update(lag_s=1.0), "settings"),
        (lambda data: data["provenance"]["links"].clear(), "links"),
        (lambda data: data["units"][0].update(max_mw=1.0), "units"),
        (lambda data: data.update(nominal_hz=50.0), "settings"),
        (lambda data: data["certificate"].pop("digests"), "is not the file that was saved with it"),
    ],
)
def test_verify_refuses_other_curves_and_another_study(report, tmp_path, capsys, change, words):
    data = copy_of(report)
    change(data)
    status, out, _ = command(capsys, "verify", written(tmp_path, data, report._loops))
    assert status == 1 and "is refused" in out and words in out


def test_verify_refuses_another_studys_loop_file_although_the_proof_fits_it(report, tmp_path, capsys):
    other = changed(four_buses.base_study(), units={"lag_s": 0.04})
    loops = bind_certificate(copy_of(report), other, full_plants(other))
    folder = written(tmp_path, report.data, loops)
    with np.load(folder / verify.LOOP_FILE) as arrays:
        assert verify.check_report(report.data["certificate"], dict(arrays))
    for _ in ("new", "of an earlier release"):
        status, out, _ = command(capsys, "verify", folder)
        assert status == 1 and f"{verify.LOOP_FILE} is not the file that was saved with it" in out
        shutil.copy(SAVED / "certified" / verify.LOOP_FILE, folder)


def test_files_that_another_program_has_saved_again_still_verify(report, tmp_path, capsys):
    def whole_if_possible(text):
        return int(float(text)) if float(text).is_integer() else float(text)

    folder = written(tmp_path, report.data, report._loops)
    data = json.loads(json.dumps(report.data), parse_float=whole_if_possible)
    (folder / "report.json").write_text(json.dumps(data, sort_keys=True), encoding="utf-8-sig")
    with np.load(folder / verify.LOOP_FILE) as file:
        arrays = dict(file)
    np.savez(folder / verify.LOOP_FILE, **dict(reversed(arrays.items())))
    status, out, _ = command(capsys, "verify", folder)
    assert status == 0 and "are those that the certificate was made for" in out


@pytest.mark.parametrize(("name", "key"), [("certified", "command_mw"), ("proportional", "proportional_mw")])
def test_an_earlier_certificate_verifies_and_says_what_cannot_be_checked(tmp_path, capsys, name, key):
    status, out, _ = command(capsys, "verify", SAVED / name)
    assert status == 0 and f"cannot be checked that {verify.LOOP_FILE} is of its study" in out
    least_mva, _, most_mva = out.partition("only if that is ")[2].split()[:3]
    assert float(least_mva) <= 100 <= float(most_mva) < 101
    data = json.loads((SAVED / name / "report.json").read_text())
    data["curves"][0][key] = [10 * value for value in data["curves"][0][key]]
    folder = written(tmp_path, data, (SAVED / name / verify.LOOP_FILE).read_bytes())
    status, out, _ = command(capsys, "verify", folder)
    assert status == 1 and "slopes outside" in out


def test_an_earlier_certificate_is_refused_with_all_of_its_curves_steeper(tmp_path, capsys):
    data = json.loads((SAVED / "certified" / "report.json").read_text())
    scale_curves(data, 10)
    folder = written(tmp_path, data, (SAVED / "certified" / verify.LOOP_FILE).read_bytes())
    status, out, _ = command(capsys, "verify", folder)
    assert status == 1 and "miss the points where its run ended" in out


def with_mode(plant, block):
    """The plant with further states, which the units neither see nor move."""
    below = ((0, len(block)), (0, 0))
    inputs = {name: np.pad(getattr(plant, name), below) for name in ("unit_input", "load_input")}
    outputs = {name: np.pad(getattr(plant, name), below[::-1]) for name in ("meter_output", "speed_output")}
    return replace(plant, a=linalg.block_diag(plant.a, block), **inputs, **outputs)


@pytest.mark.parametrize(
    ("block", "words"),
    [([[0.85]], "a real mode grows at 0.85/s"), ([[1e-4, 6.28], [-6.28, 1e-4]], "a mode at 1.00 Hz grows")],
)
def test_a_grid_that_is_unstable_on_one_side_of_a_limit_has_no_proof_at_all(block, words):
    low, high = full_plants(plain())
    plants = [low, with_mode(high, block)]
    found = certificate_of(plain(), cosim.Policy.linear(plain().buses, 0.03), plants)
    assert (found.status, found.proofs, found.widest) == ("not_covered", [], None)
    assert f"unstable with no controller with frequency high, where {words}" in found.text
    assert "prove" not in found.text
    with pytest.raises(cosim.InputError, match="because the grid is unstable"):
        require_certifiable(plain(), plants)


def test_an_unstable_grid_is_not_certified_even_where_the_units_hold_it():
    case = four_buses.data()
    system = four_buses.loaded()
    system.GENROU.D.v[:] = [-12.0] * len(case["GENROU"])
    report = four_buses.run_to(four_buses.started(system, policy="pi:0.02:1500"), 0.2)
    assert report.modes.real_per_s.max() < 0
    assert "the grid is unstable with no controller" in report.certificate.text


def test_a_slow_drift_keeps_a_proof_that_says_it_is_no_certificate():
    study = four_buses.base_study()
    plant = with_mode(full_plant(study), [[0.01]])
    found = certificate_of(study, cosim.Policy.linear(study.buses, 0.1), [plant])
    assert not found.holds and found.proofs[0].without_drift
    assert "does not settle" in found.text and found.text.endswith("That is no certificate.")


def test_the_verifier_refuses_a_proof_that_sets_an_unstable_mode_aside(report):
    study = four_buses.base_study()
    data = copy_of(report)
    data["certificate"]["holds"] = False
    data["certificate"]["proofs"][0]["without_drift"] = True
    loops = bind_certificate(data, study, [with_mode(full_plant(study), [[0.85]])])
    with pytest.raises(verify.Refusal, match=r"unstable by itself.* 0.85/s"):
        verify.check_report(data["certificate"], dict(np.load(io.BytesIO(loops))))


def test_a_grid_that_grows_only_inside_its_deadbands_is_named_as_unstable(tmp_path):
    case = four_buses.with_deadbands(four_buses.data(), 6e-4)
    for row in case["GENROU"]:
        row["D"] = -0.5
    system = four_buses.loaded(write_case(tmp_path, case))
    certificate = four_buses.run_to(four_buses.started(system), 0.2).certificate
    assert not certificate.proofs and "unstable with no controller inside the deadbands" in certificate.text
