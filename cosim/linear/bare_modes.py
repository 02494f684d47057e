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

_BARELY_DAMPED = 0.01
"""The damping ratio up to which a search for growing modes goes."""
_NAMED_DEVICES = 3
_MIN_PARTICIPATION = 0.3
"""A device is named in a mode only if it has this share of the largest participation factor."""


@dataclass(frozen=True, eq=False)
class BareModes:
    """The modes of one linearisation of a grid without secondary control.

    Attributes:
        eigenvalues: One of each conjugate pair, in order of rising damping, without the structural zeros.
        searched_below: On a large grid, the damping ratio that the search went up to. Only the modes with
            less are here. None if all modes are.
        state_devices: The name of the device that each state belongs to.
        participation: Returns each state's participation factor in the mode at an index. The mode must
            have less than 30% damping.
        search_again: On a large grid, returns the modes that a report lists for a given minimum damping.
    """

    eigenvalues: Array
    searched_below: float | None
    state_devices: tuple[str, ...]
    participation: Callable[[int], Array]
    search_again: Callable[[float], "BareModes"] | None = None

    @property
    def damping(self) -> Array:
        """The damping ratio of each mode."""
        return damping(self.eigenvalues)

    def devices(self, mode: int) -> list[str]:
        """Return the names of up to three devices that take most part in the mode at this index."""
        factors = self.participation(mode)
        threshold = _MIN_PARTICIPATION * factors.max()
        names = [self.state_devices[state] for state in np.argsort(-factors) if factors[state] > threshold]
        return list(dict.fromkeys(names))[:_NAMED_DEVICES]

    def describe(self, mode: int) -> str:
        """Return words for the mode at this index, such as "mode at 0.62 Hz, mainly in GENROU 1"."""
        eigenvalue = self.eigenvalues[mode]
        name = f"mode at {frequency_hz(eigenvalue):.2f} Hz" if eigenvalue.imag else "real mode"
        return f"{name}, mainly in {listing(self.devices(mode))}"


def bare_modes(descriptor: Descriptor, source: str, *, only_growing: bool = False) -> BareModes:
    """Return every mode of a small grid, or the weak ones of a large grid.

    With `only_growing` a large grid's search stops just past zero damping, which is several times as fast.
    `source` names the case in an error.
    """
    try:
        if not is_large(len(descriptor.state_devices)):
            return all_modes(descriptor)
        if only_growing:
            return _modes_below(descriptor, _BARELY_DAMPED)
        return searched_modes(descriptor)
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"cosim cannot linearise {source} ({error}). A dynamic model may have a gain or a time constant "
            "of zero that leaves its output undefined.",
            kind="unsupported",
            file=source,
        ) from None


def all_modes(descriptor: Descriptor) -> BareModes:
    """Return every mode, from dense matrices."""
    no_inputs = sparse.csc_array((len(descriptor.time_constants), 0))
    no_outputs = no_inputs.T.tocsr()
    system = to_state_space(descriptor, no_inputs, no_outputs)
    modes = Eigenmodes.of(system.a)

    def participation(mode: int) -> Array:
        right = system.to_devices @ modes.right[:, mode]
        left = modes.left[mode] @ system.from_devices
        return np.abs(right * left)

    return BareModes(modes.eigenvalues, None, descriptor.state_devices, participation)


def searched_modes(descriptor: Descriptor, min_damping: float = 0.0) -> BareModes:
    """Return the weak modes that a report lists for this minimum damping, by a sparse search."""
    return _modes_below(descriptor, listed_below(grid_pencil(descriptor), min_damping))


def _modes_below(descriptor: Descriptor, below: float) -> BareModes:
    pencil = grid_pencil(descriptor)
    eigenvalues = eigenvalues_below(pencil, below)

    def participation(mode: int) -> Array:
        return eigenmodes(pencil, eigenvalues[[mode]], below).participation[:, 0]

    search_again = partial(searched_modes, descriptor)
    return BareModes(eigenvalues, below, descriptor.state_devices, participation, search_again)
