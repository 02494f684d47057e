"""The terms that ANDES's Jacobian lacks: rates of inputs, services, limits that move, and numeric hooks."""

import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import CubicSpline

import cosim
from cosim.linear.bare_modes import bare_modes
from cosim.simulate.andes.linearize import descriptors
from cosim.simulate.andes.linearize.descriptors import jacobian, linearize
from tests.support.errors import refused
from tests.support.four_buses import data, study_of
from tests.support.model_grids import from_case, from_dyr, with_controls
from tests.support.paths import FAULTS
from tests.support.responses import SMALL_STEP_PU, linear_model_error, predicted, simulated

pytestmark = pytest.mark.slow


# In the results of `simulated` and `predicted`, the two speeds come first.
BUS_1_VOLTAGE = 2
BUS_2_VOLTAGE = 3


def eigenvalues(system):
    return bare_modes(linearize(system)[0], "grid").eigenvalues


def growth_per_s(signal, sample_s):
    """The growth of a signal that is one oscillation and a constant, by Prony's method."""
    changes = np.diff(signal)
    recurrence = np.linalg.lstsq(np.c_[changes[1:-1], changes[:-2]], changes[2:])[0]
    return np.log(np.abs(np.roots([1, *-recurrence]))).max() / sample_s


def test_a_stabiliser_on_the_rate_of_voltage_has_the_growth_that_andes_shows():
    system = from_dyr((FAULTS / "pss_mode6.dyr").read_text()).system
    mode = eigenvalues(system)[0]
    voltage_pu = simulated(system, step_s=0.005, end_s=2.5, load_pu=1e-4)[:, BUS_1_VOLTAGE]
    # Only the growing pair of modes is left in the last second.
    late_pu = CubicSpline(system.dae.ts.t, voltage_pu)(np.arange(1.5, 2.5, 0.05))
    simulated_per_s = growth_per_s(late_pu, sample_s=0.05)
    assert mode.real == pytest.approx(simulated_per_s, rel=0.05)
    assert simulated_per_s > 2


@pytest.mark.parametrize(
    ("source", "dyr"), [("base.raw", FAULTS / "pss_mode6.dyr"), ("pss_mode6_noise.toml", None)]
)
def test_a_grid_that_such_a_stabiliser_makes_unstable_is_refused(source, dyr):
    with refused("unstable", file="base.raw", naming="at 2.1"):
        cosim.load_study(FAULTS / source, dyr=dyr)


def unstable_exciters(*, compensated):
    """A case that its exciters make unstable, with or without compensators of no impedance."""
    case = data()
    for exciter in case["SEXS"]:
        exciter.update(K=400, TATB=0.02, TB=2.0, TE=0.5)
    if compensated:
        case["IEEEVC"] = [{"avr": exciter["idx"], "rc": 0, "xc": 0} for exciter in case["SEXS"]]
    return case


def test_a_compensator_of_no_impedance_changes_no_mode():
    plain = eigenvalues(from_case(unstable_exciters(compensated=False)))
    compensated = eigenvalues(from_case(unstable_exciters(compensated=True)))
    assert plain[0].real == pytest.approx(0.85, abs=0.01)
    np.testing.assert_allclose(compensated, plain, rtol=1e-6)


def test_a_compensator_of_no_impedance_is_not_blamed(tmp_path):
    with refused("unstable", file="grid.json") as refusal:
        study_of(tmp_path, unstable_exciters(compensated=True))
    assert "IEEEVC" not in str(refusal.value)


def test_an_exciter_on_a_limit_that_moves_with_the_voltage(monkeypatch):
    """The regulator starts on VRMAX·v. Held there, its output falls with the voltage."""
    case = with_controls("ESDC2A", "TGOV1")
    # Within each of ANDES's steps a state leaks past its limit, by step·KA/TA. So this regulator is slow.
    case["ESDC2A"][0] |= {"KA": 5, "TA": 2}
    unlimited = from_case(case)
    case["ESDC2A"][0]["VRMAX"] = unlimited.ESDC2A.LA_y.v[0] / unlimited.ESDC2A.v.v[0] + 1e-9
    system = from_case(case)
    held, free = linearize(system, nudged=True)
    assert (held.side, free.side) == ("with frequency low", "with frequency high")
    assert (held.mismatch, free.mismatch) == (None, None)
    assert linear_model_error(unlimited, free) < 0.02

    monkeypatch.setattr(
        descriptors, "moving_limits", lambda system, rows: sparse.csr_array(held.jacobian.shape)
    )
    on_fixed_limit = linearize(system)[0]
    # Reactive load lowers the voltage from the first step on, which keeps the regulator on its limit.
    load_pu = 1j * SMALL_STEP_PU
    actual_pu = simulated(system, step_s=0.025, end_s=3.0, load_pu=load_pu)[:, BUS_2_VOLTAGE]

    def voltage_error(descriptor):
        expected_pu = predicted(descriptor, system.dae.ts.t, load_pu)[:, BUS_2_VOLTAGE]
        return np.abs(expected_pu / actual_pu - 1).max()

    assert voltage_error(held) < 0.02
    assert voltage_error(on_fixed_limit) > 0.04


def test_a_numeric_hook_is_linearised_as_it_runs_after_a_trip():
    """FreqDiv gives ANDES the entries of the first network, and keeps them when a line opens."""
    system = from_case(data() | {"FreqDiv": [{"bus": bus} for bus in (1, 2, 3, 4)]})
    system.Line.set_status("Line_1", 0)
    system.TDS.fg_update(system.exist.pflow_tds)
    rows = system.dae.n + system.FreqDiv.f.a
    block = np.ix_(rows, rows)
    expected = system.FreqDiv._B_sum_perm.toarray()
    assert np.abs(jacobian(system).toarray()[block] - expected).max() > 1
    (descriptor,) = linearize(system)
    np.testing.assert_allclose(descriptor.jacobian.toarray()[block], expected, atol=1e-6)
