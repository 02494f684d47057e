"""Which samples of a long run are kept."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.core.types import Array
from cosim.simulate.run import TRANSIENT_S, Run, furthest_deviation_hz
from cosim.study.events.catalog import Event
from cosim.study.events.moving import Moving, sudden_times_s
from cosim.study.grid import NetworkTrace
from cosim.study.study import Study

_ON_TIME_S = 1e-6
_LEAD_S = 1.0
"""Every sample is kept from this long before a sudden event, and before the closing window."""


def kept_rows(
    study: Study, events: Sequence[Event], moving: Moving, time_s: Array, deviation_hz: Array, charge: Array
) -> Array:
    """Return which samples to keep, so that every score is that of the whole run.

    While the load moves, they are those round each tick of `quality.sample_s`, the transients, the closing
    window, the extremes, and those where frequency crosses its band. `charge` may have no columns.
    """
    settings = study.settings
    kept = _around_ticks(time_s - moving.start_s, settings.quality.sample_s)
    kept |= time_s <= moving.start_s
    kept |= time_s >= moving.end_s - settings.simulation.window_s - _LEAD_S
    for sudden_s in sudden_times_s(events):
        kept |= (time_s >= sudden_s - _LEAD_S) & (time_s <= sudden_s + TRANSIENT_S)

    has_begun = time_s >= moving.start_s
    scored_hz = np.where(has_begun[:, None], np.nan_to_num(deviation_hz), 0.0)
    kept[scored_hz.min(axis=1).argmin()] = True
    kept[scored_hz.max(axis=1).argmax()] = True
    kept |= _around_changes(furthest_deviation_hz(deviation_hz)[:, None] > settings.quality.band_hz)
    if charge.size:
        kept[charge.argmin(axis=0)] = True
        kept[charge.argmax(axis=0)] = True
        kept |= _around_changes(np.hstack(study.units.hardware.spent(charge)))
    return kept


def _around_ticks(elapsed_s: Array, tick_s: float) -> Array:
    """Return the sample on each tick, or the two on either side of it. The first and the last count too."""
    ticks, past_tick_s = np.divmod(elapsed_s + _ON_TIME_S, tick_s)
    is_first_after = np.r_[True, np.diff(ticks) > 0]
    is_late = is_first_after & (past_tick_s > 2 * _ON_TIME_S)
    is_last_before = np.r_[is_late[1:], True]
    return is_first_after | is_last_before


def _around_changes(conditions: Array) -> Array:
    """Return the samples just before and just after a change in any column of conditions."""
    changes = (conditions[1:] != conditions[:-1]).any(axis=1)
    return np.r_[changes, False] | np.r_[False, changes]


def _network_rows(study: Study, network: NetworkTrace, after_event: Array) -> Array:
    """Return the samples with the lowest voltage, each line's peak, and the ends of each overload."""
    rated = network.rating_mva > 0
    limits_mva = (1 + study.settings.tolerances.rating) * network.rating_mva[rated]
    kept = _around_changes(network.flow_mva[:, rated] > limits_mva)
    kept[network.flow_mva.argmax(axis=0)] = True
    lowest_pu = np.where(after_event, network.voltage_pu.min(axis=1), np.inf)
    kept[lowest_pu.argmin()] = True
    return kept


def thinned(study: Study, events: Sequence[Event], run: Run) -> Run:
    """Return the run with only the samples that its scores need while the load moves."""
    if run.timeline.moving is None:
        return run
    charge = np.zeros((len(run.time_s), 0)) if run.traces.charge is None else run.traces.charge
    kept = kept_rows(study, events, run.timeline.moving, run.time_s, run.traces.deviation_hz, charge)
    if run.traces.network:
        kept |= _network_rows(study, run.traces.network, run.after_event)
    return with_rows(run, kept)


def with_rows(run: Run, rows: Array | slice) -> Run:
    """Return the run with only these samples of each trajectory."""
    return replace(run, traces=run.traces.select(rows))
