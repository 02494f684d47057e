"""The nudge finds a wrong linearisation, and the verdict then withholds all that rests on it."""

import numpy as np
import pytest
from scipy import sparse

import cosim
from cosim.simulate.andes.linearize import descriptors
from cosim.simulate.andes.linearize.descriptors import linearize
from cosim.simulate.andes.linearize.omitted_terms import OmittedTerms
from tests.support import four_buses
from tests.support.grids import write_case
from tests.support.inspections import note_with
from tests.support.model_grids import from_case, from_dyr, with_controls
from tests.support.raw_files import DYR, records
from tests.support.responses import linear_model_error, simulated

TIED_EXCITER = "EXAC2 exciter"


def test_the_jacobian_of_andes_alone_fails_and_the_nudge_names_the_device(monkeypatch):
    def no_terms(system, models):
        size = system.dae.n + system.dae.m
        return OmittedTerms(sparse.csr_array((size, size)), [])

    monkeypatch.setattr(descriptors, "omitted_terms", no_terms)
    system = from_case(with_controls("SEXS", "TGOV1", "IEEEVC"))
    (descriptor,) = linearize(system, nudged=True)
    assert descriptor.mismatch.devices[0].startswith("IEEEVC")
    assert linear_model_error(system, descriptor) > 0.1


def test_the_nudge_leaves_no_trace_in_a_run():
    # This stabiliser takes the rate of the voltage, and so remembers earlier values.
    dyr = DYR + records("1 1", "IEEEST 6 0 0 0 0 0 0 0 0 0 0 0 10 10 0.1 0.1 -0.1 0 0")
    nudged = from_dyr(dyr).system
    untouched = from_dyr(dyr).system
    linearize(nudged, nudged=True)
    run = {"step_s": 0.1, "end_s": 1, "load_pu": 0.1}
    np.testing.assert_array_equal(simulated(nudged, **run), simulated(untouched, **run))


def with_tied_exciter():
    """With VLR = 0, ANDES starts EXAC2's field current limiter exactly level with its regulator."""
    case = with_controls("EXAC2", "TGOV1")
    case["EXAC2"][0]["VLR"] = 0
    return case


def assert_withheld(report):
    assert not report.passed
    assert TIED_EXCITER in report.data["verdict"]
    damping = report.checks.loc["damping"]
    assert not damping.passed
    assert TIED_EXCITER in damping.message
    certificate = report.data["certificate"]
    assert certificate["status"] == "not_covered"
    assert not certificate["proofs"]
    assert TIED_EXCITER in certificate["text"]
    assert report.data["stability"]["margins"] is None


@pytest.mark.slow
def test_a_grid_that_fails_the_nudge_gets_no_damping_and_no_certificate(tmp_path):
    simulation = {"engine": "compiled", "step_s": 0.1}
    study = four_buses.study_of(tmp_path, with_tied_exciter(), simulation=simulation)
    assert note_with(study.notes, TIED_EXCITER, "cannot be judged").kind == "modes"
    report = cosim.validate_study(study, policy=four_buses.with_known_baseline(study))
    assert report.checks.index[~report.checks.passed].tolist() == ["damping"]
    assert_withheld(report)
    assert not cosim.certify(study, policy=four_buses.POLICY).holds


@pytest.mark.slow
def test_a_script_is_nudged_on_its_own_system(tmp_path):
    system = four_buses.loaded(write_case(tmp_path, with_tied_exciter()))
    four_buses.more_load(system)
    four_buses.started(system, four_buses.base_study())
    assert_withheld(four_buses.run_to(system, 2))
