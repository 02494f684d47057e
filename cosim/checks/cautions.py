"""What a reader must know beside a verdict, although no check fails for it."""

import contextlib
from collections.abc import Mapping

import numpy as np
import pandas as pd

from cosim.checks.agreement import GRID_FAILURES
from cosim.checks.lines import over_rating, rated_lines
from cosim.checks.quality_checks import can_break_baal
from cosim.control.policy import Policy
from cosim.core.errors import InputError, listing
from cosim.io.cost_files import holds_costs
from cosim.linear.plant import is_large
from cosim.loading.derive import default_units
from cosim.records.base import Caution
from cosim.report.wording import number
from cosim.simulate.run import Run
from cosim.study.events.moving_loads import profile_caution
from cosim.study.study import Study
from cosim.study.studyfile import cases_folder
from cosim.study.tables.units import units_frame

# Of the tolerances for frequency and for power, a response that shows nothing.
_NEGLIGIBLE = 0.1
NOT_ASSESSED = "The modes are not assessed, because cosim cannot linearise a sampled controller."
_SEARCHED = (
    "This grid is large, so its modes were searched for, and only the weakly damped ones are listed. The "
    "search clears every place where a mode could grow or fall below the floor. It starts from random "
    "vectors, and is no proof: each start has a chance of one in a billion to pass over a mode."
)


def study_cautions(study: Study) -> list[Caution]:
    stand_ins = listing(study.grid.stand_ins, 12)
    return Caution.all_of(
        units=_units(study),
        costs=costs_caution(study),
        models=stand_ins and f"Models were replaced or left out: {stand_ins}. The notes have the details.",
        profile=profile_caution(study.events),
        search=_SEARCHED * is_large(study),
    )


def _units(study: Study) -> str:
    units = study.units
    limited = units.limited | units.hardware.ramped
    stores = units.hardware.stores
    groups = (
        (stores, "storage"),
        (~units.governed & ~stores & ~limited, "an unlimited inverter"),
        (~units.governed & ~stores & limited, "an inverter with limits on its power"),
        (units.governed, "a command to the governors"),
    )
    everywhere = len(study.grid.buses)
    kinds = [
        f"{name} on {'every bus' if count == everywhere else f'{count} of the {everywhere} buses'}"
        for which, name in groups
        if (count := which.sum())
    ]
    endless = ", and never run out of energy" if not stores.any() else ", and only storage runs out of energy"
    added = "" if units.governed.all() else f" The inverters are added to the case{endless}."
    if study.published and added:
        added += (
            " They stand for changes of the generators' output; units.actuator = 'governor' moves "
            "the machines."
        )
    return f"The units are {', and '.join(kinds)}.{added}"


def costs_caution(study: Study) -> str | None:
    """By their values, so that a table that cosim wrote is known until someone edits it."""
    assumed = "The costs are assumed, to share the demand by rating. Give your own before using the dispatch."
    illustrative = "The costs are illustrative, and no plant's own."
    if study.cost_file:
        shipped = (path.read_bytes() for path in cases_folder().glob("*-costs.csv"))
        return illustrative if study.cost_file.content in shipped else None
    if "units.table" in study.assumed:
        return assumed + " The case holds costs, which --costs case takes." * holds_costs(study.case)
    costs = _costs(units_frame(study.units))
    if any(costs == _costs(pd.read_csv(path)) for path in cases_folder().glob("*-units.csv")):
        return illustrative
    actuator = "governor" if study.units.governed.all() else "inverter"
    with contextlib.suppress(InputError):
        by_rating = default_units(study.grid, study.settings.units.model_copy(update={"actuator": actuator}))
        return assumed if costs == _costs(units_frame(by_rating)) else None
    return None


def _costs(table: pd.DataFrame) -> dict[str, str]:
    return {str(bus): f"{cost:.9g}" for bus, cost in zip(table.bus, table.get("cost", []), strict=False)}


def surrogate_cautions(study: Study, simulator: str) -> list[Caution]:
    text = (
        "The surrogate stays on one side of the grid's deadbands and its governors' limits, where the "
        "real grid crosses them. Confirm this run in ANDES."
    )
    return Caution.all_of(surrogate=text * (simulator == "surrogate" and len(study.grid.descriptors) > 1))


def comparison_cautions(study: Study, runs: Mapping[str, tuple[str, Run]]) -> list[Caution]:
    """From the runs beside the judged one, each with its label."""
    cautions = []
    for name, (label, run) in runs.items():
        if name != "policy" and run.failed_before_event:
            text = f"failed before the event, and is no baseline: {run.failure}."
            cautions += Caution.all_of(baseline=f"The run with {label} {text}")
        if run.completed and _restless_hz(study, run) > study.settings.tolerances.frequency_hz:
            text = "had not come to rest when the event came, so its figures are not the event's alone."
            cautions += Caution.all_of(unsettled=f"The run with {label} {text}")
    judged = runs["policy"][1]
    bare = runs.get("none", runs["policy"])[1]
    if bare is not judged and bare.ending == judged.ending and bare.ending in GRID_FAILURES:
        cautions += Caution.all_of(
            grid=f"With no secondary control the grid {GRID_FAILURES[bare.ending]} too."
        )
    return cautions


def _restless_hz(study: Study, run: Run) -> float:
    """The largest deviation in the last second before the event. Meters' errors always leave some."""
    if study.settings.meters.has_errors:
        return 0.0
    before = ~run.after_event & (run.time_s >= run.timeline.first_event_s - 1)
    return float(np.nanmax(np.abs(run.traces.deviation_hz[before]), initial=0.0))


def undisturbed(study: Study, run: Run) -> str | None:
    tolerances = study.settings.tolerances
    meters = study.settings.meters
    if not run.completed or run.timeline.pending:
        return None
    shown = "so the run shows nothing of the response to an event"
    if run.timeline.last_change_s is None and not study.events:
        self_moving = run.starts_with_move(study.units) or meters.has_errors
        if self_moving or run.nadir_hz <= tolerances.frequency_hz:
            return f"Nothing disturbed the grid: no event took place, {shown}."
    elif (
        run.nadir_hz <= _NEGLIGIBLE * tolerances.frequency_hz
        and np.abs(run.final.area_demand_mw).max() <= _NEGLIGIBLE * tolerances.floor_mw
    ):
        return f"Nothing disturbed the grid: the events changed neither frequency nor demand, {shown}."
    return None


def earlier_move(study: Study, run: Run) -> str | None:
    """Where the way to the cheapest schedule is a larger disturbance than the event, or ended the run."""
    units = study.units
    if not run.starts_with_move(units) or not run.traces.command_mw.any():
        return None
    if run.failed_before_event:
        moved_hz = np.nanmax(np.abs(run.traces.deviation_hz))
        bound_mw = np.abs(units.clip(run.cheapest_pu(units))).max() * units.base_mva
        return (
            f"Before the event, the units had to move by up to {bound_mw:.3g} MW to their cheapest "
            f"schedule, and that moved frequency by {moved_hz:.3g} Hz. The event was never tested."
        )
    if (
        not run.completed
        or run.after_event.all()
        or (run.timeline.last_change_s is None and not study.events)
    ):
        return None
    before = ~run.after_event
    moved_mw = np.abs(run.traces.injection_mw[before]).max()
    swung_hz = np.nanmax(np.abs(run.traces.deviation_hz[before]))
    event_mw = np.abs(run.traces.injection_mw[run.after_event] - run.traces.injection_mw[before][-1]).max()
    if moved_mw <= event_mw and swung_hz <= run.nadir_hz:
        return None
    swing = (
        f" and frequency by {swung_hz:.3g} Hz"
        if swung_hz > 1e-9
        else ", which the surrogate does not simulate"
    )
    return (
        f"Before the event, the units moved by up to {moved_mw:.3g} MW on the way to their cheapest "
        f"schedule{swing}. The event moved them by {event_mw:.3g} MW and frequency by {run.nadir_hz:.3g} Hz, "
        "so the dispatch that is checked is mostly that earlier move, and the nadir leaves it out."
    )


def unused_messages(study: Study, run: Run) -> str | None:
    communication = study.settings.communication
    unused = [f"communication.{key}" for key in ("delay_s", "sample_s") if getattr(communication, key)]
    unused += [f"'{event}'" for event in study.events if event.changes_messages_alone]
    unused += ["the offsets of dispatch.interval_s"] * bool(study.dispatch_interval_s)
    if not (run.period_s and unused):
        return None
    return f"A sampled controller sends no messages, so it was not tested by {listing(unused)}."


def beyond_span(policy: Policy | None, run: Run) -> str | None:
    span_rad = policy.training.span_rad if policy else None
    if span_rad is None or (furthest_rad := np.nanmax(np.abs(run.traces.state_rad))) <= span_rad:
        return None
    return (
        f"A state reached {furthest_rad:.3g} rad, and beyond {span_rad:g} rad the policy is a straight line "
        "and no longer your function. Give Policy.from_function a wider span_rad."
    )


def proportional_path(study: Study, policy: Policy | None) -> str | None:
    """Where a policy that was given by name is not what the study asks for."""
    if policy is None:
        return None
    asked = study.settings.control.proportional
    path = policy.proportional_path
    if asked is not None and asked != bool(path):
        return (
            f"control.proportional is {str(asked).lower()}, but this policy has {'a' if path else 'no'} "
            "proportional path."
        )
    if path and (steep := path.slopes.max(axis=1) > study.units.hardware.droop_pu_per_hz * (1 + 1e-6)).any():
        return (
            "The proportional path is steeper than the unit table's droop at bus "
            f"{listing(study.units.select(steep).buses)}."
        )
    return None


def overloads(study: Study, run: Run) -> str | None:
    """With the dispatch in the loop, and a load that comes to rest, they are a check."""
    if not run.completed or (study.dispatch_interval_s and not run.ends_moving):
        return None
    lines = rated_lines(run)
    over = [line for line in lines if line.loading > 1]
    if not over:
        return None
    already = sum((line.start_mva or 0) > (line.limit_mva or 0) for line in over)
    return (
        f"{over_rating(over, lines)} "
        + (f"The case starts with {already} of them over it. " if already else "")
        + "The dispatch does not look at ratings." * (not study.dispatch_interval_s)
        + " Set dispatch.interval_s to have it keep them."
        * (not (study.dispatch_interval_s or study.areas.has_interchange))
    ).strip()


def failed_dispatches(run: Run) -> str | None:
    if not (failed := [item for item in run.redispatch.dispatches if item.problem]):
        return None
    return (
        f"{len(failed)} of {len(run.redispatch.dispatches)} dispatches found nothing, "
        "and the units kept their last "
        f"offsets. The latest was at {failed[-1].time_s:z.1f} s: {failed[-1].problem}"
    )


def unrated(study: Study, run: Run) -> str | None:
    if study.dispatch_interval_s and run.traces.network and not run.traces.network.rating_mva.any():
        return "No line has a rating, so the dispatch counts losses alone. Give ratings with --ratings."
    return None


def short_for_baal(study: Study, run: Run) -> str | None:
    if not (run.completed and run.ends_moving) or can_break_baal(study, run):
        return None
    return (
        f"BAAL is not checked: it takes more than {study.settings.quality.baal_minutes} minutes to break it."
    )


def storage(study: Study, run: Run) -> str | None:
    """Which storage ran out, and how long the rest can hold the dispatch that was checked."""
    if run.traces.charge is None or not run.completed:
        return None
    units = study.units
    sentences = []
    for word, spent in zip(("empty", "full"), units.hardware.spent(run.traces.charge), strict=True):
        # One that starts so is only worth a word if it stays so.
        if (reached := spent[-1] | (spent.any(axis=0) & ~spent[0])).any():
            times = (
                f"{units.buses[unit]} at {run.time_s[spent[:, unit].argmax()]:.0f} s"
                for unit in np.flatnonzero(reached)
            )
            sentences.append(f"Storage was {word} at bus {listing(times)}.")
    power_pu = run.traces.injection_mw[-1] / units.base_mva
    charge = run.traces.charge[-1]
    working = units.hardware.stores & (
        np.abs(run.traces.injection_mw[-1]) > study.settings.tolerances.floor_mw
    )
    if working.any() and not run.ends_moving:
        left_s = np.where(power_pu > 0, charge, 1 - charge)[working] * (
            units.hardware.energy_pu_s[working] / np.abs(power_pu[working])
        )
        first = np.flatnonzero(working)[left_s.argmin()]
        sentences.append(
            f"The dispatch at the end cannot last: the storage at bus {units.buses[first]} is "
            f"{'empty' if power_pu[first] > 0 else 'full'} in {number(left_s.min() / 60, 3)} min."
        )
    return " ".join(sentences)
