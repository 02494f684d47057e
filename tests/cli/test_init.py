"""`cosim init`, and the forms of --set that only it shows."""

from pathlib import Path

import pytest

from cosim import load_study
from tests.support import four_buses
from tests.support.commands import run_refused
from tests.support.errors import refused
from tests.support.grids import command


@pytest.mark.slow
def test_it_writes_a_study_that_loads_with_the_assumed_values(capsys):
    status, out, _ = command(capsys, "init", four_buses.BASE)
    assert status == 0
    assert "cosim validate base.toml" in out
    assert "Assumed:" in Path("base.toml").read_text()
    assert load_study("base.toml").weight == four_buses.base_study().weight


def test_it_overwrites_nothing(capsys):
    Path("base.toml").write_text("mine")
    with refused("unwritable", file="base.toml"):
        run_refused(capsys, "init", four_buses.BASE)
    assert Path("base.toml").read_text() == "mine"


@pytest.mark.slow
def test_the_name_and_the_events_can_be_set(capsys):
    status, _, _ = command(capsys, "init", four_buses.BASE, "--set", "Name=2030", "--set", "events=[]")
    assert status == 0
    study = load_study("2030.toml")
    assert (study.name, study.events) == ("2030", [])
    assert f'"{four_buses.BASE}"' not in Path("2030.toml").read_text()
