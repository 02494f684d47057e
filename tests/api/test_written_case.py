"""A case that `andes.io` writes with its controller, loaded and attached again."""

import json

import andes.io
import pandas as pd
import pytest

import cosim
from tests.support.errors import refused
from tests.support.four_buses import BASE, POLICY, base_study, loaded, more_load, run_to, started
from tests.support.grids import changed, write_case
from tests.support.scripts import set_up

pytestmark = pytest.mark.slow


END_S = 1.0


def device_counts(system):
    return {name: model.n for name, model in system.models.items()}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A folder with a case in both formats, the counts of its devices, and the trajectories of its run."""
    folder = tmp_path_factory.mktemp("written")
    units = pd.DataFrame({"bus": [4, 1, 2], "a": [0.1, 0.2, 0.3], "b": 20.0, "max_mw": [1.0, None, None]})
    (folder / "links.csv").write_text("from,to,weight\n4,1,2\n4,2,0.5\n")
    settings = {
        "communication": {"graph": str(folder / "links.csv"), "delay_s": 0.2},
        "meters": {"filter_s": 0.04},
        "events": [{"type": "fault", "bus": 3, "time_s": 0.3, "duration_s": 0.02, "reactance_pu": 1.0}],
    }
    study = cosim.load_study(BASE, units=units, settings=settings)
    slopes = [[0.1, 0.05, 0.2], [0.1, 0.02, 0.1], [0.3, 0.05, 0.1]]
    policy = cosim.Policy((4, 1, 2), [[-0.01, 0.01]] * 3, slopes)
    system = started(more_load(loaded(), 0.2, time_s=0.1), study, policy, events=True)
    andes.io.json.write(system, str(folder / "case.json"))
    andes.io.xlsx.write(system, str(folder / "case.xlsx"))
    trajectories = run_to(system, END_S).trajectories["policy"]
    assert trajectories["injection_mw"][4].max() == pytest.approx(1.0, rel=0.05)
    return folder, device_counts(system), trajectories


@pytest.mark.parametrize("name", ["case.json", "case.xlsx"])
def test_it_runs_as_before(original, name):
    folder, counts, trajectories = original
    system = loaded(folder / name)
    cosim.attach(system, events=True)
    assert device_counts(set_up(system)) == counts
    pd.testing.assert_frame_equal(run_to(system, END_S).trajectories["policy"], trajectories, atol=1e-9)


@pytest.mark.parametrize("name", ["case.json", "case.xlsx"])
def test_a_study_of_it_says_how_to_restore_the_controller(original, name):
    folder, _, _ = original
    assert "cosim.attach(ss)" in " ".join(cosim.load_study(folder / name).notes)


def test_a_given_policy_wins(original):
    folder, _, _ = original
    assert cosim.attach(loaded(folder / "case.json"), policy="linear:0.3").policy.slopes.max() == 0.3


def test_it_gives_back_the_lags_and_the_checks_that_it_ran_with(tmp_path):
    system = loaded()
    cosim.attach(system, changed(base_study(), certificate={"required": True}), policy=POLICY)
    system.RLDAI.T.v[:] = [0.3, 0.4]
    path = tmp_path / "written.json"
    andes.io.json.write(set_up(system), str(path))
    restored = cosim.attach(loaded(path))
    assert list(restored.T.v) == [0.3, 0.4]
    assert restored.study.settings.certificate.required


@pytest.mark.parametrize(
    ("column", "value", "kind"), [("design", "{", "unreadable"), ("Tf", "quick", "invalid")]
)
def test_a_damaged_controller_is_named(original, tmp_path, column, value, kind):
    folder, _, _ = original
    case = json.loads((folder / "case.json").read_text())
    case["RLDAI"][1][column] = value
    path = write_case(tmp_path, case)
    with refused(kind, file=path, field=column, naming="RLDAI"):
        cosim.attach(loaded(path))
