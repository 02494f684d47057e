"""Every built-in study ships a policy that was trained for it and passes in ANDES."""

import pytest

from cosim import load_policy, load_study
from cosim.linear.plant import full_plants
from cosim.linear.stability import analyse
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.equilibria import operating_points
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.validate.policies import made_for
from tests.support.grids import check_damping, failed, judge

# Without control: the unreduced linearisation and ANDES, from an independent prototype.
NADIRS_HZ = {"kundur": (0.1261, 0.1245), "npcc": (0.0825, 0.0844), "wecc": (0.2038, 0.2390)}


@pytest.mark.parametrize("name", ["ieee14", "kundur", "ieee39-low-inertia", "ieee39-pi", "npcc", "wecc"])
def test_study_passes(name):
    study = load_study(name)
    policy = load_policy(study.policy_path)
    simulator = AndesSimulator(study)
    assert made_for(study, policy) and policy.info["command"].startswith(f"python -m cosim.train {name} ")
    assert policy.info["held_out_loss"] < policy.info["single_gain_loss"]
    if name == "wecc":
        # Its weak modes take minutes to die out, so validation/built_in_studies.py runs it out.
        run = simulator.run(policy, for_s=10)
        assert run.nadir_hz == pytest.approx(0.160, abs=0.001)
        points = operating_points(study, policy, run, full_plants(study))
        assert check_damping(analyse([point for point in points if point.when == "at rest"])).passed
    else:
        run, checks, _ = judge(study, policy, simulator=simulator)
        assert failed(checks) == [] and (name != "ieee39-pi" or run.nadir_hz <= 0.12)
    certificate = simulator.certificate(policy)
    if name == "npcc":
        assert (certificate.holds, certificate.status) == (False, "not_covered")
        assert "drifts at +0.011/s" in certificate.text and certificate.proofs[0].without_drift
    else:
        assert certificate.holds and len(certificate.proofs) == len(study.grid.descriptors)
    assert any("weakly damped" in note for note in study.notes) == (name in NADIRS_HZ)
    if name in NADIRS_HZ:
        surrogate = LinearizedSimulator.as_trained(simulator).run(None, for_s=10)
        nadirs_hz = surrogate.nadir_hz, simulator.run(None, for_s=10).nadir_hz
        assert nadirs_hz == pytest.approx(NADIRS_HZ[name], rel=0.02)


def test_low_inertia_has_inverters_that_carry_the_machines_power():
    before = load_study("ieee39").grid
    after = load_study("ieee39-low-inertia").grid
    replaced = {machine.bus: machine.power_mw for machine in before.machines if machine.bus in (30, 37, 39)}
    assert {inverter.bus: inverter.power_mw for inverter in after.inverters} == pytest.approx(replaced)
    inertia_s = [sum(machine.inertia_s for machine in grid.machines) for grid in (before, after)]
    assert inertia_s[1] / inertia_s[0] == pytest.approx(0.26, abs=0.01)
