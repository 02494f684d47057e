"""Under secondary control, each area covers its own imbalance, at its own price."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import cosim
from cosim.linear.loop import Loop
from cosim.linear.modal.modes import Eigenmodes
from cosim.linear.plant import full_plant
from cosim.linear.slopes import Slopes
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.study.events.catalog import LineTrip, LoadStep, ScheduleChange, UnitDropout
from cosim.study.fingerprint import training_fingerprint
from cosim.train.knots import equilibria
from cosim.validate.policies import central_agc
from tests.support.four_buses import step
from tests.support.grids import changed, compiled, failed, judge, linear
from tests.support.two_areas import east_and_west, two_areas

GAIN = 0.03
SMALL_STEP = LoadStep(bus=4, power_mw=1.0)


@cache
def in_andes():
    return compiled(east_and_west())


@cache
def in_surrogate():
    return LinearizedSimulator(east_and_west())


def linear_dai():
    return linear(east_and_west(), GAIN)


def closed_loop_matrix(study, gain):
    return Loop.intact(study, full_plant(study)).matrix(Slopes(np.full(len(study.units), gain)))


@cache
def ieee39_in_two_areas():
    control = {"areas": "case", "bias_mw_per_hz": {"1": 1750, "2": 1750}}
    return cosim.load_study("ieee39", settings={"control": control, "events": [step(300.0, bus=21)]})


@pytest.mark.slow
def test_ieee39_gets_a_connected_graph_in_each_area():
    study = ieee39_in_two_areas()
    assert len(study.graph.parts()) == 2
    assert any("28-16" in note for note in study.notes)


@pytest.mark.slow
def test_ieee39_gives_the_reference_values():
    study = ieee39_in_two_areas()
    run, checks, _ = judge(study, linear(study, 0.2))
    assert failed(checks) == []
    assert run.nadir_hz == pytest.approx(0.084, rel=0.02)
    assert run.final.area_demand_mw == pytest.approx([0.02, 302.1], rel=0.002, abs=0.02)
    assert study.units.members @ run.traces.injection_mw[-1] == pytest.approx([0.02, 302.1], abs=0.15)


def test_on_ieee39_a_gain_of_a_half_is_undamped_only_because_of_the_areas():
    with_areas = Eigenmodes.of(closed_loop_matrix(ieee39_in_two_areas(), 0.5))
    without = Eigenmodes.of(closed_loop_matrix(cosim.load_study("ieee39"), 0.5))
    assert with_areas.damping[0] < 0.002 <= without.damping[0]


@pytest.mark.slow
@pytest.mark.parametrize("simulator", [in_andes, in_surrogate])
def test_each_area_meets_its_own_load_and_its_schedule(simulator):
    events = [
        LoadStep(bus=4, power_mw=8.0),
        ScheduleChange(from_area="east", to_area="West", power_mw=3.0, duration_s=4.0),
    ]
    run, checks, optimality = judge(east_and_west(), linear_dai(), events, simulator())
    assert failed(checks) == []
    assert run.traces.export_mw[-1] == pytest.approx([3, -3], abs=0.02)
    # West's 5 MW, and a little for losses, are shared three to one.
    assert run.traces.injection_mw[-1] == pytest.approx([3.75, 3, 1.25], abs=0.06)
    assert optimality.optimum.area_price == pytest.approx([2 * 0.03, 0.0375], rel=0.02)
    np.testing.assert_allclose(run.traces.export_mw.sum(axis=1), 0, atol=1e-3)


@cache
def small_step(simulator):
    return simulator().run(linear_dai(), [SMALL_STEP], for_s=8.0)


@pytest.mark.parametrize("trace", ["export_mw", "injection_mw"])
def test_the_surrogate_follows_andes(trace):
    def sampled(run):
        return np.array([np.interp([3, 5, 9], run.time_s, column) for column in getattr(run.traces, trace).T])

    assert sampled(small_step(in_andes)) == pytest.approx(sampled(small_step(in_surrogate)), abs=0.015)


def test_the_closed_loop_matrix_follows_andes():
    study = east_and_west()
    # The step of 0.01 p.u. at bus 4 becomes a last, constant state, after the three units' own.
    step_input = np.r_[0.01 * full_plant(study).load_input[:, 3], 0, 0, 0]
    with_step = np.pad(np.c_[closed_loop_matrix(study, GAIN), step_input], ((0, 1), (0, 0)))
    state_after_8_s_rad = linalg.expm(8 * with_step)[-4:-1, -1]
    assert state_after_8_s_rad == pytest.approx(small_step(in_andes).traces.state_rad[-1], abs=0.003)


@pytest.mark.slow
def test_a_tie_may_trip():
    run, checks, _ = judge(east_and_west(), linear_dai(), [LineTrip(from_bus=2, to_bus=3)], in_andes())
    assert failed(checks) == []
    assert np.abs(run.traces.export_mw).max() > 1


def test_an_area_that_loses_its_units_fails_by_name():
    events = [UnitDropout(bus=2), LoadStep(bus=2, power_mw=5.0)]
    _, checks, _ = judge(east_and_west(), linear_dai(), events, in_andes(), for_s=40.0)
    assert {"frequency", "interchange", "reserve"} <= set(failed(checks))
    assert "in area East" in checks["reserve"].message
    # West leans against the frequency by its bias, and East's own machine covers the rest.
    assert checks["interchange"].value == pytest.approx(5 * 300 / 550, rel=0.03)


@pytest.mark.slow
def test_costs_in_money_move_power_inside_an_area_alone():
    study = two_areas(pd.DataFrame({"bus": [1, 2, 3], "a": 0.1, "b": [20.0, 10.0, 21.0]}))
    run, checks, _ = judge(study, linear(study, GAIN))
    before_event = run.time_s <= 0
    assert failed(checks) == []
    assert run.traces.injection_mw[before_event][-1] == pytest.approx([2.5, 0, -2.5], abs=0.03)
    assert np.abs(run.traces.export_mw[before_event]).max() < 0.5


@pytest.mark.slow
def test_agc_holds_the_interchange_on_kundur_as_dai_does():
    gains = {"proportional": 0.2, "integral_per_s": 0.126}
    settings = {"control": {"areas": "case"}, "agc": gains, "simulation": {"step_s": 0.1}}
    study = cosim.load_study("kundur", settings=settings)
    simulator = compiled(study)
    for controller in (linear(study, 0.07), central_agc(study).controller):
        run = simulator.run(controller, for_s=45)
        assert np.abs(run.traces.export_mw).max() > 20
        assert np.abs(run.traces.export_mw[run.time_s > 40]).max() < 1


@pytest.mark.slow
def test_the_certificate_sees_the_areas():
    tiny_bias = two_areas(control={"weight": 5.0, "bias_mw_per_hz": {"East": 1, "West": 1}})
    assert cosim.certify(tiny_bias, policy="linear:0.1").obstacle.grows
    assert "control areas" in cosim.certify(east_and_west(), policy="linear:0.1").text


@cache
def for_training():
    return changed(east_and_west(), training={"horizon_s": 8.0})


@pytest.mark.slow
def test_a_policy_for_one_area_does_not_pass_for_one_for_two():
    assert training_fingerprint(east_and_west()) != training_fingerprint(two_areas(areas=None))


def test_training_has_an_equilibrium_for_each_pair_of_the_areas_segments():
    segments = {tuple(point.segment) for point in equilibria(for_training(), 2)}
    assert segments == {(0, 0, 0), (1, 1, 1), (1, 0, 1), (0, 1, 0)}


def test_the_rollout_follows_the_surrogate():
    rolled_out = cosim.Rollout(for_training())(lambda state_rad: GAIN * state_rad, [[0, 0, 0, 1.0]])
    expected_mw = small_step(in_surrogate).traces.injection_mw[-1]
    assert rolled_out.injection_mw[0, -1].numpy() == pytest.approx(expected_mw, abs=0.01)


@pytest.mark.slow
def test_a_trained_policy_passes():
    policy = cosim.train_policy(for_training(), epochs=3)
    _, checks, _ = judge(east_and_west(), policy, simulator=in_surrogate())
    assert failed(checks) == []
