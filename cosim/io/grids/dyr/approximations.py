"""Models that run otherwise than their file says, and the parts of the grid that each could affect."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from itertools import product

from cosim.core.types import BusId
from cosim.io.grids.dyr.families import Family


class MachineSide(Enum):
    """One of the two sides of a generator, which have separate controls."""

    MECHANICAL = auto()
    """The rotor's speed and the turbine."""
    ELECTRICAL = auto()
    """The rotor's angle and windings and the excitation, or the whole of an inverter plant."""


Place = tuple[BusId, MachineSide]
"""A side of the generators at one bus."""

_SIDES_OF_FAMILY = {
    Family.FIELD_CONTROL: (MachineSide.ELECTRICAL,),
    Family.TURBINE_CONTROL: (MachineSide.MECHANICAL,),
    Family.GENERATOR: tuple(MachineSide),
}


@dataclass(frozen=True)
class Approximation:
    """A model that was replaced or left out, or that is known to differ from PSS/E's.

    Attributes:
        text: A sentence that says so.
        places: Where it acts. None for a model of loads or of the network, which can act on any generator.
        affects_modes: False if only limits or relays differ, which do nothing at the initial operating point.
        affects_start: Whether it could make the initialisation fail. A model that is left out cannot.
        may_be_generator_at: The buses where it may be the machine or converter that a generator lacks.
    """

    text: str
    places: frozenset[Place] | None
    affects_modes: bool = True
    affects_start: bool = False
    may_be_generator_at: frozenset[BusId] = frozenset()


def places_of(family: Family, buses: Iterable[BusId]) -> frozenset[Place] | None:
    """Return where models of one family act, given the buses of their generators. None is anywhere."""
    if family in (Family.LOAD, Family.NETWORK):
        return None
    return frozenset(product(buses, _SIDES_OF_FAMILY.get(family, ())))
