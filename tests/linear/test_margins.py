"""The stability margins against runs in ANDES, closed forms, and the modes of the unreduced loop."""

from dataclasses import replace

import numpy as np
import pytest

from cosim.control.law import Law
from cosim.linear import margins
from cosim.linear.margins import Margin, stability_margins
from cosim.simulate.settling import swing_hz
from cosim.study.events.catalog import LoadStep
from tests.support.grids import IEEE14, case_data, changed, compiled, linear, plain, small, write_case
from tests.support.loops import points_before_event, seldom_sampled_study, sparse_point, uniform_point


@pytest.fixture(scope="module")
def smooth_study(tmp_path_factory):
    """IEEE 14 with no governor on its limit, where one would act on only half of each swing."""
    data = case_data(IEEE14)
    for governor in data["TGOV1"]:
        governor["VMIN"] = 0.0
    case = write_case(tmp_path_factory.mktemp("smooth"), data)
    return small(source=case, communication={"own_message": "delayed"})


def growth_in_andes(study, gain):
    """The swing late in a run over the swing early in it."""
    # With this tolerance the run never counts as calm, so its steps stay short.
    simulator = compiled(changed(study, tolerances={"frequency_hz": 1e-12}))
    run = simulator.run(linear(study, gain), [LoadStep(bus=4, power_mw=0.2)], for_s=20)
    if not run.completed:
        return np.inf

    def swing_round(time_s):
        return swing_hz(run.traces.deviation_hz[np.abs(run.time_s - time_s) < 2])

    return swing_round(19) / swing_round(11)


def with_more_gain(study, gain, factor):
    return study, gain * factor


def with_more_lag(study, gain, extra_s):
    return changed(study, units={"lag_s": study.settings.units.lag_s + extra_s}), gain


def with_more_delay(study, gain, extra_s):
    return changed(study, communication={"delay_s": extra_s}), gain


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "stressed", "gain", "weight"),
    [
        ("gain", with_more_gain, 0.05, 10.0),
        ("lag_s", with_more_lag, 0.15, 10.0),
        ("delay_s", with_more_delay, 0.05, 4.0),
    ],
)
def test_andes_is_stable_inside_each_margin_and_swings_up_outside(smooth_study, name, stressed, gain, weight):
    study = changed(smooth_study, control={"weight": weight})
    margin = getattr(stability_margins(points_before_event(study, linear(study, gain))), name)
    assert margin.found
    assert growth_in_andes(*stressed(study, gain, 0.85 * margin.value)) < 1
    assert growth_in_andes(*stressed(study, gain, 1.15 * margin.value)) > 1


@pytest.mark.slow
def test_on_a_large_grid_a_margin_is_where_a_mode_of_the_unreduced_loop_starts_to_grow():
    result = stability_margins([sparse_point(plain(), 0.075), sparse_point(plain(), 0.15)])
    dense = uniform_point(plain(), 0.15)

    def grows(gain=1.0, lag_s=0.0):
        loop = replace(dense.loop, extra_lag_s=lag_s)
        return loop.modes(dense.slopes.scaled(gain)).damping[0] < 0

    assert not grows(gain=result.gain.value)
    assert grows(gain=1.011 * result.gain.value)
    assert not grows(lag_s=result.lag_s.value)
    assert grows(lag_s=1.011 * result.lag_s.value)


def test_a_loop_that_is_unstable_already_has_a_gain_margin_of_one():
    assert stability_margins([uniform_point(seldom_sampled_study(), 0.1)]).gain == Margin(1.0, found=True)


def test_the_margins_of_sampled_messages_are_those_of_the_held_consensus():
    """With a fast consensus the grid hardly matters, and the closed form of the held integrator holds."""
    period_s = 0.01
    study = changed(plain(), communication={"sample_s": period_s, "own_message": "delayed"})
    # This rate is critical with a delay of two periods, and 2 / period is critical with none.
    rate_per_s = 2 * np.sin(np.pi / 10) / period_s
    weight = study.weight * rate_per_s / Law.of(study).fastest_rate_per_s(0.03, np.zeros(5))
    result = stability_margins([uniform_point(changed(study, control={"weight": weight}), 0.03)])
    assert result.gain.value == pytest.approx(2 / period_s / rate_per_s, rel=0.015)
    assert result.delay_s.value == pytest.approx(2 * period_s, rel=0.015)


def test_a_search_for_more_delay_that_ends_early_claims_only_what_it_tried(monkeypatch):
    monkeypatch.setattr(margins, "_MAX_ADDED_MESSAGES", 50)
    study = changed(plain(), communication={"sample_s": 0.01})
    margin = stability_margins([uniform_point(study, 0.03)]).delay_s
    assert margin.value == pytest.approx(0.1)
    assert not margin.found
