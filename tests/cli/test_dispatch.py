"""`cosim dispatch`."""

import json
from pathlib import Path

import pytest

from tests.support import four_buses
from tests.support.grids import command
from tests.support.paths import FAULTS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("demand_mw", [-5000, 0, 0.1])
def test_it_gives_the_closed_form(capsys, demand_mw):
    Path("units.csv").write_text("bus,cost\n2,0.5\n3,2\n")
    flags = ["--demand", demand_mw, "--units", "units.csv", "--json"]
    status, out, _ = command(capsys, "dispatch", four_buses.BASE, *flags)
    assert status == 0
    report = json.loads(out)
    optimal_mw = {unit["bus"]: unit["optimal_mw"] for unit in report["units"]}
    assert optimal_mw == pytest.approx({2: 0.8 * demand_mw, 3: 0.2 * demand_mw}, rel=1e-6)
    assert report["dispatch"]["price"] == pytest.approx(0.4 * demand_mw / 100, rel=1e-6)
    assert Path("results/base-dispatch/report.html").exists()


def test_costs_in_money_are_printed_with_both_coefficients(capsys):
    _, out, _ = command(capsys, "dispatch", "ieee14", "--demand", 10, "--units", FAULTS / "money_units.csv")
    lines = [line.split() for line in out.splitlines()]
    assert ["bus", "a,", "$/MW²h", "b,", "$/MWh"] in [line[:5] for line in lines]
    assert ["1", "0.043", "20"] in [line[:3] for line in lines]
