"""The session of a system: a fresh state for each run, its observers, and a copy of it."""

import io

import numpy as np
import pandas as pd
import pytest
from andes.utils.snapshot import load_ss, save_ss

import cosim
from cosim.simulate.andes.run.results import run_so_far
from cosim.simulate.andes.run.session import session_of
from tests.support.four_buses import BASE, loaded, started, step
from tests.support.scripts import advance

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def stateful_study():
    """A study whose runs leave a charge, late messages, offsets and a failed link behind."""
    units = pd.DataFrame({"bus": [1, 2], "cost": [1.0, 2.0], "energy_mwh": [0.002, None]})
    settings = {
        "dispatch": {"interval_s": 0.5},
        "communication": {"delay_s": 0.2},
        "events": [step(time_s=0.1), {"type": "link_failure", "from_bus": 1, "to_bus": 2, "time_s": 0.7}],
    }
    return cosim.load_study(BASE, units=units, settings=settings)


@pytest.fixture(scope="module")
def shared_system(stateful_study):
    system = started(loaded(), stateful_study, events=True)
    system.TDS.init()
    return system


@pytest.fixture
def system(shared_system):
    shared_system.TDS.reinit()
    return shared_system


def test_a_run_after_reinit_repeats_the_first(system):
    session = session_of(system)
    advance(system, 1.0)
    first_state = session.state
    first = run_so_far(session)
    assert first.traces.charge[-1, 0] < first.traces.charge[0, 0]
    assert len(first.final.graph.links) == 0

    system.TDS.reinit()
    assert session.state is not first_state
    assert session.state.recorder.times_s == [0]
    advance(system, 1.0)
    second = run_so_far(session)
    assert len(second.redispatch.dispatches) == len(first.redispatch.dispatches) == 3
    np.testing.assert_allclose(second.traces.charge, first.traces.charge, atol=1e-6)
    np.testing.assert_allclose(second.traces.injection_mw, first.traces.injection_mw, atol=1e-4)


def test_a_further_leg_keeps_the_state(system):
    advance(system, 0.2)
    state = session_of(system).state
    advance(system, 0.4)
    assert session_of(system).state is state
    assert state.recorder.times_s[0] == 0
    assert state.recorder.times_s[-1] == 0.4


def test_a_link_that_a_script_opens_before_the_first_run_is_open_in_that_run_alone(stateful_study):
    system = started(loaded(), stateful_study)
    system.RLDAI.set_link((1, 2), False)
    advance(system, 0.1)
    assert len(system.RLDAI.working_graph().links) == 0
    system.TDS.reinit()
    assert len(system.RLDAI.working_graph().links) == 1


def test_a_further_observer_sees_each_step_once_it_is_recorded(system):
    session = session_of(system)
    seen_s = []

    def observe(model, state):
        assert state.recorder.times_s[-1] == model.system.dae.t
        seen_s.append(state.recorder.times_s[-1])

    with session.observed_by(observe):
        advance(system, 0.3)
    advance(system, 0.5)
    assert seen_s == [time_s for time_s in session.state.recorder.times_s if 0 < time_s <= 0.3]
    assert seen_s[-1] == 0.3


def test_a_snapshot_with_a_dispatch_in_the_loop_runs_on(system):
    advance(system, 0.6)
    file = io.BytesIO()
    save_ss(file, system)
    file.seek(0)
    copy = load_ss(file)
    assert advance(system, 1.7)
    assert advance(copy, 1.7)
    assert [dispatch.problem for dispatch in session_of(copy).state.redispatch.log] == [None] * 4
    assert copy.RLDAI.p.v == pytest.approx(system.RLDAI.p.v, abs=1e-6)
    assert copy.RLDAI.p.v.min() > 0.005
