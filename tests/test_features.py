"""Each back end accepts or refuses each feature as the one table says, and the manual shows that table."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.control.sampled import Sampler
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.study import support
from cosim.study.features import Feature, Use, features
from cosim.train.problem import Problem
from tests.support import four_buses
from tests.support.errors import refused
from tests.support.grids import changed, compiled, linear
from tests.support.paths import ROOT

AREAS = pd.DataFrame({"bus": [1, 2, 3, 4], "area": ["West", "East", "West", "West"]})
QUICK = {
    "events": [four_buses.step(time_s=0.1)],
    "simulation": {"step_s": 0.1},
    "training": {"horizon_s": 1.0, "batch": 2},
}
STUDY_FEATURES = [feature for feature in Feature if feature is not Feature.SAMPLED_CONTROLLER]
# For each feature, what turns it on: sections of the settings, columns of the unit table, or the areas.
SETTINGS = {
    Feature.CASE_EVENTS: {"case": {"keep_events": True}},
    Feature.AC_DISPATCH: {"dispatch": {"interval_s": 10.0}},
    Feature.METER_ERRORS: {"meters": {"noise_hz": 0.001}},
    Feature.MESSAGE_DELAY: {"communication": {"delay_s": 0.1}},
    Feature.SAMPLED_MESSAGES: {"communication": {"sample_s": 0.2}},
    Feature.CONTINGENCY_TRAINING: {"training": {"generator_trips": 1}},
    Feature.NOISE_TRAINING: {"training": {"rms_weight": 1.0, "load_noise_mw": 1.0}},
    Feature.CERTIFIED_TRAINING: {"certificate": {"in_training": True}},
}
COLUMNS = {
    Feature.RAMP_RATES: {"ramp_mw_per_min": 60.0},
    Feature.STORAGE: {"energy_mwh": [1.0, None], "min_mw": [-10.0, None], "max_mw": [10.0, None]},
    Feature.FINITE_RESERVE: {"max_mw": 20.0},
}


class Idle:
    """A sampled controller that commands nothing."""

    period_s = 0.1

    def reset(self):
        pass

    def __call__(self, reading):
        return np.zeros(len(reading.buses))


def load(source=four_buses.BASE, columns=None, areas=None, **sections):
    units = pd.DataFrame({"bus": [1, 2], "cost": [1.0, 2.0]} | (columns or {}))
    return cosim.load_study(source, units=units, areas=areas, settings=QUICK | sections)


plain = cache(load)


@pytest.fixture(scope="module")
def study_with(tmp_path_factory):
    """Return a function that gives the four-bus study with one feature."""

    @cache
    def study_with(feature):
        if feature is Feature.AC_DISPATCH:
            return load(**SETTINGS[feature])
        if feature in SETTINGS:
            return changed(plain(), **SETTINGS[feature])
        if feature in COLUMNS:
            return load(columns=COLUMNS[feature])
        if feature is Feature.AREAS:
            return load(areas=AREAS)
        if feature is Feature.SWITCHING_EVENTS:
            return load(events=[{"type": "unit_dropout", "bus": 1, "time_s": 0.1}])
        if feature is Feature.NONLINEAR_MESSAGES:
            return load(units={"cost_power": 4}, control={"law": "marginal"})
        if feature is Feature.DEADBANDS:
            case = four_buses.with_deadbands(four_buses.data(), 6e-4)
            return load(four_buses.write_case(tmp_path_factory.mktemp("deadbands"), case))
        assert feature is Feature.SAMPLED_CONTROLLER
        return plain()

    return study_with


def controller_for(study, feature):
    if feature is Feature.SAMPLED_CONTROLLER:
        return Sampler(Idle(), study.buses)
    return linear(study, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("feature", STUDY_FEATURES)
def test_a_study_with_one_feature_is_found_to_have_just_that(study_with, feature):
    assert {use.feature for use in features(study_with(feature))} == {feature}


@pytest.mark.slow
@pytest.mark.parametrize("feature", Feature)
@pytest.mark.parametrize(
    ("backend", "simulator"),
    [
        (support.ANDES_SIMULATOR, compiled),
        (support.LINEARIZED_SIMULATOR, LinearizedSimulator),
        (support.SWING_SIMULATOR, SwingSimulator),
    ],
    ids=["andes", "linearized", "swing"],
)
def test_a_simulator_runs_a_feature_or_refuses_it_by_name(study_with, backend, simulator, feature):
    study = study_with(feature)
    controller = controller_for(study, feature)
    if backend.refuses(feature):
        field = features(study)[0].field if features(study) else "policy"
        with refused("unsupported", field=field, naming=backend.name):
            simulator(study).run(controller, for_s=0.1)
    else:
        assert simulator(study).run(controller, for_s=0.1).completed


# A trainer takes no controller.
@pytest.mark.parametrize("feature", STUDY_FEATURES)
@pytest.mark.parametrize(
    ("backend", "surrogate"),
    [(support.LINEARIZED_TRAINER, "linearized"), (support.SWING_TRAINER, "swing")],
    ids=["linearized", "swing"],
)
def test_a_trainer_builds_its_model_with_a_feature_or_refuses_it_by_name(
    study_with, backend, surrogate, feature
):
    step_s = 1e-4 if surrogate == "swing" else 0.02
    study = changed(study_with(feature), training={"surrogate": surrogate, "step_s": step_s})
    if backend.refuses(feature):
        with refused("unsupported", field=features(study)[0].field, naming=backend.name):
            Problem(study, seed=0)
    else:
        assert Problem(study, seed=0).steppers


@pytest.mark.parametrize("feature", Feature)
def test_the_certificate_holds_is_conditional_or_does_not_cover_a_feature(study_with, feature):
    study = study_with(feature)
    policy = Idle() if feature is Feature.SAMPLED_CONTROLLER else "linear:0.02"
    certificate = cosim.certify(study, policy=policy)
    is_conditional = feature in support.CERTIFICATE.conditional
    is_refused = support.CERTIFICATE.refuses(feature)
    assert certificate.status == ("not_covered" if is_conditional or is_refused else "holds")
    assert bool(certificate.proofs) != is_refused


def test_only_the_listed_pairs_of_features_conflict():
    conflicts = set()
    for pair in itertools.permutations(Feature, 2):
        try:
            support.require_compatible([Use(feature, "key", "words") for feature in pair], "study")
        except cosim.InputError:
            conflicts.add(frozenset(pair))
    assert conflicts == {frozenset({Feature.AREAS, Feature.AC_DISPATCH})}


def test_a_study_with_conflicting_features_is_refused_when_it_is_loaded():
    with refused("unsupported", field="dispatch.interval_s", naming="control.areas"):
        load(areas=AREAS, **SETTINGS[Feature.AC_DISPATCH])


@pytest.mark.parametrize("backend", support.BACKENDS, ids=lambda backend: backend.name)
def test_no_feature_stands_in_two_of_a_back_ends_sets(backend):
    listed = [*backend.supports, *backend.leaves_out, *backend.conditional]
    assert len(listed) == len(set(listed))


def test_the_manual_has_the_table():
    page = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    assert support.support_table() in page, f"Put this table in the page:\n{support.support_table()}"
