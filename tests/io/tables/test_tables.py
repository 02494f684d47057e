"""Unit and link tables as people save them, and the CSV that cosim writes."""

import csv
import datetime
import io
import os
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import sympy
from numpy.testing import assert_allclose, assert_array_equal

from cosim.core.errors import InputError
from cosim.io.tables.csv_writing import csv_text
from cosim.io.tables.numerals import readings
from cosim.io.tables.sheets import MAX_ROWS
from cosim.study.settings import UnitSettings
from cosim.study.tables.links import links_csv, read_links
from cosim.study.tables.units import read_units, units_csv

BUSES = (1, 2, 30, 1001, "Süd", "=A1", "#3", "'x", "1e3", "NA", -4)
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


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(content):
    """The name says CSV whatever the content is, as it does for many exports."""
    if isinstance(content, pd.DataFrame):
        return content
    with open("t.csv", "wb") as stream:  # noqa: PTH123
        stream.write(content.encode() if isinstance(content, str) else content)
    return "t.csv"


def units(content, cost_function=None, **settings):
    return read_units(
        saved(content),
        buses=BUSES,
        base_mva=50.0,
        settings=UnitSettings(**settings),
        cost_function=cost_function,
    )


def links(content):
    return read_links(saved(content), unit_buses=BUSES)


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    stream = io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def repacked(data, change):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith("sheet1.xml") else old.read(name))
    return stream.getvalue()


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
    read = units(SAME_TABLE[form])
    assert read.buses == (30, "Süd", 1001)
    assert_array_equal(read.costs.coefficient, [0.125, 0.004, 1.5])
    assert_allclose(read.costs.marginal(np.zeros(3)) * read.costs.price_scale, [20.5, 18, 0])
    assert_allclose([read.min_pu, read.max_pu], [[-1, -np.inf, -30], [24.01, np.inf, 5]])
    assert read.governed.tolist() == [True, False, False]


def test_settings_fill_what_the_table_leaves_out():
    read = units("bus cost\n2   8\n1   27\n", cost_power=4, actuator="governor")
    assert_allclose(read.costs.zeta, [2, 3])
    assert read.governed.all() and np.isinf([read.min_pu, read.max_pu]).all()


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
    assert units(text).costs.coefficient[0] == cost


@pytest.mark.parametrize(
    "text", ["1_000", "1.2.3", "12,34,5", "0x10", "nan", "5%", "1 2", "e5", "--1", "2²", "½"]
)
def test_not_numbers(text):
    assert readings(text) == {}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("bus,cost\n1,1\n\n2,1\n1.0,2\n", "row 5, column 'bus': bus 1 is already in row 2"),
        ("bus,cost\n1,1\n2,\n", "row 3, column 'cost': the cell is empty"),
        ("bus,cost\n,1\n", "row 2, column 'bus': the cell is empty"),
        ("bus,cost\n99,1\n", "row 2, column 'bus': '99' is not one of the grid's buses"),
        ("bus,cost\n1,0\n", "row 2, column 'cost': '0' is not positive"),
        ("bus,cost\n1,1e-200\n", "row 2, column 'cost': '1e-200' is too small"),
        ("bus,cost\n1,1e999\n", "row 2, column 'cost': '1e999' is out of range"),
        ("bus,cost\n1,#DIV/0!\n", "row 2, column 'cost': '#DIV/0!' is not a number"),
        ("bus;cost\n1;1.234\n", "row 2, column 'cost': '1.234' can mean 1.234 or 1234"),
        ('bus,cost\n1,"1,234"\n', "row 2, column 'cost': '1,234' can mean 1.234 or 1234"),
        ("bus,cost\n1,1,5\n", "row 2: '5' is in column 3, which has no header.*decimals with a point"),
        ('bus,cost,note\n1,1,"open\n2,1,x\n', "row 2: a quotation mark is not closed"),
        ("bus cost max_mw\n1 5\n", "row 2: a cell is missing"),
        ("bus,cost,max_mv\n1,1,5\n", "row 1: column 'max_mv' is not known. Did you mean 'max_mw'"),
        ("bus,cost,Cost\n1,1,5\n", "row 1: column 'cost' appears twice"),
        ("bus,cost,max_mw (kW)\n1,1,5\n", "row 1: column .* has a unit that does not fit"),
        ("bus,cost,max_mw\n,,kW\n1,1,5\n", "row 1: column .* has a unit that does not fit"),
        ("bus,cost\n2,n/a\n1,1\n", "row 2, column 'cost': 'n/a' is not a number"),
        ("bus,cost ($/MWh)\n1,1\n", "costs in money go in 'a' and 'b'"),
        ("bus,a ($/MW2h),b (€/MWh)\n1,1,1\n", "differ in currency"),
        ("bus,a,b\n1,1,\n", "row 2, column 'b': the cell is empty"),
        ("bus,cost,b\n1,1,1\n", "columns 'cost' and 'b' belong to different forms"),
        ("bus,b\n1,1\n", "has no column 'a'"),
        ("bus,scale\n1,1\n", "needs a cost_function"),
        ("bus,cost,min_mw\n1,1,20\n", "row 2, column 'min_mw': '20' is above zero.*subtract the scheduled"),
        ("bus,cost,max_mw\n1,1,-1\n", "row 2, column 'max_mw': '-1' is below zero"),
        ("bus,cost,min_mw,max_mw\n1,1,0,0\n", "row 2, column 'max_mw': .*cannot move"),
        ("bus,cost,actuator\n1,1,govenor\n", "row 2, column 'actuator': .*Did you mean 'governor'"),
        ("bus,cost\n", "has no units"),
        ("1,0.5\n", "has no header row"),
        ("", "has no header row"),
        (b"\xd0\xcf\x11\xe0 old", "is an xls workbook"),
        (workbook(Sheet=ROWS)[:-40], "is not a whole xlsx workbook"),
        (repacked(workbook(Sheet=ROWS), lambda xml: xml[:-200]), "Save it again as CSV or xlsx"),
        (workbook(Winter=ROWS, Summer=ROWS), "sheets 'Winter', 'Summer' could each be the table"),
        (FORMULA, "sheet 'Sheet', row 2, column 'a': the formula has no saved result"),
        (
            workbook(S=[["bus", "cost"], [1, datetime.date(2026, 5, 1)]]),
            "row 2, column 'cost': .* holds a date",
        ),
        (workbook(S=[["bus", "cost"], [1, True]]), "row 2, column 'cost': 'True' is not a number"),
    ],
    ids=lambda value: "xlsx" if isinstance(value, bytes) else None,
)
def test_fault_is_named(content, message):
    with pytest.raises(InputError, match=rf"^t\.csv.*{message}"):
        units(content)


def test_oversize_tables():
    with pytest.raises(InputError, match="more than 20,000 rows"):
        units("bus,cost\n" + "1,1\n" * (MAX_ROWS + 1))
    with pytest.raises(InputError, match="unpacks to 41 MB, past the limit"):
        units(repacked(workbook(Sheet=ROWS), lambda xml: xml + b" " * 41_000_000))
    os.truncate("t.csv", 21_000_000)
    with pytest.raises(InputError, match="is 21 MB, past the limit"):
        read_links("t.csv", unit_buses=BUSES)


@pytest.mark.parametrize("columns", [["cost"], ["cost", "constant"], ["a", "b"], ["scale"]])
def test_written_units_read_back(columns):
    rng = np.random.default_rng(0)
    function = sympy.cosh if columns == ["scale"] else None
    table = pd.DataFrame({name: rng.uniform(0.1, 30, len(BUSES)) for name in [*columns, "max_mw"]})
    first = units(table.assign(bus=BUSES, min_mw=-7.0, actuator="governor"), function, cost_power=4)
    second = units(units_csv(first), function, cost_power=4)
    assert second.buses == first.buses == BUSES
    assert second.governed.all()
    for name in ("zeta", "offset", "constant"):
        assert_allclose(getattr(second.costs, name), getattr(first.costs, name), rtol=1e-14)
    assert_allclose([second.min_pu, second.max_pu], [first.min_pu, first.max_pu], rtol=1e-14)


def test_links_have_no_direction_and_read_back():
    graph = links("From;To;Weight\n30;1;0,5\n2;Süd;\n1;30;0,5\n=A1;#3;2\n")
    for read in (graph, links(links_csv(graph, BUSES))):
        assert read.links.tolist() == [[0, 2], [1, 4], [5, 6]]
        assert read.weights.tolist() == [0.5, 1, 2]


def test_one_workbook_serves_for_units_and_links():
    content = workbook(Costs=ROWS, Network=[["from_bus", "to_bus"], [1, 2]])
    assert (len(units(content)), links(content).links.tolist()) == (3, [[0, 1]])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,1,1", "row 2, column 'to_bus': bus 1 is linked to itself"),
        ("1,9,1", "row 2, column 'to_bus': '9' is not one of the buses with a unit"),
        ("1,2,-1", "row 2, column 'weight': '-1' is not positive"),
        ("1,2,1\n2,1,3", "row 3, column 'weight': row 2 gives this link another weight"),
    ],
)
def test_link_fault_is_named(rows, message):
    with pytest.raises(InputError, match=message):
        links("from_bus,to_bus,weight\n" + rows)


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
