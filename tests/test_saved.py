"""Files that a release saved. They are never made again, and must open whole in every later release."""

import json
import re
import shutil

import numpy as np
import pytest

import cosim
from cosim import verify
from cosim.train.optimizer import Optimizer
from tests.support.errors import refused
from tests.support.paths import SAVED

FORMAT_1 = SAVED / "format-1"


@pytest.mark.slow
def test_study():
    study = cosim.load_study(FORMAT_1 / "study.toml")
    assert (study.weight, study.slope_cap, study.limit_s, study.assumed) == (5.0, 0.13, 5.0, {})
    assert study.units.buses == (1, 2, 3, 6, 8)
    assert [str(event) for event in study.events] == ["+10 MW at bus 3"]


def test_a_study_that_gave_huge_numbers_for_no_limit(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    text = (FORMAT_1 / "study.toml").read_text()
    for key in ("limit_s", "consensus_time_s", "marginal_cost", "dispatch"):
        text = re.sub(rf"(?m)^{key} = .*", f"{key} = 1e9", text)
    (tmp_path / "study.toml").write_text(text)
    study = cosim.load_study(tmp_path / "study.toml")
    assert (study.limit_s, study.settings.tolerances.dispatch) == (100_000, 1e9)


@pytest.mark.slow
def test_checkpoint(tmp_path, monkeypatch):
    """The saved training stopped after 12 of 20 epochs. The loss is that of the same release's whole run."""
    settings = {"training": {"batch": 4, "horizon_s": 5.0, "segments": 3}}
    study = cosim.load_study("andes:kundur/kundur_full.xlsx", settings=settings)
    step = Optimizer._step
    epochs = []

    def counted_step(optimizer, epoch, *arguments):
        epochs.append(epoch)
        return step(optimizer, epoch, *arguments)

    monkeypatch.setattr(Optimizer, "_step", counted_step)
    policy = cosim.train_policy(
        study, epochs=20, checkpoint=shutil.copy(FORMAT_1 / "checkpoint.json", tmp_path)
    )
    assert epochs == list(range(12, 20))
    assert policy.info["held_out_loss"] == pytest.approx(0.01257920525762599, rel=1e-6)


def test_policy():
    policy = cosim.load_policy(FORMAT_1 / "study-policy.json")
    np.testing.assert_allclose(
        policy([[0.5] * 5, [-2.0] * 5])[:, 1], [0.048360935941650016, -0.05531347632999087]
    )
    assert (policy.info["study"], policy.info["seed"]) == ("ieee14", 0)


@pytest.mark.slow
def test_report(tmp_path):
    report = cosim.load_report(FORMAT_1)
    assert report.data == json.loads((FORMAT_1 / "report.json").read_text())
    assert not report.passed
    assert report.runs.nadir_hz.policy == pytest.approx(0.04755411226049722)
    assert report.trajectories["policy"].shape == (183, 20)
    assert "0.04755" in report.save(tmp_path).read_text(encoding="utf-8")


def test_a_report_that_compares_controllers(tmp_path):
    report = cosim.load_report(SAVED / "format-2")
    assert report.data["format"] == 2
    assert list(report.runs.index) == ["policy", "central PI", "linear", "none"]
    assert report.runs.passed["central PI"]
    assert "central PI" in report.save(tmp_path).read_text(encoding="utf-8")


def test_a_report_with_a_certificate(tmp_path):
    report = cosim.load_report(SAVED / "certified")
    assert report.certificate.holds
    assert report.checks.passed["certificate"]
    assert "message delay of 0.1 s" in report.save(tmp_path).read_text(encoding="utf-8")
    assert verify.main([str(tmp_path)]) == 0
    assert cosim.load_report(FORMAT_1).certificate is None


def test_sweep(tmp_path):
    sweep = cosim.load_sweep(FORMAT_1)
    assert sweep.data == json.loads((FORMAT_1 / "sweep.json").read_text())
    assert sweep.counts["both_failed"] == 2
    assert sweep.scenarios.nadir_hz.max() == pytest.approx(0.09114, abs=1e-5)
    assert sweep.save(tmp_path).exists()


@pytest.mark.parametrize("key", ["runs", "checks", "stability", "provenance", "notes"])
@pytest.mark.parametrize("damage", ["missing", "null"])
def test_a_report_that_lacks_a_part_is_refused(tmp_path, key, damage):
    data = json.loads((FORMAT_1 / "report.json").read_text()) | {key: None}
    if damage == "missing":
        del data[key]
    (tmp_path / "report.json").write_text(json.dumps(data))
    with refused("unreadable", file="report.json", field=key):
        cosim.load_report(tmp_path)


@pytest.mark.slow
def test_a_study_and_a_report_with_areas_moving_load_and_storage(tmp_path):
    folder = SAVED / "operated"
    study = cosim.load_study(folder / "study.toml")
    report = cosim.load_report(folder)
    assert study.areas.names == (1, 2)
    assert study.events[0].end_s == 71
    assert study.units.hardware.stores[2]
    assert report.runs.rms_hz.policy == pytest.approx(0.0014045568)
    assert len(report.ties) == 3
    report.data["areas"][0]["area"] = report.data["ties"][0]["from_area"] = "<script>"
    page = report.save(tmp_path).read_text(encoding="utf-8")
    assert page.count("&lt;script&gt;") == 2
    assert "46.9%" in page


@pytest.mark.slow
def test_a_study_a_policy_and_a_report_with_a_proportional_path(tmp_path):
    folder = SAVED / "proportional"
    study = cosim.load_study(folder / "study.toml")
    report = cosim.load_report(folder)
    assert study.droop_caps_pu_per_hz[:2].tolist() == [3.0, 0.0]
    assert study.settings.training.mileage_budget_mw_per_min == 20
    policy = cosim.load_policy(study.policy_path)
    np.testing.assert_allclose(policy.proportional([0.05] * 4), [0.100111012, 0, 0.118884778, 0.112748461])
    assert policy.training.line_outages == ["line 7-8 (Line_5) trips"]
    assert report.runs.nadir_hz.policy == pytest.approx(0.062916303756264)
    assert 'id="plot-proportional"' in report.save(tmp_path).read_text(encoding="utf-8")
    assert verify.main([str(tmp_path)]) == 0
