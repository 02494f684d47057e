"""The ramp to the cheapest schedule, and Pyomo's AC dispatch during a run in ANDES."""

import json
from dataclasses import replace
from functools import cache

import andes
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cosim
from cosim.dispatch.solver import SETTING
from cosim.report.plots.network import network_map
from cosim.study.events.catalog import GeneratorTrip, LineTrip, LoadStep, UnitDropout
from cosim.sweep.runner import Job, Runner
from cosim.sweep.scenarios import Scenario
from cosim.sweep.store import scenario_keys
from cosim.validate.policies import made_for
from cosim.validate.record import validation_report
from tests.support import four_buses
from tests.support.browser import open_page
from tests.support.errors import refused
from tests.support.grids import changed, compiled, failed, judge, linear, outcome_of
from tests.support.paths import SAVED

pytestmark = pytest.mark.slow


GAIN = 0.08
UNITS = {"bus": [1, 2, 3], "a": [0.02, 0.02, 0.2], "b": 20.0}
# Line 1-3 carries 138 MVA before the step, and 148 after it with equal marginal costs.
RATING_MVA = 145.0


def rating(limit_mva, ends=(1, 3)):
    return pd.DataFrame([[*ends, limit_mva]], columns=["from_bus", "to_bus", "limit_mva"])


def rated_study(units=UNITS, limit_mva=RATING_MVA, interval_s=3.0, ramp_mw_per_min=300.0):
    settings = {
        "dispatch": {"interval_s": interval_s, "ramp_mw_per_min": ramp_mw_per_min},
        "control": {"weight": 20.0},
        "simulation": {"step_s": 0.2, "limit_s": 60.0},
        "events": [four_buses.step(20.0)],
    }
    return cosim.load_study(
        four_buses.BASE, units=pd.DataFrame(units), ratings=rating(limit_mva), settings=settings
    )


@cache
def congested():
    return rated_study()


def report_of(study, policy):
    simulator = compiled(study)
    outcomes = {"policy": outcome_of(simulator, policy)}
    return validation_report(study, outcomes, {}, simulator="andes", rest_plants=simulator.rest_plants)


def test_ieee39_keeps_line_16_19_at_its_rating():
    study = cosim.load_study(
        "ieee39",
        ratings=rating(480, (16, 19)),
        settings={"dispatch": {"interval_s": 5}, "simulation": {"step_s": 0.05}},
    )
    run, checks, optimality = judge(study, cosim.load_policy(study.policy_path))
    assert failed(checks) == []
    assert checks["ratings"].value == pytest.approx(1, abs=0.005)
    flow_mva = run.traces.network.flow_mva[:, run.traces.network.ends.index((16, 19))]
    assert flow_mva.max() > 540
    assert flow_mva[-1] == pytest.approx(480, rel=0.005)
    # The nadir is over before the first dispatch after the event.
    assert run.nadir_hz == pytest.approx(0.163, abs=0.001)
    behind = np.isin(study.buses, (19, 20, 33, 34))
    assert optimality.optimum.unit_price[behind].max() < 0.01 * optimality.optimum.unit_price[~behind].min()


@pytest.fixture(scope="module")
def built_in():
    """The report of the built-in study with a congested line."""
    study = cosim.load_study("ieee39-congested", settings={"simulation": {"step_s": 0.1}})
    policy = cosim.load_policy(study.policy_path)
    assert made_for(study, policy)
    return report_of(study, policy)


def test_the_built_in_study_moves_gently_to_a_cheaper_schedule_and_passes(built_in):
    start = built_in.data["dispatch"]["start"]
    assert built_in.passed
    assert built_in.data["format"] == 2
    assert start["moved_mw"] > 50
    assert start["saving"] > 50
    assert start["deviation_hz"] < 0.005


def test_each_free_unit_runs_at_its_nodal_price(built_in):
    units = built_in.units
    prices = built_in.nodal_prices
    assert set(units.actuator) == {"governor"}
    assert units.binding.dropna().to_dict() == {32: "max"}
    assert_allclose(units.marginal_cost.drop(32), prices.nodal_price[units.index].drop(32), rtol=1e-3)
    assert_allclose(prices.energy + prices.losses + prices.congestion, prices.nodal_price)


def test_the_binding_line_has_its_shadow_price_and_its_time_over_the_rating(built_in):
    congestion = built_in.nodal_prices.congestion
    (line,) = built_in.lines[built_in.lines.shadow_price > 0].itertuples()
    assert (line.from_bus, line.to_bus, line.limit_mva) == (16, 19, 540)
    # It alone joins its two sides, so their prices differ by about its shadow price.
    assert congestion[16] - congestion[19] == pytest.approx(line.shadow_price, rel=0.1)
    flow_mva = built_in.trajectories["policy"]["flow_mva"][line.Index]
    over_s = flow_mva.index[flow_mva > 1.005 * 540]
    assert line.over_s == pytest.approx(over_s[-1] - over_s[0], abs=0.3)


def test_the_saved_report_has_the_lines_and_draws_the_prices(built_in, tmp_path):
    path = built_in.save(tmp_path)
    assert cosim.load_report(tmp_path).lines.equals(built_in.lines)
    assert (tmp_path / "lines.csv").exists()
    with open_page(path) as opened:
        page = opened.page
        assert opened.errors == []
        assert "Line_22" in page.inner_text("#binding")
        assert page.locator("#plot-network .scatterlayer .trace").count() >= 4
        assert page.locator("#plot-price-parts .point").count() == 2 * 39
        assert "saves" in page.inner_text("#start")
        assert "true optimum" in page.inner_text("#true-costs")


def test_a_saved_study_and_report_open_and_names_stay_text(tmp_path):
    folder = SAVED / "dispatched"
    study = cosim.load_study(folder / "study.toml")
    report = cosim.load_report(folder)
    assert (study.dispatch_interval_s, study.published.curved, study.ratings[0].limit_mva) == (3, (1,), 145)
    assert report.passed
    assert report.lines.shadow_price.idxmax() == study.ratings[0].name
    assert "Lines that bind: 1 of 1" in report.save(tmp_path).read_text(encoding="utf-8")
    report.data["network"]["lines"][0]["from_bus"] = "<b>%{x}"
    drawn = json.dumps(network_map(report.record))
    assert "&#60;b" in drawn
    assert "<b>" not in drawn
    assert "%{x}" not in drawn


def test_the_checks_solve_afresh_and_fail_a_stale_dispatch():
    study = changed(congested(), dispatch={"interval_s": 3600.0}, simulation={"limit_s": 40.0})
    run, checks, _ = judge(study, linear(study, GAIN))
    assert len(run.redispatch.dispatches) == 1
    assert failed(checks) == ["marginal_cost", "dispatch", "ratings"]
    assert all(fact in checks["ratings"].message for fact in ("1-3", "148 MVA", "145"))
    assert "dispatch.interval_s" in checks["ratings"].next_step

    # Without the key that same run is the optimum, and the line only a caution.
    lossless = report_of(changed(study, dispatch={"interval_s": None}), linear(study, GAIN))
    assert lossless.passed
    assert lossless.data["format"] == 1
    assert "ratings" not in lossless.checks.index
    assert "dispatch.interval_s" in four_buses.caution(lossless, "overloads")
    assert lossless.lines.limit_mva.max() == RATING_MVA
    assert not lossless.nodal_prices.congestion.any()


def test_ratings_that_cannot_be_met_keep_the_offsets_and_frequency():
    study = rated_study(UNITS | {"min_mw": [-1, None, None], "max_mw": [None, 15, 1]}, limit_mva=141.0)
    report = report_of(study, linear(study, GAIN))
    checks = report.checks
    network = report.data["network"]
    assert checks.passed.frequency
    assert not checks.passed.ratings
    assert np.isnan(checks.value.dispatch)
    (line,) = network["overloads"]
    assert (line["from_bus"], line["to_bus"]) == (1, 3)
    assert 141 < line["optimal_mva"] <= line["simulated_mva"] + 0.01
    assert f"{network['least_overload_mva']:.3g} MVA" in report.verdict
    assert "line 1-3" in report.verdict
    assert 0 < network["loop"]["failed"] < network["loop"]["dispatches"]
    assert "kept their last offsets" in four_buses.caution(report, "dispatches")


def test_a_broken_ipopt_leaves_the_units_to_themselves(monkeypatch, tmp_path):
    monkeypatch.setenv(SETTING, str(tmp_path / "missing"))
    report = report_of(congested(), linear(congested(), GAIN))
    assert not report.passed
    assert report.checks.passed.frequency
    assert SETTING in report.checks.message.dispatch
    assert np.ptp(report.units.marginal_cost) < 0.01
    assert "was not solved" in report.save(tmp_path).read_text()


def test_a_script_gets_it_through_attach_and_a_written_case_keeps_it(tmp_path):
    system = four_buses.started(
        four_buses.more_load(four_buses.loaded(), 0.2), congested(), "linear:0.08", engine="compiled"
    )
    andes.io.dump(system, "json", full_path=str(tmp_path / "case.json"), overwrite=True)
    report = four_buses.run_to(system, 45)
    assert report.passed
    assert report.checks.value.ratings == pytest.approx(1, abs=0.005)
    assert np.ptp(system.RLDAI.msg.v) < 1e-3 < 0.1 < np.ptp(report.units.marginal_cost)
    restored = cosim.attach(four_buses.loaded(tmp_path / "case.json")).study
    assert (restored.ratings, restored.dispatch_interval_s) == (congested().ratings, 3)


def test_a_rating_of_a_line_that_the_system_has_elsewhere_is_refused():
    other = four_buses.loaded()
    other.Line.bus1.v[:] = [2] * other.Line.n
    with refused("conflict", field="dispatch.ratings", naming=congested().ratings[0].name):
        cosim.attach(other, congested(), policy="linear:0.1")


def test_a_sweep_dispatches_over_each_scenarios_topology():
    study = congested()
    job = Job(study, linear(study, GAIN), linear(study, GAIN))
    # With 1-2 out, all of bus 1's power takes the rated line.
    trip = Scenario("line", "line_trip", (LineTrip(from_bus=1, to_bus=2), LoadStep(bus=3, power_mw=60.0)))
    runner = Runner(job)
    first = runner.run(trip)
    assert first.status == "passed"
    assert runner.run(trip) == first
    looser = replace(job, study=replace(study, ratings=(replace(study.ratings[0], limit_mva=200.0),)))
    assert scenario_keys(job, [trip]) != scenario_keys(looser, [trip])


def test_a_tripped_machines_power_and_a_lost_unit_are_dispatched_round():
    study = changed(congested(), simulation={"limit_s": 150.0})
    events = [GeneratorTrip(bus=2), UnitDropout(bus=3, time_s=10.0)]
    run, checks, optimality = judge(study, linear(study, GAIN), events)
    assert failed(checks) == []
    assert optimality.units.buses == (1, 2)
    assert run.traces.injection_mw[-1].sum() == pytest.approx(120, abs=1)
    assert checks["ratings"].value > 0.995


def test_what_has_no_network_or_messages_says_so():
    with refused("unsupported", field="dispatch.interval_s", naming="surrogate"):
        cosim.validate_study(congested(), policy="linear:0.1", simulator="surrogate")
    assert "Losses and ratings are left out" in str(cosim.solve_dispatch(congested(), demand_mw=5))


def test_the_move_to_the_cheapest_schedule_is_ramped():
    study = rated_study(
        {"bus": [1, 2], "a": [0.01, 0.1], "b": [20.0, 22.2]},
        limit_mva=0,
        interval_s=None,
        ramp_mw_per_min=None,
    )
    start = report_of(study, linear(study, GAIN)).data["dispatch"]["start"]
    assert start["moved_mw"] == pytest.approx(10, rel=0.02)
    assert start["deviation_hz"] < 0.002
    assert start["ramp_s"] == pytest.approx(60 * 10 / study.settings.dispatch.ramp_mw_per_min)

    early = four_buses.run_to(four_buses.started(four_buses.loaded(), study, engine="compiled"), 8)
    assert "16 s" in early.checks.next_step.dispatch


def test_a_dispatch_skips_a_gap_between_prices():
    study = rated_study(
        {"bus": [1, 2], "a": 0.002, "b": [10.0, 30.0], "min_mw": [-9, 0], "max_mw": [15, 50]}, limit_mva=0
    )
    assert failed(judge(study, linear(study, GAIN))[1]) == []
    alone = changed(study, dispatch={"interval_s": None})
    assert (
        "price reaches its marginal cost"
        in judge(alone, linear(study, GAIN), for_s=20)[1]["frequency"].next_step
    )
