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
from cosim.linear.algebra.pencil import Pencil, grid_pencil, per_second, states_first
from cosim.linear.algebra.sharing import shared
from cosim.linear.algebra.statespace import to_state_space
from cosim.linear.modal.modes import Eigenmodes, damping_floors, inherited_below
from cosim.linear.modal.weak_modes import eigenmodes, eigenvalues_below, listed_below
from cosim.linear.wiring import Wiring
from cosim.study.grid import Descriptor
from cosim.study.study import Study


@dataclass(frozen=True, eq=False)
class Plant(ABC):
    """The states x move by unit_input·injection + load_input·load + schedule_input·schedule, in p.u."""

    unit_input: Any
    load_input: Any
    schedule_input: Any
    """From each control area's scheduled export."""
    meter_output: Any
    """From x to what the units integrate, in rad/s: 2π f0 ω as measured, plus 2π ΔP / B of their area."""
    speed_output: Any
    """From x to the machines' speed deviations, in p.u."""
    interchange_output: Any
    """From x to each control area's export above its schedule, after the filter."""
    side: str
    load_signs: tuple[int, ...]
    """Both as in the descriptor."""

    @property
    def order(self) -> int:
        return self.unit_input.shape[0]

    @property
    @abstractmethod
    def own(self) -> Any:
        """From x to its rate, with any algebraic variables held."""

    @property
    @abstractmethod
    def growth_per_s(self) -> float:
        """Of its fastest growing mode, or zero."""

    @abstractmethod
    def modes_below(self, below: float) -> Eigenmodes:
        """At least those with less damping than this."""

    @abstractmethod
    def listed_modes(self, floor: float) -> Eigenmodes:
        """Those that a report shows."""

    @abstractmethod
    def dense(self, feature: str, remedy: str = "") -> "DensePlant":
        """For a feature that has no sparse form. It is refused by name if the plant is too large."""

    def floors(self, closed: Eigenmodes, floor: float, allowance: float = 0.0) -> tuple[Array, Array]:
        """`damping_floors` for a loop that is closed round it."""
        if not len(closed.eigenvalues):  # That spares a search of the bare grid.
            return np.zeros(0), np.zeros(0)
        return damping_floors(closed, self.modes_below(inherited_below(floor, allowance)), floor, allowance)


@dataclass(frozen=True, eq=False)
class DensePlant(Plant):
    a: Array

    @cached_property
    def modes(self) -> Eigenmodes:
        return Eigenmodes.of(self.a)

    @property
    def own(self) -> Array:
        return self.a

    @property
    def growth_per_s(self) -> float:
        return self.modes.eigenvalues.real.max(initial=0.0)

    def modes_below(self, below: float) -> Eigenmodes:
        return self.modes

    def listed_modes(self, floor: float) -> Eigenmodes:
        return self.modes

    def dense(self, feature: str, remedy: str = "") -> "DensePlant":
        return self


@dataclass(frozen=True, eq=False)
class SparsePlant(Plant):
    """It keeps the grid's algebraic variables, and `load_input` has a row for each of those too."""

    pencil: Pencil
    grid: Pencil
    """Without the actuators and the meters, which add only real, decaying modes."""
    as_dense: Callable[[], DensePlant]
    _modes: dict[float, Eigenmodes] = field(default_factory=dict, init=False)

    @property
    def own(self) -> sparse.csr_array:
        return self.pencil.jacobian[: self.order, : self.order]

    @property
    def growth_per_s(self) -> float:
        return eigenvalues_below(self.grid, 0.0).real.max(initial=0.0)

    def modes_below(self, below: float) -> Eigenmodes:
        if max(self._modes, default=-1.0) < below:
            self._modes[below] = eigenmodes(self.pencil, eigenvalues_below(self.grid, below), below)
        return self._modes[max(self._modes)]

    def listed_modes(self, floor: float) -> Eigenmodes:
        return self.modes_below(listed_below(self.grid, floor))

    def dense(self, feature: str, remedy: str = "") -> DensePlant:
        if reason := size.too_large_for(feature, self.order):
            raise InputError(f"{reason}. {remedy}".strip(), kind="too_large")
        return self.as_dense()


SomePlant = TypeVar("SomePlant", bound=Plant)


def error_output(study: Study, plant: Plant) -> Any:
    """From x to each unit's own frequency error in Hz: nominal less measured, with no interchange in it."""
    return (sparse.csr_array(area_gains(study)) @ plant.interchange_output - plant.meter_output) / (2 * np.pi)


def full_plants(study: Study, descriptors: Sequence[Descriptor] = ()) -> list[Plant]:
    """One for each side of an operating point, by default the one before any event."""
    return [full_plant(study, descriptor) for descriptor in descriptors or study.grid.descriptors]


def for_load(plants: Sequence[SomePlant], change_pu: float) -> SomePlant:
    """The side that a real change of load meets."""
    return next(plant for plant in plants if (-1 if change_pu < 0 else 1) in plant.load_signs)


def is_large(study: Study) -> bool:
    """Whether its plants are sparse. One answer serves all its sides and operating points."""
    return size.is_large(plant_states(study))


def plant_states(study: Study) -> int:
    """The most at rest: the grid's, an actuator and two filters for each unit, and a filter for each area."""
    own = max(len(descriptor.state_devices) for descriptor in study.grid.descriptors)
    return own + 3 * len(study.units) + len(study.areas.metered)


@shared
def _built(descriptor: Descriptor) -> dict[tuple[Any, ...], Plant]:
    return {}


def full_plant(study: Study, descriptor: Descriptor | None = None) -> Plant:
    """The unreduced plant on one side, by default the one that a rise in load meets before any event."""
    descriptor = descriptor or study.grid.descriptor
    wiring = Wiring.of(study, descriptor)
    large = is_large(study)
    built = _built(descriptor)
    if (key := (large, *wiring.key)) not in built:
        built[key] = (_sparse if large else _dense)(descriptor, wiring)
    return built[key]


def _dense(descriptor: Descriptor, wiring: Wiring) -> DensePlant:
    grid = to_state_space(descriptor, wiring.inputs, wiring.outputs)
    added_s, rates, outputs = wiring.around(grid.a, grid.b, grid.c, grid.d)
    times_s = np.r_[np.ones(len(grid.a)), added_s][:, None]
    a, units, loads, schedules = (part.as_dense() / times_s for part in rates)
    meters, speeds, interchange = (part.as_dense() for part in outputs)
    signals = units, loads, schedules, meters, speeds, interchange
    return DensePlant(*signals, descriptor.side, descriptor.load_signs, a)


def _sparse(descriptor: Descriptor, wiring: Wiring) -> SparsePlant:
    direct = sparse.csr_array((wiring.outputs.shape[0], wiring.inputs.shape[1]))
    added_s, rates, outputs = wiring.around(descriptor.jacobian, wiring.inputs, wiring.outputs, direct)
    times_s = np.r_[descriptor.time_constants, added_s]
    pencil = Pencil.of(rates[0].as_sparse(), times_s)
    arranged = states_first(times_s)
    units, loads, schedules = (per_second(part.as_sparse(), times_s)[arranged] for part in rates[1:])
    states = slice(pencil.order)
    meters, speeds, interchange = (part.as_sparse()[:, arranged[states]] for part in outputs)
    signals = units[states], loads, schedules[states], meters, speeds, interchange
    # A copy, since a plant that held the descriptor itself would keep it alive.
    as_dense = cache(partial(_dense, replace(descriptor), wiring))
    return SparsePlant(
        *signals, descriptor.side, descriptor.load_signs, pencil, grid_pencil(descriptor), as_dense
    )
