"""Training on generator trips and for line outages."""

import numpy as np
import pandas as pd
import pytest

from cosim import Policy, load_policy, load_study, train_policy
from cosim.study.events.catalog import GeneratorTrip
from cosim.train.contingencies import Contingencies
from cosim.train.problem import Problem
from tests.support import four_buses
from tests.support.grids import KUNDUR, changed, compiled
from tests.support.training import QUICK, proportional_study

pytestmark = pytest.mark.slow


COARSE_STEP = {"step_s": 0.1}


def contingencies_under_linear_dai(study, gain):
    return Contingencies.of(study, gain, Policy.linear(study.buses, gain), progress=False)


def test_a_trip_is_rolled_out_on_the_grid_that_is_left_and_enters_the_loss():
    training = QUICK | {"max_step_mw": 25.0, "generator_trips": 2}
    study = load_study("ieee14", settings={"training": training, "simulation": COARSE_STEP})
    gain = 0.03
    problem = Problem(study, seed=0)
    network = problem.network(gain, segments=1)
    loss_without_trips = problem.held_out_loss(network)
    problem.add_contingencies(contingencies_under_linear_dai(study, gain))
    assert problem.held_out_loss(network) > 1.5 * loss_without_trips

    assert problem.contingencies.trips[-1].name == str(GeneratorTrip(bus=3, name="GENROU_3"))
    run = compiled(study).run(Policy.linear(study.buses, gain), [GeneratorTrip(bus=3)], for_s=5)
    remaining_hz = np.delete(run.traces.deviation_hz, 2, axis=1)
    nadirs_pu = np.abs(remaining_hz).max(axis=0) / 60
    trip = problem._trips[-1]
    assert trip.stepper.rollout(network, trip.load_pu).nadir.item() == pytest.approx(nadirs_pu.sum(), rel=0.1)


def test_a_unit_gives_nothing_in_the_rollout_of_its_generators_trip():
    costs = pd.DataFrame({"bus": [1, 2], "c2": [0.02, 0.03], "c1": [20.0, 20.0], "pmin": 0.0, "pmax": 250.0})
    settings = {"training": {"generator_trips": 2}, "simulation": COARSE_STEP}
    study = load_study(four_buses.BASE, costs=costs, settings=settings)
    trips = contingencies_under_linear_dai(study, 0.01).trips
    assert trips
    for trip in trips:
        has_input = np.abs(trip.plant.unit_input).sum(axis=0) > 0
        assert has_input.tolist() == [f"at bus {bus} " not in trip.name for bus in study.buses]


def test_a_trip_that_the_grid_does_not_survive_is_named_and_left_out():
    study = load_study(f"andes:{KUNDUR}", settings={"training": QUICK | {"generator_trips": 1}})
    contingencies = contingencies_under_linear_dai(study, 1e-4)
    assert contingencies.trips == []
    assert len(contingencies.passed_over) == 1


def test_the_worst_outage_of_ieee39_is_the_one_that_its_sweep_finds():
    """In ANDES, line 1-39 leaves the shipped policy 5.04% of damping, and so none of its allowance."""
    study = load_study("ieee39", settings={"training": {"line_outages": 1}, "simulation": COARSE_STEP})
    policy = load_policy(study.policy_path)
    slopes = policy.slope(np.zeros(39))[:, None]
    problem = Problem(study, seed=0)
    assert problem.damping_floor(1, full=True).holds(slopes, strictness=0.5)

    problem.add_contingencies(Contingencies.of(study, policy.training.single_gain, policy, progress=False))
    [outage] = problem.contingencies.outages
    assert "line 1-39" in outage
    assert not problem.damping_floor(1, full=True).holds(slopes, strictness=0.5)


def test_a_line_that_would_split_the_grid_is_no_outage():
    study = changed(proportional_study(), training={"line_outages": 9, "epochs": 3}, simulation=COARSE_STEP)
    outages = train_policy(study).training.line_outages
    assert sorted(name.split()[1] for name in outages) == ["1-2", "1-3", "2-3"]
