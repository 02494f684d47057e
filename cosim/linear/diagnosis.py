"""What the bare grid's modes say before any long run."""

import numpy as np

from cosim.core.errors import InputError
from cosim.linear.algebra.size import is_large
from cosim.linear.bare_modes import BareModes
from cosim.linear.modal.modes import ROUNDING_PER_S, WEAK_BELOW, damping_change, is_unstable
from cosim.linear.plant import full_plant
from cosim.linear.response import voltage_swing_pu
from cosim.study.grid import Grid
from cosim.study.study import Study

_TIME_CONSTANTS_NEEDED = 8
_LONGEST_S = 1200.0
TEST_SHARE = 0.02
"""Of the load: the step that is assumed where a study has no events."""
MOST_SWING_PU = 0.1


class UnstableGridError(InputError):
    """A mode grows without any controller."""


def growing_mode(modes: BareModes) -> int | None:
    """Return the fastest mode that makes the grid unstable, if any. A slow drift does not."""
    unstable = is_unstable(modes.eigenvalues)
    return next((mode for mode in _growing(modes) if unstable[mode]), None)


def _growing(modes: BareModes) -> list[int]:
    rates_per_s = modes.eigenvalues.real
    return [mode for mode in np.argsort(-rates_per_s).tolist() if rates_per_s[mode] > ROUNDING_PER_S]


def drift_notes(modes: BareModes, side: str = "") -> list[str]:
    """Return a note on the fastest drift of a grid that `growing_mode` accepts, if it has one."""
    growing = _growing(modes)
    if not growing:
        return []
    rate_per_s = modes.eigenvalues[growing[0]].real
    where = f" {side}" if side else ""
    return [f"The bare grid has a {modes.describe(growing[0])}, that drifts at +{rate_per_s:.3f}/s{where}."]


def diagnose(modes: BareModes, floor: float) -> tuple[list[str], float]:
    """Return notes on a stable grid that is weakly damped, and the time that it needs to settle."""
    modes = modes.down_to(floor) if modes.down_to else modes
    values = modes.eigenvalues
    describe = modes.describe
    notes = []
    if modes.searched_below:
        notes.append(
            f"This grid is large, so only its modes with less than {modes.searched_below:.0%} damping were "
            "searched for, growing ones included."
        )
    notes += drift_notes(modes)

    swings = np.flatnonzero((values.imag > 0) & (modes.damping < min(floor, WEAK_BELOW)))
    if not len(swings):
        return notes, 0.0
    needed_s = min(_TIME_CONSTANTS_NEEDED / max(-values.real[swings].max(), 1e-9), _LONGEST_S)
    notes.append(
        f"The bare grid is weakly damped. Modes below {floor:.0%}: {len(swings)}; the weakest is a "
        f"{describe(swings[0])}, at {abs(modes.damping[swings[0]]):.1%}. "
        f"The swings need {'over' if needed_s == _LONGEST_S else 'about'} {needed_s:.0f} s to die out."
    )
    return notes, needed_s


def has_frail_voltages(grid: Grid) -> bool:
    """Whether the assumed step takes a large grid's voltages far beyond where its linear model holds.

    That step grows with the whole grid, and can be more than a weak region of it stands.
    """
    if not is_large(len(grid.descriptor.state_devices)):
        return False
    step_pu = TEST_SHARE * grid.load_mw.sum() / grid.base_mva
    return step_pu * voltage_swing_pu(grid.descriptor, int(grid.load_mw.argmax())) > MOST_SWING_PU


def tolerated_gain(study: Study) -> float:
    """To first order, the single gain at which some mode loses half of the damping that it may."""
    plant = full_plant(study)
    floor = study.settings.tolerances.damping
    modes = plant.listed_modes(floor)
    weak = np.flatnonzero(modes.eigenvalues[: len(modes.left)].imag > 0)
    floors, _ = plant.floors(modes, floor)
    values = modes.eigenvalues[weak]
    spare = (modes.damping - floors)[weak]
    residues = (modes.left[weak] @ plant.unit_input) * (plant.meter_output @ modes.right[:, weak]).T
    loss = -damping_change(values, -residues.sum(axis=1) / values)
    return float((spare[loss > 0] / 2 / loss[loss > 0]).min(initial=np.inf))
