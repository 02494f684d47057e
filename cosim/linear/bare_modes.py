"""The modes of a grid without secondary control, and the devices that take part in them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from cosim.core.errors import InputError, listing
from cosim.core.types import Array
from cosim.linear.algebra.pencil import grid_pencil
from cosim.linear.algebra.size import is_large
from cosim.linear.algebra.statespace import to_state_space
from cosim.linear.modal.modes import Eigenmodes, damping, frequency_hz
from cosim.linear.modal.weak_modes import eigenmodes, eigenvalues_below, listed_below
from cosim.study.grid import Descriptor

_PAST_GROWING = 0.01
"""A damping ratio."""


@dataclass(frozen=True, eq=False)
class BareModes:
    eigenvalues: Array
    """One of each conjugate pair, the least damped first, without the structural zeros."""
    searched_below: float | None
    """On a large grid, only the modes with less damping are here."""
    state_devices: tuple[str, ...]
    participation: Callable[[int], Array]
    """Of each state in a mode with less than 30% damping."""
    down_to: Callable[[float], "BareModes"] | None = None
    """A search's modes again, past this floor of damping."""

    @property
    def damping(self) -> Array:
        return damping(self.eigenvalues)

    def devices(self, mode: int) -> list[str]:
        """The three that take most part."""
        part = self.participation(mode)
        leading = (self.state_devices[state] for state in np.argsort(-part) if part[state] > 0.3 * part.max())
        return list(dict.fromkeys(leading))[:3]

    def describe(self, mode: int) -> str:
        value = self.eigenvalues[mode]
        kind = f"mode at {frequency_hz(value):.2f} Hz" if value.imag else "real mode"
        return f"{kind}, mainly in {listing(self.devices(mode))}"


def bare_modes(descriptor: Descriptor, source: str, *, only_growing: bool = False) -> BareModes:
    """Return every mode of a small grid, and the weak ones of a large one.

    With `only_growing` a large grid's search stops just past zero damping, which is several times as fast.
    """
    try:
        if not is_large(len(descriptor.state_devices)):
            return every(descriptor)
        return _searched_below(descriptor, _PAST_GROWING) if only_growing else searched(descriptor)
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"cosim cannot linearise {source} ({error}). A dynamic model may have a gain or a time constant "
            "of zero that leaves its output undefined.",
            kind="unsupported",
            file=source,
        ) from None


def every(descriptor: Descriptor) -> BareModes:
    no_inputs = sparse.csc_array((len(descriptor.time_constants), 0))
    system = to_state_space(descriptor, no_inputs, no_inputs.T.tocsr())
    modes = Eigenmodes.of(system.a)

    def participation(mode: int) -> Array:
        return np.abs((system.to_devices @ modes.right[:, mode]) * (modes.left[mode] @ system.from_devices))

    return BareModes(modes.eigenvalues, None, descriptor.state_devices, participation)


def searched(descriptor: Descriptor, floor: float = 0.0) -> BareModes:
    return _searched_below(descriptor, listed_below(grid_pencil(descriptor), floor))


def _searched_below(descriptor: Descriptor, below: float) -> BareModes:
    pencil = grid_pencil(descriptor)
    values = eigenvalues_below(pencil, below)

    def participation(mode: int) -> Array:
        return eigenmodes(pencil, values[[mode]], below).participation[:, 0]

    return BareModes(values, below, descriptor.state_devices, participation, partial(searched, descriptor))
