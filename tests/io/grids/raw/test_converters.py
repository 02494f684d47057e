"""DC lines, FACTS devices and induction machines, as scheduled injections."""

import math

import pytest

from tests.support.power_flows import assert_notes, voltage_pu
from tests.support.raw_files import read, with_dc_line, with_records

MOTOR = with_records("induction machine", "4,'1',1,1,2,1,1,1,1,1,10,0,2,8,1,1,1,1,1,0,0.1,2,0,0.1")


def injections_mva(raw):
    """Return the complex injection of the terminal at each bus."""
    reading = read(raw)
    injections = {source.bus: reading.solution.power_mva[source] for source in reading.network.converters}
    assert len(injections) == len(reading.network.converters)
    return injections


@pytest.mark.parametrize(
    ("mode", "setpoint"), [(1, 50.625), (1, -50), (2, 250)], ids=["rectifier MW", "inverter MW", "amperes"]
)
def test_a_dc_line_gives_its_schedule_less_its_loss(mode, setpoint):
    # Each is 250 A at 200 kV through 10 ohms.
    injections = injections_mva(with_dc_line(mode, setpoint))
    assert injections[1].real == pytest.approx(-50.625)
    assert injections[4].real == pytest.approx(50)
    # The textbook's cos φ = (cos γ + cos(γ + μ)) / 2, which is good to about a percent.
    overlap_kv = 3 / math.pi * 5 * 0.25
    power_factor = 200 / ((200 + overlap_kv) / math.cos(math.radians(18)))
    assert injections[4].imag == pytest.approx(-50 * math.tan(math.acos(power_factor)), rel=0.01)


def test_a_dc_line_is_noted_with_its_power():
    assert_notes(
        read(with_dc_line(mode=2, setpoint=250)).notes(),
        ["Two-terminal DC", "scheduled injections", "50.6 MW"],
    )


def test_a_blocked_dc_line_gives_nothing():
    assert injections_mva(with_dc_line(mode=0, setpoint=50)) == {}


def test_a_dc_line_to_an_isolated_bus_gives_nothing():
    raw = with_dc_line(mode=1, setpoint=50).replace("'MILL',69,1", "'MILL',69,4")
    assert injections_mva(raw) == {}


def test_a_vsc_line_holds_a_voltage_and_pays_its_losses():
    raw = with_records("VSC DC", "'V',1,0", "1,1,2,100,0.8,500", "4,2,1,40,1.01,300,0,0,0,0,1,99,-99")
    injections = injections_mva(raw)
    assert voltage_pu(raw, bus=4) == pytest.approx(1.01)
    assert injections[4].real == 40
    assert injections[1] == pytest.approx(-40.8 * (1 + 0.75j))


def test_the_converter_that_holds_the_dc_voltage_balances_a_multi_terminal_line():
    setpoints = {1: 60, 3: 400, 4: -20}
    converters = [f"{bus},1,90,15,0,0,230,1,1,1,1,0,{setpoint}" for bus, setpoint in setpoints.items()]
    raw = with_records("multi-terminal DC", "'M',3,1,1,1,3", *converters, "1,1", "1,2")
    injections_mw = {bus: power_mva.real for bus, power_mva in injections_mva(raw).items()}
    assert injections_mw == pytest.approx({1: -60, 4: 20, 3: 40})


def test_a_statcom_stops_at_its_limit():
    raw = with_records("FACTS", "'S',4,0,1,0,0,1.03,8")
    assert injections_mva(raw) == pytest.approx({4: 8j})


def test_a_series_facts_device_carries_its_schedule():
    raw = with_records("FACTS", "'U',3,4,1,30,5,1,0")
    assert injections_mva(raw) == pytest.approx({3: -30, 4: 30 + 5j})


def test_a_motor_draws_its_magnetising_and_leakage_power():
    assert injections_mva(MOTOR) == pytest.approx({4: -8 - (5 + 1.28) * 1j})


def test_a_user_written_device_is_left_out_and_the_records_after_it_are_read():
    raw = with_records("GNE", "'G','MODEL',1,3,2,0,0", "1,1,3", "0, 0", raw=MOTOR)
    assert_notes(read(raw).notes(), ["Induction machines", "8.0 MW"], ["GNE", "leaves out the 1"])
