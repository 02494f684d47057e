"""A case that `andes.io` writes with its controller, loaded and attached again."""

import json

import andes.io
import pandas as pd
import pytest

import cosim
from tests.support import four_buses
from tests.support.four_buses import loaded, more_load, run_to, started


@pytest.mark.parametrize("form", ["json", "xlsx"])
def test_it_runs_as_before(tmp_path, form):
    units = pd.DataFrame({"bus": [4, 1, 2], "a": [0.1, 0.2, 0.3], "b": 20.0, "max_mw": [1.0, None, None]})
    (tmp_path / "links.csv").write_text("from,to,weight\n4,1,2\n4,2,0.5\n")
    fault = {"type": "fault", "bus": 3, "time_s": 0.3, "duration_s": 0.02, "reactance_pu": 1.0}
    settings = {
        "communication": {"graph": str(tmp_path / "links.csv"), "delay_s": 0.2},
        "meters": {"filter_s": 0.04},
    }
    study = cosim.load_study(four_buses.BASE, units=units, settings=settings | {"events": [fault]})
    policy = cosim.Policy(
        (4, 1, 2), [[-0.01, 0.01]] * 3, [[0.1, 0.05, 0.2], [0.1, 0.02, 0.1], [0.3, 0.05, 0.1]]
    )
    first = started(more_load(loaded()), study, policy, events=True)
    getattr(andes.io, form).write(first, str(tmp_path / f"case.{form}"))
    second = loaded(tmp_path / f"case.{form}")
    cosim.attach(second, events=True)
    second.setup(), second.PFlow.run()
    assert {name: model.n for name, model in second.models.items()} == {
        name: model.n for name, model in first.models.items()
    }
    before, after = (run_to(system, 3.0).trajectories["policy"] for system in (first, second))
    pd.testing.assert_frame_equal(after, before, atol=1e-9)
    assert "cosim.attach(ss) restores it" in " ".join(cosim.load_study(tmp_path / f"case.{form}").notes)


def test_a_given_policy_wins_and_a_damaged_controller_is_named(tmp_path):
    path = tmp_path / "case.json"
    andes.io.json.write(started(loaded()), str(path))
    assert cosim.attach(loaded(path), policy="linear:0.3").policy.slopes.max() == 0.3
    case = json.loads(path.read_text())
    case["RLDAI"][1]["design"] = "{"
    path.write_text(json.dumps(case))
    with pytest.raises(
        cosim.InputError, match=r"case.json: the column 'design' of RLDAI .* a study and a policy"
    ):
        cosim.attach(loaded(path))
