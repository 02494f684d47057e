"""A study's costs from its own grid file."""

from dataclasses import replace
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from cosim.checks.cautions import study_cautions
from cosim.io.files import CaseFile
from cosim.loading.economics import cost_source
from cosim.loading.study import load_study
from cosim.study.fingerprint import training_fingerprint
from cosim.study.settings import UnitSettings
from tests.support import four_buses
from tests.support.errors import refused
from tests.support.four_buses import BASE, base_study
from tests.support.grids import command, write_case
from tests.support.paths import FAULTS

GENCOST = "mpc.gencost = [\n2 0 0 2 20 0;\n2 0 0 3 0.05 10 0;\n];\n"
CASE_WITH_COSTS = (FAULTS / "grid.m").read_text() + GENCOST


def test_a_cases_unused_costs_are_pointed_out():
    def cautions(study):
        return " ".join(caution.text for caution in study_cautions(study))

    with_costs = replace(base_study(), case=CaseFile("grid.m", CASE_WITH_COSTS.encode()))
    assert "--costs case" in cautions(with_costs)
    assert "--costs case" not in cautions(base_study())


@pytest.mark.slow
def test_a_case_gives_its_own_costs_when_asked_and_a_written_study_keeps_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("grid.m").write_text(CASE_WITH_COSTS)
    Path("r.csv").write_text("From;To;Rating (MVA)\n3;1;150,5\n")
    dyr = FAULTS / "base.dyr"

    flags = ["--costs", "Case", "--ratings", "r.csv", "--set", "units.actuator=governor"]
    status, _, _ = command(capsys, "init", "grid.m", "--dyr", dyr, *flags)
    assert status == 0
    written = load_study("grid.toml")
    direct = load_study("grid.m", dyr=dyr, costs="case", settings={"units": {"actuator": "governor"}})
    assert training_fingerprint(written) == training_fingerprint(direct)
    assert written.published.curved == (1,)
    assert [(rating.ends, rating.limit_mva) for rating in written.ratings] == [((1, 3), 150.5)]


def test_costs_from_a_case_that_has_none_are_refused():
    with refused("missing", file=BASE, field="units.costs"):
        cost_source("case", UnitSettings(), Path(), base_study().case, BASE)


def test_an_andes_case_with_a_gcost_sheet_has_lost_no_model(tmp_path):
    case = four_buses.data()
    case["GCost"] = [{"gen": row["idx"], "c2": 200, "c1": 1000} for row in case["PV"] + case["Slack"]]
    study = load_study(write_case(tmp_path, case), costs="case")
    assert_allclose(study.units.costs.coefficient, 0.02)
    assert not study.grid.stand_ins
