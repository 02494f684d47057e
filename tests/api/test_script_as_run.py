"""A script's report is of the system and the controller that ran, whatever its study says."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim import verify
from tests.support import four_buses
from tests.support.errors import refused
from tests.support.four_buses import base_study, loaded, more_load, run_to
from tests.support.grids import changed, write_case
from tests.support.scripts import advance, set_up


def attached(system=None, study=None, policy=four_buses.POLICY, **options):
    system = system or more_load(loaded(), time_s=0.2)
    cosim.attach(system, study or base_study(), policy=policy, **options)
    return system


def initial_modes(report):
    modes = report.modes[report.modes.when == "at rest"]
    return modes[["real_per_s", "frequency_hz"]].to_numpy()


@pytest.fixture(scope="module")
def shared_system():
    return set_up(attached())


@pytest.fixture
def running(shared_system):
    """One system, started again and run to 0.3 s. ANDES restores its parameters and statuses."""
    if shared_system.TDS.initialized:
        shared_system.TDS.reinit()
    advance(shared_system, 0.3)
    return shared_system


@pytest.mark.slow
def test_lags_set_on_the_devices_are_those_of_the_modes_and_the_certificate():
    system = attached(policy="linear:0.2")
    system.RLDAI.T.v[:] = [1.0, 1.0]
    set_up(system).TDS.init()
    for idx in system.RLDAI.idx.v:
        system.RLDAI.set("Tf", idx, 0.5)
    report = run_to(system, 0.5)
    same = changed(base_study(), units={"lag_s": 1.0}, meters={"filter_s": 0.5})
    expected = cosim.certify(same, policy="linear:0.2")
    assert cosim.certify(base_study(), policy="linear:0.2").holds
    assert report.certificate.obstacle.grows
    assert report.certificate.text == expected.text
    assert not report.checks.passed["damping"]
    assert list(report.units.lag_s) == [1.0, 1.0]
    assert any("RLDAI.T, RLDAI.Tf" in note for note in report.data["notes"])


@pytest.mark.slow
def test_deadbands_that_only_the_system_has_are_not_certified(tmp_path):
    case = four_buses.with_deadbands(four_buses.data(), 6e-4)
    for row in case["GENROU"]:
        row["D"] = 0.5
    report = run_to(set_up(attached(loaded(write_case(tmp_path, case)), policy="linear:0.02")), 0.3)
    assert report.certificate.status == "not_covered"
    assert "deadbands" in report.certificate.text


@pytest.mark.slow
def test_buses_in_another_order_keep_their_units(tmp_path, running):
    case = four_buses.data()
    case["Bus"].reverse()
    report = run_to(set_up(attached(more_load(loaded(write_case(tmp_path, case)), time_s=0.2))), 0.3)
    expected = cosim.check_optimality(running)
    np.testing.assert_allclose(initial_modes(report), initial_modes(expected), rtol=1e-4)
    assert report.certificate.holds
    assert verify.main([str(report.save(tmp_path / "out").parent)]) == 0


@pytest.mark.slow
def test_a_unit_that_is_off_from_the_start_is_in_no_mode_and_no_certificate():
    table = pd.DataFrame({"bus": [1, 2, 3], "cost": 1, "min_mw": [None, -2, -2], "max_mw": [None, 2, 2]})
    study = cosim.load_study(four_buses.BASE, units=table, settings={"communication": {"graph": "complete"}})
    system = attached(loaded(), study)
    system.RLDAI.u.v[0] = 0
    report = run_to(set_up(system), 0.3)
    assert report.certificate.status == "not_covered"
    assert not report.certificate.proofs
    assert "the unit at bus 1 was out of service from the start" in report.certificate.text
    # Nothing has disturbed this run, so it ends where it started.
    after = report.modes[report.modes.when != "at rest"]
    np.testing.assert_allclose(initial_modes(report), after[["real_per_s", "frequency_hz"]], rtol=1e-4)


def test_a_study_of_another_frequency_is_refused_before_and_after_attach():
    system = loaded()
    system.GENROU.fn.v[:] = [50, 50]
    with refused("conflict", field="fn", naming=["60 Hz", "50 Hz"]):
        attached(system)
    system.GENROU.fn.v[:] = [60, 60]
    attached(system).GENROU.fn.v[:] = [50, 50]
    with refused("conflict", field="fn", naming=["60 Hz", "50 Hz"]):
        run_to(set_up(system), 0.3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda system: system.GENROU.set("D", system.GENROU.idx.v[0], -3.0), "GENROU.D changed at 0.3 s"),
        (lambda system: system.TGOV1.set("gain", system.TGOV1.idx.v[0], 61.0), "TGOV1.gain changed"),
        (lambda system: system.TGOV1.set("R", system.TGOV1.idx.v[0], 0.1), "TGOV1.R changed"),
        (lambda system: system.TGOV1.set("VMAX", system.TGOV1.idx.v[0], 1.4), "TGOV1.VMAX changed"),
        (lambda system: system.TGOV1.set_status(system.TGOV1.idx.v[0], 0), "TGOV1.u changed"),
        (lambda system: system.RLDAI.set_status("RLDAI_1", 0), "switched a unit or a link at 0.3 s"),
        (lambda system: system.RLDAI.set_link((1, 2), False), "switched a unit or a link"),
    ],
)
def test_a_loop_that_changes_during_the_run_gets_no_certificate(running, change, words):
    change(running)
    certificate = run_to(running, 0.5).certificate
    assert certificate.status == "not_covered"
    assert words in certificate.text


def test_loads_set_points_and_trips_are_disturbances_of_the_certified_loop(running):
    running.PQ.set("Ppf", "PQ_1", 1.6)
    running.TGOV1.set("paux0", running.TGOV1.idx.v[0], 0.01)
    running.TGOV1.set("wref0", running.TGOV1.idx.v[1], 1.0001)
    running.Line.set_status(running.Line.idx.v[0], 0)
    assert run_to(running, 0.5).certificate.holds


def test_a_line_that_is_opened_before_the_first_step_is_no_disturbance(running):
    running.TDS.reinit()
    running.Line.set_status(running.Line.idx.v[0], 0)
    assert "Line.u changed at 0 s" in run_to(running, 0.2).certificate.text


@pytest.mark.parametrize(
    ("name", "edit", "words"),
    [
        ("policy", lambda policy: cosim.Policy.linear(policy.buses, 0.2), "curves"),
        (
            "law",
            lambda law: replace(law, control=law.control.model_copy(update={"weight": 9.0})),
            "law or weight",
        ),
    ],
)
def test_another_policy_or_law_is_refused_even_if_it_is_put_back(running, monkeypatch, name, edit, words):
    monkeypatch.setattr(running.RLDAI, name, edit(getattr(running.RLDAI, name)))
    advance(running, 0.4)
    monkeypatch.undo()
    with refused("unsupported", field="RLDAI", naming=words):
        cosim.check_optimality(running)


def test_curves_or_links_that_are_edited_after_the_run_are_refused(running):
    controller = running.RLDAI
    for table, words in ((controller.policy.slopes, "curves"), (controller.study.graph.weights, "graph")):
        table /= 2
        try:
            with refused("unsupported", field="RLDAI", naming=words):
                cosim.check_optimality(running)
        finally:
            table *= 2


@pytest.mark.slow
def test_a_lag_that_is_changed_in_a_run_is_refused_and_holds_for_the_next():
    system = set_up(attached())
    advance(system, 0.2)
    system.RLDAI.set("T", "RLDAI_1", 0.5)
    with refused("out_of_order", field="RLDAI.T", naming="0.2 s"):
        run_to(system, 0.4)
    # ANDES's reinit puts the parameter back, and goes on integrating with the new value.
    system.TDS.reinit()
    assert run_to(system, 0.1).units.lag_s[1] == 0.5


def test_meters_that_no_study_describes_are_refused():
    system = set_up(attached())
    system.TDS.init()
    system.RLDAI.set("Tf", "RLDAI_1", 0.5)
    with refused("unsupported", field="RLDAI.Tf", naming="0.5, 0.02 s"):
        run_to(system, 0.1)
    system.TDS.reinit()
    system.RLDAI.Tw.v[:] = 0.2
    with refused("conflict", field="RLDAI.Tw", naming="ss.setup()"):
        run_to(system, 0.1)


@pytest.mark.slow
def test_a_studys_own_outage_keeps_the_certificate_which_says_that_it_leaves_it_out():
    events = [{"type": "unit_dropout", "bus": 1, "time_s": 0.2, "duration_s": 0.2}]
    study = cosim.load_study(four_buses.BASE, settings={"events": events})
    certificate = run_to(set_up(attached(loaded(), study, events=True)), 0.6).certificate
    assert certificate.holds
    assert "the loop while a unit or a link is out" in certificate.text


@pytest.mark.slow
def test_an_event_on_what_the_system_lacks_is_refused():
    start, end = base_study().grid.flow.ends[0]
    study = cosim.load_study(
        four_buses.BASE, settings={"events": [{"type": "line_trip", "from_bus": start, "to_bus": end}]}
    )
    system = loaded()
    system.Line.u.v[0] = 0
    with refused("unknown", field="events", naming=f"{start}-{end}"):
        run_to(set_up(attached(system, study, events=True)), 0.2)
    elsewhere = study.events[0].model_copy(update={"to_bus": 99})
    study = replace(study, settings=study.settings.model_copy(update={"events": [elsewhere]}))
    with refused("conflict", field="events", naming="bus 99"):
        attached(loaded(), study, events=True)
