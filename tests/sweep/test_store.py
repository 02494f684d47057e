"""The keys under which results are saved, and the files that hold them."""

from dataclasses import replace

import numpy as np
import pytest

from cosim import Policy
from cosim.records.sweep import Finding
from cosim.study.costs.supply import Supply
from cosim.study.events.catalog import LoadStep
from cosim.study.tables.published_costs import Published
from cosim.sweep import store
from cosim.sweep.scenarios import Scenario, list_scenarios
from cosim.sweep.store import Store, scenario_keys
from tests.support.sweeps import (
    EVERY_KIND,
    GAIN,
    serial_findings,
    small_job,
    small_policy,
    small_study,
    with_settings,
)

STEP = Scenario("step", "load_step", (LoadStep(bus=3, power_mw=5.0),))


def key(scenario=STEP, **job_changes):
    return scenario_keys(replace(small_job(), **job_changes), [scenario])[scenario.name]


def assert_all_differ(*keys):
    assert len(set(keys)) == len(keys)


@pytest.mark.slow
def test_each_scenario_has_its_own_key():
    scenarios = list_scenarios(with_settings(small_study(), sweep=EVERY_KIND))
    assert_all_differ(*scenario_keys(small_job(), scenarios).values())


def test_a_key_changes_with_the_scenario_and_the_controllers():
    assert_all_differ(
        key(),
        key(replace(STEP, events=(LoadStep(bus=3, power_mw=5.0000001),))),
        key(replace(STEP, changes={"communication.delay_s": 0.1})),
        key(policy=small_policy(np.nextafter(GAIN, 1))),
        key(policy=None),
        key(linear=small_policy(1.0)),
    )


def test_a_key_changes_with_the_studys_data_and_settings():
    study = small_study()
    units = study.units
    supply = Supply(np.array([-1.0, 1.0]), np.array([10.0, 20.0]))
    studies = [
        study,
        replace(study, case=replace(study.case, content=study.case.content + b" ")),
        replace(study, units=replace(units, max_pu=np.ones(len(units)))),
        replace(study, units=replace(units, costs=replace(units.costs, zeta=2 * units.costs.zeta))),
        replace(study, graph=replace(study.graph, weights=2 * study.graph.weights)),
        replace(study, published=Published("", {1: supply, "north": supply}, 0.0, 0.0, (), (), {})),
        with_settings(study, control={"weight": 21.0}),
        with_settings(study, control={"proportional": True}),  # The cautions depend on it.
        with_settings(study, tolerances={"damping": 0.03}),
        with_settings(study, meters={"seed": 1}),
        with_settings(study, simulation={"step_s": 0.1}),
    ]
    assert_all_differ(*(key(study=each) for each in studies))


def test_a_key_changes_with_the_software(monkeypatch):
    before = key()
    monkeypatch.setattr(store, "versions", lambda: {"andes": "0"})
    assert key() != before


def test_a_key_ignores_the_other_scenarios_file_names_and_a_policys_record():
    study = with_settings(small_study(), sweep=EVERY_KIND | {"timeout_s": 1.0}, case={"file": "moved.xlsx"})
    assert key(study=study, policy=Policy.linear(study.units.buses, GAIN)) == key()


@pytest.fixture
def finding():
    return Finding.model_validate(next(iter(serial_findings().values())))


@pytest.mark.slow
def test_a_result_is_kept_unless_it_is_unfinished(tmp_path, finding):
    results = Store(tmp_path)
    results.write_finding("a", finding)
    results.write_finding("b", Finding(status="timeout"))
    assert results.read_finding("a") == finding
    assert results.read_finding("b") is None


def test_a_result_under_another_name_counts_as_missing(tmp_path, finding):
    results = Store(tmp_path)
    results.write_finding("a", finding)
    (tmp_path / "a.json").rename(tmp_path / "b.json")
    assert results.read_finding("b") is None


def test_a_damaged_result_counts_as_missing(tmp_path, finding):
    results = Store(tmp_path)
    results.write_finding("a", finding)
    whole = (tmp_path / "a.json").read_bytes()
    for damaged in (b"", whole[:-20], bytes(len(whole)), b"[]", whole.replace(b'"passed"', b'"fine"')):
        (tmp_path / "a.json").write_bytes(damaged)
        assert results.read_finding("a") is None
