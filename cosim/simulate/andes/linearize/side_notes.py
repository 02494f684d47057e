"""Notes on the deadbands and limits that give a grid more than one linearisation."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cosim.core.errors import listing
from cosim.core.types import Array
from cosim.simulate.andes.devices import devices_where
from cosim.simulate.andes.linearize.deadbands import WIDEST_DEADBAND_PU, frequency_deadbands
from cosim.simulate.andes.linearize.resting_limits import RestingLimit, limits_of_governors


def side_notes(system: Any, frequency_hz: float, resting_limits: Sequence[RestingLimit]) -> list[str]:
    """Return a note each on deadbands, on governors on a limit and on the `resting_limits`, where any are."""
    return _deadband_notes(system, frequency_hz) + _governor_notes(system) + _other_notes(resting_limits)


def _deadband_notes(system: Any, frequency_hz: float) -> list[str]:
    edges_pu = _deadband_edges_pu(system)
    if not edges_pu:
        return []
    widest_mhz = 1000 * frequency_hz * max(edges_pu.values())
    return [
        f"Deadbands of up to {widest_mhz:.3g} mHz: {listing(edges_pu)}. The surrogate has the response "
        "outside them, and the modes are judged inside and outside."
    ]


def _deadband_edges_pu(system: Any) -> dict[str, float]:
    """Return, by device name, the deviation of frequency at the farther edge that a load step can reach."""
    farther_edges_pu = {}
    for band, input_per_pu in frequency_deadbands(system):
        model = band.owner
        edges = [np.broadcast_to(edge.v, model.n) for edge in (band.lower, band.upper)]
        for device in devices_where(model, input_per_pu * model.ue.v):
            edges_pu = [abs(edge[device.uid] / input_per_pu[device.uid]) for edge in edges]
            reachable_pu = [edge_pu for edge_pu in edges_pu if 0 < edge_pu < WIDEST_DEADBAND_PU]
            if reachable_pu:
                farther_edges_pu[device.name] = max(reachable_pu)
    return farther_edges_pu


def _governor_notes(system: Any) -> list[str]:
    limits = list(limits_of_governors(system))
    names_by_end = {
        "lower": _device_names((limit, limit.at_lower) for limit in limits),
        "upper": _device_names((limit, limit.at_upper) for limit in limits),
    }
    listed = [f"{listing(names)} on the {end}" for end, names in names_by_end.items() if names]
    if not listed:
        return []
    return [
        f"Governors that rest on a limit act in one direction only: {'; '.join(listed)}. The grid is "
        "linearised both with frequency low and with frequency high, for training and for its modes."
    ]


def _other_notes(resting_limits: Sequence[RestingLimit]) -> list[str]:
    names = _device_names((limit, limit.touching) for limit in resting_limits)
    if not names:
        return []
    return [
        f"Other devices that rest on a limit act in one direction only: {listing(names)}. The linearisation "
        "holds them there with frequency low, and leaves them free with frequency high."
    ]


def _device_names(masked_limits: Iterable[tuple[RestingLimit, Array]]) -> list[str]:
    """Return the names of the devices that each mask selects in its limit's model, each name once."""
    names = []
    for limit, mask in masked_limits:
        names += [device.name for device in devices_where(limit.limiter.owner, mask)]
    return list(dict.fromkeys(names))
