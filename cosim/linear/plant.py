"""What the controllers act on: actuators, grid and meters as one linear system."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cosim.control.law import area_gains
from cosim.core.types import Array
from cosim.linear.modes import Eigenmodes
from cosim.linear.statespace import to_state_space
from cosim.study.grid import Descriptor
from cosim.study.study import Study


@dataclass(frozen=True, eq=False)
class Plant:
    """ẋ = a·x + unit_input·injection + load_input·load + schedule_input·schedule, in p.u."""

    a: Array
    unit_input: Array
    load_input: Array
    meter_output: Array
    """From x to what the units integrate, in rad/s: 2π f0 ω as measured, plus 2π ΔP / B of their area."""
    speed_output: Array
    """From x to the machines' speed deviations, in p.u."""
    schedule_input: Array
    """From each control area's scheduled export."""
    interchange_output: Array
    """From x to each control area's export above its schedule, after the filter."""
    side: str = ""
    load_signs: tuple[int, ...] = (1, -1)
    """Both as in the descriptor."""

    @property
    def order(self) -> int:
        return len(self.a)

    @cached_property
    def modes(self) -> Eigenmodes:
        return Eigenmodes.of(self.a)


def error_output(study: Study, plant: Plant) -> Array:
    """From x to each unit's own frequency error in Hz: nominal less measured, with no interchange in it."""
    return (area_gains(study) @ plant.interchange_output - plant.meter_output) / (2 * np.pi)


def full_plants(study: Study, descriptors: Sequence[Descriptor] = ()) -> list[Plant]:
    """One for each side of an operating point, by default the one before any event."""
    return [full_plant(study, descriptor) for descriptor in descriptors or study.grid.descriptors]


def for_load(plants: Sequence[Plant], change_pu: float) -> Plant:
    """The side that a real change of load meets."""
    return next(plant for plant in plants if (-1 if change_pu < 0 else 1) in plant.load_signs)


def full_plant(study: Study, descriptor: Descriptor | None = None) -> Plant:
    """The unreduced plant on one side, by default the one that a rise in load meets before any event."""
    descriptor = descriptor or study.grid.descriptor
    units, meters, lag_s = study.units, study.settings.meters, study.lag_s
    n, bus_count = len(units), len(descriptor.angle_rows)
    unit_rows = descriptor.angle_rows[[study.grid.position[bus] for bus in units.buses]]

    # ANDES's bus equations count power drawn.
    entries = [(row, n + bus, 1.0) for bus, row in enumerate(descriptor.angle_rows)]
    for unit, bus in enumerate(units.buses):
        paths = descriptor.governor_inputs.get(bus, []) if units.governed[unit] else [(unit_rows[unit], -1.0)]
        entries += [(row, unit, gain) for row, gain in paths]
    rows, columns, gains = zip(*entries, strict=True)
    inputs = sparse.csc_array((gains, (rows, columns)), shape=(len(descriptor.time_constants), n + bus_count))
    exports = (
        study.areas.exports(*descriptor.line_ends)
        if study.areas
        else np.zeros((0, descriptor.line_ends.shape[1]))
    )
    read = sparse.eye_array(inputs.shape[0], format="csr")[np.r_[unit_rows, descriptor.speed_rows]]
    grid = to_state_space(
        descriptor,
        inputs,
        sparse.vstack([read, sparse.csr_array(exports) @ descriptor.line_flows], format="csr"),
    )

    # States: the grid's, then each unit's actuator, angle filter and washout, then each area's filter.
    size = len(grid.a)
    own, actuator, angle, washout = slice(size), *(slice(size + k * n, size + (k + 1) * n) for k in range(3))
    order, eye = size + 3 * n + len(exports), np.eye(n)
    a, unit_input, load_input = np.zeros((order, order)), np.zeros((order, n)), np.zeros((order, bus_count))
    meter_output, speed_output = np.zeros((n, order)), np.zeros((len(descriptor.speed_rows), order))
    a[own, own], a[own, actuator], load_input[own] = grid.a, grid.b[:, :n], grid.b[:, n:]
    a[actuator, actuator], unit_input[actuator] = -eye / lag_s, eye / lag_s
    a[angle, own], a[angle, actuator], a[angle, angle] = grid.c[:n], grid.d[:n, :n], -eye
    a[angle] /= meters.filter_s
    load_input[angle] = grid.d[:n, n:] / meters.filter_s
    meter_output[:, angle], meter_output[:, washout] = eye / meters.washout_s, -eye / meters.washout_s
    a[washout] = meter_output
    speed_output[:, own] = grid.c[n : read.shape[0]]

    ties, flows, filter_s = (
        slice(washout.stop, order),
        slice(read.shape[0], None),
        study.settings.control.interchange_filter_s,
    )
    interchange_output = np.eye(len(exports), order, ties.start)
    a[ties, own], a[ties, actuator], a[ties, ties] = grid.c[flows], grid.d[flows, :n], -np.eye(len(exports))
    a[ties] /= filter_s
    load_input[ties] = grid.d[flows, n:] / filter_s
    meter_output += area_gains(study) @ interchange_output
    outputs = meter_output, speed_output, -interchange_output.T / filter_s, interchange_output
    return Plant(a, unit_input, load_input, *outputs, descriptor.side, descriptor.load_signs)
