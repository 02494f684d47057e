"""Where the modes and the run disagree about stability, the verdict says so and gives the likely cause."""

from dataclasses import replace

import numpy as np
import pytest

import cosim
from cosim.checks.assessment import assess
from cosim.checks.cautions.disagreement import disagreement
from tests.support.four_buses import BASE
from tests.support.grids import KUNDUR, changed, compiled, linear, outcome_of
from tests.support.verdicts import texts_by_kind


def disagreement_in(simulator, policy, for_s=None):
    assessment = assess(simulator.study, outcome_of(simulator, policy, for_s=for_s))
    return texts_by_kind(assessment.qualifications).get("disagreement")


@pytest.mark.slow
def test_a_mode_that_grows_in_a_run_that_settles_is_a_disagreement(simulator):
    # It is steep, and so unstable, only on the side of zero that a rise in load never visits.
    kinked = replace(linear(simulator.study), slopes=np.array([[1.0, 0.05]] * 2))
    text = disagreement_in(simulator, kinked)
    assert "yet the run settles" in text
    assert "initial slopes" in text


def test_a_mode_that_grows_in_a_run_that_swings_is_none(simulator):
    assert disagreement_in(simulator, linear(simulator.study, 0.5), for_s=10) is None


@pytest.mark.slow
def test_a_run_that_fails_while_every_mode_decays_is_a_disagreement():
    fault = {"type": "fault", "bus": 1, "duration_s": 0.8, "reactance_pu": 0.001}
    study = cosim.load_study(f"andes:{KUNDUR}", settings={"events": [fault]})
    assert "yet the run loses synchronism" in disagreement_in(compiled(study), linear(study, 0.05))


def disagreement_in_a_swing(study, simulator, *, command_mw=1.0, decay_per_s=0.0):
    """Return the disagreement between a gentle policy's modes and a made-up swing of one minute."""
    outcome = outcome_of(simulator, linear(study, 0.02), for_s=0.1)
    time_s = np.arange(0, 60, 0.1)
    wave = np.outer(np.sin(2 * time_s) * np.exp(-decay_per_s * time_s), [1, 1])
    first_sample_throughout = outcome.run.traces.select(np.zeros(len(time_s), dtype=int))
    traces = replace(
        first_sample_throughout, time_s=time_s, deviation_hz=0.05 * wave, command_mw=command_mw * wave
    )
    return disagreement(study, replace(outcome.run, traces=traces), outcome.stability)


def test_a_swing_that_no_mode_explains_is_put_down_to_a_limit_in_the_grid(simulator):
    text = disagreement_in_a_swing(simulator.study, simulator)
    assert "swings without decay" in text
    assert "a limit in the grid" in text


def test_with_noisy_meters_it_is_put_down_to_them(simulator):
    noisy = changed(simulator.study, meters={"noise_hz": 0.01})
    assert "the meters' noise" in disagreement_in_a_swing(noisy, simulator)


@pytest.mark.slow
def test_with_commands_beyond_the_units_limits_it_is_put_down_to_those():
    study = cosim.load_study(BASE, settings={"units": {"actuator": "governor"}})
    assert "on and off their limits" in disagreement_in_a_swing(study, compiled(study), command_mw=150)


def test_a_swing_that_decays_slowly_is_no_disagreement(simulator):
    assert disagreement_in_a_swing(simulator.study, simulator, decay_per_s=0.01) is None
