"""The closed loop's modes and stability margins in a report."""

from cosim.linear.margins import stability_margins
from cosim.linear.stability import Stability
from cosim.records.validation import Damping, ModeRow
from cosim.study.study import Study

_MAX_LISTED_DAMPING = 0.5
_MAX_LISTED_MODES = 400


def damping_record(study: Study, stability: Stability) -> Damping:
    """Return the report's section on the modes, with the one closest to its minimum damping first."""
    min_damping = study.settings.tolerances.damping
    # On a linearisation that is known to be wrong, the margins would be wrong too.
    has_margins = stability.points and not study.grid.mismatch
    return Damping(
        floor=min_damping,
        structural_zeros=stability.structural_zeros,
        sides=list(dict.fromkeys(mode.side for mode in stability.modes if mode.side)),
        margins=stability_margins(stability.points) if has_margins else None,
        modes=_mode_rows(stability, min_damping),
    )


def _mode_rows(stability: Stability, min_damping: float) -> list[ModeRow]:
    closest_first = sorted(stability.modes, key=lambda mode: mode.damping - mode.floor)
    listed = closest_first[:1] + [mode for mode in closest_first[1:] if mode.damping < _MAX_LISTED_DAMPING]
    rows: list[ModeRow] = []
    for index, mode in enumerate(listed):
        # The grid's own weak modes have a lower minimum. They are all listed, however many there are.
        is_grids_own = mode.floor < min_damping
        if index < _MAX_LISTED_MODES or is_grids_own:
            rows.append(ModeRow(**vars(mode), grid_own=is_grids_own))
    return rows
