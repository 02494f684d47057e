"""Finding a table in the forms in which people save it, and refusing a file that holds none."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cosim.study.tables.links import read_links
from tests.support.errors import refused
from tests.support.tables import BUSES, links_of, repacked, units_of, workbook

PLAIN = """\
bus,a,b,min_mw,max_mw,actuator
30,0.125,20.5,-50,1200.5,governor
Süd,0.004,18,,,
1001,1.5,0,-1500,250,inverter
"""
HEADER, BODY = PLAIN.split("\n", 1)
ROWS = [
    HEADER.split(","),
    [30, 0.125, 20.5, -50, 1200.5, "governor"],
    ["Süd", 0.004, 18],
    [1001, 1.5, 0, -1500, 250, "inverter"],
]
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
FORMULA = workbook(Sheet=[ROWS[0], [30, "=1/8", *ROWS[1][2:]], *ROWS[2:]])
SAME_TABLE = {
    "plain": PLAIN,
    "Excel's UTF-8": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "Excel's Unicode text": PLAIN.replace(",", "\t").encode("utf-16"),
    "German Excel": GERMAN.encode("cp1252"),
    "German thousands": GERMAN.replace("1200", "1.200").replace("-1500", "-1.500"),
    "French thousands": GERMAN.replace("1200", "1\u202f200"),
    "English thousands": PLAIN.replace("1200.5", '"1,200.5"').replace("1001", '"1,001"'),
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.split()),
    "declared separator": "sep=:\n" + PLAIN.replace(",", ":"),
    "padded": PLAIN.replace(",", " ,\xa0 ").replace("governor", "GOVERNOR"),
    "padded to Excel's last column": PLAIN.replace("\n", "," * 16_000 + "\n"),
    "header spelling": " Bus ,A ($/MW²h),b [$/MWh],Min (MW),MAX MW,Actuator\n" + BODY,
    "row of units": f"{HEADER}\n-,€/MW^2h,[€/MWh],MW,MW,\n{BODY}",
    "title and empty rows": f"Winter costs, by bus\n\n,,,\n{HEADER}\n\n{BODY}\n,,,\n# checked\n",
    "header repeated": PLAIN.replace("Süd", HEADER + "\nSüd"),
    "remarks": PLAIN.replace("actuator", "actuator,Remarks,Bus name").replace(
        "governor", 'governor,"a,\nb",x'
    ),
    "formatted numbers": PLAIN.replace("30,", "30.00,").replace("20.5", "$20.50").replace("-50", "(50)"),
    "typed numbers": PLAIN.replace("0.004", "4E-3").replace("-50", "−50").replace("18,,", "+18,-inf,∞"),
    "pandas with its index": pd.read_csv(io.StringIO(PLAIN)).to_csv(),
    "DataFrame": pd.read_csv(io.StringIO(PLAIN)),
    "DataFrame indexed by bus": pd.read_csv(io.StringIO(PLAIN), index_col="bus").convert_dtypes(),
    "xlsx": workbook(Sheet=ROWS),
    "xlsx with a cover": workbook(
        Cover=[["Costs by bus"]], Data=[["Title"], [], *([None, *r] for r in ROWS)]
    ),
    "xlsx with two tables": workbook(Old=ROWS[:2], Units=ROWS),
    "xlsx of text": workbook(Sheet=[line.split(";") for line in GERMAN.split()]),
    "xlsx with a formula": repacked(
        FORMULA,
        lambda xml: (
            xml.replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>").replace(b"<v/>", b"<v>0.125</v>")
        ),
    ),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_same_units(form):
    units = units_of(SAME_TABLE[form])
    assert units.buses == (30, "Süd", 1001)
    assert_array_equal(units.costs.coefficient, [0.125, 0.004, 1.5])
    assert_allclose(units.costs.marginal(np.zeros(3)) * units.costs.price_scale, [20.5, 18, 0])
    assert_allclose([units.min_pu, units.max_pu], [[-1, -np.inf, -30], [24.01, np.inf, 5]])
    assert units.governed.tolist() == [True, False, False]


def test_a_table_is_read_from_a_path(tmp_path):
    path = tmp_path / "links.csv"
    path.write_text("from_bus,to_bus\n1,2\n")
    assert read_links(str(path), unit_buses=BUSES).links.tolist() == [[0, 1]]


def test_one_workbook_serves_for_units_and_links():
    content = workbook(Costs=ROWS, Network=[["from_bus", "to_bus"], [1, 2]])
    assert len(units_of(content)) == 3
    assert links_of(content).links.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("text", "kind", "field", "naming"),
    [
        ("bus,cost,max_mv\n1,1,5\n", "unknown", "max_mv", "Did you mean 'max_mw'"),
        ("bus,cost,Cost\n1,1,5\n", "duplicate", "cost", "row 1"),
        ("bus,cost,max_mw (kW)\n1,1,5\n", "invalid", "max_mw", ["(kW)", "in MW"]),
        ("bus,cost,max_mw\n,,kW\n1,1,5\n", "invalid", "max_mw", ["(kW)", "in MW"]),
        ("bus,cost ($/MWh)\n1,1\n", "invalid", "cost", "'a' and 'b'"),
    ],
)
def test_a_wrong_heading_is_refused(text, kind, field, naming):
    with refused(kind, file="t.csv", field=field, line=1, naming=naming):
        units_of(text)


@pytest.mark.parametrize(
    ("text", "kind", "naming"),
    [
        ("bus,cost\n1,1,5\n", "invalid", ["'5'", "column 3", "decimals with a point"]),
        ('bus,cost,note\n1,1,"open\n2,1,x\n', "unreadable", "quotation mark"),
        ("bus cost max_mw\n1 5\n", "ambiguous", "commas"),
    ],
)
def test_a_row_of_the_wrong_shape_is_refused(text, kind, naming):
    with refused(kind, file="t.csv", line=2, naming=naming):
        units_of(text)


NO_TABLE = {
    "numbers alone": ("1,0.5\n", "missing", "header"),
    "empty": ("", "missing", "header"),
    "xls": (b"\xd0\xcf\x11\xe0 old", "unreadable", "xls workbook"),
    "cut archive": (workbook(Sheet=ROWS)[:-40], "unreadable", "whole xlsx"),
    "cut worksheet": (repacked(workbook(Sheet=ROWS), lambda xml: xml[:-200]), "unreadable", "CSV or xlsx"),
    "two tables": (workbook(Winter=ROWS, Summer=ROWS), "ambiguous", ["'Winter', 'Summer'", "'units'"]),
}


@pytest.mark.parametrize("case", NO_TABLE)
def test_a_file_without_one_clear_table_is_refused(case):
    content, kind, naming = NO_TABLE[case]
    with refused(kind, file="t.csv", naming=naming):
        units_of(content)


def test_a_formula_without_its_result_is_refused():
    with refused("unreadable", file="t.csv", field="a", line=2, naming=["sheet 'Sheet'", "formula"]):
        units_of(FORMULA)
