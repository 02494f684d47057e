"""The certificate as users meet it: on studies, and in reports and sweeps."""

from dataclasses import replace

import numpy as np
import pytest

import cosim
from cosim import Policy
from cosim.control.law import Law
from cosim.linear.certificate.cut import CutLoop
from cosim.linear.certificate.study import certificate_of
from cosim.linear.plant import full_plant, full_plants
from cosim.report.page import render_page
from cosim.sweep.runner import Job, Runner
from cosim.sweep.scenarios import list_scenarios
from cosim.train.constraints.certificate import require_certifiable
from tests.support import four_buses
from tests.support.certified import certified_report, with_hidden_mode, with_limits
from tests.support.errors import refused
from tests.support.grids import changed, linear, plain, small, write_case
from tests.support.sweeps import small_study


def between(study, low, high):
    """A policy with these two slopes for every unit."""
    count = len(study.buses)
    return Policy(study.buses, np.zeros((count, 1)), np.tile([low, high], (count, 1)))


def fastest_per_s(matrix):
    eigenvalues = np.linalg.eigvals(matrix)
    return eigenvalues[np.abs(eigenvalues) > 1e-6].real.max()


def growth_per_s(study, gains):
    """At constant gains, from the public plant and the law as the manual gives it."""
    plant = cosim.linear_model(study)
    count = len(study.buses)
    zeta = study.units.costs.zeta
    consensus = study.weight * zeta[:, None] * study.graph.laplacian().toarray() * zeta
    commands = plant.b[:, :count] * study.grid.base_mva * gains
    return fastest_per_s(np.block([[plant.a, commands], [-2 * np.pi * plant.c[:count], -consensus * gains]]))


def assert_outcome(certificate, status, *facts):
    assert certificate.status == status, certificate.text
    assert certificate.holds == bool(certificate) == (status == "holds")
    for fact in facts:
        assert fact in certificate.text


def test_the_loop_is_that_of_the_manual():
    study = plain()
    gains = np.linspace(0.02, 0.3, 5)
    loop = CutLoop.of(Law.of(study), full_plant(study))
    law = loop.on_state + (loop.on_command + loop.on_heard) * gains
    closed = np.block([[loop.a, loop.b * gains], [loop.meters, law]])
    assert fastest_per_s(closed) == pytest.approx(growth_per_s(study, gains))


@pytest.mark.slow
def test_ieee39_is_not_certified_with_slower_actuators():
    study = cosim.load_study("ieee39", settings={"units": {"lag_s": 0.3}})
    certificate = cosim.certify(study)
    assert_outcome(certificate, "not_found", "does not show that the loop is unstable")
    assert certificate.margin is None
    assert min(certificate.curves[0].margin) < 0
    assert 0.2 < certificate.obstacle.frequency_hz < 0.4
    assert set(certificate.obstacle.buses) <= set(study.buses)

    low, high = certificate.widest
    assert f"from {low:g} to {high:g}" in certificate.text
    assert low == study.slope_floor
    assert 0.2 < high < 0.5
    assert growth_per_s(study, high) < 0 < growth_per_s(study, 2 * high)


@pytest.fixture(scope="module")
def too_steep():
    """A study, and the outcome for a linear policy that makes it unstable."""
    study = changed(plain(), units={"lag_s": 0.3})
    return study, cosim.certify(study, policy="linear:0.3")


@pytest.mark.slow
def test_a_mode_that_grows_at_the_minimum_slopes_is_named(too_steep):
    study, certificate = too_steep
    assert growth_per_s(study, 0.3) > 0
    obstacle = certificate.obstacle
    assert obstacle.grows
    assert obstacle.buses
    assert 0.1 < obstacle.frequency_hz < 1
    assert_outcome(certificate, "not_found", "minimum slope", f"{obstacle.frequency_hz:.2g} Hz")
    # A linear policy has those slopes, so there is no doubt to add.
    assert "need not" not in certificate.text


@pytest.mark.slow
def test_the_widest_range_is_certified_when_it_is_asked_for_and_a_wider_one_is_not(too_steep):
    study, certificate = too_steep
    low, high = certificate.widest
    assert cosim.certify(study, policy=between(study, low, 0.97 * high)).holds
    assert not certificate_of(study, between(study, low, 1.3 * high), full_plants(study), with_widest=False)


def test_a_delay_is_covered_up_to_where_the_loop_stands_it():
    study = changed(
        four_buses.base_study(), communication={"own_message": "delayed"}, control={"weight": 200.0}
    )
    # The consensus alone has modes p = -rate · exp(-p·delay), which grow from rate·delay = π/2.
    critical_s = np.pi / 2 / Law.of(study).fastest_rate_per_s(0.03, np.zeros(len(study.buses)))

    def with_delay(delay_s):
        delayed = changed(study, communication={"delay_s": delay_s})
        return certificate_of(delayed, linear(study, 0.03), full_plants(study), with_widest=False)

    assert_outcome(with_delay(0.9 * critical_s), "holds", "message delay of")
    beyond = with_delay(1.1 * critical_s)
    assert_outcome(beyond, "not_found")
    assert beyond.obstacle.grows


def test_limits_are_covered_while_a_unit_has_none():
    certificate = cosim.certify(with_limits(plain(), 4), policy=between(plain(), 0.01, 0.03))
    assert_outcome(certificate, "holds", "units' limits")
    assert len(certificate.proofs[0].weights) == 5 + 4


def test_with_a_limit_on_every_unit_the_proof_is_conditional():
    certificate = cosim.certify(with_limits(plain(), 5), policy=between(plain(), 0.01, 0.03))
    assert_outcome(certificate, "not_covered", "beyond the reserve", "stays inside its limits")
    assert certificate.proofs[0].within_limits


@pytest.mark.slow
def test_where_the_limits_block_it_the_proof_without_them_is_given():
    certificate = cosim.certify(with_limits(cosim.load_study("ieee14"), 4))
    assert_outcome(certificate, "not_found", "with the limits", "stays inside its limits")
    assert certificate.proofs[0].within_limits
    assert certificate.widest is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make_study", "feature"),
    [
        (lambda: changed(plain(), communication={"sample_s": 0.2}), "sampled messages"),
        (lambda: small(control={"law": "marginal"}, units={"cost_power": 4}), "'marginal' law"),
        (lambda: small(source="andes:ieee14/ieee14_pvd1.xlsx"), "deadbands"),
    ],
)
def test_what_is_beyond_the_method_is_named_and_cannot_be_trained_for(make_study, feature):
    study = changed(make_study(), certificate={"in_training": True})
    certificate = cosim.certify(study, policy="linear:0.03")
    assert_outcome(certificate, "not_covered", feature)
    assert not certificate.proofs
    with refused("unsupported", field="certificate.in_training", naming=[feature, "in_training = false"]):
        cosim.train_policy(study)


def test_the_marginal_law_is_covered_where_it_is_the_scaled_one():
    study = changed(four_buses.base_study(), control={"law": "marginal"})
    assert cosim.certify(study, policy=four_buses.POLICY).holds


def test_slopes_beyond_the_arithmetic_give_no_certificate_and_no_error():
    assert_outcome(
        cosim.certify(plain(), policy=between(plain(), 1e-300, 1e300)), "not_covered", "arithmetic"
    )


@pytest.mark.parametrize("key", ["max_states", "max_curves"])
def test_past_its_size_it_is_skipped_with_a_note(key):
    certificate = cosim.certify(changed(plain(), certificate={key: 4}), policy="linear:0.03")
    assert_outcome(certificate, "skipped", f"certificate.{key} is 4")


@pytest.mark.parametrize(
    ("block", "facts"),
    [([[0.85]], ["real mode", "0.85/s"]), ([[1e-4, 6.28], [-6.28, 1e-4]], ["mode at 1.00 Hz"])],
)
def test_a_grid_that_is_unstable_on_one_side_of_a_limit_has_no_proof_at_all(block, facts):
    low, high = full_plants(plain())
    plants = [low, with_hidden_mode(high, block)]
    certificate = certificate_of(plain(), linear(plain()), plants)
    assert_outcome(certificate, "not_covered", "unstable with no controller with frequency high", *facts)
    assert not certificate.proofs
    assert certificate.widest is None
    assert "prove" not in certificate.text
    with refused("unsupported", field="certificate.in_training", naming=["unstable", *facts]):
        require_certifiable(plain(), plants)


@pytest.mark.slow
def test_an_unstable_grid_is_not_certified_even_where_the_units_hold_it():
    system = four_buses.loaded()
    system.GENROU.D.v[:] = [-12.0] * system.GENROU.n
    report = four_buses.run_to(four_buses.started(system, policy="pi:0.02:1500"), 0.2)
    assert report.modes.real_per_s.max() < 0
    assert_outcome(report.certificate, "not_covered", "unstable with no controller")


@pytest.mark.slow
def test_a_grid_that_grows_only_inside_its_deadbands_is_named_as_unstable(tmp_path):
    case = four_buses.with_deadbands(four_buses.data(), 6e-4)
    for row in case["GENROU"]:
        row["D"] = -0.5
    system = four_buses.loaded(write_case(tmp_path, case))
    certificate = four_buses.run_to(four_buses.started(system), 0.2).certificate
    assert_outcome(certificate, "not_covered", "unstable with no controller inside the deadbands")
    assert not certificate.proofs


def test_a_slow_drift_keeps_a_proof_that_says_it_is_no_certificate():
    study = four_buses.base_study()
    certificate = certificate_of(study, linear(study, 0.1), [with_hidden_mode(full_plant(study), [[0.01]])])
    assert_outcome(certificate, "not_covered", "+0.01/s", "does not settle")
    assert certificate.proofs[0].without_drift
    assert certificate.text.endswith("That is no certificate.")


@pytest.mark.slow
def test_a_scripts_report_has_the_certificate_for_information():
    report = certified_report()
    assert report.certificate.holds
    assert report.data["certificate"]["holds"]
    assert report.data["format"] == 1
    assert "certificate" not in report.checks.index
    assert f"margin of {report.certificate.margin:g}" in str(report)


def requiring_certificate(study):
    """The study with a certificate as a check, and with a given baseline, which spares its tuning."""
    return replace(changed(study, certificate={"required": True}), linear_gain=0.05)


def steep_far_out(study, gentle, steep):
    """A policy whose runs and modes stay on a gentle slope, so that only the certificate meets the other."""
    count = len(study.buses)
    return Policy(study.buses, np.full((count, 1), 50.0), np.tile([gentle, steep], (count, 1)))


@pytest.mark.slow
def test_a_required_certificate_is_a_check_for_each_controller():
    study = requiring_certificate(four_buses.base_study())
    steep = steep_far_out(study, 0.1, 20.0)
    report = cosim.validate_study(
        study, policy=steep, compare={"gentle": "linear:0.1"}, simulator="surrogate"
    )
    assert not report.passed
    assert list(report.checks.index[~report.checks.passed]) == ["certificate"]
    assert "No certificate was found" in report.verdict
    assert report.runs.passed["gentle"]
    assert report.data["format"] == 2
    assert "makes it a check" in render_page(report.record, {})


@pytest.mark.slow
def test_a_required_certificate_is_a_check_in_a_sweep():
    study = requiring_certificate(changed(small_study(), simulation={"engine": "compiled"}))
    steep = steep_far_out(study, 0.05, 5.0)
    finding = Runner(Job(study, steep, linear(study, 0.05))).run(list_scenarios(study)[0])
    assert finding.status == "failed"
    assert finding.runs["policy"].failed_checks == ["certificate"]


@pytest.mark.slow
def test_a_required_certificate_that_is_not_covered_does_not_pass():
    study = changed(requiring_certificate(four_buses.base_study()), communication={"sample_s": 0.2})
    report = cosim.validate_study(study, policy=four_buses.POLICY, simulator="surrogate")
    check = report.checks.loc["certificate"]
    assert not report.passed
    assert not check.passed
    assert np.isnan(check.value)
    assert "sampled" in check.message
