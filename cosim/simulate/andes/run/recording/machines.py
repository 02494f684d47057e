"""The synchronous machines that a run starts with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.core.types import Array
from cosim.simulate.andes import devices
from cosim.simulate.andes.governors import governor_inputs
from cosim.study.units import Units


class Machines:
    """Reads the machines that are in service when it is made. Each array has an entry for each of them.

    Attributes:
        names: Their names in a report.
        buses: Their buses.
        bus_indices: The index of each one's bus in ANDES.
        governor_units: The indices of the units that act through governors.
        set_point_moves_pu: How far something other than a unit has moved each set-point since the start.
    """

    def __init__(self, system: Any, units: Units) -> None:
        machines = devices.machines(system)

        def addresses(variable: str) -> Array:
            return np.array([machine.address(variable) for machine in machines])

        self.names = tuple(machine.name for machine in machines)
        self.buses = [machine.bus() for machine in machines]
        # The address of a bus's angle is the bus's index.
        self.bus_indices = addresses("a")
        self.governor_units = np.flatnonzero(units.governed)
        self.set_point_moves_pu = np.zeros(len(machines))

        self._dae = system.dae
        self._idxs = [machine.value("idx") for machine in machines]
        self._uids_by_model = [
            (model, np.flatnonzero(model.ue.v)) for model in devices.models_in_use(system.SynGen.models)
        ]
        self._speed_addresses = addresses("omega")
        self._angle_addresses = addresses("delta")
        self._air_gap_addresses = addresses("te")
        self._initial_angle_rad = system.dae.x[self._angle_addresses]
        self._initial_air_gap_pu = system.dae.y[self._air_gap_addresses]

        # (governor units, machines): 1 where the unit commands the machine.
        self._commanded = np.zeros((len(self.governor_units), len(machines)))
        inputs = governor_inputs(system)
        for row, unit in enumerate(self.governor_units):
            for governor in inputs[units.buses[unit]]:
                self._commanded[row, [machines.index(machine) for machine in governor.machines]] = 1

    def online(self) -> Array:
        """Return True for each machine that is still in service."""
        return np.concatenate([model.ue.v[uids] for model, uids in self._uids_by_model]) > 0

    def units_with_a_machine(self) -> Array:
        """Return True for each of `governor_units` that still commands a machine in service."""
        return self._commanded @ self.online() > 0

    def deviation_pu(self) -> Array:
        """Return each rotor's speed less the nominal speed."""
        return self._dae.x[self._speed_addresses] - 1

    def angle_advance_rad(self) -> Array:
        """Return how far each rotor's angle has moved since the start."""
        return self._dae.x[self._angle_addresses] - self._initial_angle_rad

    def response_pu(self) -> Array:
        """Return each machine's rise in air-gap power beyond the move of its set-point, or 0 if it is out."""
        rise_pu = self._dae.y[self._air_gap_addresses] - self._initial_air_gap_pu
        return self.online() * (rise_pu - self.set_point_moves_pu)

    def note_set_point_moves(self, moves_pu: Mapping[Any, float]) -> None:
        """Take the moves of the set-points, which are given by each machine's idx."""
        self.set_point_moves_pu = np.array([moves_pu.get(idx, 0.0) for idx in self._idxs])
