"""Control areas in a report, in a script and in the dispatch by itself."""

import andes
import pytest

import cosim
from cosim.study.writing import study_files, write_new
from tests.support.commands import run_refused
from tests.support.errors import refused
from tests.support.four_buses import loaded, run_to, started
from tests.support.grids import command
from tests.support.two_areas import east_and_west


def script(**options):
    return started(loaded(), east_and_west(), policy="linear:0.03", engine="compiled", **options)


@pytest.fixture(scope="module")
def saved_folder(tmp_path_factory):
    """The saved report of a step of 5 MW in West."""
    return run_to(script(events=True), 70.0).save(tmp_path_factory.mktemp("report")).parent


@pytest.fixture(scope="module")
def report(saved_folder):
    return cosim.load_report(saved_folder)


@pytest.mark.slow
def test_the_report_passes_with_the_step_met_in_its_own_area(report):
    assert report.passed
    assert report.certificate.holds
    assert report.data["format"] == 2
    assert report.areas.injection_mw.tolist() == pytest.approx([0, 5], abs=0.05)


@pytest.mark.slow
def test_the_ties_add_up_to_the_interchange(report):
    change_mw = report.ties.flow_mw - report.ties.start_mw
    export_mw = change_mw["Line_3"] - change_mw["Line_1"]
    assert export_mw == pytest.approx(report.areas.interchange_change_mw.East, abs=1e-3)


def test_the_report_has_the_cost_of_holding_the_schedule(report):
    # The cost is D² / (2 Σ 1/c), for West's two units and for all three.
    demand_pu = report.dispatch["demand_mw"] / 100
    assert report.dispatch["schedule_cost"] == pytest.approx(demand_pu**2 / 2 * (3 / 4 - 6 / 11), rel=0.02)


def test_the_page_shows_the_areas_and_does_not_take_them_for_a_split_graph(saved_folder):
    page = (saved_folder / "report.html").read_text()
    assert 'id="plot-interchange"' in page
    assert "Price in area West" in page
    assert "graph is split" not in page


@pytest.mark.slow
def test_a_script_can_change_the_schedule():
    system = script()
    system.TDS.config.tf = 1.0
    system.TDS.run()
    system.Interchange.schedule.v[:] = 0.02, -0.02
    report = run_to(system, 45.0)
    assert report.passed
    assert report.areas.interchange_change_mw.tolist() == pytest.approx([2, -2], abs=0.02)


@pytest.mark.slow
def test_a_written_case_keeps_its_areas(tmp_path):
    path = tmp_path / "written.json"
    andes.io.dump(script(), "json", full_path=str(path), overwrite=True)
    assert (
        cosim.attach(loaded(path)).study.control_areas.of_bus.tolist()
        == east_and_west().areas.of_bus.tolist()
    )


@pytest.mark.parametrize(
    ("demand_mw", "optimal_mw"),
    [({"east": 3, "West": 8}, [6, 3, 2]), (8, [6, 0, 2])],
    ids=["by area", "shared by load"],
)
def test_the_dispatch_has_a_balance_for_each_area(demand_mw, optimal_mw):
    report = cosim.solve_dispatch(east_and_west(), demand_mw=demand_mw)
    assert report.units.optimal_mw.tolist() == pytest.approx(optimal_mw, abs=1e-6)


def test_the_pyomo_models_duals_are_the_areas_prices():
    model = cosim.dispatch_model(east_and_west(), demand_mw={"East": 1, "West": 8})
    model.demand_mw["East"] = 3
    cosim.solve_model(model)
    prices = cosim.solve_dispatch(east_and_west(), demand_mw={"East": 3, "West": 8}).areas.price.tolist()
    assert [100 * model.dual[model.balance[area]] for area in model.areas] == pytest.approx(prices)


def test_the_linear_model_has_each_areas_interchange():
    assert cosim.linear_model(east_and_west()).outputs[-2:] == [
        "interchange_mw[East]",
        "interchange_mw[West]",
    ]


@pytest.mark.slow
def test_the_dispatch_command_takes_a_demand_for_each_area_that_exists(tmp_path, capsys):
    write_new(study_files(east_and_west(), tmp_path / "two.toml"))
    dispatch = ["dispatch", tmp_path / "two.toml", "--out", tmp_path / "out"]
    status, output, _ = command(capsys, *dispatch, "--demand", "East:3", "--demand", "west:8")
    assert status == 0
    assert "3 MW in area East at 0.06" in " ".join(output.split())

    with refused("unknown", naming="area North"):
        run_refused(capsys, *dispatch, "--demand", "North:3")
