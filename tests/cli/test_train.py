"""`cosim train`."""

import pytest

from cosim import load_policy
from tests.support.grids import command

pytestmark = pytest.mark.slow


def test_it_records_how_to_make_the_policy_again_and_leaves_no_checkpoint(tmp_path, capsys):
    path = tmp_path / "policy.json"
    status, out, err = command(capsys, "train", "ieee14", "--epochs", 2, "--seed", 3, "--out", path)
    assert status == 0
    assert str(path) in out
    assert "2/2" in err
    info = load_policy(path).info
    assert info["command"] == "python -m cosim.train ieee14 --kind network --epochs 2 --seed 3"
    assert (info["study"], info["seed"]) == ("ieee14", 3)
    assert info["settings"]["control"]["slope_cap"] == 0.13
    assert list(tmp_path.iterdir()) == [path]
