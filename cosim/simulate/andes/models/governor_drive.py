"""The path from a unit's actuator to the governors that it commands."""

from typing import Any

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.types import Array
from cosim.simulate.andes.governors import governor_inputs, governor_models
from cosim.study.study import Study


class GovernorDrive:
    """A sparse matrix from the actuators' outputs to the equations of the governors' auxiliary inputs.

    Attributes:
        units: For each governor that is commanded, the index of its unit.
        rows: The address of its auxiliary input among ANDES's algebraic equations.
        gains: That input for 1 p.u. of the unit's output. It is zero while the governor is out of service.
    """

    def __init__(self, system: Any) -> None:
        self._system = system
        self._status: bytes | None = None
        self.units: Array = np.zeros(0, dtype=int)
        self.rows: Array = np.zeros(0, dtype=int)
        self.gains: Array = np.zeros(0)

    def connect(self, study: Study) -> None:
        """Find the governors of the study's units, once ANDES has given the variables their addresses."""
        inputs = governor_inputs(self._system)
        units = study.units
        missing = [bus for bus in units.select(units.governed).buses if bus not in inputs]
        if missing:
            raise InputError(
                f"Study '{study.name}' acts through the governor at bus {listing(missing)}, and this ANDES "
                "system has none in service there. Make a study for the system with cosim.load_study(ss).",
                kind="conflict",
                field="actuator",
            )
        unit_indices = []
        rows = []
        for unit in np.flatnonzero(units.governed):
            for governor in inputs[units.buses[unit]]:
                unit_indices.append(unit)
                rows.append(governor.address)
        self.units = np.array(unit_indices, dtype=int)
        self.rows = np.array(rows, dtype=int)
        self._status = None
        self.update_gains()

    def update_gains(self) -> None:
        """Share each command among the governors in service. When a machine trips, the others take over."""
        models = governor_models(self._system) if len(self.rows) else []
        status = b"".join(model.ue.v.tobytes() for model in models)
        if status == self._status:
            return
        self._status = status
        gain_of_row = {
            governor.address: governor.gain
            for at_bus in governor_inputs(self._system).values()
            for governor in at_bus
        }
        self.gains = np.array([gain_of_row.get(row, 0.0) for row in self.rows])
