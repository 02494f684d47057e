"""What the power flow of a raw file's text comes to."""

from functools import cache

from numpy.testing import assert_allclose

from cosim.study.studyfile import stock_path
from tests.support.raw_files import RAW, read

KUNDUR = stock_path("kundur/kundur.raw").read_text()


@cache
def voltages(raw):
    """Return each bus's voltage in p.u. and its angle in degrees."""
    return read(raw).solution.voltages


def voltage_pu(raw, bus):
    magnitude_pu, _ = voltages(raw)[bus]
    return magnitude_pu


def output_mva(raw, generator):
    """Return the complex output of the generator 'BUS:ID'."""
    by_name = {str(source): power_mva for source, power_mva in read(raw).solution.power_mva.items()}
    return by_name[generator]


def assert_same_flow(raw, expected=RAW, within=1e-9):
    """Assert that two files have the same voltages and angles at buses 1 to 4."""
    buses = (1, 2, 3, 4)
    actual_voltages = [voltages(raw)[bus] for bus in buses]
    expected_voltages = [voltages(expected)[bus] for bus in buses]
    assert_allclose(actual_voltages, expected_voltages, rtol=0, atol=within, equal_nan=False)


def assert_notes(notes, *facts):
    """Assert that there is one note for each list of facts, in their order, and that it states them."""
    assert len(notes) == len(facts), notes
    for note, its_facts in zip(notes, facts, strict=True):
        for fact in its_facts:
            assert fact in note
