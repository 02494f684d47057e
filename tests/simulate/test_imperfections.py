"""Late, lost and wrong information, each against what the equilibrium equations predict."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cosim.simulate.imperfections import Channel, MeterErrors
from cosim.study.events.catalog import LinkFailure, LoadStep, UnitDropout
from cosim.study.settings import CommunicationSettings, MeterSettings
from tests.support.four_buses import base_study
from tests.support.grids import IEEE14_GAIN, STEP, changed, compiled, failed, judge, linear, plain

LOAD = LoadStep(**STEP | {"time_s": 2.0})
# With the ring 1-2-3-6-8, these leave 1 and 2 on their own.
CUTS = [LinkFailure(from_bus=2, to_bus=3), LinkFailure(from_bus=1, to_bus=8)]


@pytest.fixture(scope="module")
def simulator():
    return compiled(plain())


@pytest.mark.slow
def test_one_lost_link_leaves_the_optimum(simulator):
    run, checks, _ = judge(plain(), linear(plain()), [CUTS[0], LOAD], simulator)
    assert failed(checks) == []
    assert len(run.final.graph.links) == 4


@pytest.mark.slow
def test_a_split_graph_restores_frequency_at_two_prices(simulator):
    study = plain()
    run, checks, optimality = judge(study, linear(study), [*CUTS, LOAD], simulator)
    assert failed(checks) == ["marginal_cost", "dispatch"]
    assert run.ending == "settled"
    assert [part.buses for part in optimality.parts] == [(3, 6, 8), (1, 2)]
    assert "bus 3, 6, 8" in checks["marginal_cost"].message
    assert "bus 1, 2" in checks["marginal_cost"].message

    # Within a part, Σ s/ζ = -Σ θ/ζ and u = price/ζ, which fixes its price from the angles alone.
    positions = [study.grid.position[bus] for bus in study.units.buses]
    turned_rad = (run.flow.angle_rad - study.grid.flow.angle_rad)[positions]
    inverse = 1 / study.units.costs.zeta
    for part, members in zip(optimality.parts, ([2, 3, 4], [0, 1]), strict=True):
        price = -IEEE14_GAIN * (inverse * turned_rad)[members].sum() / (inverse[members] ** 2).sum()
        assert part.price == pytest.approx(price, rel=0.005)
        assert_allclose(optimality.marginal_cost[members], price, rtol=0.005)


def test_links_that_recover_bring_the_optimum_back(simulator):
    outages = [cut.model_copy(update={"duration_s": 15.0}) for cut in CUTS]
    run, checks, _ = judge(plain(), linear(plain()), [*outages, LOAD], simulator)
    assert failed(checks) == []
    assert len(run.final.graph.links) == 5
    prices_while_split = run.traces.injection_mw[run.time_s < 16][-1] * plain().units.costs.zeta
    assert np.ptp(prices_while_split) > 0.5


@pytest.mark.parametrize("duration_s", [None, 10.0])
def test_the_others_take_over_from_a_unit_that_drops_out(simulator, duration_s):
    dropout = UnitDropout(bus=3, time_s=10.0, duration_s=duration_s)
    run, checks, optimality = judge(plain(), linear(plain()), [LOAD, dropout], simulator)
    assert failed(checks) == []
    assert abs(run.traces.injection_mw[run.time_s < 19][-1, 2]) < 1e-6
    assert (3 in optimality.units.buses) == bool(duration_s)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"delay_s": 0.5}, {"sample_s": 4.0}], ids=str)
def test_late_messages_slow_the_loop_but_leave_its_optimum(simulator, settings):
    study = changed(plain(), communication=settings, simulation={"limit_s": 600.0})
    run, checks, _ = judge(study, linear(study))
    assert failed(checks) == []
    assert run.nadir_hz > 1.03 * simulator.run(linear(study), for_s=5).nadir_hz


@pytest.mark.slow
def test_a_bias_leaves_the_predicted_offset():
    study = changed(plain(), meters={"bias_hz": {"1": 0.01, "6": -0.002}})
    run, checks, _ = judge(study, linear(study))
    # Summing ds/dt = 0 over the units, each divided by ζ, cancels the consensus term.
    inverse = 1 / study.units.costs.zeta
    bias_hz = np.array([0.01, 0, 0, -0.002, 0])
    offset_hz = -(inverse @ bias_hz) / inverse.sum()
    assert run.traces.deviation_hz[-1].mean() == pytest.approx(offset_hz, rel=0.03)
    assert "frequency" in failed(checks)
    assert run.ending == "settled"
    messages = run.traces.command_mw[-1] / 100 / inverse
    pull = study.weight * (study.graph.laplacian() @ messages) / inverse
    assert_allclose(pull, -2 * np.pi * (offset_hz + bias_hz), atol=1e-3)


@pytest.mark.slow
def test_noise_follows_its_seed():
    def simulator_with(seed):
        return compiled(
            changed(base_study(), meters={"noise_hz": 0.01, "seed": seed}, simulation={"step_s": 0.1})
        )

    def states_rad(simulator):
        return simulator.run(linear(base_study()), [], for_s=2).traces.state_rad

    simulator = simulator_with(seed=1)
    first_rad = states_rad(simulator)
    assert np.abs(first_rad).max() > 1e-3
    assert np.array_equal(first_rad, states_rad(simulator))
    assert not np.allclose(first_rad[-1], states_rad(simulator_with(seed=2))[-1])


def test_noise_has_the_stated_size():
    errors = MeterErrors(MeterSettings(noise_hz=0.01, bias_hz={"2": 0.5}), (1, 2))
    readings = np.array([errors.error_hz(0.05 + 0.1 * period) for period in range(2000)])
    assert readings.std(axis=0) == pytest.approx([0.01, 0.01], rel=0.06)
    assert readings.mean(axis=0) == pytest.approx([0, 0.5], abs=1e-3)


@pytest.mark.parametrize(
    ("delay_s", "sample_s", "sent_s"), [(0.25, 0, 9.75), (0, 4, 8), (2.5, 4, 4), (0.01, 0, 9.99)]
)
def test_a_message_is_as_old_as_stated(delay_s, sample_s, sent_s):
    channel = Channel(CommunicationSettings(delay_s=delay_s, sample_s=sample_s))
    for time_s in np.arange(0, 10, 0.3):
        channel.record(time_s, np.array([time_s]))
    received, _ = channel.received(10.0, np.array([10.0]))
    assert received == pytest.approx([sent_s])
