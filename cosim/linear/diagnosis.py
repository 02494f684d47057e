"""What the bare grid's modes say before any long run: whether it is stable, and how much gain it can take."""

from typing import NamedTuple

import numpy as np

from cosim.core.errors import InputError
from cosim.linear.algebra.size import is_large
from cosim.linear.bare_modes import BareModes
from cosim.linear.modal.modes import ROUNDING_PER_S, WEAK_DAMPING, damping_change, is_unstable
from cosim.linear.plant import full_plant
from cosim.linear.response import voltage_swing_pu
from cosim.study.grid import Grid
from cosim.study.study import Study

ASSUMED_STEP_SHARE = 0.02
"""The load step that is assumed where a study has no events, as a share of the grid's load."""
MAX_VOLTAGE_SWING_PU = 0.1
"""A voltage that swings further than this is far outside the range of the linear model."""
_TIME_CONSTANTS_TO_SETTLE = 8
_MAX_SETTLING_S = 1200.0
_MIN_DECAY_PER_S = 1e-9


class UnstableGridError(InputError):
    """A mode grows without any controller."""


class Diagnosis(NamedTuple):
    """Notes on a bare grid for the user, and the time that its weakly damped modes need to die out."""

    notes: list[str]
    settling_s: float


def growing_mode(modes: BareModes) -> int | None:
    """Return the index of the fastest mode that makes the grid unstable, if any. A slow drift does not."""
    unstable = is_unstable(modes.eigenvalues)
    return next((mode for mode in _growing_modes(modes) if unstable[mode]), None)


def _growing_modes(modes: BareModes) -> list[int]:
    """Return the indices of all modes that grow, the fastest first."""
    rates_per_s = modes.eigenvalues.real
    return [mode for mode in np.argsort(-rates_per_s).tolist() if rates_per_s[mode] > ROUNDING_PER_S]


def drift_notes(modes: BareModes, side: str = "") -> list[str]:
    """Return a note on the fastest drift of a grid that `growing_mode` accepts, if it has one.

    `side` is the name of the linearisation that the modes belong to.
    """
    growing = _growing_modes(modes)
    if not growing:
        return []
    fastest = growing[0]
    rate_per_s = modes.eigenvalues[fastest].real
    where = f" {side}" if side else ""
    return [f"The bare grid has a {modes.describe(fastest)}, that drifts at +{rate_per_s:.3f}/s{where}."]


def diagnose(modes: BareModes, min_damping: float) -> Diagnosis:
    """Return notes on a stable grid, and its settling time, which is zero unless it is weakly damped."""
    if modes.search_again:
        modes = modes.search_again(min_damping)
    notes = []
    if modes.searched_below:
        notes.append(
            f"This grid is large, so only its modes with less than {modes.searched_below:.0%} damping were "
            "searched for, growing ones included."
        )
    notes += drift_notes(modes)

    oscillates = modes.eigenvalues.imag > 0
    weak = np.flatnonzero(oscillates & (modes.damping < min(min_damping, WEAK_DAMPING)))
    if not len(weak):
        return Diagnosis(notes, 0.0)
    slowest_decay_per_s = max(-modes.eigenvalues.real[weak].max(), _MIN_DECAY_PER_S)
    settling_s = min(_TIME_CONSTANTS_TO_SETTLE / slowest_decay_per_s, _MAX_SETTLING_S)
    about = "over" if settling_s == _MAX_SETTLING_S else "about"
    weakest = weak[0]
    notes.append(
        f"The bare grid is weakly damped. Modes below {min_damping:.0%}: {len(weak)}; the weakest is a "
        f"{modes.describe(weakest)}, at {abs(modes.damping[weakest]):.1%}. "
        f"The swings need {about} {settling_s:.0f} s to die out."
    )
    return Diagnosis(notes, settling_s)


def has_weak_voltages(grid: Grid) -> bool:
    """Return whether the assumed load step takes a large grid's voltages far beyond its linear model.

    That step grows with the whole grid, and can be more than a weak region of it can take.
    """
    if not is_large(len(grid.descriptor.state_devices)):
        return False
    step_pu = ASSUMED_STEP_SHARE * grid.load_mw.sum() / grid.base_mva
    largest_load = int(grid.load_mw.argmax())
    return step_pu * voltage_swing_pu(grid.descriptor, largest_load) > MAX_VOLTAGE_SWING_PU


def tolerated_gain(study: Study) -> float:
    """Return the common integral gain, in p.u./rad, at which some mode loses half of its spare damping.

    It is a first-order estimate from the bare grid's modes, and is infinite if none loses damping.
    """
    plant = full_plant(study)
    min_damping = study.settings.tolerances.damping
    modes = plant.listed_modes(min_damping)
    weak = np.flatnonzero(modes.eigenvalues[: modes.weak_count].imag > 0)
    eigenvalues = modes.eigenvalues[weak]
    spare_damping = (modes.damping - plant.floors(modes, min_damping).minimum)[weak]

    # Each unit feeds back -gain / p, which moves a mode λ by -gain / λ times its residue there.
    residues = (modes.left[weak] @ plant.unit_input) * (plant.meter_output @ modes.right[:, weak]).T
    moves_per_gain = -residues.sum(axis=1) / eigenvalues
    loss_per_gain = -damping_change(eigenvalues, moves_per_gain)
    loses = loss_per_gain > 0
    return float((spare_damping[loses] / 2 / loss_per_gain[loses]).min(initial=np.inf))
