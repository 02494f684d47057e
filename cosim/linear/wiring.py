"""How a study's actuators and meters are joined to a grid."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosim.control.law import area_gains
from cosim.core.types import Array
from cosim.linear.algebra.blocks import Blocks, consecutive_slices
from cosim.study.grid import Descriptor
from cosim.study.study import Study


class PlantEquations(NamedTuple):
    """A plant's equations, before each is divided by its time constant.

    Its variables are the grid's, then the units' actuators, their angle filters and their washouts, and then
    the areas' interchange filters.

    Attributes:
        added_time_constants_s: The time constants of the variables that follow the grid's.
        by_variable: From the variables to the equations' right-hand sides.
        by_unit: From the units' injections to the same.
        by_load: From the buses' loads to the same.
        by_schedule: From the areas' scheduled exports to the same.
        meters: From the variables to what the units integrate.
        speeds: From the variables to the machines' speeds.
        interchange: From the variables to the areas' exports above their schedules.
    """

    added_time_constants_s: Array
    by_variable: Blocks
    by_unit: Blocks
    by_load: Blocks
    by_schedule: Blocks
    meters: Blocks
    speeds: Blocks
    interchange: Blocks


@dataclass(frozen=True, eq=False)
class Wiring:
    """All that a plant takes from its study.

    Attributes:
        inputs: From the units' injections and then the buses' loads, to the descriptor's equations.
        outputs: From its variables to the units' bus angles, the machines' speeds and the areas' exports.
        area_gains: (units, metered areas): from each area's export error to what the units integrate.
        lag_s: The time constant of each unit's actuator.
        filter_s: That of the meters' low-pass filter on the bus angle.
        washout_s: That of the meters' washout, which turns the angle into a frequency.
        interchange_filter_s: That of the filter on each area's export.
    """

    inputs: sparse.csc_array
    outputs: sparse.csr_array
    area_gains: Array
    lag_s: Array
    filter_s: float
    washout_s: float
    interchange_filter_s: float

    @classmethod
    def of(cls, study: Study, descriptor: Descriptor) -> "Wiring":
        """Return the wiring of a study's units to one linearisation of its grid."""
        unit_angle_rows = descriptor.angle_rows[[study.grid.position[bus] for bus in study.units.buses]]
        return cls(
            inputs=_inputs(study, descriptor, unit_angle_rows),
            outputs=_outputs(study, descriptor, unit_angle_rows),
            area_gains=area_gains(study),
            lag_s=study.lag_s,
            filter_s=study.settings.meters.filter_s,
            washout_s=study.settings.meters.washout_s,
            interchange_filter_s=study.settings.control.interchange_filter_s,
        )

    @property
    def key(self) -> tuple[bytes, ...]:
        """A hashable value that is equal for equal wirings."""
        arrays = []
        for value in vars(self).values():
            if sparse.issparse(value):
                arrays += [value.data, value.indices, value.indptr]
            else:
                arrays.append(np.asarray(value))
        return tuple(array.tobytes() for array in arrays)

    def around(self, a: Any, b: Any, c: Any, d: Any) -> PlantEquations:
        """Return the plant round a grid with the right-hand side a·x + b·u and the outputs c·x + d·u.

        The matrices may be dense or sparse. Their inputs and outputs are those of `inputs` and `outputs`.
        """
        unit_count, area_count = self.area_gains.shape
        bus_count = b.shape[1] - unit_count
        machine_count = c.shape[0] - unit_count - area_count
        injections, loads = consecutive_slices(unit_count, bus_count)
        bus_angles, machine_speeds, exports = consecutive_slices(unit_count, machine_count, area_count)
        grid, actuators, angle_filters, washouts, export_filters = consecutive_slices(
            a.shape[0], unit_count, unit_count, unit_count, area_count
        )
        order = export_filters.stop
        each_unit = sparse.eye_array(unit_count)
        each_area = np.eye(area_count)
        by_variable = Blocks(order, order)
        by_unit = Blocks(order, unit_count)
        by_load = Blocks(order, bus_count)
        by_schedule = Blocks(order, area_count)

        by_variable[grid, grid] = a
        by_variable[grid, actuators] = b[:, injections]
        by_load[grid] = b[:, loads]

        # Each added variable is a first-order lag, T dx/dt = input - x.
        by_variable[actuators, actuators] = -each_unit
        by_unit[actuators] = each_unit
        by_variable[washouts, washouts] = -each_unit
        by_variable[washouts, angle_filters] = each_unit
        by_variable[angle_filters, angle_filters] = -each_unit
        by_variable[export_filters, export_filters] = -each_area
        by_schedule[export_filters] = -each_area
        for filters, measured in ((angle_filters, bus_angles), (export_filters, exports)):
            by_variable[filters, grid] = c[measured]
            by_variable[filters, actuators] = d[measured, injections]
            by_load[filters] = d[measured, loads]

        # The measured frequency is the rate of the washout's state.
        meters = Blocks(unit_count, order)
        meters[:, angle_filters] = each_unit / self.washout_s
        meters[:, washouts] = -each_unit / self.washout_s
        meters[:, export_filters] = self.area_gains
        speeds = Blocks(machine_count, order)
        speeds[:, grid] = c[machine_speeds]
        interchange = Blocks(area_count, order)
        interchange[:, export_filters] = each_area

        time_constants_s = np.r_[
            self.lag_s,
            np.full(unit_count, self.filter_s),
            np.full(unit_count, self.washout_s),
            np.full(area_count, self.interchange_filter_s),
        ]
        return PlantEquations(
            time_constants_s, by_variable, by_unit, by_load, by_schedule, meters, speeds, interchange
        )


def _inputs(study: Study, descriptor: Descriptor, unit_angle_rows: Array) -> sparse.csc_array:
    """Return the matrix from the units' injections and then the buses' loads to the grid's equations."""
    units = study.units
    # A bus's angle row is its balance of active power, in which ANDES counts the power drawn.
    entries = [(row, len(units) + bus, 1.0) for bus, row in enumerate(descriptor.angle_rows)]
    for unit, bus in enumerate(units.buses):
        if units.governed[unit]:
            entries += [(row, unit, gain) for row, gain in descriptor.governor_inputs.get(bus, [])]
        else:
            entries.append((unit_angle_rows[unit], unit, -1.0))
    rows, columns, gains = zip(*entries, strict=True)
    shape = (len(descriptor.time_constants), len(units) + len(descriptor.angle_rows))
    return sparse.csc_array((gains, (rows, columns)), shape=shape)


def _outputs(study: Study, descriptor: Descriptor, unit_angle_rows: Array) -> sparse.csr_array:
    """Return the matrix from the grid's variables to the units' angles, the speeds and the exports."""
    identity = sparse.eye_array(len(descriptor.time_constants), format="csr")
    angles_and_speeds = identity[np.r_[unit_angle_rows, descriptor.speed_rows]]
    exports = sparse.csr_array(study.control_areas.exports(*descriptor.line_ends)) @ descriptor.line_flows
    return sparse.vstack([angles_and_speeds, exports], format="csr")
