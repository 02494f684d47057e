"""How a study's actuators and meters are joined to a grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cosim.control.law import area_gains
from cosim.core.types import Array
from cosim.linear.algebra.blocks import Blocks
from cosim.study.grid import Descriptor
from cosim.study.study import Study


@dataclass(frozen=True, eq=False)
class Wiring:
    """All that a plant takes from its study."""

    inputs: sparse.csc_array
    """From the units' injections and the buses' loads, to the descriptor's equations."""
    outputs: sparse.csr_array
    """From its variables to the units' angles, the machines' speeds and the areas' exports."""
    area_gains: Array
    lag_s: Array
    filter_s: float
    washout_s: float
    interchange_filter_s: float

    @classmethod
    def of(cls, study: Study, descriptor: Descriptor) -> "Wiring":
        units = study.units
        meters = study.settings.meters
        n = len(study.units)
        size = len(descriptor.time_constants)
        bus_count = len(descriptor.angle_rows)
        unit_rows = descriptor.angle_rows[[study.grid.position[bus] for bus in units.buses]]

        # ANDES's bus equations count power drawn.
        entries = [(row, n + bus, 1.0) for bus, row in enumerate(descriptor.angle_rows)]
        for unit, bus in enumerate(units.buses):
            paths = (
                descriptor.governor_inputs.get(bus, []) if units.governed[unit] else [(unit_rows[unit], -1.0)]
            )
            entries += [(row, unit, gain) for row, gain in paths]
        rows, columns, gains = zip(*entries, strict=True)
        inputs = sparse.csc_array((gains, (rows, columns)), shape=(size, n + bus_count))
        ends = descriptor.line_ends
        exports = study.areas.exports(*ends)
        read = sparse.eye_array(size, format="csr")[np.r_[unit_rows, descriptor.speed_rows]]
        outputs = sparse.vstack([read, sparse.csr_array(exports) @ descriptor.line_flows], format="csr")
        filters_s = meters.filter_s, meters.washout_s, study.settings.control.interchange_filter_s
        return cls(inputs, outputs, area_gains(study), study.lag_s, *filters_s)

    @property
    def key(self) -> tuple[bytes, ...]:
        """Equal for the same wiring."""
        parts = (
            (part.data, part.indices, part.indptr) if sparse.issparse(part) else (np.asarray(part),)
            for part in vars(self).values()
        )
        return tuple(array.tobytes() for arrays in parts for array in arrays)

    def around(self, a: Any, b: Any, c: Any, d: Any) -> tuple[Array, list[Blocks], list[Blocks]]:
        """The plant round a grid with these matrices for `inputs` and `outputs`, dense or sparse.

        Its variables are the grid's, then each unit's actuator, angle filter and washout, then each area's
        filter. Returns the time constants of those that are added; the right-hand side by the variables,
        the injections, the loads and the schedules; and the outputs for meters, speeds and interchange.
        """
        (n, areas) = self.area_gains.shape
        size = a.shape[0]
        own, actuator, angle, washout = (
            slice(size),
            *(slice(size + k * n, size + (k + 1) * n) for k in range(3)),
        )
        order = washout.stop + areas
        machines = c.shape[0] - n - areas
        ties = slice(washout.stop, order)
        flows = slice(n + machines, None)
        every = slice(None)
        eye = sparse.eye_array(n)
        each_area = np.eye(areas)

        rates = [Blocks(order, count) for count in (order, n, b.shape[1] - n, areas)]
        by_state, by_unit, by_load, by_schedule = rates
        by_state[own, own] = a
        by_state[own, actuator] = b[:, :n]
        by_load[own] = b[:, n:]
        by_state[actuator, actuator] = -eye
        by_unit[actuator] = eye
        by_state[washout, angle] = eye
        by_state[washout, washout] = -eye
        by_state[angle, angle] = -eye
        by_state[ties, ties] = -each_area
        by_schedule[ties] = -each_area
        for filters, read in ((angle, slice(n)), (ties, flows)):
            by_state[filters, own] = c[read]
            by_state[filters, actuator] = d[read, :n]
            by_load[filters] = d[read, n:]

        meters, speeds, interchange = outputs = [Blocks(count, order) for count in (n, machines, areas)]
        meters[every, angle] = eye / self.washout_s
        meters[every, washout] = -eye / self.washout_s
        meters[every, ties] = self.area_gains
        interchange[every, ties] = each_area
        speeds[every, own] = c[n : n + machines]
        filters_s = np.repeat([self.filter_s, self.washout_s, self.interchange_filter_s], [n, n, areas])
        return np.r_[self.lag_s, filters_s], rates, outputs
