"""Governors that reach their own limits: what the verdict says, and what a unit then injects."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.checks.assessment import assess
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.study.events.catalog import GeneratorTrip, LoadStep
from tests.support.four_buses import data, step, study_of
from tests.support.grids import compiled, failed, judge, linear, outcome_of
from tests.support.raw_files import FAULTS

pytestmark = pytest.mark.slow


@cache
def tight():
    """The two governors have 19.4 and 5 MW of room upwards."""
    study = cosim.load_study(
        FAULTS / "base.raw", dyr=FAULTS / "little_headroom.dyr", settings={"simulation": {"step_s": 0.1}}
    )
    return study, {"andes": compiled(study), "surrogate": LinearizedSimulator(study)}


def governor_remark(simulator, event):
    study, simulators = tight()
    outcome = outcome_of(simulators[simulator], linear(study, 0.02), [event], for_s=8.0)
    qualifications = {remark.kind: remark.text for remark in assess(study, outcome).qualifications}
    return qualifications.get("governor_limits")


def test_the_verdict_names_the_governors_that_reached_their_limits():
    text = governor_remark("andes", LoadStep(bus=3, power_mw=80.0))
    assert text.count("TGOV1") == 2
    assert "certificate" in text
    assert governor_remark("andes", LoadStep(bus=3, power_mw=10.0)).count("TGOV1") == 1


def test_the_surrogate_says_where_it_asks_too_much_of_the_governors():
    text = governor_remark("surrogate", LoadStep(bus=3, power_mw=80.0))
    assert "at bus 1, 2 " in text
    assert "ANDES" in text
    assert "at bus 2 " in governor_remark("surrogate", LoadStep(bus=3, power_mw=10.0))


@pytest.mark.parametrize("simulator", ["andes", "surrogate"])
@pytest.mark.parametrize("power_mw", [2.0, -20.0])
def test_nothing_is_said_within_the_limits(simulator, power_mw):
    assert governor_remark(simulator, LoadStep(bus=3, power_mw=power_mw)) is None


def test_a_limit_at_the_start_and_a_tripped_machine_do_not_count(tmp_path):
    case = data()
    case["TGOV1"][1]["VMAX"] = 120 / 250
    study = study_of(tmp_path, case)
    simulator = compiled(study)
    for event in (LoadStep(bus=3, power_mw=10.0), GeneratorTrip(bus=2)):
        run = simulator.run(linear(study, 0.1), [event], for_s=3.0)
        assert run.completed
        assert run.final.limited_governors == ()


def test_a_command_beyond_the_governors_limit_is_not_injected(tmp_path):
    case = data()
    case["TGOV1"][1]["VMAX"] = 125 / 250
    units = pd.DataFrame({"bus": [1, 2], "cost": 1, "max_mw": 50, "actuator": "governor"})
    study = study_of(tmp_path, case, units=units, events=[step(20.0)], simulation={"step_s": 0.2})
    run, checks, _ = judge(study, linear(study, 0.03), for_s=100.0)
    assert run.traces.command_mw[-1, 1] > 14
    assert "dispatch" in failed(checks)
    assert run.traces.injection_mw[-1] == pytest.approx(np.array([run.total_demand_mw - 5, 5]), abs=0.05)
