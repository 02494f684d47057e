"""What happens between two steps: the observers, in the order in which a session calls them.

ANDES calls them at time zero and after each accepted step. It comes by twice at time zero if `TDS.run`
initialises the system itself.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from cosim.control.blocks import limit
from cosim.control.sampled import Reading
from cosim.core.types import Array
from cosim.simulate.andes.models.case_events import is_faulted
from cosim.simulate.andes.models.rldai import RLDAI
from cosim.simulate.andes.run.script.watch import ScriptWatch
from cosim.simulate.andes.run.state import RunState
from cosim.study.grid import Measurement
from cosim.study.units import Units

Observer = Callable[[RLDAI, RunState], None]
"""Reads the system through its controller's model, and may change the run's state or the system."""


def standard_observers(script: ScriptWatch | None) -> list[Observer]:
    """Return the observers of every run, with the watch on a user's script if there is one.

    The first group finishes the step, the second records it, and the third prepares the next.
    """
    finishing: list[Observer] = [update_governor_gains, update_actuators, follow_outages]
    recording: list[Observer] = [record]
    if script:
        recording.append(partial(watch_script, script))
    preparing: list[Observer] = [limit_windup, dispatch, send_messages, sample, limit_ramps]
    return finishing + recording + preparing


def update_governor_gains(model: RLDAI, _: RunState) -> None:
    """Share each unit's command among its governors that are in service."""
    model.drive.update_gains()


def update_actuators(model: RLDAI, state: RunState) -> None:
    """Correct the outputs whose inputs have jumped, and move the ramp limits and the charge on."""
    time_s = float(model.system.dae.t)
    state.exact_lags.after_step(model, state.control, time_s)
    if state.control.limits.vary:
        state.control.limits.after_step(time_s, model.p.v)


def follow_outages(model: RLDAI, state: RunState) -> None:
    """Take from the units at once what they or their generators can no longer give."""
    if not state.availability.update(model):
        return
    dae = model.system.dae
    time_s = float(dae.t)
    units = state.availability.units
    limits = state.control.limits
    limits.hold_to(units)
    # No lag and no ramp rate delays the opening of a breaker.
    output_pu = model.ue.v * limit(model.p.v, np.minimum(units.min_pu, 0), np.maximum(units.max_pu, 0))
    dae.f[model.p.a[output_pu != model.p.v]] = 0.0
    dae.x[model.p.a] = output_pu
    state.exact_lags.after_step(model, state.control, time_s)
    limits.after_step(time_s, output_pu)
    state.update_state_range(model)


def record(model: RLDAI, state: RunState) -> None:
    """Add the step to the trajectories, and note if the grid has failed."""
    if model.system.dae.t == 0:
        state.start_recording(model)
    state.recorder.record(state.control.limits)


def watch_script(script: ScriptWatch, model: RLDAI, state: RunState) -> None:
    """Note what the user's script has changed."""
    if state.script_log is None or model.system.dae.t == 0:
        state.script_log = script.start_log(state.recorder)
    else:
        state.script_log.after_step()


def limit_windup(model: RLDAI, state: RunState) -> None:
    """Move the range of the integral states, if the limits or the active units have changed."""
    active = state.active_units(model)
    if state.control.limits.vary or active.tobytes() != state.active.tobytes():
        state.active = active
        state.update_state_range(model)


def dispatch(model: RLDAI, state: RunState) -> None:
    """Solve the dispatch if one is due, and move the offsets and the commands towards its result."""
    if not state.has_control:
        return
    dae = model.system.dae
    measure = partial(_measure_for_dispatch, model, state)
    change_pu = state.redispatch.after_step(float(dae.t), model.cmd.v.copy(), measure)
    if change_pu is None:
        return
    before_pu = model.cmd.v.copy()
    shared_offset_before = state.control.shared_offset
    state.update_offsets(model)
    state_change_rad = model.policy.state(before_pu + change_pu) - model.policy.state(before_pu)
    dae.x[model.s.a] += model.ue.v * state_change_rad
    dae.y[model.msg.a] += state.control.shared_offset - shared_offset_before
    model.jump_to(before_pu + model.ue.v * change_pu)


def send_messages(model: RLDAI, state: RunState) -> None:
    """Put the step's messages on the channel, from which the neighbours receive them later."""
    control = state.control
    control.channel.record(float(model.system.dae.t), model.msg.v - control.shared_offset)


def sample(model: RLDAI, state: RunState) -> None:
    """Call a sampled controller if its sample is due, and apply its commands."""
    hold = state.control.hold
    if hold is None:
        return
    time_s = float(model.system.dae.t)
    limits = state.control.limits

    def read(due_s: float) -> Reading:
        return hold.sampler.reading(
            model.study.units,
            due_s,
            model.deviation_rad_s(time_s) / (2 * np.pi),
            state.recorder.injection_pu,
            model.interchange_error_pu(),
            limits.reach_pu(limits.output_pu, hold.sampler.period_s),
            state.active,
        )

    was_due = hold.sample_if_due(time_s, read)
    if was_due and time_s > 0:
        model.jump_to(hold.command_pu)


def limit_ramps(model: RLDAI, state: RunState) -> None:
    """Set the next step's ramp limits from the right-hand side that it starts with."""
    limits = state.control.limits
    if limits.ramped:
        limits.start_from(model.system.dae.f[model.p.a])


def _measure_for_dispatch(model: RLDAI, state: RunState) -> tuple[Measurement, Units, Array, Array] | None:
    """Return what `Redispatch` needs, or None after a failure, in a fault, or with no active unit."""
    recorder = state.recorder
    if recorder.failure or is_faulted(model.system) or not state.active.any():
        return None
    units = state.availability.units.at_charge(state.control.limits.charge)
    injection_mw = recorder.injection_pu * model.system.config.mva
    return recorder.measurement(), units, injection_mw, state.active
