"""What each unit can still give once generators have tripped."""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim.core.types import Array, BusId
from cosim.simulate.andes.devices import GENERATOR_GROUPS, Device, in_groups
from cosim.simulate.andes.governors import governor_inputs
from cosim.study.study import Study


class Availability:
    """Follows the generators behind the units of one system, whoever switches them.

    A unit has generators behind it if it commands their governors, or stands for them by their published
    costs. It keeps the range of those that are still in service. Any other unit is a device of its own.
    """

    def __init__(self, system: Any, study: Study) -> None:
        self._system = system
        self._study = study
        self._status = b""
        self.units = study.units
        """The study's units, with their present limits."""
        self.has_generator = np.ones(len(study.units), dtype=bool)
        """False for a unit that stands for generators which are all out."""

    @property
    def narrowed(self) -> bool:
        """Whether any limit is other than the study's."""
        return self.units is not self._study.units

    def update(self) -> bool:
        """Read the status of the generators and the units, and return whether it has changed."""
        models = [self._system.RLDAI]
        if self._study.unit_generators or self._study.units.governed.any():
            models += self._generator_models()
        status = b"".join(model.ue.v.tobytes() for model in models)
        if status == self._status:
            return False
        self._status = status
        self._narrow_limits()
        return True

    def _generator_models(self) -> list[Any]:
        groups = self._system.groups
        return [model for name in GENERATOR_GROUPS for model in groups[name].models.values() if model.n]

    def _narrow_limits(self) -> None:
        units = self._study.units
        limits_pu = np.array([units.min_pu, units.max_pu])
        for unit, range_pu in self._governor_ranges_pu().items():
            limits_pu[:, unit] = limits_pu[:, unit].clip(*range_pu)

        generators: dict[BusId, list[Device]] = {}
        for device in in_groups(self._system, *GENERATOR_GROUPS):
            generators.setdefault(device.bus(), []).append(device)
        for bus, ranges_mw in self._study.unit_generators.items():
            if bus not in generators:  # A user's own system may have no dynamic model there.
                continue
            unit = units.buses.index(bus)
            left_mw = _ranges_in_service_mw(ranges_mw, generators[bus])
            self.has_generator[unit] = len(left_mw) > 0
            if left_mw.tolist() != list(map(list, ranges_mw.values())):
                limits_pu[:, unit] = limits_pu[:, unit].clip(*left_mw.sum(axis=0) / units.base_mva)

        unchanged = np.array_equal(limits_pu, [units.min_pu, units.max_pu])
        self.units = units if unchanged else replace(units, min_pu=limits_pu[0], max_pu=limits_pu[1])

    def _governor_ranges_pu(self) -> dict[int, tuple[float, float]]:
        """Return the range of commands that is left to each unit which has lost a governor."""
        units = self._study.units
        if not units.governed.any():
            return {}
        inputs = governor_inputs(self._system)
        at_start = np.bincount(self._system.RLDAI.drive.units, minlength=len(units))
        ranges_pu = {}
        for unit in np.flatnonzero(units.governed).tolist():
            left_pu = [entry.command_range_pu for entry in inputs.get(units.buses[unit], [])]
            if not left_pu:
                ranges_pu[unit] = (0.0, 0.0)
            elif len(left_pu) < at_start[unit]:
                ranges_pu[unit] = (max(low for low, _ in left_pu), min(high for _, high in left_pu))
        return ranges_pu


def _ranges_in_service_mw(ranges_mw: dict[str, tuple[float, float]], at_bus: list[Device]) -> Array:
    """Return a row with the minimum and the maximum of each of a unit's generators that is in service."""
    online = {device.name: device.online for device in at_bus}
    if ranges_mw.keys() <= online.keys():
        return np.array([ranges_mw[name] for name in ranges_mw if online[name]]).reshape(-1, 2)
    # A user's own system may name them otherwise. Those at the bus then share the range by their ratings.
    ratings_mva = np.array([device.value("Sn") for device in at_bus])
    shares = ratings_mva / ratings_mva.sum()
    total_mw = np.sum(list(ranges_mw.values()), axis=0)
    return np.outer(shares[[device.online for device in at_bus]], total_mw)
