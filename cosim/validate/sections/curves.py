"""The policy's curves in a report."""

import numpy as np

from cosim.control.policy import Policy
from cosim.records.validation import Curve, CurvePoint
from cosim.simulate.run import Run
from cosim.study.study import Study

# A curve is shown over this multiple of the range that the run visited.
_SPAN_FACTOR = 1.2
_MIN_SPAN_RAD = 1e-3


def curve_records(study: Study, policy: Policy | None, run: Run) -> list[Curve]:
    """Return each unit's curve over the states that the run visited, with the point where it ended."""
    if policy is None:
        return []
    visited_rad = np.nanmax(np.abs(run.traces.state_rad), axis=0)
    span_rad = _SPAN_FACTOR * np.maximum(visited_rad, _MIN_SPAN_RAD)
    corners_rad = np.vstack([-span_rad, policy.knots_rad.T.clip(-span_rad, span_rad), span_rad])
    commands_mw = policy(corners_rad) * study.grid.base_mva

    curves = []
    for unit, bus in enumerate(study.units.buses):
        # Knots beyond the span have all been moved to its ends.
        states_rad, distinct = np.unique(corners_rad[:, unit], return_index=True)
        curves.append(
            Curve(
                bus=bus,
                state_rad=states_rad.tolist(),
                command_mw=commands_mw[distinct, unit].tolist(),
                operating_point=_final_point(run, unit),
            )
        )
    _add_proportional_path(curves, study, policy, run)
    return curves


def _final_point(run: Run, unit: int) -> CurvePoint | None:
    if not run.completed:
        return None
    return CurvePoint(state_rad=run.traces.state_rad[-1, unit], command_mw=run.traces.command_mw[-1, unit])


def _add_proportional_path(curves: list[Curve], study: Study, policy: Policy, run: Run) -> None:
    """Give each curve its unit's proportional path, over the frequency errors that the run visited."""
    path = policy.proportional_path
    if not path:
        return
    visited_hz = np.nanmax(np.abs(run.traces.deviation_hz))
    span_hz = _SPAN_FACTOR * max(visited_hz, study.settings.tolerances.frequency_hz)
    corners_hz, corners_pu = path.corners(np.full(len(curves), span_hz))
    for unit, curve in enumerate(curves):
        errors_hz, added_pu = np.unique([corners_hz[unit], corners_pu[unit]], axis=1)
        curve.error_hz = errors_hz.tolist()
        curve.proportional_mw = (added_pu * study.grid.base_mva).tolist()
