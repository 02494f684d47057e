"""Comparing a power flow with the one that a file holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

Voltages = dict[Any, tuple[float, float]]
"""For each bus, its voltage in p.u. and its angle in degrees."""
VOLTAGE_TOLERANCE_PU = 0.001
ANGLE_TOLERANCE_DEG = 0.1


@dataclass(frozen=True)
class Match:
    """The largest differences, and where they are."""

    voltage_pu: float
    voltage_bus: Any
    angle_deg: float
    angle_bus: Any

    @property
    def agrees(self) -> bool:
        return self.voltage_pu <= VOLTAGE_TOLERANCE_PU and self.angle_deg <= ANGLE_TOLERANCE_DEG

    def __str__(self) -> str:
        return (
            f"{self.voltage_pu:.4f} p.u. (bus {self.voltage_bus}) and "
            f"{self.angle_deg:.2f}° (bus {self.angle_bus})"
        )


def compare(stored: Voltages, solved: Voltages) -> Match | None:
    """None if the file holds no solution, which equal angles everywhere show."""
    buses = [bus for bus in solved if bus in stored]
    held, found = (np.array([voltages[bus] for bus in buses]).reshape(-1, 2) for voltages in (stored, solved))
    if not buses or not np.ptp(held[:, 1]):
        return None
    voltage_pu = np.abs(found[:, 0] - held[:, 0])
    # Only differences of angle mean anything.
    turn = np.exp(1j * np.radians(found[:, 1] - held[:, 1]))
    offset_rad = np.angle(turn / turn[0])
    angle_deg = np.degrees(np.abs(offset_rad - np.median(offset_rad)))
    return Match(
        float(voltage_pu.max()), buses[voltage_pu.argmax()], float(angle_deg.max()), buses[angle_deg.argmax()]
    )
