"""The power flow: loads that follow the voltage, remote control, shared plants and reactive limits."""

import contextlib
import re

import numpy as np
import pytest

from cosim.core.errors import InputError
from cosim.io.grids import power_flow
from tests.support.errors import refused
from tests.support.power_flows import KUNDUR, assert_notes, assert_same_flow, output_mva, voltage_pu, voltages
from tests.support.raw_files import RAW, read, with_dc_line, with_records

# I, ID, PG, QG, QT, QB, VS, IREG and MBASE of the generator at bus 2.
SECOND = "2,'1',120,0,999,-999,1.02,0,250"


@pytest.fixture
def giving_up_early(monkeypatch):
    """Shorten the search on grids that have no solution. The four-bus grid converges within this."""
    monkeypatch.setattr(power_flow, "_MAX_ITERATIONS", 6)


def test_a_case_without_a_solution_is_refused(giving_up_early):
    with refused("no_operating_point", file="grid.raw", naming="at bus"):
        read(RAW.replace("200,30", "20000,30"))


@pytest.mark.parametrize("absurd", ["1e300", "-1e300", "1e-300"])
def test_an_absurd_number_anywhere_gives_a_power_flow_or_a_message(absurd, giving_up_early):
    raw = with_dc_line(mode=1, setpoint=50)
    fields = list(re.finditer(r"\d+\.\d+|^1(?=,0)", raw, re.MULTILINE))
    solutions = []
    for field in fields[::2]:
        with contextlib.suppress(InputError):
            solutions.append(voltages(raw[: field.start()] + absurd + raw[field.end() :]))
    assert len(solutions) > 1
    assert np.isfinite([list(solution.values()) for solution in solutions]).all()


def test_each_part_of_a_load_follows_the_voltage():
    raw = RAW.replace("50,10,0,0,0,0", "10,1,15,4,25,-5")
    v = voltage_pu(raw, bus=4)
    constant_power = RAW.replace("50,10,", f"{10 + 15 * v + 25 * v**2},{1 + 4 * v + 5 * v**2},")
    assert_same_flow(raw, constant_power)
    assert_notes(read(raw).notes(), ["40.0 MW", "case.active_load"])


def test_a_zero_impedance_branch_makes_one_node_also_for_voltage_control():
    raw = with_records("bus", "7,'TWIN',230,2", raw=RAW.replace("2,'1',120", "2,'1',60"))
    raw = with_records("branch", "2,7,'1',0,0", raw=raw)
    raw = with_records("generator", "7,'1',60,0,999,-999,1.02,0,250", raw=raw)
    assert_same_flow(raw, within=1e-5)
    assert output_mva(raw, "7:1") == pytest.approx(output_mva(RAW, "2:1") / 2, abs=0.01)


def test_a_generator_stops_at_its_reactive_limit():
    raw = RAW.replace(SECOND, "2,'1',120,0,5,-999,1.03,3,250")
    assert output_mva(raw, "2:1") == pytest.approx(120 + 5j)
    assert voltage_pu(raw, bus=3) < 1.03


def test_a_generator_leaves_a_limit_that_only_the_file_has_it_on():
    assert_same_flow(RAW.replace(SECOND, "2,'1',120,90,90,-999,1.02,0,250"))


def test_limits_that_the_files_solution_passes_are_ignored_with_a_note():
    raw = re.sub(r"600\.000,\s+-?\d+\.000,1\.00000", "1.0,-1.0,1.00000", KUNDUR)
    assert raw != KUNDUR
    assert_same_flow(raw, KUNDUR)
    assert not read(raw).solution.limited
    assert_notes(read(raw).notes(), ["ignores", "reactive limits"])


def two_plants_holding_bus_3(second_setpoint_pu):
    """The plant at bus 2 has a share of 75% and a set-point of 1.03 p.u. A smaller one at bus 4 has 25%."""
    raw = RAW.replace(SECOND + ",0,0.25,0,0,1,1,100", "2,'1',120,0,999,-999,1.03,3,250,0,0.25,0,0,1,1,75")
    raw = raw.replace("69,1,", "69,2,")
    return with_records(
        "generator", f"4,'1',0,0,999,-999,{second_setpoint_pu},3,100,0,0.25,0,0,1,1,25", raw=raw
    )


def test_plants_share_a_remote_bus_by_their_percentages():
    raw = two_plants_holding_bus_3(1.03)
    assert voltage_pu(raw, bus=3) == pytest.approx(1.03)
    assert output_mva(raw, "2:1").imag == pytest.approx(3 * output_mva(raw, "4:1").imag)


def test_the_larger_plants_set_point_counts_where_two_disagree():
    raw = two_plants_holding_bus_3(1.05)
    assert voltage_pu(raw, bus=3) == pytest.approx(1.03)
    assert_notes(read(raw).notes(), ["set-point", "bus 4"])
