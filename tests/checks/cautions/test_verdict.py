"""A verdict is qualified where the event was no real test."""

import re

import pandas as pd
import pytest

import cosim
from cosim.checks.cautions import qualifications
from tests.support.four_buses import BASE, kinds, loaded, run_to, started, step
from tests.support.grids import compiled, linear, outcome_of
from tests.support.verdicts import texts_by_kind

pytestmark = pytest.mark.slow


def qualifications_by_kind(simulator):
    outcome = outcome_of(simulator, linear(simulator.study, 0.1))
    return texts_by_kind(qualifications(simulator.study, outcome.run, outcome.stability))


def test_an_event_that_changes_nothing_is_called_so():
    system = loaded()
    # ANDES reads p0 only for the power flow.
    system.add("Alter", t=1.0, model="PQ", dev="PQ_1", src="p0", method="+", amount=0.5)
    report = run_to(started(system), 6.0)
    assert "undisturbed" in kinds(report)
    assert "neither frequency nor demand" in report.verdict


def test_an_ordinary_load_step_needs_no_qualification(simulator):
    assert qualifications_by_kind(simulator) == {}


def with_prices(second_unit_price):
    """Return a simulator for a step of 2 MW, where the first unit starts at 20 $/MWh."""
    units = pd.DataFrame({"bus": [1, 2], "a": 0.05, "b": [20.0, second_unit_price]})
    settings = {"events": [step(2.0)], "simulation": {"step_s": 0.1}, "dispatch": {"ramp_mw_per_min": 300}}
    return compiled(cosim.load_study(BASE, units=units, settings=settings))


def test_a_move_to_the_cheapest_schedule_that_dwarfs_the_event_is_named():
    # Equal marginal costs put the units 4 / (2 · 0.05 · 2) = 20 MW each side of their schedule.
    assert re.search(r"up to 2\d(\.\d)? MW", qualifications_by_kind(with_prices(24.0))["earlier_move"])


def test_a_small_move_to_the_cheapest_schedule_is_not():
    assert "earlier_move" not in qualifications_by_kind(with_prices(20.02))
