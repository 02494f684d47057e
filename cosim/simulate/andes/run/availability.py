"""What each unit can still give once generators have tripped."""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim.core.types import Array, BusId
from cosim.simulate.andes.devices import GENERATOR_GROUPS, Device, in_groups, models_in_use
from cosim.simulate.andes.governors import governor_inputs
from cosim.simulate.andes.models.rldai import RLDAI
from cosim.study.study import Study


class Availability:
    """Follows the generators behind the units in one run, whoever switches them.

    A unit has generators behind it if it commands their governors, or stands for them by their published
    costs. It keeps the range of those that are still in service. Any other unit is a device of its own.

    Attributes:
        units: The study's units, with their present limits.
        has_generator: False for a unit that stands for generators which are all out of service.
    """

    def __init__(self, study: Study) -> None:
        self.units = study.units
        self.has_generator = np.ones(len(study.units), dtype=bool)
        self._study = study
        self._status = b""

    @property
    def narrowed(self) -> bool:
        """Whether any limit differs from the study's."""
        return self.units is not self._study.units

    def update(self, model: RLDAI) -> bool:
        """Read the status of the generators and the units, and return whether it has changed."""
        watched: list[Any] = [model]
        if self._study.unit_generators or self._study.units.governed.any():
            watched += _generator_models(model.system)
        status = b"".join(each.ue.v.tobytes() for each in watched)
        if status == self._status:
            return False
        self._status = status

        units = self._study.units
        study_limits_pu = np.array([units.min_pu, units.max_pu])
        limits_pu = study_limits_pu.copy()
        self._narrow_to_governors(model, limits_pu)
        self._narrow_to_generators(model.system, limits_pu)
        if np.array_equal(limits_pu, study_limits_pu):
            self.units = units
        else:
            self.units = replace(units, min_pu=limits_pu[0], max_pu=limits_pu[1])
        return True

    def _narrow_to_governors(self, model: RLDAI, limits_pu: Array) -> None:
        """Cut the limits of each unit that has lost a governor to the commands that the rest can follow."""
        units = self._study.units
        if not units.governed.any():
            return
        inputs = governor_inputs(model.system)
        initial_counts = np.bincount(model.drive.units, minlength=len(units))
        for unit in np.flatnonzero(units.governed).tolist():
            ranges_pu = [governor.command_range_pu for governor in inputs.get(units.buses[unit], [])]
            if not ranges_pu:
                limits_pu[:, unit] = 0.0
            elif len(ranges_pu) < initial_counts[unit]:
                minimums_pu, maximums_pu = np.transpose(ranges_pu)
                limits_pu[:, unit] = limits_pu[:, unit].clip(minimums_pu.max(), maximums_pu.min())

    def _narrow_to_generators(self, system: Any, limits_pu: Array) -> None:
        """Cut the limits of each unit that stands for generators to the range of those in service."""
        units = self._study.units
        generators_by_bus: dict[BusId, list[Device]] = {}
        for generator in in_groups(system, *GENERATOR_GROUPS):
            generators_by_bus.setdefault(generator.bus(), []).append(generator)
        for bus, ranges_mw in self._study.unit_generators.items():
            if bus not in generators_by_bus:  # A user's own system may have no dynamic model there.
                continue
            unit = units.buses.index(bus)
            in_service_mw = _ranges_in_service_mw(ranges_mw, generators_by_bus[bus])
            self.has_generator[unit] = len(in_service_mw) > 0
            all_mw = [list(range_mw) for range_mw in ranges_mw.values()]
            if in_service_mw.tolist() != all_mw:
                minimum_pu, maximum_pu = in_service_mw.sum(axis=0) / units.base_mva
                limits_pu[:, unit] = limits_pu[:, unit].clip(minimum_pu, maximum_pu)


def _generator_models(system: Any) -> list[Any]:
    return [model for name in GENERATOR_GROUPS for model in models_in_use(system.groups[name].models)]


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
