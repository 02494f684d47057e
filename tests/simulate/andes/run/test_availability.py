"""What a unit can still give when the generators behind it trip."""

import andes
import pandas as pd
import pytest

import cosim
from cosim.study.events.catalog import GeneratorTrip
from cosim.sweep.scenarios import list_scenarios
from tests.support.four_buses import loaded, run_to
from tests.support.grids import failed, judge, linear, write_case
from tests.support.random_events import COSTS, two_machines_at_bus_2
from tests.support.raw_files import FAULTS
from tests.support.scripts import set_up

pytestmark = pytest.mark.slow


def test_a_unit_goes_with_the_generator_that_it_stands_for():
    settings = {"simulation": {"step_s": 0.1, "limit_s": 12.0}}
    study = cosim.load_study("ieee14", costs=FAULTS / "trip_costs.csv", settings=settings)
    trip = next(scenario for scenario in list_scenarios(study) if scenario.name.startswith("generator 2 "))
    _, checks, _ = judge(study, linear(study, 0.05), trip.events)
    # The 40 MW that are lost, less the others' room up to pmax and a fall in the losses.
    pmax_mw = {1: 85, 3: 43, 6: 33, 8: 38}
    room_mw = sum(
        pmax_mw[machine.bus] - machine.power_mw for machine in study.grid.machines if machine.bus != 2
    )
    assert 40 - room_mw == pytest.approx(27.1, abs=0.5)
    assert not checks["reserve"].passed
    assert checks["reserve"].value == pytest.approx(27.1, abs=0.05)


@pytest.mark.parametrize(
    ("actuator", "tables"),
    [
        ("inverter", {"costs": COSTS.assign(pmax=[140.0, 96.0, 50.0])}),
        ("governor", {"units": pd.DataFrame({"bus": [1, 2], "cost": 1.0, "max_mw": [10, 8]})}),
    ],
)
def test_a_unit_keeps_the_range_of_its_generators_that_are_left(tmp_path, actuator, tables):
    case = two_machines_at_bus_2()
    case["TGOV1"][1]["VMAX"] = 96 / 187.5
    settings = {"units": {"actuator": actuator}, "simulation": {"step_s": 0.1, "limit_s": 30.0}}
    study = cosim.load_study(write_case(tmp_path, case), settings=settings, **tables)
    run, checks, optimality = judge(study, linear(study, 0.05), [GeneratorTrip(bus=2, name="GENROU_twin")])
    assert run.final.active.all()
    assert "reserve" in failed(checks)
    assert study.units.max_pu[1] > 0.079
    assert optimality.units.max_pu[1] == pytest.approx(0.06)
    assert run.traces.injection_mw[-1, 1] == pytest.approx(6, abs=0.05)


def test_one_row_for_a_plant_is_shared_by_rating_and_kept_in_a_written_case(tmp_path):
    costs = pd.DataFrame({"bus": [1, 2], "c2": 0.05, "c1": [7.0, 8.0], "pmin": 100.0, "pmax": 160.0})
    path = write_case(tmp_path, two_machines_at_bus_2())
    study = cosim.load_study(path, costs=costs)
    expected = {"GENROU_2": pytest.approx((-15, 30)), "GENROU_twin": pytest.approx((-5, 10))}
    assert study.unit_generators[2] == expected
    written = loaded(path)
    cosim.attach(written, study, policy="linear:0.1")
    andes.io.json.write(set_up(written), str(tmp_path / "written.json"))

    system = loaded(tmp_path / "written.json")
    for name in expected:
        system.add("Toggle", model="SynGen", dev=name, t=0.5)
    system.TDS.config.criteria = 0
    cosim.attach(system)
    report = run_to(set_up(system), 1.0)
    assert report.units.in_dispatch.tolist() == [True, False]
    assert system.RLDAI.p.v[1] == 0
