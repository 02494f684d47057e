"""Which samples of a long run are kept."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.core.types import Array
from cosim.simulate.run import TRANSIENT_S, Run
from cosim.study.events import Event
from cosim.study.moving import Moving, sudden_times_s
from cosim.study.study import Study

_ON_TIME_S = 1e-6
_OVER_TIME = (
    "time_s",
    "deviation_hz",
    "state_rad",
    "command_mw",
    "injection_mw",
    "export_mw",
    "scheduled_mw",
    "charge",
)


def kept_rows(
    study: Study, events: Sequence[Event], moving: Moving, time_s: Array, deviation_hz: Array
) -> Array:
    """While the load moves: the samples round each tick of `quality.sample_s`, the extremes and transients.

    So the values at the ticks, and the nadir, are those of the whole run.
    """
    sample_s = study.settings.quality.sample_s
    ticks, past_s = np.divmod(time_s - moving.start_s + _ON_TIME_S, sample_s)
    first = np.r_[True, np.diff(ticks) > 0]
    kept = first | np.r_[(first & (past_s > 2 * _ON_TIME_S))[1:], True]
    kept |= (time_s <= moving.start_s) | (time_s >= moving.end_s)
    for sudden_s in sudden_times_s(events):
        kept |= (time_s >= sudden_s - 1) & (time_s <= sudden_s + TRANSIENT_S)
    known_hz = np.nan_to_num(deviation_hz) * (time_s >= moving.start_s)[:, None]
    kept[[known_hz.min(axis=1).argmin(), known_hz.max(axis=1).argmax()]] = True
    return kept


def thinned(study: Study, events: Sequence[Event], run: Run) -> Run:
    if run.moving is None:
        return run
    kept, network = kept_rows(study, events, run.moving, run.time_s, run.deviation_hz), run.network
    if network:
        kept[
            [
                network.voltage_pu.min(axis=1).argmin(),
                *network.flow_mva.argmax(axis=0)[network.rating_mva > 0],
            ]
        ] = True
        network = replace(network, voltage_pu=network.voltage_pu[kept], flow_mva=network.flow_mva[kept])
    traces = {name: values[kept] for name in _OVER_TIME if (values := getattr(run, name)) is not None}
    return replace(run, network=network, **traces)
