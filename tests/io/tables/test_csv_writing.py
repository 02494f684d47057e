"""The CSV that cosim writes keeps its numbers, and cannot run in a spreadsheet."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from cosim.io.tables.csv_writing import csv_text


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =A1", "＝A1"])
def test_written_text_cannot_run_as_a_formula(text):
    frame = pd.DataFrame({text: [text], "kind": pd.Categorical([text])}, index=pd.Index([text], name="bus"))
    safe = "'" + text
    assert list(csv.reader(io.StringIO(csv_text(frame)))) == [["bus", safe, "kind"], [safe] * 3]


def test_written_text_cannot_run_where_semicolons_or_tabs_separate():
    text = csv_text(pd.DataFrame({"bus": [1, 2, 3], "name": ["a;=1+1;", "\t=1+1", "c\n=1+1"]}))
    for separator in ";\t":
        cells = [cell for row in csv.reader(io.StringIO(text), delimiter=separator) for cell in row]
        assert not any(cell.startswith("=") for cell in cells)


def test_written_numbers_stay_numbers():
    frame = pd.DataFrame({"bus": [-4, "A"], "power_mw": [-0.1 - 0.2, np.nan]})
    assert csv_text(frame) == "bus,power_mw\n-4,-0.30000000000000004\nA,\n"
