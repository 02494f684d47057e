"""The runs' trajectories in a report."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cosim.checks.figures.lines import shown_buses, shown_lines
from cosim.core.types import Array
from cosim.simulate.inputs import loads_pu
from cosim.simulate.run import Run
from cosim.study.study import Study

_Frames = dict[str, pd.DataFrame]


def trajectory_frames(study: Study, runs: Mapping[str, Run], surrogate_runs: Mapping[str, Run]) -> _Frames:
    """Return a table for each run, indexed by time, with columns by quantity and then by name.

    A run on the surrogate is named "NAME-surrogate", and has its frequency deviations alone.
    """
    frames = {name: _trajectory(study, run) for name, run in runs.items()}
    for name, run in surrogate_runs.items():
        frames[f"{name}-surrogate"] = _trajectory(study, run)[["deviation_hz"]]
    return frames


def _trajectory(study: Study, run: Run) -> pd.DataFrame:
    traces = run.traces
    deviation_hz = _frame(run, traces.deviation_hz, traces.machines)
    lowest_hz = deviation_hz.min(axis=1) + (traces.nominal_hz or study.grid.frequency_hz)

    frames = {"deviation_hz": deviation_hz}
    frames |= _unit_frames(study, run)
    frames["frequency_hz"] = pd.DataFrame({"lowest": lowest_hz})
    if run.timeline.moving:
        added_mw = loads_pu(study, run.time_s, study.events).sum(axis=1) * study.grid.base_mva
        frames["load_mw"] = pd.DataFrame({"added": added_mw}, deviation_hz.index)
    if study.control_areas.has_interchange:
        frames["export_mw"] = _frame(run, traces.export_mw, study.control_areas.names)
        frames["scheduled_mw"] = _frame(run, traces.scheduled_mw, study.control_areas.names)
    if traces.charge is not None:
        storage = np.flatnonzero(study.units.hardware.stores)
        buses = [study.units.buses[unit] for unit in storage]
        frames["state_of_charge"] = _frame(run, traces.charge[:, storage].clip(0, 1), buses)
    frames |= _network_frames(run)
    return pd.concat(frames, axis=1, names=["quantity", "name"], sort=False)


def _unit_frames(study: Study, run: Run) -> _Frames:
    """Return the units' trajectories, or none for a run in which no unit acts."""
    traces = run.traces
    if not traces.command_mw.any():
        return {}
    buses = study.units.buses
    marginal_cost = study.units.costs.reported_marginal(traces.injection_mw / study.grid.base_mva)
    frames = {
        "injection_mw": _frame(run, traces.injection_mw, buses),
        "marginal_cost": _frame(run, marginal_cost, buses),
    }
    if not run.period_s:  # A sampled controller has no integral states that cosim can see.
        frames["state_rad"] = _frame(run, traces.state_rad, buses)
    return frames


def _network_frames(run: Run) -> _Frames:
    network = run.traces.network
    if not network:
        return {}
    buses = shown_buses(network)
    lines = shown_lines(network)
    voltage_pu = network.voltage_pu[:, buses].astype(float)
    flow_mva = network.flow_mva[:, lines].astype(float)
    return {
        "voltage_pu": _frame(run, voltage_pu, [network.buses[bus] for bus in buses]),
        "flow_mva": _frame(run, flow_mva, [network.lines[line] for line in lines]),
    }


def _frame(run: Run, values: Array, names: Sequence[object]) -> pd.DataFrame:
    return pd.DataFrame(values, pd.Index(run.time_s, name="time_s"), pd.Index(names, dtype=object))
