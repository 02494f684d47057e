"""Each kind of event in ANDES, and the ways in which a grid can fail."""

from dataclasses import replace

import numpy as np
import pytest

from cosim import load_study, validate_study
from cosim.loading.study import with_events
from cosim.study.events.catalog import Fault, GeneratorTrip, LineTrip, LoadRamp, LoadStep
from tests.support import four_buses
from tests.support.grids import IEEE14, KUNDUR, case_data, compiled, failed, judge, linear, plain, write_case

pytestmark = pytest.mark.slow


FAULT = Fault(bus=9, duration_s=0.08, reactance_pu=0.1)


@pytest.fixture(scope="module")
def simulator():
    return compiled(with_events(plain(), [FAULT], "test"))


def test_a_ramp_gives_the_steady_error_of_integral_control(simulator):
    study = plain()
    gain = 0.03
    ramp = LoadRamp(bus=4, power_mw=20.0, duration_s=40.0, time_s=2.0)
    run, checks, _ = judge(study, linear(study, gain), [ramp], simulator)
    assert failed(checks) == []
    assert run.final.demand_mw["event"] == pytest.approx(20)
    assert np.abs(run.traces.deviation_hz[run.time_s < 2]).max() < 1e-6
    # Σ s/ζ integrates the frequency alone, and at consensus s_i = u_i / gain with u_i ∝ 1/ζ_i.
    inverse = 1 / study.units.costs.zeta
    rate_pu_per_s = run.total_demand_mw / 100 / 40
    expected_hz = -rate_pu_per_s * (inverse**2).sum() / inverse.sum() ** 2 / gain / (2 * np.pi)
    assert run.traces.deviation_hz[run.time_s < 41][-1].mean() == pytest.approx(expected_hz, rel=0.03)


def test_a_line_trip_changes_only_the_losses(simulator):
    run, checks, _ = judge(plain(), linear(plain()), [LineTrip(from_bus=2, to_bus=1)], simulator)
    assert failed(checks) == []
    assert run.final.demand_mw["event"] == 0
    assert run.final.demand_mw["network_losses"] > 0.5
    assert len(run.flow.lines.names) == len(plain().grid.flow.lines.names) - 1


def test_islanding_is_named_never_scored_and_leaves_no_trace(simulator):
    study = plain()
    step = [LoadStep(bus=4, power_mw=5.0)]
    before = simulator.run(linear(study), step, for_s=2)
    run, checks, optimality = judge(
        study, linear(study), [LineTrip(from_bus=7, to_bus=8, time_s=1.5)], simulator
    )
    assert run.ending == "islanding"
    assert "bus 8 at t = 1.50 s" in checks["completed"].message
    assert optimality is None
    assert checks["frequency"].value is None
    assert failed(checks) == ["completed", "frequency", "marginal_cost", "dispatch"]
    after = simulator.run(linear(study), step, for_s=2)
    np.testing.assert_array_equal(after.traces.deviation_hz, before.traces.deviation_hz)


def test_a_cleared_fault_leaves_nothing_to_dispatch(simulator):
    run, checks, _ = judge(simulator.study, linear(plain()), simulator=simulator)
    assert failed(checks) == []
    assert run.nadir_hz > 0.02
    assert abs(run.total_demand_mw) < 0.01


def test_a_long_fault_loses_synchronism_and_still_gets_its_report(tmp_path):
    settings = {
        "case": {"active_load": "case"},
        "events": [{"type": "fault", "bus": 5, "duration_s": 1.0}],
        "simulation": {"engine": "compiled"},
    }
    study = replace(load_study(f"andes:{KUNDUR}", settings=settings), linear_gain=0.05)
    report = validate_study(study, policy="linear:0.05")
    run = report.data["runs"]["policy"]
    assert not report.passed
    assert run["ending"] == "loss_of_synchronism"
    assert run["nadir_hz"] is None
    assert f"GENROU 1 at t = {run['duration_s']:.2f} s" in report.verdict
    assert report.trajectories["policy"].index[-1] == run["duration_s"] > 1
    assert report.save(tmp_path).exists()


@pytest.mark.parametrize(("keep", "for_s", "remark"), [(False, 3.0, "switched off"), (True, 1.0, "are kept")])
def test_the_cases_own_events_run_only_if_kept(tmp_path, keep, for_s, remark):
    case = four_buses.data()
    case["Toggle"] = [{"model": "SynGen", "dev": "GENROU_2", "t": 1.0}]
    study = four_buses.study_of(tmp_path, case, case={"keep_events": keep}, events=[])
    run = compiled(study).run(None, for_s=for_s)
    assert (run.nadir_hz > 0.05) == keep
    assert any(remark in note for note in study.notes)


def test_a_run_does_not_start_from_the_switched_shunts_of_the_last():
    settings = {"case": {"keep_events": True, "active_load": "case"}, "events": []}
    simulator = compiled(load_study("andes:ieee14/ieee14_shuntsw.json", settings=settings))
    susceptance = simulator.system.ShuntSw.beff
    initial_pu = susceptance.v.copy()
    first = simulator.run(None, for_s=1)
    assert not np.array_equal(susceptance.v, initial_pu)
    second = simulator.run(None, for_s=1)
    np.testing.assert_allclose(second.traces.deviation_hz, first.traces.deviation_hz, atol=1e-9)


def with_named_buses_at_50_hz_on_250_mva(case):
    case["_config"] = [
        {"section": "System", "key": "mva", "value": 250},
        {"section": "System", "key": "freq", "value": 50},
    ]
    for model, rows in case.items():
        bus_keys = {"idx"} if model == "Bus" else {"bus", "bus1", "bus2", "busr"}
        for row in rows:
            for key in [key for key, value in row.items() if value is None]:
                del row[key]
            for key in bus_keys & set(row):
                if not np.isnan(row[key]):
                    row[key] = f"N{int(row[key]) * 10}"
            if "fn" in row:
                row["fn"] = 50
    # Loads and set points are on the system base.
    for row in [*case["PQ"], *case["PV"], *case["Slack"]]:
        for key in {"p0", "q0", "pmax", "pmin", "qmax", "qmin"} & set(row):
            row[key] /= 2.5
    return case


def odd_grid():
    """Named buses, 50 Hz, a base of 250 MVA, two machines on one bus, and a machine out of service."""
    case = with_named_buses_at_50_hz_on_250_mva(case_data(IEEE14))
    halved = case["GENROU"][1]
    halved |= {"gammap": 0.5, "gammaq": 0.5}
    case["GENROU"].append(halved | {"idx": "twin", "name": "twin"})
    case["GENROU"].append(halved | {"idx": "spare", "name": "spare", "u": 0, "gammap": 0.0, "gammaq": 0.0})
    for row in case.get("TGOV1", []):
        row["VMIN"] = 0.0
    for row in case.get("IEEEG1", []):
        row["PMIN"] = 0.0
    return case


def test_nothing_is_assumed_of_names_frequency_base_or_machines(tmp_path):
    study = load_study(write_case(tmp_path, odd_grid()), settings={"simulation": {"step_s": 0.1}})
    grid = study.grid
    assert (grid.frequency_hz, grid.base_mva, len(grid.machines)) == (50, 250, 6)
    assert study.units.buses == ("N10", "N20", "N30", "N60", "N80")
    assert grid.load_mw.sum() == pytest.approx(plain().grid.load_mw.sum())
    twin = next(machine for machine in grid.machines if machine.name == "GENROU twin")
    assert twin.power_mw == pytest.approx(20)

    run, checks, _ = judge(study, linear(study, 0.012), [GeneratorTrip(bus="N20", name="GENROU twin")])
    assert failed(checks) == []
    assert run.final.demand_mw["event"] == pytest.approx(twin.power_mw)
    assert np.isnan(run.traces.deviation_hz[-1]).sum() == 1
