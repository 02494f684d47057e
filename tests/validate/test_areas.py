"""Control areas: each covers its own imbalance, at its own price."""

from functools import cache

import andes
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import cosim
from cosim.linear.loop import Loop
from cosim.linear.modal.modes import Eigenmodes
from cosim.linear.plant import full_plant
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.study.events.catalog import LineTrip, LoadStep, ScheduleChange, UnitDropout
from cosim.study.fingerprint import training_fingerprint
from cosim.study.writing import study_files, write_new
from cosim.train.knots import equilibria
from cosim.validate.policies import central_agc
from tests.support.four_buses import BASE, data, loaded, run_to, started, step
from tests.support.grids import changed, command, compiled, failed, judge, linear, write_case

AREAS = pd.DataFrame({"bus": [1, 2, 3, 4], "area": ["West", "East", "West", "west."]})
UNITS = pd.DataFrame({"bus": [1, 2, 3], "cost": [1.0, 2.0, 3.0]})
GAIN = 0.03


def two_areas(units=UNITS, areas=AREAS, source=BASE, **settings):
    usual = {"events": [step()], "simulation": {"step_s": 0.1}, "control": {"weight": 5.0}}
    return cosim.load_study(source, units=units, areas=areas, settings=usual | settings)


plain = cache(two_areas)


@cache
def in_andes():
    return compiled(plain())


def test_the_designs_values_on_ieee39():
    control = {"areas": "case", "bias_mw_per_hz": {"1": 1750, "2": 1750}}
    study = cosim.load_study("ieee39", settings={"control": control, "events": [step(300.0, bus=21)]})
    assert any("links are added: 28-16" in note for note in study.notes) and len(study.graph.parts()) == 2
    run, checks, _ = judge(study, linear(study, 0.2))
    assert not failed(checks) and run.nadir_hz == pytest.approx(0.084, rel=0.02)
    assert run.final.area_demand_mw == pytest.approx([0.02, 302.1], rel=0.002, abs=0.02)
    assert study.units.members @ run.traces.injection_mw[-1] == pytest.approx([0.02, 302.1], abs=0.15)

    # At a gain of 0.5 it swings for good, and only because of the areas.
    for own, swings in ((study, True), (cosim.load_study("ieee39"), False)):
        loop = Loop(own, full_plant(own), np.zeros(39), own.graph, np.ones(39, dtype=bool))
        assert (Eigenmodes.of(loop.matrix(np.full(39, 0.5))).damping[0] < 0.002) == swings


def test_the_bias_is_the_droop_of_each_areas_machine():
    assert plain().areas.names == ("East", "West")
    assert plain().areas.bias_mw_per_hz == pytest.approx(np.array([250, 300]) / 0.05 / 60, rel=0.01)
    assert two_areas(control={"bias_mw_per_hz": {"WEST": 40}}).areas.bias_mw_per_hz[1] == 40


@pytest.mark.parametrize("simulator", [in_andes, lambda: LinearizedSimulator(plain())])
def test_each_area_meets_its_own_load_and_its_schedule(simulator):
    events = [
        LoadStep(bus=4, power_mw=8.0),
        ScheduleChange(from_area="east", to_area="West", power_mw=3.0, duration_s=4.0),
    ]
    run, checks, optimality = judge(plain(), linear(plain(), GAIN), events, simulator())
    assert not failed(checks) and run.traces.export_mw[-1] == pytest.approx([3, -3], abs=0.02)
    # West's 5 MW, and a little for losses, are shared three to one.
    assert run.traces.injection_mw[-1] == pytest.approx([3.75, 3, 1.25], abs=0.06)
    assert optimality.optimum.area_price == pytest.approx([2 * 0.03, 0.0375], rel=0.02)
    np.testing.assert_allclose(run.traces.export_mw.sum(axis=1), 0, atol=1e-3)


def test_the_surrogate_and_the_modes_follow_andes():
    events = [LoadStep(bus=4, power_mw=1.0)]
    policy = linear(plain(), GAIN)
    real, model = (item.run(policy, events, for_s=8.0) for item in (in_andes(), LinearizedSimulator(plain())))
    for name in ("export_mw", "injection_mw"):
        for at_s in (3, 5, 9):
            found = [
                [np.interp(at_s, run.time_s, column) for column in getattr(run.traces, name).T]
                for run in (real, model)
            ]
            assert found[0] == pytest.approx(found[1], abs=0.015), (name, at_s)
    plant = full_plant(plain())
    matrix = Loop(plain(), plant, np.zeros(3), plain().graph, np.ones(3, dtype=bool)).matrix(np.full(3, GAIN))
    whole = np.pad(np.c_[matrix, np.r_[0.01 * plant.load_input[:, 3], 0, 0, 0]], ((0, 1), (0, 0)))
    assert linalg.expm(8 * whole)[-4:-1, -1] == pytest.approx(real.traces.state_rad[-1], abs=0.003)


def test_a_tie_may_trip():
    run, checks, _ = judge(plain(), linear(plain(), GAIN), [LineTrip(from_bus=2, to_bus=3)], in_andes())
    assert not failed(checks) and np.abs(run.traces.export_mw).max() > 1


def test_an_area_that_loses_its_units_fails_by_name():
    study = changed(plain(), simulation={"limit_s": 40.0})
    events = [UnitDropout(bus=2), LoadStep(bus=2, power_mw=5.0)]
    _, checks, _ = judge(study, linear(study, GAIN), events)
    assert {"frequency", "interchange", "reserve"} <= set(failed(checks))
    assert "Too little reserve in area East" in checks["reserve"].message
    # West leans against the frequency by its bias, and East's own machine covers the rest.
    assert checks["interchange"].value == pytest.approx(5 * 300 / 550, rel=0.03)


def test_money_costs_move_power_inside_an_area_alone():
    units = pd.DataFrame({"bus": [1, 2, 3], "a": 0.1, "b": [20.0, 10.0, 21.0]})
    study = two_areas(units)
    run, checks, _ = judge(study, linear(study, GAIN))
    assert not failed(checks) and run.traces.injection_mw[run.time_s <= 0][-1] == pytest.approx(
        [2.5, 0, -2.5], abs=0.03
    )
    assert np.abs(run.traces.export_mw[run.time_s <= 0]).max() < 0.5


def test_agc_holds_the_interchange_on_kundur_as_dai_does():
    gains = {"proportional": 0.2, "integral_per_s": 0.126}
    study = cosim.load_study(
        "kundur", settings={"control": {"areas": "case"}, "agc": gains, "simulation": {"step_s": 0.1}}
    )
    simulator = compiled(study)
    for controller in (linear(study, 0.07), central_agc(study).controller):
        run = simulator.run(controller, for_s=45)
        assert (
            np.abs(run.traces.export_mw).max() > 20
            and np.abs(run.traces.export_mw[run.time_s > 40]).max() < 1
        )


def test_training_sees_the_areas():
    study = two_areas(training={"horizon_s": 8.0})
    assert training_fingerprint(study) != training_fingerprint(
        two_areas(areas=None, training={"horizon_s": 8.0})
    )
    segments = {tuple(point.segment) for point in equilibria(study, 2)}
    assert segments == {(0, 0, 0), (1, 1, 1), (1, 0, 1), (0, 1, 0)}
    rollout = cosim.Rollout(study)
    policy = linear(study, GAIN)
    found = rollout(lambda state: GAIN * state, [[0, 0, 0, 1.0]]).injection_mw[0, -1]
    expected = (
        LinearizedSimulator(study)
        .run(policy, [LoadStep(bus=4, power_mw=1.0)], for_s=8.0)
        .traces.injection_mw[-1]
    )
    assert found.numpy() == pytest.approx(expected, abs=0.01)
    trained = cosim.train_policy(study, epochs=3)
    assert not failed(judge(study, trained, simulator=LinearizedSimulator(study))[1])


def test_the_report_has_the_ties_and_the_cost_of_the_schedule(tmp_path):
    system = started(loaded(), plain(), policy=f"linear:{GAIN}", events=True)
    report = cosim.load_report(run_to(system, 70.0).save(tmp_path).parent)
    assert report.passed and report.certificate.holds and report.data["format"] == 2
    assert report.areas.injection_mw.tolist() == pytest.approx([0, 5], abs=0.05)
    moved_mw = (report.ties.flow_mw - report.ties.start_mw).to_dict()
    assert moved_mw["Line_3"] - moved_mw["Line_1"] == pytest.approx(
        report.areas.interchange_change_mw.East, abs=1e-3
    )
    # D² / 2 Σ 1/c, for West's two units and for all three.
    demand_pu = report.dispatch["demand_mw"] / 100
    assert report.dispatch["schedule_cost"] == pytest.approx(demand_pu**2 / 2 * (3 / 4 - 6 / 11), rel=0.02)
    page = (tmp_path / "report.html").read_text()
    assert 'id="plot-interchange"' in page and "Price in area West" in page and "graph is split" not in page


def test_the_certificate_sees_the_areas():
    control = {"weight": 5.0, "bias_mw_per_hz": {"East": 1, "West": 1}}
    assert cosim.certify(two_areas(control=control), policy="linear:0.1").obstacle.grows
    assert "control areas" in cosim.certify(plain(), policy="linear:0.1").text


def test_a_script_can_change_the_schedule_and_write_its_case(tmp_path):
    system = started(loaded(), plain(), policy=f"linear:{GAIN}")
    andes.io.dump(system, "json", full_path=str(tmp_path / "written.json"), overwrite=True)
    run_to(system, 1.0)
    system.Interchange.schedule.v[:] = 0.02, -0.02
    report = run_to(system, 45.0)
    assert report.passed and report.areas.interchange_change_mw.tolist() == pytest.approx([2, -2], abs=0.02)
    again = cosim.attach(loaded(tmp_path / "written.json")).study
    assert again.areas.of_bus.tolist() == plain().areas.of_bus.tolist()


def test_the_dispatch_has_a_balance_for_each_area(tmp_path, capsys):
    report = cosim.solve_dispatch(plain(), demand_mw={"east": 3, "West": 8})
    assert report.units.optimal_mw.tolist() == pytest.approx([6, 3, 2])
    assert cosim.solve_dispatch(plain(), demand_mw=8).units.optimal_mw.tolist() == pytest.approx(
        [6, 0, 2], abs=1e-6
    )
    model = cosim.dispatch_model(plain(), demand_mw={"East": 1, "West": 8})
    model.demand_mw["East"] = 3
    cosim.solve_model(model)
    assert [100 * model.dual[model.balance[area]] for area in model.areas] == pytest.approx(
        report.areas.price.tolist()
    )
    assert cosim.linear_model(plain()).outputs[-2:] == ["interchange_mw[East]", "interchange_mw[West]"]

    write_new(study_files(plain(), tmp_path / "two.toml"))
    words = "dispatch", tmp_path / "two.toml", "--out", tmp_path / "out", "--demand"
    status, out, _ = command(capsys, *words, "East:3", "--demand", "west:8")
    assert status == 0 and "3 MW in area East at 0.06" in " ".join(out.split())
    assert "names area North" in command(capsys, *words, "North:3")[2]


def test_an_area_without_a_unit_joins_its_neighbour():
    study = two_areas(areas=AREAS.assign(area=[1, 2, 1, 3]))
    assert study.areas.names == (1, 2) and any(
        "Area 3 has no unit, so it joins area 1" in note for note in study.notes
    )
    whole = two_areas(areas="case")
    assert not whole.areas.has_interchange and any("no interchange to hold" in note for note in whole.notes)


def test_links_stay_inside_an_area(tmp_path):
    for graph in ("ring", "complete", "lines"):
        assert two_areas(communication={"graph": graph}).graph.links.tolist() == [[0, 2]]
    (links := tmp_path / "links.csv").write_text("from,to\n1,2\n1,3\n")
    assert any(
        "between areas are left out: 1-2" in note
        for note in two_areas(communication={"graph": str(links)}).notes
    )
    links.write_text("from,to\n1,2\n2,3\n")
    with pytest.raises(cosim.InputError, match="disconnected in area West; bus 3 cannot reach bus 1"):
        two_areas(communication={"graph": str(links)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"areas": AREAS[:3]}, "no area for bus 4"),
        ({"areas": pd.concat([AREAS, AREAS[:1].assign(area="East")])}, "bus 1 is already in area West"),
        ({"areas": "zones"}, "Use 'case', or a table"),
        ({"control": {"bias_mw_per_hz": {"North": 9}}}, "names area North. Use one of East, West"),
        ({"areas": None, "control": {"bias_mw_per_hz": {"1": 9}}}, "needs control areas"),
        ({"dispatch": {"interval_s": 5}}, "dispatch.interval_s cannot go with control.areas"),
        (
            {"events": [{"type": "schedule_change", "from_area": "East", "to_area": 9, "power_mw": 1}]},
            "two of East, West",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, message):
    with pytest.raises(cosim.InputError, match=message):
        two_areas(**options)


def test_a_case_without_areas_and_the_swing_model_are_refused(tmp_path):
    case = data()
    case["Bus"][3]["area"] = None
    with pytest.raises(cosim.InputError, match="the case has no area for bus 4"):
        two_areas(areas="case", source=write_case(tmp_path, case))
    with pytest.raises(cosim.InputError, match=r"swing surrogate cannot represent control\.areas"):
        cosim.train_policy(changed(plain(), training={"surrogate": "swing"}))


def test_a_jumper_as_a_tie_and_a_bus_that_the_study_lacks_are_refused(tmp_path):
    case = data()
    case["Bus"].append(case["Bus"][3] | {"idx": 5, "name": "5"})
    case["Jumper"] = [{"idx": "Jumper_1", "bus1": 4, "bus2": 5}]
    areas = pd.DataFrame({"bus": [1, 2, 3, 4, 5], "area": [1, 2, 1, 1, 2]})
    with pytest.raises(cosim.InputError, match=r"Jumper_1 joins two control areas"):
        two_areas(areas=areas, source=write_case(tmp_path, case))

    del case["Jumper"]
    case["Line"].append(case["Line"][3] | {"idx": "Line_5", "name": "Line_5", "bus1": 4, "bus2": 5})
    with pytest.raises(cosim.InputError, match="no control area for bus 5"):
        cosim.attach(loaded(write_case(tmp_path, case)), plain(), policy="none")
