"""Checks that a study's parts fit its grid. Each takes as `source` the name with which its message starts."""

from collections.abc import Sequence

from cosim.core.errors import InputError, listing
from cosim.core.types import BusId, bus_id
from cosim.study.buses import named_buses
from cosim.study.events.catalog import Event
from cosim.study.grid import Grid
from cosim.study.study import Study
from cosim.study.units import Units

# A threshold below this share of nominal frequency is a deviation, or is meant for another grid.
_MIN_THRESHOLD_SHARE = 0.85
_TYPICAL_SHEDDING_DIP_HZ = 0.7


def check_governors(grid: Grid, units: Units, source: str) -> None:
    """Refuse a unit that is to act through a governor, at a bus where none takes a command."""
    for bus, governed in zip(units.buses, units.governed, strict=True):
        if governed and bus not in grid.descriptor.governor_inputs:
            raise InputError(
                f"{source}: the actuator of bus {bus} is 'governor', but {_why_no_input(grid, bus)}. "
                "Use 'inverter' there.",
                kind="conflict",
                file=source,
                field="actuator",
            )


def _why_no_input(grid: Grid, bus: BusId) -> str:
    models = {machine.governor for machine in grid.machines if machine.bus == bus and machine.governor}
    if models:
        return f"its governor, {listing(sorted(models))}, has no auxiliary input"
    return "it has no governor in service"


def check_threshold(study: Study, source: str) -> None:
    """Refuse a load-shedding threshold that is not a little below the nominal frequency."""
    threshold_hz = study.settings.tolerances.load_shedding_hz
    if threshold_hz is None:
        return
    grid_hz = study.grid.frequency_hz
    swing_hz = study.settings.swing.frequency_hz or grid_hz
    for nominal_hz in (grid_hz, swing_hz):
        if _MIN_THRESHOLD_SHARE * nominal_hz < threshold_hz < nominal_hz:
            return
    raise InputError(
        f"{source}: tolerances.load_shedding_hz is {threshold_hz:g}. Give a frequency a little below "
        f"nominal, such as {grid_hz - _TYPICAL_SHEDDING_DIP_HZ:g}.",
        kind="invalid",
        file=source,
        field="tolerances.load_shedding_hz",
    )


def check_meters(study: Study, source: str) -> None:
    """Refuse a meter's bias at a bus that has no unit."""
    for bus in study.settings.meters.bias_hz:
        if bus_id(bus) not in study.units.buses:
            raise InputError(
                f"{source}: meters.bias_hz names bus {bus}, which has no unit. Remove it.",
                kind="unknown",
                file=source,
                field="meters.bias_hz",
            )


def check_events(study: Study, events: Sequence[Event], source: str) -> None:
    """Refuse an event that names a bus, generator, line, unit, link or area which the study lacks."""
    for event in events:
        if problem := _event_problem(study, event):
            raise InputError(
                f"{source}: event '{event}': {problem}.", kind="unknown", file=source, field="events"
            )


def _event_problem(study: Study, event: Event) -> str | None:
    grid = study.grid
    for bus in event.buses:
        if bus not in grid.position:
            return f"the case has no bus {bus} in service. Use one of {listing(named_buses(grid).visible)}"
    return event.problem(grid, study.units, study.graph)
