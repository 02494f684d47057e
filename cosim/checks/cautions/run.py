"""Cautions about one run: its lines, its dispatches, its storage and its policy."""

import numpy as np

from cosim.checks.figures.lines import describe_overloads, rated_lines
from cosim.checks.figures.quality import can_violate_baal
from cosim.control.policy import Policy
from cosim.core.errors import listing
from cosim.core.types import Array
from cosim.records.base import Caution
from cosim.report.wording import number
from cosim.simulate.run import Run
from cosim.study.events.moving import MINUTE_S
from cosim.study.study import Study

_RELATIVE_ROUNDING = 1e-6


def run_cautions(study: Study, run: Run, policy: Policy | None) -> list[Caution]:
    """Return the cautions about a run that leave the meaning of its verdict as it is."""
    return Caution.all_of(
        overloads=_overloads(study, run),
        dispatches=_failed_dispatches(run),
        unrated=_no_ratings(study, run),
        baal=_too_short_for_baal(study, run),
        storage=_storage(study, run),
        proportional=_unexpected_proportional_path(study, policy),
        span=_beyond_span(policy, run),
    )


def _overloads(study: Study, run: Run) -> str | None:
    """Name the lines that end over their ratings, unless the check `ratings` judges them."""
    is_checked = study.dispatch_interval_s and not run.ends_moving
    if not run.completed or is_checked:
        return None
    lines = rated_lines(run)
    overloaded = [line for line in lines if line.loading > 1]
    if not overloaded:
        return None

    sentences = [describe_overloads(overloaded, lines)]
    overloaded_at_start = sum((line.start_mva or 0) > (line.limit_mva or 0) for line in overloaded)
    if overloaded_at_start:
        sentences.append(f"The case starts with {overloaded_at_start} of them overloaded.")
    if not study.dispatch_interval_s:
        sentences.append("The dispatch ignores ratings.")
        if not study.control_areas.has_interchange:  # The AC dispatch cannot be combined with control areas.
            sentences.append("Set dispatch.interval_s to enforce them.")
    return " ".join(sentences)


def _failed_dispatches(run: Run) -> str | None:
    dispatches = run.redispatch.dispatches
    failed = [dispatch for dispatch in dispatches if dispatch.problem]
    if not failed:
        return None
    latest = failed[-1]
    return (
        f"{len(failed)} of {len(dispatches)} dispatches found no solution, and the units kept their last "
        f"offsets. The latest was at {latest.time_s:z.1f} s: {latest.problem}"
    )


def _no_ratings(study: Study, run: Run) -> str | None:
    if study.dispatch_interval_s and run.traces.network and not run.traces.network.rating_mva.any():
        return "No line has a rating, so the dispatch accounts only for losses. Give ratings with --ratings."
    return None


def _too_short_for_baal(study: Study, run: Run) -> str | None:
    if not (run.completed and run.ends_moving) or can_violate_baal(study, run):
        return None
    minutes = study.settings.quality.baal_minutes
    return f"BAAL is not checked: the load must move for more than {minutes} minutes to violate it."


def _storage(study: Study, run: Run) -> str | None:
    """Say which storage ran out, and how long the rest can hold the dispatch that was checked."""
    charge = run.traces.charge
    if charge is None or not run.completed:
        return None
    empty, full = study.units.hardware.spent(charge)
    sentences = [
        _storage_that_ran_out(study, run, empty, "empty"),
        _storage_that_ran_out(study, run, full, "full"),
        _storage_time_left(study, run, charge[-1]),
    ]
    return " ".join(filter(None, sentences))


def _storage_that_ran_out(study: Study, run: Run, in_state: Array, state: str) -> str | None:
    """Say when each unit was first empty or full. `in_state` is a mask of shape (samples, units)."""
    # A unit that starts in that state is only worth a mention if it also ends in it.
    reached = in_state[-1] | (in_state.any(axis=0) & ~in_state[0])
    if not reached.any():
        return None
    first_times_s = run.time_s[in_state.argmax(axis=0)]
    mentions = (
        f"{study.units.buses[unit]} at {first_times_s[unit]:.0f} s" for unit in np.flatnonzero(reached)
    )
    return f"Storage was {state} at bus {listing(mentions)}."


def _storage_time_left(study: Study, run: Run, final_charge: Array) -> str | None:
    """Say which storage runs out first at its final power, and when."""
    units = study.units
    final_mw = run.traces.injection_mw[-1]
    in_use = units.hardware.stores & (np.abs(final_mw) > study.settings.tolerances.floor_mw)
    if run.ends_moving or not in_use.any():
        return None

    is_discharging = final_mw > 0
    share_left = np.where(is_discharging, final_charge, 1 - final_charge)[in_use]
    full_range_s = units.hardware.energy_pu_s[in_use] / np.abs(final_mw[in_use] / units.base_mva)
    time_left_s = share_left * full_range_s
    first_unit = np.flatnonzero(in_use)[time_left_s.argmin()]
    state = "empty" if is_discharging[first_unit] else "full"
    return (
        f"The dispatch at the end cannot last: the storage at bus {units.buses[first_unit]} is "
        f"{state} in {number(time_left_s.min() / MINUTE_S, 3)} min."
    )


def _unexpected_proportional_path(study: Study, policy: Policy | None) -> str | None:
    """Say so if the policy's proportional path, or its lack of one, is not what the study asks for."""
    if policy is None:
        return None
    path = policy.proportional_path
    requested = study.settings.control.proportional
    if not path:
        return (
            "control.proportional is true, but this policy has no proportional path." if requested else None
        )
    if requested is False:
        return "control.proportional is false, but this policy has a proportional path."

    max_slopes = study.units.hardware.droop_pu_per_hz * (1 + _RELATIVE_ROUNDING)
    too_steep = path.slopes.max(axis=1) > max_slopes
    if not too_steep.any():
        return None
    buses = listing(study.units.select(too_steep).buses)
    return f"The proportional path is steeper than the unit table's droop at bus {buses}."


def _beyond_span(policy: Policy | None, run: Run) -> str | None:
    """Say so if a state left the range over which a user's function was turned into a policy."""
    span_rad = policy.training.span_rad if policy else None
    if span_rad is None:
        return None
    furthest_rad = np.nanmax(np.abs(run.traces.state_rad))
    if furthest_rad <= span_rad:
        return None
    return (
        f"A state reached {furthest_rad:.3g} rad, and beyond {span_rad:g} rad the policy is a straight line "
        "and no longer your function. Give Policy.from_function a wider span_rad."
    )
