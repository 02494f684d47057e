"""The table of line ratings, and the lines that its rows mean."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cosim.io.files import CaseFile
from cosim.loading.economics import load_ratings
from cosim.study.tables.ratings import read_ratings
from tests.support.errors import refused
from tests.support.four_buses import base_study
from tests.support.paths import FAULTS
from tests.support.tables import table_file


def ratings_of(rows):
    """Return the ratings of the lines A and B from bus 1 to 2, and of the jumper C from 1 to 3."""
    flow = base_study().grid.flow
    lines = replace(
        flow.lines, names=("A", "B", "C"), start=np.array([0, 1, 0]), end=np.array([1, 0, 2]), jumpers=("C",)
    )
    table = table_file(f"from_bus,to_bus,limit_mva,ckt\n{rows}\n")
    return {rating.name: rating.limit_mva for rating in read_ratings(table, replace(flow, lines=lines), {})}


def test_a_row_without_a_circuit_rates_all_parallel_lines():
    assert ratings_of("2,1,90,") == {"A": 90, "B": 90}


def test_a_circuit_is_a_number_or_a_name():
    assert ratings_of("1,2,90,2\n1,2,0,a") == {"A": 0, "B": 90}


@pytest.mark.parametrize(
    ("rows", "kind", "field", "line", "naming"),
    [
        ("1,2,90,\n1,2,80,", "duplicate", "limit_mva", 3, ["row 2", "'circuit'", "1 (A), 2 (B)"]),
        ("1,2,90,3", "unknown", "circuit", 2, ["'3'", "1 (A), 2 (B)"]),
        ("2,3,90,", "unknown", "to_bus", 2, ["bus 2 and bus 3", "one of 1,"]),
        ("1,2,-90,", "invalid", "limit_mva", 2, "'-90'"),
        ("1,3,90,", "unsupported", "to_bus", 2, "C is a jumper"),
    ],
)
def test_a_wrong_rating_is_refused(rows, kind, field, line, naming):
    with refused(kind, file="t.csv", field=field, line=line, naming=naming):
        ratings_of(rows)


def test_a_raw_files_circuits_go_by_their_ids():
    grid = base_study().grid
    raw = (FAULTS / "base.raw").read_text()
    first = next(line for line in raw.splitlines() if line.replace(" ", "").startswith("1,2,'1"))
    case = CaseFile("b.raw", raw.replace(first, first.replace("'1", "'X", 1)).encode())
    table = pd.DataFrame({"from": [1], "to": [2], "limit_mva": [90], "circuit": ["x"]})
    assert [rating.name for rating in load_ratings(table, grid, case, None)] == ["Line_1"]
