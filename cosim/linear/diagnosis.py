"""What the bare grid's modes say before any long run."""

import numpy as np
from scipy import sparse

from cosim.errors import InputError, listing
from cosim.linear.modes import OwnModes, damping_change, damping_floors, frequency_hz
from cosim.linear.plant import full_plant
from cosim.linear.statespace import to_state_space
from cosim.study.grid import Descriptor
from cosim.study.study import Study

# A real mode this slow takes 35 s to double; exciters in stock cases have such, and run for minutes.
_TOLERATED_DRIFT_PER_S = 0.02
_TIME_CONSTANTS_NEEDED = 8
_LONGEST_S = 1200.0


class UnstableGridError(InputError):
    """A mode grows without any controller."""


def diagnose(descriptor: Descriptor, floor: float, source: str) -> tuple[list[str], float]:
    """Notes on a weak grid and the time that it needs to settle. An unstable one is refused."""
    no_inputs = sparse.csc_array((len(descriptor.time_constants), 0))
    try:
        system = to_state_space(descriptor, no_inputs, np.zeros(0, dtype=int))
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"{source} cannot be linearised ({error}). Check its dynamic models' parameters."
        ) from None
    modes = OwnModes.of(system.a)
    values = modes.eigenvalues

    def describe(mode: int) -> str:
        part = np.abs((system.to_devices @ modes.right[:, mode]) * (modes.left[mode] @ system.from_devices))
        leading = dict.fromkeys(
            descriptor.state_devices[state] for state in np.argsort(-part) if part[state] > 0.3 * part.max()
        )
        kind = f"mode at {frequency_hz(values)[mode]:.2f} Hz" if values[mode].imag else "real mode"
        return f"{kind}, mainly in {listing(list(leading)[:3])}"

    notes = []
    growing = [mode for mode in np.argsort(-values.real) if values[mode].real > 1e-6]
    for mode in growing:
        if values[mode].imag or values[mode].real > _TOLERATED_DRIFT_PER_S:
            raise UnstableGridError(
                f"{source} is unstable with no controller at all: a {describe(mode)}, grows at "
                f"{values[mode].real:.3g}/s. Correct or retune those devices first."
            )
    if growing:
        notes.append(
            f"The bare grid has a {describe(growing[0])}, that drifts at +{values[growing[0]].real:.3f}/s."
        )

    swings = np.flatnonzero((values.imag > 0) & (modes.damping < min(floor, 0.3)))
    if not len(swings):
        return notes, 0.0
    needed_s = min(_TIME_CONSTANTS_NEEDED / max(-values.real[swings].max(), 1e-9), _LONGEST_S)
    notes.append(
        f"The bare grid is weakly damped. Modes below {floor:.0%}: {len(swings)}; the weakest is a "
        f"{describe(swings[0])}, at {abs(modes.damping[swings[0]]):.1%}. "
        f"The swings need {'over' if needed_s == _LONGEST_S else 'about'} {needed_s:.0f} s to die out."
    )
    return notes, needed_s


def tolerated_gain(study: Study) -> float:
    """To first order, the single gain at which some mode loses half of the damping that it may."""
    plant = full_plant(study)
    modes = plant.modes
    weak = np.flatnonzero(modes.eigenvalues[: len(modes.left)].imag > 0)
    floors, _ = damping_floors(modes, modes, study.settings.tolerances.damping)
    values, spare = modes.eigenvalues[weak], (modes.damping - floors)[weak]
    residues = (modes.left[weak] @ plant.unit_input) * (plant.meter_output @ modes.right[:, weak]).T
    loss = -damping_change(values, -residues.sum(axis=1) / values)
    return float((spare[loss > 0] / 2 / loss[loss > 0]).min(initial=np.inf))
