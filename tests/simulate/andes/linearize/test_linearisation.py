"""The linear model of every dynamic model, against ANDES's own simulation of a small step of load."""

from itertools import cycle

import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import CubicSpline

import cosim
from cosim.io.grids.dyr.layouts import LAYOUTS, Role
from cosim.linear.bare_modes import bare_modes
from cosim.simulate.andes.generated_code import new_system
from cosim.simulate.andes.linearize import descriptors as linearization
from cosim.simulate.andes.linearize.descriptors import linearize
from cosim.simulate.andes.linearize.differences import column_groups
from cosim.simulate.andes.linearize.omitted_terms import OmittedTerms
from cosim.simulate.andes.quiet import quiet
from tests.support import four_buses
from tests.support.four_buses import (
    POLICY,
    base_study,
    data,
    loaded,
    more_load,
    run_to,
    study_of,
    with_known_baseline,
)
from tests.support.grids import write_case
from tests.support.model_grids import (
    EXCITER_RECORDS,
    GOVERNOR_RECORDS,
    INVERTER_RECORDS,
    SUPPLEMENTARY_RECORDS,
    from_case,
    from_inverter_records,
    from_records,
    with_controls,
    with_inverter,
)
from tests.support.raw_files import DYR, FAULTS, started

STEP_PU = 2e-3
SEXS = EXCITER_RECORDS[-1]
EXCITERS = (
    "EXDC2 IEEEX1 ESDC2A EXST1 ESST3A SEXS IEEET1 EXAC1 EXAC2 EXAC4 ESST4B AC8B IEEET3 ESAC1A ESST1A ESAC5A"
)
GOVERNORS = "TG2 TGOV1 TGOV1DB TGOV1N TGOV1NDB IEEEG1 IEESGO GAST HYGOV HYGOVDB HYGOV4"
SUPPLEMENTARY = ("IEEEST", "ST2CUT", "IEEEVC")
CONVERTERS = "REGCP1 REGCV1 REGCV2 REGF1 REGF2 REGF3 PVD1 ESD1 EV1 EV2"
INVERTERS = [
    *((model,) for model in CONVERTERS.split()),
    *(("REGCA1", control) for control in ("REECA1E", "REECA1G", "REECB1")),
    ("REGCA1", "REECA1", "REPCA1", "WTDS"),
    ("REGCA1", "REECA1", "WTDTA1", "WTARA1", "WTPTA1", "WTTQA1"),
]


def name_of(record):
    return record.split()[0]


def simulated(system, step_s, end_s, step_pu):
    """The changes of every speed and voltage in plain ANDES, after a step of P + jQ at bus 3 at time zero."""
    rows = np.r_[system.GENROU.omega.a, system.dae.n + system.Bus.v.a]
    start = system.dae.xy[rows]
    system.PQ.Ppf.v[0] += step_pu.real
    system.PQ.Xeq.v[0] += step_pu.imag / system.PQ.v.v[0] ** 2
    config = system.TDS.config
    config.tf = end_s + step_s / 2
    config.tstep = step_s
    config.no_tqdm = 1
    config.tol = 2e-7
    config.reset_tiny = 0
    # With its own Jacobian, Newton's method may need many iterations.
    config.max_iter = config.chatter_iter = 200
    with quiet():
        assert system.TDS.run(), system.TDS.err_msg
    return system.dae.ts.xy[:, rows] - start


def predicted(descriptor, times_s, step_pu):
    """The same from the linear model, by the trapezoid rule as ANDES applies it."""
    matrix = descriptor.jacobian.toarray()
    size = len(descriptor.time_constants)
    load_pu = np.zeros(size)
    load_pu[[descriptor.angle_rows[2], descriptor.voltage_rows[2]]] = step_pu.real, step_pu.imag
    values = np.zeros(size)
    rates = np.zeros(size)
    response = []
    for step_s in np.diff(times_s, prepend=0):
        inertia = 2 * descriptor.time_constants / step_s
        values = np.linalg.solve(
            np.diag(inertia) - matrix, inertia * values + (inertia > 0) * rates + load_pu
        )
        rates = matrix @ values + load_pu
        response.append(values[np.r_[descriptor.speed_rows, descriptor.voltage_rows]])
    return np.array(response)


def error(system, descriptor, step_s=0.1, end_s=3.0, step_pu=STEP_PU):
    """The largest difference in any speed or voltage, as a fraction of that signal's own swing."""
    actual = simulated(system, step_s, end_s, step_pu)
    difference = predicted(descriptor, system.dae.ts.t, step_pu) - actual
    return (np.abs(difference).max(axis=0) / np.abs(actual).max(axis=0)).max()


def assert_follows_andes(system):
    descriptors = linearize(system, nudged=True)
    assert [descriptor.mismatch for descriptor in descriptors] == [None] * len(descriptors)
    # So small a step stays inside any deadband.
    inside = [descriptor for descriptor in descriptors if not descriptor.load_signs]
    descriptor = (inside or descriptors)[0]
    # ANDES takes a time derivative over its last step, which must then be short.
    takes_a_rate = descriptor.time_constants[-1] > 0
    assert error(system, descriptor, *((0.01, 1.5) if takes_a_rate else ())) < 0.02


@pytest.mark.parametrize(
    "records",
    list(zip(EXCITER_RECORDS, cycle(GOVERNOR_RECORDS))),
    ids=lambda records: "-".join(map(name_of, records)),
)
def test_exciters_and_governors_of_a_dyr_file(records):
    assert_follows_andes(from_records(*records))


@pytest.mark.parametrize("record", SUPPLEMENTARY_RECORDS, ids=lambda record: record[:8])
def test_stabilisers_and_compensators_of_a_dyr_file(record):
    assert_follows_andes(from_records(SEXS, record))


@pytest.mark.parametrize("records", INVERTER_RECORDS, ids=("solar", "wind"))
def test_inverters_of_a_dyr_file(records):
    assert_follows_andes(from_inverter_records(*records))


@pytest.mark.parametrize(("exciter", "governor"), list(zip(EXCITERS.split(), cycle(GOVERNORS.split()))))
def test_exciters_and_governors_of_an_andes_case(exciter, governor):
    assert_follows_andes(from_case(with_controls(exciter, governor)))


@pytest.mark.parametrize("model", SUPPLEMENTARY)
def test_stabilisers_and_compensators_of_an_andes_case(model):
    assert_follows_andes(from_case(with_controls("SEXS", "TGOV1", model)))


@pytest.mark.parametrize("models", INVERTERS, ids="-".join)
def test_inverters_of_an_andes_case(models):
    assert_follows_andes(from_case(with_inverter(*models)))


def test_no_model_is_left_out_of_these_tests():
    records = [*EXCITER_RECORDS, *GOVERNOR_RECORDS, *SUPPLEMENTARY_RECORDS, *sum(INVERTER_RECORDS, ())]
    readable = {model for role, models in LAYOUTS.items() if role != Role.MACHINE for model in models}
    assert set(map(name_of, records)) == readable

    tested = {*EXCITERS.split(), *GOVERNORS.split(), *SUPPLEMENTARY, *sum(INVERTERS, ())}
    groups = [
        group
        for name, group in new_system().groups.items()
        if name in ("Exciter", "TurbineGov", "PSS", "VoltComp", "DG") or name.startswith("Ren")
    ]
    # ANDES's own ESDC1A cannot be initialised, and its WTARV1 has no equations.
    assert {model for group in groups for model in group.models} - tested == {"ESDC1A", "WTARV1"}


def test_the_jacobian_of_andes_alone_fails_and_the_nudge_names_the_device(monkeypatch):
    def nothing(system, models):
        return OmittedTerms(sparse.csr_array((system.dae.n + system.dae.m,) * 2), [])

    monkeypatch.setattr(linearization, "omitted_terms", nothing)
    system = from_case(with_controls("SEXS", "TGOV1", "IEEEVC"))
    (descriptor,) = linearize(system, nudged=True)
    assert descriptor.mismatch.devices[0].startswith("IEEEVC")
    assert error(system, descriptor) > 0.1


def test_a_stabiliser_on_the_rate_of_voltage_has_the_growth_that_andes_shows():
    system = started(dyr=(FAULTS / "pss_mode6.dyr").read_text()).system
    mode = bare_modes(linearize(system)[0], "grid").eigenvalues[0]
    step_s = 0.005
    voltage_pu = simulated(system, step_s, 2.5, 1e-4)[:, 2]
    voltage_pu = CubicSpline(system.dae.ts.t, voltage_pu)(np.arange(1.5, 2.5, 0.05))
    # Prony's method for the one pair of modes that is left at the end.
    late = np.diff(voltage_pu)
    recurrence = np.linalg.lstsq(np.c_[late[1:-1], late[:-2]], late[2:])[0]
    growth_per_s = np.log(np.abs(np.roots([1, *-recurrence]))).max() / 0.05
    assert mode.real == pytest.approx(growth_per_s, rel=0.05)
    assert growth_per_s > 2


@pytest.mark.parametrize(
    ("source", "dyr"), [("base.raw", FAULTS / "pss_mode6.dyr"), ("pss_mode6_noise.toml", None)]
)
def test_a_grid_that_such_a_stabiliser_makes_unstable_is_refused(source, dyr):
    with pytest.raises(cosim.InputError, match=r"unstable with no controller.*grows at 2\.1"):
        cosim.load_study(FAULTS / source, dyr=dyr)


def test_a_compensator_of_no_impedance_changes_no_mode_and_is_not_blamed(tmp_path):
    case = data()
    for row in case["SEXS"]:
        row.update(K=400, TATB=0.02, TB=2.0, TE=0.5)
    compensators = [{"avr": row["idx"], "rc": 0, "xc": 0} for row in case["SEXS"]]
    plain, compensated = (
        bare_modes(linearize(from_case(each))[0], "grid").eigenvalues
        for each in (case, case | {"IEEEVC": compensators})
    )
    assert plain[0].real == pytest.approx(0.85, abs=0.01)
    np.testing.assert_allclose(compensated, plain, rtol=1e-6)
    with pytest.raises(cosim.InputError, match="unstable") as refusal:
        study_of(tmp_path, case | {"IEEEVC": compensators})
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
    assert error(unlimited, free) < 0.02

    monkeypatch.setattr(linearization, "moving_limits", lambda *_: sparse.csr_array(held.jacobian.shape))
    frozen = linearize(system)[0]
    # Reactive load lowers the voltage from the first step on, which keeps the regulator on its limit.
    actual = simulated(system, 0.025, 3.0, 1j * STEP_PU)[:, 3]
    errors = [
        np.abs(predicted(descriptor, system.dae.ts.t, 1j * STEP_PU)[:, 3] / actual - 1).max()
        for descriptor in (held, frozen)
    ]
    assert errors[0] < 0.02 < errors[1] / 2


def test_a_numeric_hook_is_linearised_as_it_runs_after_a_trip():
    """FreqDiv gives ANDES the entries of the first network, and keeps them when a line opens."""
    system = from_case(data() | {"FreqDiv": [{"bus": bus} for bus in (1, 2, 3, 4)]})
    system.Line.set_status("Line_1", 0)
    system.TDS.fg_update(system.exist.pflow_tds)
    rows = system.dae.n + system.FreqDiv.f.a
    expected = system.FreqDiv._B_sum_perm.toarray()
    assert np.abs(linearization.jacobian(system).toarray()[np.ix_(rows, rows)] - expected).max() > 1
    (descriptor,) = linearize(system)
    np.testing.assert_allclose(descriptor.jacobian.toarray()[np.ix_(rows, rows)], expected, atol=1e-6)


def test_the_nudge_leaves_no_trace_in_a_run():
    dyr = DYR + "1 'IEEEST' 1 6 0 0 0 0 0 0 0 0 0 0 0 10 10 0.1 0.1 -0.1 0 0 /\n"
    nudged = started(dyr=dyr).system
    untouched = started(dyr=dyr).system
    linearize(nudged, nudged=True)
    np.testing.assert_array_equal(simulated(nudged, 0.1, 1, 0.1), simulated(untouched, 0.1, 1, 0.1))


def test_the_number_of_evaluations_does_not_grow_with_the_devices():
    pattern = sparse.block_diag([np.ones((3, 4))] * 500, format="csr")
    groups = column_groups(pattern)
    assert groups.max() == 3
    assert all(len(set(row)) == 4 for row in groups.reshape(500, 4))


def tied_exciter():
    """With VLR = 0, ANDES starts EXAC2's field current limiter exactly level with its regulator."""
    case = with_controls("EXAC2", "TGOV1")
    case["EXAC2"][0]["VLR"] = 0
    return case


def assert_withheld(report):
    damping = report.checks.loc["damping"]
    assert not report.passed and not damping.passed and "EXAC2 exciter" in damping.message
    assert "EXAC2 exciter" in report.data["verdict"]
    certificate = report.data["certificate"]
    assert certificate["status"] == "not_covered" and not certificate["proofs"]
    assert "EXAC2 exciter" in certificate["text"]
    assert report.data["stability"]["margins"] is None


def test_a_grid_that_fails_the_nudge_gets_no_damping_and_no_certificate(tmp_path):
    study = study_of(tmp_path, tied_exciter(), simulation={"engine": "compiled"})
    assert any("EXAC2 exciter" in note for note in study.notes)
    report = cosim.validate_study(study, policy=with_known_baseline(study))
    assert report.checks.index[~report.checks.passed].tolist() == ["damping"]
    assert_withheld(report)
    assert not cosim.certify(study, policy=POLICY).holds


def test_a_script_is_nudged_on_its_own_system(tmp_path):
    system = more_load(loaded(write_case(tmp_path, tied_exciter())))
    assert_withheld(run_to(four_buses.started(system, base_study()), 2))
