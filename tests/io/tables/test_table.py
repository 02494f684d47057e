"""Reading a table's cells as numbers, whichever decimal mark it has."""

import datetime as dt

import pytest

from cosim.io.tables.numerals import readings
from tests.support.errors import refused
from tests.support.tables import units_of, workbook


@pytest.mark.parametrize(
    ("text", "cost"),
    [
        ("bus,cost\n1,1.234\n", 1.234),
        ("bus;cost\n1;1.234\n2;0.5\n", 1.234),
        ("bus;cost\n1;1.234\n2;0,5\n", 1234),
        ("bus;cost\n1;1,234\n2;0,5\n", 1.234),
        ("bus\tcost\n1\t0,234\n", 0.234),
    ],
)
def test_the_table_shows_its_decimal_mark(text, cost):
    assert units_of(text).costs.coefficient[0] == cost


@pytest.mark.parametrize(
    "text", ["1_000", "1.2.3", "12,34,5", "0x10", "nan", "5%", "1 2", "e5", "--1", "2²", "½"]
)
def test_text_that_only_looks_like_a_number_has_no_reading(text):
    assert readings(text) == {}


@pytest.mark.parametrize(
    ("text", "kind", "line", "naming"),
    [
        ("bus,cost\n1,1\n2,\n", "missing", 3, ["row 3", "column 'cost'"]),
        ("bus,cost\n1,0\n", "invalid", 2, ["'0'", "above zero"]),
        ("bus,cost\n1,1e-200\n", "invalid", 2, ["'1e-200'", "1e-100"]),
        ("bus,cost\n1,1e999\n", "invalid", 2, ["'1e999'", "finite"]),
        ("bus,cost\n1,#DIV/0!\n", "invalid", 2, ["'#DIV/0!'", "plain number"]),
        ("bus,cost\n2,n/a\n1,1\n", "invalid", 2, ["'n/a'", "plain number"]),
        ("bus;cost\n1;1.234\n", "ambiguous", 2, "1.234 or 1234"),
        ('bus,cost\n1,"1,234"\n', "ambiguous", 2, "1.234 or 1234"),
    ],
)
def test_a_cell_that_is_no_usable_number_is_refused(text, kind, line, naming):
    with refused(kind, file="t.csv", field="cost", line=line, naming=naming):
        units_of(text)


@pytest.mark.parametrize(
    ("cell", "naming"), [(dt.date(2026, 5, 1), ["date", "2026-05-01"]), (True, "'True'")]
)
def test_a_worksheets_date_or_truth_value_is_no_number(cell, naming):
    with refused("invalid", file="t.csv", field="cost", line=2, naming=naming):
        units_of(workbook(Sheet=[["bus", "cost"], [1, cell]]))
