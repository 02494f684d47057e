"""The unit table's columns for ramp rates, lags, stored energy and droops."""

import numpy as np
import pandas as pd
import pytest

from cosim import load_study
from cosim.study.fingerprint import training_fingerprint
from cosim.study.settings import UnitSettings
from cosim.study.tables.units import read_units, units_csv
from tests.support.errors import refused
from tests.support.four_buses import BASE


def read(folder, content):
    (folder / "units.csv").write_text(content)
    return read_units(folder / "units.csv", [1, 2, 3], 100.0, UnitSettings())


@pytest.mark.parametrize(
    "content",
    [
        "bus,cost,ramp_mw_per_min,lag_s,energy_mwh,state_of_charge\n1,1,30,,,\n2,1,,0.5,2,0.8\n",
        "Bus;Cost;Ramp rate (MW/min);Lag [s];Energy (MWh);SoC (%)\n1;1;30;;;\n2;1;;0,5;2;80\n",
        "bus,cost,ramp,lag,energy,soc\n1,1,30,,,\n2,1,,0.5,2,80 %\n",
    ],
)
def test_the_table_reads_and_reads_back(tmp_path, content):
    units = read(tmp_path, content)
    for hardware in (units.hardware, read(tmp_path, units_csv(units)).hardware):
        np.testing.assert_allclose(hardware.ramp_pu_per_s, [0.005, np.inf])
        np.testing.assert_allclose(hardware.lag_s, [np.nan, 0.5])
        np.testing.assert_allclose(hardware.energy_pu_s, [np.inf, 72])
        np.testing.assert_allclose(hardware.charge, [0.5, 0.8])
        assert np.isnan(hardware.droop_pu_per_hz).all()


@pytest.mark.parametrize("heading", ["droop_mw_per_hz", "Droop (MW/Hz)", "Droop MW/Hz", "DROOP [MW per Hz]"])
def test_the_table_has_droops(tmp_path, heading):
    units = read(tmp_path, f"bus,cost,{heading}\n1,1,40\n2,1,\n3,1,0\n")
    np.testing.assert_equal(units.hardware.droop_pu_per_hz, [0.4, np.nan, 0])
    assert units_csv(units).splitlines()[0].endswith("droop_mw_per_hz")


@pytest.mark.parametrize(
    ("headings", "cells", "kind", "field", "facts"),
    [
        ("ramp", "0", "invalid", "ramp_mw_per_min", "'0'"),
        ("lag", "1e-5", "invalid", "lag_s", "0.001 to 1,000 s"),
        ("soc", "0.5", "conflict", "state_of_charge", "energy_mwh"),
        ("energy,soc", "2,80", "invalid", "state_of_charge", "80%"),
        ("energy,actuator", "2,governor", "conflict", "energy_mwh", "'inverter'"),
        ("droop_mw_per_hz", "-40", "invalid", "droop_mw_per_hz", "-40"),
    ],
)
def test_a_wrong_cell_is_refused(tmp_path, headings, cells, kind, field, facts):
    with refused(kind, file="units.csv", field=field, line=2, naming=facts):
        read(tmp_path, f"bus,cost,{headings}\n1,1,{cells}\n")


@pytest.mark.parametrize(
    ("heading", "kind", "unit"),
    [
        ("ramp (MW/s)", "invalid", "MW/min"),
        ("droop", "ambiguous", "MW/Hz"),
        ("droop (%)", "invalid", "MW/Hz"),
        ("droop (MW/0.1 Hz)", "invalid", "MW/Hz"),
    ],
)
def test_a_column_that_could_be_misread_is_refused(tmp_path, heading, kind, unit):
    with refused(kind, file="units.csv", naming=unit):
        read(tmp_path, f"bus,cost,{heading}\n1,1,5\n")


@pytest.mark.slow
def test_a_droop_that_the_table_lacks_gives_the_units_share_of_the_largest_step_at_a_tenth_of_a_hertz():
    table = pd.DataFrame({"bus": [1, 2, 3], "cost": 1.0, "droop_mw_per_hz": [40, None, 0]})

    def study_with(proportional):
        settings = {"control": {"proportional": proportional}, "training": {"max_step_mw": 30.0}}
        return load_study(BASE, units=table, settings=settings)

    asked = study_with(True)
    unasked = study_with(False)
    assert asked.droop_caps_pu_per_hz == pytest.approx([0.4, 1.0, 0])
    assert "control.droop_mw_per_hz" in asked.assumed
    assert unasked.droop_caps_pu_per_hz is None
    assert training_fingerprint(asked) != training_fingerprint(unasked)
