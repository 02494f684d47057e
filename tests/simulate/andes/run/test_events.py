"""Events in ANDES, and the ways in which a run can end."""

import numpy as np
import pytest

from cosim import load_study, validate_study
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.study.events.catalog import GeneratorTrip, LineTrip, LoadRamp, LoadStep
from tests.support.grids import IEEE14, KUNDUR, case_data, failed, judge, linear, plain, small, write_case


@pytest.fixture(scope="module")
def simulator():
    return AndesSimulator(plain())


def test_a_ramp_gives_the_steady_error_of_integral_control(simulator):
    study = plain()
    gain = 0.03
    ramp = LoadRamp(bus=4, power_mw=20.0, duration_s=40.0, time_s=2.0)
    run, checks, _ = judge(study, linear(study, gain), [ramp], simulator)
    assert failed(checks) == [] and run.final.demand_mw["event"] == pytest.approx(20)
    assert np.abs(run.traces.deviation_hz[run.time_s < 2]).max() < 1e-6
    # Σ s/ζ integrates the frequency alone, and at consensus s_i = u_i / gain with u_i ∝ 1/ζ_i.
    inverse = 1 / study.units.costs.zeta
    rate_pu_per_s = run.total_demand_mw / 100 / 40
    expected_hz = -rate_pu_per_s * (inverse**2).sum() / inverse.sum() ** 2 / gain / (2 * np.pi)
    assert run.traces.deviation_hz[run.time_s < 41][-1].mean() == pytest.approx(expected_hz, rel=0.03)


def test_a_line_trip_changes_only_the_losses(simulator):
    run, checks, _ = judge(plain(), linear(plain()), [LineTrip(from_bus=2, to_bus=1)], simulator)
    assert failed(checks) == []
    assert run.final.demand_mw["event"] == 0 and run.final.demand_mw["network_losses"] > 0.5
    assert len(run.flow.lines.names) == len(plain().grid.flow.lines.names) - 1


def test_islanding_is_named_never_scored_and_leaves_no_trace(simulator):
    study = plain()
    step = [LoadStep(bus=4, power_mw=5.0)]
    before = simulator.run(linear(study), step, for_s=2)
    run, checks, optimality = judge(
        study, linear(study), [LineTrip(from_bus=7, to_bus=8, time_s=1.5)], simulator
    )
    assert run.ending == "islanding" and "bus 8 at t = 1.50 s" in checks["completed"].message
    assert optimality is None and checks["frequency"].value is None
    assert failed(checks) == ["completed", "frequency", "marginal_cost", "dispatch"]
    np.testing.assert_array_equal(
        simulator.run(linear(study), step, for_s=2).traces.deviation_hz, before.traces.deviation_hz
    )


def test_a_cleared_fault_leaves_nothing_to_dispatch():
    study = small(events=[{"type": "fault", "bus": 9, "duration_s": 0.08, "reactance_pu": 0.1}])
    run, checks, _ = judge(study, linear(study))
    assert failed(checks) == [] and run.nadir_hz > 0.02
    assert abs(run.total_demand_mw) < 0.01


def test_a_long_fault_loses_synchronism_and_still_gets_its_report(tmp_path):
    settings = {"case": {"active_load": "case"}, "events": [{"type": "fault", "bus": 5, "duration_s": 1.0}]}
    study = load_study(f"andes:{KUNDUR}", settings=settings)
    report = validate_study(study, policy="linear:0.05")
    run = report.data["runs"]["policy"]
    assert not report.passed and run["ending"] == "loss_of_synchronism" and run["nadir_hz"] is None
    assert f"loss of synchronism of GENROU 1 at t = {run['duration_s']:.2f} s" in report.verdict
    assert report.trajectories["policy"].index[-1] == run["duration_s"] > 1
    assert report.save(tmp_path).exists()


def test_the_cases_own_events_run_only_if_kept():
    for keep in (False, True):
        study = load_study(
            "andes:ieee14/ieee14_gentrip.xlsx", settings={"case": {"keep_events": keep}, "events": []}
        )
        run = AndesSimulator(study).run(None, for_s=1.0 if keep else 3.0)
        assert (run.nadir_hz > 0.05) == keep
        assert any(("are kept" if keep else "switched off") in note for note in study.notes)


def odd_grid():
    """Named buses, 50 Hz, a base of 250 MVA, two machines on one bus, and a machine out of service."""
    data = case_data(IEEE14)
    data["_config"] = [
        {"section": "System", "key": key, "value": value} for key, value in (("mva", 250), ("freq", 50))
    ]
    for model, rows in data.items():
        for row in rows:
            for key in ("bus", "bus1", "bus2", "busr") if model != "Bus" else ("idx",):
                if row.get(key) is not None and row[key] == row[key]:
                    row[key] = f"N{int(row[key]) * 10}"
            if "fn" in row:
                row["fn"] = 50
            # Loads and set points are on the system base.
            for key in ("p0", "q0", "pmax", "pmin", "qmax", "qmin") if model in ("PQ", "PV", "Slack") else ():
                row[key] = row[key] / 2.5 if key in row else None
            [row.pop(key) for key in list(row) if row[key] is None]
    twin = data["GENROU"][1]
    twin |= {"gammap": 0.5, "gammaq": 0.5}
    data["GENROU"] += [
        twin | {"idx": "twin", "name": "twin"},
        twin | {"idx": "spare", "name": "spare", "u": 0},
    ]
    data["GENROU"][-1] |= {"gammap": 0.0, "gammaq": 0.0}
    for model in ("TGOV1", "IEEEG1"):
        for row in data.get(model, []):
            row |= {"VMIN": 0.0} if model == "TGOV1" else {"PMIN": 0.0}
    return data


def test_nothing_is_assumed_of_names_frequency_base_or_machines(tmp_path):
    study = load_study(write_case(tmp_path, odd_grid()))
    grid = study.grid
    assert (grid.frequency_hz, grid.base_mva, len(grid.machines)) == (50, 250, 6)
    assert study.units.buses == ("N10", "N20", "N30", "N60", "N80")
    assert grid.load_mw.sum() == pytest.approx(plain().grid.load_mw.sum())
    events = [GeneratorTrip(bus="N20", name="GENROU twin")]
    run, checks, _ = judge(study, linear(study, 0.012), events)
    assert failed(checks) == []
    twin = next(machine for machine in grid.machines if machine.name == "GENROU twin")
    assert run.final.demand_mw["event"] == pytest.approx(twin.power_mw) and twin.power_mw == pytest.approx(20)
    assert np.isnan(run.traces.deviation_hz[-1]).sum() == 1


def test_a_swing_that_does_not_decay_ends_the_run_and_fails():
    # The limits turn a growing swing into a steady one.
    columns = {"cost": 1.0, "min_mw": -8.0, "max_mw": 8.0}
    study = small(columns, units={"lag_s": 0.3}, simulation={"step_s": 0.1, "limit_s": 3600.0})
    run, checks, _ = judge(study, linear(study, 0.15))
    assert run.ending == "sustained" and run.time_s[-1] < 200
    assert {"frequency", "damping"} <= set(failed(checks)) and "still swings" in checks["frequency"].message
