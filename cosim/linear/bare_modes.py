"""The modes of a grid without secondary control, and the devices that take part in them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.core.errors import InputError, listing
from cosim.core.types import Array
from cosim.linear.mode_search import ModeSearch
from cosim.linear.modes import Eigenmodes, damping, frequency_hz
from cosim.linear.statespace import to_state_space
from cosim.study.grid import Descriptor

DENSE_STATES = 1500
"""Past this many, finding every mode takes minutes."""


@dataclass(frozen=True, eq=False)
class BareModes:
    eigenvalues: Array
    """One of each conjugate pair, the least damped first, without the structural zeros."""
    complete: bool
    """False if only a band along the imaginary axis was searched."""
    state_devices: tuple[str, ...]
    participation: Callable[[int], Array]
    """Of each state in a mode with less than 30% damping."""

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


def bare_modes(descriptor: Descriptor, source: str) -> BareModes:
    try:
        return searched(descriptor) if len(descriptor.state_devices) > DENSE_STATES else every(descriptor)
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"cosim cannot linearise {source} ({error}). A dynamic model may have a gain or a time constant "
            "of zero that leaves its output undefined."
        ) from None


def every(descriptor: Descriptor) -> BareModes:
    no_inputs = sparse.csc_array((len(descriptor.time_constants), 0))
    system = to_state_space(descriptor, no_inputs, no_inputs.T.tocsr())
    modes = Eigenmodes.of(system.a)

    def participation(mode: int) -> Array:
        return np.abs((system.to_devices @ modes.right[:, mode]) * (modes.left[mode] @ system.from_devices))

    return BareModes(modes.eigenvalues, True, descriptor.state_devices, participation)


def searched(descriptor: Descriptor) -> BareModes:
    search = ModeSearch(descriptor)
    values = search.eigenvalues()
    values = values[np.argsort(damping(values), kind="stable")]
    return BareModes(values, False, descriptor.state_devices, lambda mode: search.participation(values[mode]))
