"""A report says what its study's units are, and which costs and models are not the user's own."""

import pandas as pd
import pytest

import cosim
from cosim.checks.cautions import study_cautions
from tests.support.four_buses import BASE
from tests.support.grids import command
from tests.support.paths import FAULTS
from tests.support.verdicts import texts_by_kind

pytestmark = pytest.mark.slow


def cautions_of(source, **options):
    return texts_by_kind(study_cautions(cosim.load_study(source, **options)))


def test_a_built_in_studys_costs_are_illustrative():
    cautions = cautions_of("ieee39")
    assert "illustrative" in cautions["costs"]
    assert "unlimited inverter on every bus" in cautions["units"]


def test_costs_that_cosim_wrote_to_a_table_are_still_assumed(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, _, _ = command(capsys, "init", BASE)
    assert status == 0
    assert "assumed" in cautions_of("base.toml")["costs"]


def test_a_users_own_table_gets_no_caution_on_costs_and_has_its_units_counted():
    units = pd.DataFrame({"bus": [1, 2], "cost": [1, 3], "actuator": ["governor", "inverter"], "max_mw": 9})
    cautions = cautions_of(BASE, units=units)
    assert list(cautions) == ["units"]
    assert "limits on its power on 1 of the 4 buses" in cautions["units"]
    assert "governors on 1 of the 4 buses" in cautions["units"]


def test_replaced_models_are_named():
    cautions = cautions_of(FAULTS / "base.raw", dyr=FAULTS / "ggov1.dyr")
    assert "SEXS for SCRX, IEEEG1 for GGOV1" in cautions["models"]
