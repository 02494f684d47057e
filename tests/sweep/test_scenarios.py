"""The scenarios that a study's [sweep] settings give."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from cosim.loading.consistency import check_events
from cosim.sweep.scenarios import list_scenarios
from tests.support.sweeps import EVERY_KIND, scenario_named, small_study, with_settings

DISTURBANCES = ["few_buses", "every_bus"]


def load_steps(count, seed, disturbance):
    sweep = {"load_steps": count, "seed": seed}
    return list_scenarios(with_settings(small_study(), sweep=sweep, training={"disturbance": disturbance}))


def test_every_single_contingency_is_listed_once():
    study = with_settings(small_study(), sweep=EVERY_KIND)
    scenarios = list_scenarios(study)
    # IEEE 14 has five machines and twenty branches.
    assert Counter(scenario.kind for scenario in scenarios) == {
        "generator_trip": 5,
        "line_trip": 20,
        "load_step": 5,
        "link_failure": len(study.graph.links),
        "delay": 1,
        "inertia": 1,
    }
    assert len({scenario.name for scenario in scenarios}) == len(scenarios)
    for scenario in scenarios:
        check_events(study, scenario.events, scenario.name)


@pytest.mark.parametrize("disturbance", DISTURBANCES)
def test_even_two_load_steps_have_both_signs(disturbance):
    for seed in range(10):
        steps = load_steps(2, seed, disturbance)
        totals_mw = [sum(event.power_mw for event in step.events) for step in steps]
        assert np.sign(totals_mw).tolist() == [1, -1]


@pytest.mark.parametrize("disturbance", DISTURBANCES)
def test_load_steps_follow_the_seed_and_more_of_them_keep_the_first(disturbance):
    four = load_steps(4, 0, disturbance)
    assert load_steps(9, 0, disturbance)[:4] == four
    assert load_steps(4, 1, disturbance) != four


def test_a_variant_pins_the_weight_only_if_it_was_assumed():
    study = replace(small_study(), assumed={"control.weight": ""})
    assert scenario_named("inertia", study).changes == {
        "case.inertia_scale": 0.5,
        "case.active_load": "constant_power",
        "control.weight": 20.0,
    }
    assert "control.weight" not in scenario_named("delay").changes


def test_a_delay_gets_more_time():
    assert scenario_named("delay").applied_to(small_study()).limit_s == 40 + 600 * 0.2
