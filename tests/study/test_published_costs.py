"""Costs as they are published, and line ratings: reading, matching, and the gap to the true optimum."""

import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import cosim
from cosim.io.files import CaseFile
from cosim.loading.economics import load_ratings, load_units
from cosim.study.fingerprint import training_fingerprint
from cosim.study.grid import OnlineGenerator
from cosim.study.settings import UnitSettings
from cosim.study.tables.ratings import read_ratings
from tests.support import four_buses
from tests.support.grids import command
from tests.support.raw_files import FAULTS

TABLE = "bus,c2,c1,c0,pmin,pmax\n1,0.02,20.5,1200.5,50,300\n2,0.05,10,0,0,150\n"
GEN = "1 130 0 0 0 1 100 1 300 50;\n2 120 0 0 0 1 100 1 150 0;"
AMS = {
    "GCost": [
        {"idx": "C2", "gen": "PV_2", "csu": 9, "c2": 500, "c1": 1000, "c0": 0},
        {"gen": 1, "c2": 200, "c1": 2050, "c0": 1200.5},
    ],
    "PV": [{"idx": "PV_2", "bus": 2, "p0": 1.2, "pmax": 1.5, "pmin": 0, "td1": 1}],
    "Slack": [{"idx": 1, "bus": 1, "p0": 1.3, "pmax": 3, "pmin": 0.5}],
}


def matpower(gencost, gen=GEN):
    return f"function mpc = c\nmpc.gen = [\n{gen}\n];\nmpc.gencost = [\n{gencost}\n];\n"


def workbook(sheets):
    with pd.ExcelWriter(stream := io.BytesIO()) as writer:
        for name, rows in sheets.items():
            pd.DataFrame(rows).to_excel(writer, sheet_name=name)
    return stream.getvalue()


def with_costs(content, name="c.csv", schedule=((1, 130.0), (2, 120.0)), table=None):
    """The four-bus study, with these generators in place of its own."""
    study = four_buses.base_study()
    machines = tuple(OnlineGenerator(f"G{place}", *row, 400.0) for place, row in enumerate(schedule))
    grid = replace(study.grid, machines=machines)
    file = CaseFile(name, content.encode() if isinstance(content, str) else content)
    units, published, notes = load_units(grid, UnitSettings(), table, file, None, label="s", case=study.case)
    return replace(study, grid=grid, units=units, published=published, notes=tuple(notes))


def coefficients(study):
    units = study.units
    return np.c_[
        units.costs.coefficient,
        units.costs.reported_marginal(np.zeros(len(units))),
        100 * units.min_pu,
        100 * units.max_pu,
    ]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("c.csv", TABLE),
        ("c.txt", ("Costs\n\n" + TABLE.upper().replace(",", ";").replace(".", ",")).encode("utf-16")),
        ("c.csv", TABLE.replace("pmin,pmax", "P min (MW),Pmax_MW\n-,$/MW²h,$/MWh,$/h,,")),
        ("c.csv", TABLE.replace("pmax\n", "pmax\n-,-,-,-,-,-\n")),
        ("c.xlsx", lambda: workbook({"Costs": pd.read_csv(io.StringIO(TABLE))})),
        ("c.m", matpower("2 9 9 3 0.02 20.5 1200.5;\n2 0 0 4 0 0.05 10 0;\n2 0 0 2 7 7;\n2 0 0 2 7 7;")),
        ("c.xlsx", lambda: workbook(AMS)),
        ("c.json", json.dumps(AMS)),
    ],
    ids=["table", "german", "units", "dashes", "workbook", "gencost", "ams", "ams-json"],
)
def test_every_form_is_shifted_to_the_schedule(name, content):
    study = with_costs(content() if callable(content) else content, name)
    assert_allclose(
        coefficients(study), [[0.02, 20.5 + 0.04 * 130, -80, 170], [0.05, 10 + 0.1 * 120, -120, 30]]
    )
    assert study.published.schedule_cost == pytest.approx(
        0.02 * 130**2 + 20.5 * 130 + 1200.5 + 0.05 * 120**2 + 1200
    )
    assert len(study.notes) == 1


def test_the_dispatch_gives_the_move_to_the_cheapest_schedule_and_its_saving():
    report = cosim.solve_dispatch(with_costs(TABLE), demand_mw=0)
    move_mw = (25.7 - 22) / (0.04 + 0.1)
    start, published = (report.data["dispatch"][key] for key in ("start", "published"))
    assert (start["moved_mw"], start["saving"]) == pytest.approx((move_mw, 3.7 * move_mw / 2))
    assert published["gap"] == pytest.approx(0, abs=1e-6) and "saves 48.89 $/h" in " ".join(
        str(report).split()
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_gap_of_linear_and_piecewise_costs_is_to_a_linear_programs_optimum(seed):
    rng = np.random.default_rng(seed)
    buses = (1, 1, 2, 3)
    schedule_mw = rng.uniform(20, 80, 4).round()
    demand_mw = rng.uniform(-60, 60)
    prices = np.sort(rng.choice([0.0, 10, 15, 20, 40], (4, 4)), axis=1)
    prices[2] = prices[2, 0]
    points = [np.c_[25 * np.arange(5), np.cumsum([0, *25 * row])] for row in prices]
    gen = "\n".join(f"{bus} {mw} 0 0 0 1 100 1 100 0;" for bus, mw in zip(buses, schedule_mw, strict=True))
    gencost = "\n".join("1 0 0 5 " + " ".join(map(str, own.ravel())) for own in points)
    study = with_costs(matpower(gencost, gen), "c.m", list(zip(buses, schedule_mw, strict=True)))

    def cheapest(rows, total_mw):
        slopes = prices[rows].ravel()
        return linprog(slopes, A_eq=[np.ones(len(slopes))], b_eq=[total_mw], bounds=(0, 25)).fun

    def cost(injection_mw):
        plants = zip(([0, 1], [2], [3]), injection_mw, strict=True)
        return sum(cheapest(rows, schedule_mw[rows].sum() + mw) for rows, mw in plants)

    for demand in (0.0, demand_mw):
        report = cosim.solve_dispatch(study, demand_mw=demand)
        published = report.data["dispatch"]["published"]
        best = cheapest(slice(None), schedule_mw.sum() + demand)
        assert published["optimal_cost"] == pytest.approx(best - cost([0, 0, 0]), abs=1e-3)
        assert published["gap"] == pytest.approx(cost(report.units.optimal_mw) - best, abs=1e-3)
        assert demand or published["gap"] < 1e-3
    assert 2 in published["curved"] and f"curvature of {published['least_a']:g} $/MW²h" in " ".join(
        report.data["notes"]
    )


def test_the_curvature_is_a_share_of_the_usual_price_and_leaves_a_gap():
    study = with_costs("bus,c1,pmin,pmax\n1,20,80,330\n2,20.05,120,300\n")
    a = 0.01 * 20 / (2 * 250)
    assert_allclose(coefficients(study)[:, 0], a, rtol=0.01)
    dear_mw = (150 - 0.05 / (2 * a)) / 2
    gap = cosim.solve_dispatch(study, demand_mw=150).data["dispatch"]["published"]["gap"]
    assert gap == pytest.approx(0.05 * dear_mw, rel=1e-4)
    assert (coefficients(with_costs("bus,c1\n1,0\n2,0\n"))[:, 0] > 0).all()


def test_limits_of_infinity_leave_the_optimum_as_it_is():
    study = with_costs(
        matpower("2 0 0 3 0.02 20 0;\n2 0 0 3 0.05 10 0;", GEN.replace("300 50", "Inf -Inf")), "c.m"
    )
    published = cosim.solve_dispatch(study, demand_mw=100).data["dispatch"]["published"]
    assert_allclose(coefficients(study)[:, :2], [[0.02, 25.2], [0.05, 22]], rtol=1e-7)
    assert published["optimal_cost"] == pytest.approx(0.02 * 70**2 + 25.2 * 70 + 0.05 * 30**2 + 22 * 30)
    assert published["gap"] < 1e-3


def test_a_cubic_is_touched_at_the_true_optimum():
    study = with_costs(matpower("2 0 0 4 1e-4 0 20 0;\n2 0 0 4 4e-4 0 20 0;"), "c.m")
    assert_allclose(
        cosim.solve_dispatch(study, demand_mw=0).units.optimal_mw, [500 / 3 - 130, 250 / 3 - 120], atol=0.02
    )
    assert study.published.fitted == (1, 2)


@pytest.mark.parametrize(
    ("ids", "schedule"),
    [("", [(1, 100), (1, 50)]), ("", [(1, 150)]), ("id", [(1, 50), (1, 100)])],
    ids=["in order", "one machine", "by id"],
)
def test_generators_on_one_bus_share_at_equal_marginal_cost(ids, schedule):
    table = f"bus,c2,c1,pmin,pmax,{ids or 'note'}\n1,0.01,10,20,200,2\n1,0.03,10,10,100,1\n2,0.05,1,0,150,1\n"
    study = with_costs(table, schedule=[*schedule, (2, 110)])
    a = 1 / (1 / 0.01 + 1 / 0.03)
    assert_allclose(coefficients(study)[0], [a, 10 + 2 * a * 150, 30 - 150, 300 - 150])
    assert "Generators on one bus form one unit" in study.notes[1]


def test_what_matches_nothing_is_listed():
    gen = (
        "1 0 0 0 0 1 100 0 99 0;\n1 125 0 0 0 1 100 1 120 0;\n3 5 0 0 0 1 100 1 5 5;\n9 5 0 0 0 1 100 1 9 0;"
    )
    study = with_costs(matpower("2 0 0 3 0.1 9 0;\n" * 4, gen), "c.m", [(1, 130), (2, 120), (3, 5)])
    assert study.buses == (1,) and coefficients(study)[0, 2:].tolist() == [-130, 0]
    assert [note.partition(": ")[2] for note in study.notes[1:]] == [
        "bus 1 (row 1), bus 9 (row 4).",
        "G1 at bus 2.",
        "bus 3.",
        "bus 1 at 130 MW for 0 to 120.",
    ]
    plant = with_costs("bus,c2,c1,pmax\n1,0.1,9,500\n", schedule=[(1, 130), (1, 70)])
    assert_allclose(coefficients(plant), [[0.1, 9 + 0.2 * 200, -200, 300]])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("c.csv", TABLE.replace("0.05", "-1e-9"), r"c.csv, row 3: .* bus 2 is concave"),
        (
            "c.m",
            matpower("2 0 0 2 9 0;\n1 0 0 3 0 0 50 900 150 2000;"),
            r"row 2 of mpc.gencost\): .* concave",
        ),
        ("c.m", matpower("2 0 0 4 -1e-4 0.04 9 0;\n2 0 0 1 0;"), r"row 1 of mpc.gencost\): .* concave"),
        ("c.m", matpower("2 0 0 2 9 0;"), "has 1 rows for the 2 of mpc.gen"),
        ("c.m", matpower("2 0 0 3 0,02 20 5;\n2 0 0 2 9 0;"), "line 7: NCOST .* a point in each decimal"),
        ("c.m", matpower("1 0 0 2 50 9 0 0;\n2 0 0 2 9 0;"), "do not rise in MW"),
        ("c.m", "mpc.baseMVA = 100;", "gives no mpc.gencost"),
        ("c.mat", "MATLAB 5.0", "binary MATLAB"),
        ("c.json", json.dumps(AMS | {"PV": []}), "column 'gen': no sheet PV or Slack has a generator 'PV_2'"),
        ("c.json", json.dumps(AMS | {"GCost": [{"gen": 1, "c1": 1, "type": 1}]}), "'type': '1' is not 2"),
        ("c.json", json.dumps(AMS | {"GCost": []}), "has no sheet GCost"),
        ("c.csv", TABLE.replace("50,300", "350,300"), "row 2: pmin, 350 MW, is above pmax"),
        ("c.csv", TABLE.replace("pmax", "pmax (p.u.)"), "unit that does not fit"),
        ("c.csv", "bus,c1\n7,20\n", "rows for bus 7, and the generators are at bus 1, 2"),
        ("c.csv", "bus,c1,id\n1,20,1\n1,21,1\n", "row 3: bus 1 has ID 1 twice"),
        ("c.csv", "bus,c1,pmin,pmax\n1,20,130,130\n", "none can move"),
        ("c.csv", "bus,c1\n", "has no costs"),
    ],
    ids=lambda value: value[-24:],
)
def test_faults_name_their_row(name, content, message):
    with pytest.raises(cosim.InputError, match=message):
        with_costs(content, name)


def test_a_unit_table_beside_them_chooses_narrows_and_adds():
    table = pd.DataFrame(
        {"bus": [1, 3, 4], "a": [None, 0.5, None], "b": [None, 30, None], "max_mw": [20, None, None]}
    )
    study = with_costs(TABLE, table=table)
    assert_allclose(coefficients(study), [[0.02, 25.7, -80, 20], [0.5, 30, -np.inf, np.inf]])
    assert [note.rpartition(": ")[2] for note in study.notes[1:]] == ["bus 2.", "bus 4."]


def test_a_case_gives_its_own_costs_when_asked_and_a_written_study_keeps_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gencost = "mpc.gencost = [\n2 0 0 2 20 0;\n2 0 0 3 0.05 10 0;\n];\n"
    (tmp_path / "grid.m").write_text((FAULTS / "grid.m").read_text() + gencost)
    (tmp_path / "r.csv").write_text("From;To;Rating (MVA)\n3;1;150,5\n")
    given = "grid.m", "--dyr", FAULTS / "base.dyr"
    assert "The case holds costs" in command(capsys, "dispatch", *given, "--demand", 5)[1]
    assert (
        command(
            capsys,
            "init",
            *given,
            "--costs",
            "Case",
            "--ratings",
            "r.csv",
            "--set",
            "units.actuator=governor",
        )[0]
        == 0
    )
    direct = cosim.load_study(
        "grid.m", dyr=given[2], costs="case", settings={"units": {"actuator": "governor"}}
    )
    written = cosim.load_study("grid.toml")
    assert training_fingerprint(written) == training_fingerprint(direct) and written.published.curved == (1,)
    assert [(item.ends, item.limit_mva) for item in written.ratings] == [((1, 3), 150.5)]
    with pytest.raises(cosim.InputError, match="holds no costs"):
        cosim.load_study(four_buses.BASE, costs="case")


def test_an_andes_case_with_a_gcost_sheet_has_lost_no_model(tmp_path):
    case = four_buses.data()
    case["GCost"] = [{"gen": row["idx"], "c2": 200, "c1": 1000} for row in case["PV"] + case["Slack"]]
    study = cosim.load_study(four_buses.write_case(tmp_path, case), costs="case")
    assert_allclose(study.units.costs.coefficient, 0.02)
    assert not study.grid.stand_ins


def parallel_flow():
    flow = four_buses.base_study().grid.flow
    return replace(
        flow,
        lines=replace(
            flow.lines,
            names=("A", "B", "C"),
            start=np.array([0, 1, 0]),
            end=np.array([1, 0, 2]),
            jumpers=("C",),
        ),
    )


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("2,1,90,", {"A": 90, "B": 90}),
        ("1,2,90,2\n1,2,0,a", {"A": 0, "B": 90}),
        ("1,2,90,\n1,2,80,", r"row 3, .*row 2 gives this line another rating.* 'circuit': 1 \(A\), 2 \(B\)"),
        ("1,2,90,3", "no circuit '3'"),
        ("2,3,90,", "no line in service joins bus 2 and bus 3. Use one of 1"),
        ("1,2,-90,", "is negative"),
        ("1,3,90,", "C is a jumper"),
    ],
)
def test_ratings_find_their_lines(rows, expected):
    table = CaseFile("r.csv", f"from_bus,to_bus,limit_mva,ckt\n{rows}\n".encode())
    if isinstance(expected, dict):
        assert {item.name: item.limit_mva for item in read_ratings(table, parallel_flow(), {})} == expected
    else:
        with pytest.raises(cosim.InputError, match=expected):
            read_ratings(table, parallel_flow(), {})


def test_a_raw_files_circuits_go_by_their_ids():
    grid = four_buses.base_study().grid
    raw = (FAULTS / "base.raw").read_text()
    first = next(line for line in raw.splitlines() if line.replace(" ", "").startswith("1,2,'1"))
    case = CaseFile("b.raw", raw.replace(first, first.replace("'1", "'X", 1)).encode())
    table = pd.DataFrame({"from": [1], "to": [2], "limit_mva": [90], "circuit": ["x"]})
    assert [item.name for item in load_ratings(table, grid, case, None)] == ["Line_1"]
