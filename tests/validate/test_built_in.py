"""Every built-in study ships a policy that was trained for it and passes in ANDES."""

from functools import cache

import pytest

from cosim import load_policy, load_study
from cosim.checks.trained import made_for
from cosim.linear.stability import analyse
from cosim.simulate.equilibria import operating_points
from cosim.simulate.linearized.simulator import LinearizedSimulator
from tests.support.grids import check_damping, compiled, failed, judge

pytestmark = pytest.mark.slow


STUDIES = ["ieee14", "kundur", "ieee39-low-inertia", "ieee39-pi", "npcc", "wecc"]
# Without control: the unreduced linearisation and ANDES, from an independent prototype.
UNCONTROLLED_NADIRS_HZ = {"kundur": (0.1261, 0.1245), "npcc": (0.0825, 0.0844), "wecc": (0.2038, 0.2390)}
WEAKLY_DAMPED = {"kundur", "npcc", "wecc"}

study_named = cache(load_study)


@cache
def simulator_of(name):
    return compiled(study_named(name))


@cache
def policy_of(name):
    return load_policy(study_named(name).policy_path)


@cache
def judged(name):
    return judge(study_named(name), policy_of(name), simulator=simulator_of(name))


@pytest.mark.parametrize("name", STUDIES)
def test_the_policy_was_trained_for_the_study_and_beats_a_single_gain(name):
    policy = policy_of(name)
    assert made_for(study_named(name), policy)
    assert policy.info["command"].startswith(f"python -m cosim.train {name} ")
    assert policy.info["held_out_loss"] < policy.info["single_gain_loss"]


@pytest.mark.parametrize("name", [name for name in STUDIES if name != "wecc"])
def test_the_policy_passes(name):
    _, checks, _ = judged(name)
    assert failed(checks) == []


def test_the_policy_of_wecc_has_its_nadir_and_its_damping():
    # Its weak modes take minutes to die out, so validation/built_in_studies.py runs it to the end.
    simulator = simulator_of("wecc")
    policy = policy_of("wecc")
    run = simulator.run(policy, for_s=10)
    assert run.nadir_hz == pytest.approx(0.160, abs=0.001)
    points = operating_points(simulator.study, policy, run, simulator.rest_plants)
    assert check_damping(analyse([point for point in points if point.when == "at rest"])).passed


def test_the_proportional_path_holds_the_nadir_to_120_mhz():
    run, _, _ = judged("ieee39-pi")
    assert run.nadir_hz <= 0.12


@pytest.mark.parametrize("name", [name for name in STUDIES if name != "npcc"])
def test_the_policy_is_certified_on_every_linearisation(name):
    certificate = simulator_of(name).certificate(policy_of(name))
    assert certificate.holds
    assert len(certificate.proofs) == len(study_named(name).grid.descriptors)


def test_the_policy_of_npcc_is_certified_only_apart_from_the_grids_own_drift():
    certificate = simulator_of("npcc").certificate(policy_of("npcc"))
    assert not certificate.holds
    assert certificate.status == "not_covered"
    assert "+0.011/s" in certificate.text
    assert certificate.proofs[0].without_drift


@pytest.mark.parametrize("name", STUDIES)
def test_a_note_names_the_grids_that_are_weakly_damped(name):
    has_note = any("weakly damped" in note for note in study_named(name).notes)
    assert has_note == (name in WEAKLY_DAMPED)


@pytest.mark.parametrize("name", UNCONTROLLED_NADIRS_HZ)
def test_without_control_the_surrogate_and_andes_give_the_reference_nadirs(name):
    simulator = simulator_of(name)
    surrogate = LinearizedSimulator.as_trained(simulator)
    nadirs_hz = [model.run(None, for_s=10).nadir_hz for model in (surrogate, simulator)]
    assert nadirs_hz == pytest.approx(UNCONTROLLED_NADIRS_HZ[name], rel=0.02)


def test_low_inertia_has_inverters_that_carry_the_machines_power():
    before = study_named("ieee39-pi").grid  # The same case, with all its machines.
    after = study_named("ieee39-low-inertia").grid
    replaced_mw = {
        machine.bus: machine.power_mw for machine in before.machines if machine.bus in (30, 37, 39)
    }
    assert {inverter.bus: inverter.power_mw for inverter in after.inverters} == pytest.approx(replaced_mw)
    inertia_before_s = sum(machine.inertia_s for machine in before.machines)
    inertia_after_s = sum(machine.inertia_s for machine in after.machines)
    assert inertia_after_s / inertia_before_s == pytest.approx(0.26, abs=0.01)
