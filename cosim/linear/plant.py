"""What the controllers act on: actuators, grid and meters as one linear system."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from cosim.control.law import area_gains
from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.linear.algebra import size
from cosim.linear.algebra.blocks import Blocks
from cosim.linear.algebra.pencil import Pencil, grid_pencil, per_second, states_first
from cosim.linear.algebra.sharing import shared
from cosim.linear.algebra.statespace import to_state_space
from cosim.linear.modal.modes import DampingLimits, Eigenmodes, damping_floors, inherited_below
from cosim.linear.modal.weak_modes import eigenmodes, eigenvalues_below, listed_below
from cosim.linear.wiring import Wiring
from cosim.study.grid import Descriptor
from cosim.study.study import Study

_STATES_PER_UNIT = 3
"""Its actuator, and its meter's filter and washout."""


@dataclass(frozen=True, eq=False)
class Plant(ABC):
    """One linearisation of the grid, with the units' actuators and meters. Powers are in p.u.

        dx/dt = state_matrix·x + unit_input·injection + load_input·load + schedule_input·schedule

    Attributes:
        unit_input: (states, units): from the units' injections, before their actuators' lags.
        load_input: (states, buses): from the changes of load.
        schedule_input: (states, metered areas): from the changes of the scheduled exports.
        meter_output: From x to what the units integrate, in rad/s: 2π f0 ω as measured, plus 2π ΔP / B of
            their area.
        speed_output: From x to the machines' speed deviations, in p.u.
        interchange_output: From x to each metered area's export above its schedule, after the filter.
        side: The name of this linearisation, where deadbands or governors' limits give the grid several.
        load_signs: The signs of the changes of load that meet it. It has none inside the deadbands.
    """

    unit_input: Any
    load_input: Any
    schedule_input: Any
    meter_output: Any
    speed_output: Any
    interchange_output: Any
    side: str
    load_signs: tuple[int, ...]

    @property
    def order(self) -> int:
        """The number of states."""
        return self.unit_input.shape[0]

    @property
    @abstractmethod
    def state_matrix(self) -> Any:
        """The matrix from x to its rate, with any algebraic variables held constant."""

    @property
    @abstractmethod
    def growth_per_s(self) -> float:
        """The real part of the fastest growing mode, or zero if none grows."""

    @abstractmethod
    def modes_below(self, below: float) -> Eigenmodes:
        """Return the modes with a damping ratio under `below`, and possibly others."""

    @abstractmethod
    def listed_modes(self, min_damping: float) -> Eigenmodes:
        """Return the modes that a report lists, for a study with this minimum damping."""

    @abstractmethod
    def dense(self, feature: str, remedy: str = "") -> "DensePlant":
        """Return the plant with dense matrices, for a feature that has no sparse form.

        Raises:
            InputError: If the plant is too large. The message names the feature, and ends with the remedy.
        """

    def floors(self, closed: Eigenmodes, min_damping: float, allowance: float = 0.0) -> DampingLimits:
        """Return the minimum damping and the allowance for each mode of a loop round this plant.

        `damping_floors` has the rules.
        """
        if not len(closed.eigenvalues):  # That spares a search of the bare grid.
            return DampingLimits(np.zeros(0), np.zeros(0))
        bare = self.modes_below(inherited_below(min_damping, allowance))
        return damping_floors(closed, bare, min_damping, allowance)


@dataclass(frozen=True, eq=False)
class DensePlant(Plant):
    """A plant in state-space form, with the state matrix `a`. All of its modes are computed."""

    a: Array

    @cached_property
    def modes(self) -> Eigenmodes:
        """All of its modes."""
        return Eigenmodes.of(self.a)

    @property
    def state_matrix(self) -> Array:
        return self.a

    @property
    def growth_per_s(self) -> float:
        return self.modes.eigenvalues.real.max(initial=0.0)

    def modes_below(self, below: float) -> Eigenmodes:
        return self.modes

    def listed_modes(self, min_damping: float) -> Eigenmodes:
        return self.modes

    def dense(self, feature: str, remedy: str = "") -> "DensePlant":
        return self


@dataclass(frozen=True, eq=False)
class SparsePlant(Plant):
    """The plant of a large grid. Only its weak modes are searched for.

    It keeps the grid's algebraic variables, and `load_input` has a row for each of those too.

    Attributes:
        pencil: All of its equations.
        grid: The grid's alone. The actuators and the meters add only real, decaying modes to these.
        as_dense: Returns the same plant with dense matrices, however large it is.
    """

    pencil: Pencil
    grid: Pencil
    as_dense: Callable[[], DensePlant]
    _modes_by_limit: dict[float, Eigenmodes] = field(default_factory=dict, init=False)

    @property
    def state_matrix(self) -> sparse.csr_array:
        return self.pencil.jacobian[: self.order, : self.order]

    @property
    def growth_per_s(self) -> float:
        return eigenvalues_below(self.grid, 0.0).real.max(initial=0.0)

    def modes_below(self, below: float) -> Eigenmodes:
        known = self._modes_by_limit
        if not known or max(known) < below:
            known[below] = eigenmodes(self.pencil, eigenvalues_below(self.grid, below), below)
        return known[max(known)]

    def listed_modes(self, min_damping: float) -> Eigenmodes:
        return self.modes_below(listed_below(self.grid, min_damping))

    def dense(self, feature: str, remedy: str = "") -> DensePlant:
        reason = size.too_large_for(feature, self.order)
        if reason:
            raise InputError(f"{reason}. {remedy}".strip(), kind="too_large")
        return self.as_dense()


SomePlant = TypeVar("SomePlant", bound=Plant)


def full_plant(study: Study, descriptor: Descriptor | None = None) -> Plant:
    """Return the unreduced plant on one linearisation of the grid.

    By default that is the one that a rise in load meets before any event. Studies with the same actuators
    and meters share one plant.
    """
    descriptor = descriptor or study.grid.descriptor
    wiring = Wiring.of(study, descriptor)
    is_sparse = is_large(study)
    built = _built_plants(descriptor)
    key = (is_sparse, *wiring.key)
    if key not in built:
        built[key] = _sparse_plant(descriptor, wiring) if is_sparse else _dense_plant(descriptor, wiring)
    return built[key]


def full_plants(study: Study, descriptors: Sequence[Descriptor] = ()) -> list[Plant]:
    """Return the unreduced plant on each linearisation of an operating point, by default the initial one."""
    return [full_plant(study, descriptor) for descriptor in descriptors or study.grid.descriptors]


def plant_for_load(plants: Sequence[SomePlant], change_pu: float) -> SomePlant:
    """Return the plant whose linearisation a change of load of this sign meets, beyond any deadband."""
    sign = -1 if change_pu < 0 else 1
    return next(plant for plant in plants if sign in plant.load_signs)


def error_output(study: Study, plant: Plant) -> Any:
    """Return the matrix from x to each unit's frequency error in Hz, which is nominal less measured.

    Unlike `meter_output`, it has no interchange in it.
    """
    interchange_part = sparse.csr_array(area_gains(study)) @ plant.interchange_output
    return (interchange_part - plant.meter_output) / (2 * np.pi)


def is_large(study: Study) -> bool:
    """Return whether a study's plants are sparse. One answer serves all of its linearisations."""
    return size.is_large(plant_states(study))


def plant_states(study: Study) -> int:
    """Return the maximum number of states of a study's plants at the initial operating point."""
    grid_states = max(len(descriptor.state_devices) for descriptor in study.grid.descriptors)
    return grid_states + _STATES_PER_UNIT * len(study.units) + len(study.control_areas.metered)


@shared
def _built_plants(descriptor: Descriptor) -> dict[tuple[Any, ...], Plant]:
    """Return the store of the plants that have been built on this linearisation."""
    return {}


def _dense_plant(descriptor: Descriptor, wiring: Wiring) -> DensePlant:
    grid = to_state_space(descriptor, wiring.inputs, wiring.outputs)
    equations = wiring.around(grid.a, grid.b, grid.c, grid.d)
    time_constants_s = np.r_[np.ones(len(grid.a)), equations.added_time_constants_s][:, None]
    return DensePlant(
        a=equations.by_variable.as_dense() / time_constants_s,
        unit_input=equations.by_unit.as_dense() / time_constants_s,
        load_input=equations.by_load.as_dense() / time_constants_s,
        schedule_input=equations.by_schedule.as_dense() / time_constants_s,
        meter_output=equations.meters.as_dense(),
        speed_output=equations.speeds.as_dense(),
        interchange_output=equations.interchange.as_dense(),
        side=descriptor.side,
        load_signs=descriptor.load_signs,
    )


def _sparse_plant(descriptor: Descriptor, wiring: Wiring) -> SparsePlant:
    no_feedthrough = sparse.csr_array((wiring.outputs.shape[0], wiring.inputs.shape[1]))
    equations = wiring.around(descriptor.jacobian, wiring.inputs, wiring.outputs, no_feedthrough)
    time_constants_s = np.r_[descriptor.time_constants, equations.added_time_constants_s]
    pencil = Pencil.of(equations.by_variable.as_sparse(), time_constants_s)
    pencil_order = states_first(time_constants_s)
    states = slice(pencil.order)

    def input_matrix(blocks: Blocks) -> sparse.csr_array:
        return per_second(blocks.as_sparse(), time_constants_s)[pencil_order]

    def output_matrix(blocks: Blocks) -> sparse.csr_array:
        return blocks.as_sparse()[:, pencil_order[states]]

    return SparsePlant(
        unit_input=input_matrix(equations.by_unit)[states],
        load_input=input_matrix(equations.by_load),
        schedule_input=input_matrix(equations.by_schedule)[states],
        meter_output=output_matrix(equations.meters),
        speed_output=output_matrix(equations.speeds),
        interchange_output=output_matrix(equations.interchange),
        side=descriptor.side,
        load_signs=descriptor.load_signs,
        pencil=pencil,
        grid=grid_pencil(descriptor),
        # A copy, since a plant that held the descriptor itself would keep it alive.
        as_dense=cache(partial(_dense_plant, replace(descriptor), wiring)),
    )
