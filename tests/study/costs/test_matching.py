"""Published costs in each form, matched to the grid's generators."""

import io
import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support.errors import refused
from tests.support.published_costs import AMS, COST_TABLE, coefficients, matpower, with_costs


def workbook_of_records(sheets):
    stream = io.BytesIO()
    with pd.ExcelWriter(stream) as writer:
        for name, rows in sheets.items():
            pd.DataFrame(rows).to_excel(writer, sheet_name=name)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("c.csv", COST_TABLE),
        ("c.txt", ("Costs\n\n" + COST_TABLE.upper().replace(",", ";").replace(".", ",")).encode("utf-16")),
        ("c.csv", COST_TABLE.replace("pmin,pmax", "P min (MW),Pmax_MW\n-,$/MW²h,$/MWh,$/h,,")),
        ("c.csv", COST_TABLE.replace("pmax\n", "pmax\n-,-,-,-,-,-\n")),
        ("c.xlsx", workbook_of_records({"Costs": pd.read_csv(io.StringIO(COST_TABLE))})),
        ("c.m", matpower("2 9 9 3 0.02 20.5 1200.5;\n2 0 0 4 0 0.05 10 0;\n2 0 0 2 7 7;\n2 0 0 2 7 7;")),
        ("c.xlsx", workbook_of_records(AMS)),
        ("c.json", json.dumps(AMS)),
    ],
    ids=["table", "german", "units", "dashes", "workbook", "gencost", "ams", "ams-json"],
)
def test_every_form_is_shifted_to_the_schedule(name, content):
    study = with_costs(content, name)
    assert_allclose(
        coefficients(study), [[0.02, 20.5 + 0.04 * 130, -80, 170], [0.05, 10 + 0.1 * 120, -120, 30]]
    )
    assert study.published.schedule_cost == pytest.approx(
        0.02 * 130**2 + 20.5 * 130 + 1200.5 + 0.05 * 120**2 + 1200
    )
    assert len(study.notes) == 1


@pytest.mark.parametrize(
    ("last_column", "schedule"),
    [("note", [(1, 100), (1, 50)]), ("note", [(1, 150)]), ("id", [(1, 50), (1, 100)])],
    ids=["in order", "one machine", "by id"],
)
def test_generators_on_one_bus_share_at_equal_marginal_cost(last_column, schedule):
    table = f"bus,c2,c1,pmin,pmax,{last_column}\n1,0.01,10,20,200,2\n1,0.03,10,10,100,1\n2,0.05,1,0,150,1\n"
    study = with_costs(table, schedule=[*schedule, (2, 110)])
    a = 1 / (1 / 0.01 + 1 / 0.03)
    assert_allclose(coefficients(study)[0], [a, 10 + 2 * a * 150, 30 - 150, 300 - 150])
    assert "one unit" in study.notes[1]


def test_one_row_stands_for_a_plant_of_several_generators():
    study = with_costs("bus,c2,c1,pmax\n1,0.1,9,500\n", schedule=[(1, 130), (1, 70)])
    assert_allclose(coefficients(study), [[0.1, 9 + 0.2 * 200, -200, 300]])


def test_what_matches_nothing_is_listed():
    gen = [
        "1 0 0 0 0 1 100 0 99 0;",  # Out of service.
        "1 125 0 0 0 1 100 1 120 0;",  # The grid schedules it beyond its limit.
        "3 5 0 0 0 1 100 1 5 5;",  # It cannot move.
        "9 5 0 0 0 1 100 1 9 0;",  # The grid has no such bus.
    ]
    content = matpower("2 0 0 3 0.1 9 0;\n" * 4, "\n".join(gen))
    study = with_costs(content, "c.m", schedule=[(1, 130), (2, 120), (3, 5)])
    assert study.buses == (1,)
    assert coefficients(study)[0, 2:].tolist() == [-130, 0]
    assert [note.partition(": ")[2] for note in study.notes[1:]] == [
        "bus 1 (row 1), bus 9 (row 4).",
        "G1 at bus 2.",
        "bus 3.",
        "bus 1 at 130 MW for 0 to 120.",
    ]


@pytest.mark.parametrize(
    ("name", "content", "naming"),
    [
        ("c.csv", COST_TABLE.replace("0.05", "-1e-9"), ["row 3", "bus 2"]),
        ("c.m", matpower("2 0 0 2 9 0;\n1 0 0 3 0 0 50 900 150 2000;"), ["row 2 of mpc.gencost", "bus 2"]),
        ("c.m", matpower("2 0 0 4 -1e-4 0.04 9 0;\n2 0 0 1 0;"), ["row 1 of mpc.gencost", "bus 1"]),
    ],
    ids=["quadratic", "piecewise", "cubic"],
)
def test_a_concave_cost_is_refused(name, content, naming):
    with refused("unsupported", file=name, naming=["concave", *naming]):
        with_costs(content, name)


@pytest.mark.parametrize(
    ("text", "kind", "field", "line", "naming"),
    [
        (COST_TABLE.replace("50,300", "350,300"), "invalid", "pmin", 2, ["350", "300"]),
        (COST_TABLE.replace("pmax", "pmax (p.u.)"), "invalid", "pmax", 1, "in MW"),
        ("bus,c1\n7,20\n", "conflict", "bus", None, ["bus 7", "bus 1, 2"]),
        ("bus,c1,id\n1,20,1\n1,21,1\n", "duplicate", "id", 3, ["bus 1", "ID 1"]),
        ("bus,c1,pmin,pmax\n1,20,130,130\n", "invalid", "pmax", None, "pmin equal to pmax"),
        ("bus,c1\n", "missing", None, None, "no costs"),
    ],
    ids=["crossed limits", "unit", "other grid", "ID twice", "no range", "no rows"],
)
def test_a_table_that_does_not_fit_is_refused(text, kind, field, line, naming):
    with refused(kind, file="c.csv", field=field, line=line, naming=naming):
        with_costs(text)


BROKEN_FILES = {
    "a row short": ("c.m", matpower("2 0 0 2 9 0;"), "conflict", ["1 rows", "2 of mpc.gen"]),
    "decimal comma": (
        "c.m",
        matpower("2 0 0 3 0,02 20 5;\n2 0 0 2 9 0;"),
        "invalid",
        ["line 7", "NCOST", "a point"],
    ),
    "falling points": ("c.m", matpower("1 0 0 2 50 9 0 0;\n2 0 0 2 9 0;"), "invalid", "rise in MW"),
    "no gencost": ("c.m", "mpc.baseMVA = 100;", "missing", "mpc.gencost"),
    "binary": ("c.mat", "MATLAB 5.0", "unsupported", "binary"),
    "no generator": ("c.json", json.dumps(AMS | {"PV": []}), "unknown", ["'gen'", "'PV_2'"]),
    "no polynomial": (
        "c.json",
        json.dumps(AMS | {"GCost": [{"gen": 1, "c1": 1, "type": 1}]}),
        "unsupported",
        "'type'",
    ),
    "no GCost": ("c.json", json.dumps(AMS | {"GCost": []}), "missing", "GCost"),
}


@pytest.mark.parametrize("case", BROKEN_FILES)
def test_a_broken_matpower_or_ams_file_is_refused(case):
    name, content, kind, naming = BROKEN_FILES[case]
    with refused(kind, file=name, naming=naming):
        with_costs(content, name)
