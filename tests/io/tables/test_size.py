"""Files that are too large are refused before memory is spent on them."""

import os

import pytest

from cosim.io.tables.sheets import MAX_ROWS, content_sheets
from cosim.study.tables.links import read_links
from tests.support.errors import refused
from tests.support.tables import BUSES, repacked, table_file, units_of, workbook


def test_too_many_rows_are_refused():
    with refused("too_large", file="t.csv", naming="20,000 rows"):
        units_of("bus,cost\n" + "1,1\n" * (MAX_ROWS + 1))


def test_a_workbook_that_unpacks_to_too_much_is_refused():
    content = repacked(workbook(Sheet=[["bus", "cost"]]), lambda xml: xml + b" " * 41_000_000)
    with refused("too_large", file="t.csv", naming="41 MB"):
        units_of(content)


def test_too_large_a_file_is_refused(tmp_path):
    path = tmp_path / "t.csv"
    path.touch()
    os.truncate(path, 21_000_000)
    with refused("too_large", file=path, naming="21 MB"):
        read_links(path, unit_buses=BUSES)


def test_too_long_a_line_is_refused():
    with refused("too_large", file="t.csv", naming="1,000,000 characters"):
        units_of("bus,cost\n" + "," * 1_000_001)


def test_too_many_empty_lines_are_refused():
    with refused("too_large", file="t.csv", naming="4,000,000 lines"):
        units_of("bus,cost" + "\n" * 4_000_001 + "1,1")


@pytest.mark.slow
def test_rows_below_a_million_empty_lines_are_not_lost():
    sheet = content_sheets(table_file("0,1" + "\n" * 1_050_000 + "1,2"))[0]
    assert [row.cells for row in sheet.rows] == [["0", "1"], ["1", "2"]]
