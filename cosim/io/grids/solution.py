"""Comparing a power flow with the one that a file holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.core.types import Array

Voltages = dict[Any, tuple[float, float]]
"""For each bus, its voltage in p.u. and its angle in degrees."""
VOLTAGE_TOLERANCE_PU = 0.001
ANGLE_TOLERANCE_DEG = 0.1


@dataclass(frozen=True)
class Match:
    """The maximum differences in voltage and in angle between two power flows, and the bus of each."""

    voltage_pu: float
    voltage_bus: Any
    angle_deg: float
    angle_bus: Any

    @property
    def agrees(self) -> bool:
        """Whether both differences are within their tolerances."""
        return self.voltage_pu <= VOLTAGE_TOLERANCE_PU and self.angle_deg <= ANGLE_TOLERANCE_DEG

    def __str__(self) -> str:
        return (
            f"{self.voltage_pu:.4f} p.u. (bus {self.voltage_bus}) and "
            f"{self.angle_deg:.2f}° (bus {self.angle_bus})"
        )


def compare(stored: Voltages, solved: Voltages) -> Match | None:
    """Return how far a power flow is from the one that a file holds, over the buses that both have.

    Return None if the file holds no solution, which equal angles everywhere show.
    """
    buses = [bus for bus in solved if bus in stored]
    if not buses:
        return None
    stored_pu, stored_deg = np.transpose([stored[bus] for bus in buses])
    solved_pu, solved_deg = np.transpose([solved[bus] for bus in buses])
    if np.ptp(stored_deg) == 0:
        return None
    voltage_error_pu = np.abs(solved_pu - stored_pu)
    angle_error_deg = _without_common_turn_deg(solved_deg - stored_deg)
    return Match(
        voltage_pu=float(voltage_error_pu.max()),
        voltage_bus=buses[voltage_error_pu.argmax()],
        angle_deg=float(angle_error_deg.max()),
        angle_bus=buses[angle_error_deg.argmax()],
    )


def _without_common_turn_deg(difference_deg: Array) -> Array:
    """Return each angle's distance from the median, since only differences of angle mean anything."""
    turn = np.exp(1j * np.radians(difference_deg))
    offset_rad = np.angle(turn / turn[0])
    return np.degrees(np.abs(offset_rad - np.median(offset_rad)))
