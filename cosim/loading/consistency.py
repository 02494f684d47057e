"""Checks that a study's parts fit its grid."""

from collections.abc import Sequence

from cosim.core.errors import InputError, listing
from cosim.core.types import bus_id
from cosim.study.buses import named_buses
from cosim.study.events.catalog import Event
from cosim.study.graph import Graph
from cosim.study.grid import Grid
from cosim.study.study import Study
from cosim.study.units import Units


def check_connected(graph: Graph, units: Units, source: str) -> None:
    for place, own in enumerate(units.members):
        first, *others = (part for part in graph.parts() if own[part[0]])
        if others:
            cut_off = listing(units.buses[unit] for part in others for unit in part)
            area = f" in area {units.areas[place]}" if units.areas else ""
            raise InputError(
                f"{source}: the communication graph is disconnected{area}; bus {cut_off} cannot reach "
                f"bus {units.buses[first[0]]}. Add links that join them.",
                kind="invalid",
                file=source,
                field="communication.graph",
            )


def check_governors(grid: Grid, units: Units, source: str) -> None:
    for bus, governed in zip(units.buses, units.governed, strict=True):
        if governed and bus not in grid.descriptor.governor_inputs:
            models = {
                machine.governor for machine in grid.machines if machine.bus == bus and machine.governor
            }
            named = f"its governor, {listing(models)}, has no auxiliary input"
            reason = named if models else "it has no governor in service"
            raise InputError(
                f"{source}: the actuator of bus {bus} is 'governor', but {reason}. Use 'inverter' there.",
                kind="conflict",
                file=source,
                field="actuator",
            )


def check_threshold(study: Study, source: str) -> None:
    threshold_hz = study.settings.tolerances.load_shedding_hz
    nominal_hz = {study.grid.frequency_hz, study.settings.swing.frequency_hz or study.grid.frequency_hz}
    if threshold_hz is not None and not any(0.85 * value < threshold_hz < value for value in nominal_hz):
        raise InputError(
            f"{source}: tolerances.load_shedding_hz is {threshold_hz:g}. Give a frequency a little below "
            f"nominal, such as {study.grid.frequency_hz - 0.7:g}.",
            kind="invalid",
            file=source,
            field="tolerances.load_shedding_hz",
        )


def check_meters(study: Study, source: str) -> None:
    for bus in study.settings.meters.bias_hz:
        if bus_id(bus) not in study.units.buses:
            raise InputError(
                f"{source}: meters.bias_hz names bus {bus}, which has no unit. Remove it.",
                kind="unknown",
                file=source,
                field="meters.bias_hz",
            )


def check_events(study: Study, events: Sequence[Event], source: str) -> None:
    grid = study.grid
    for event in events:
        if unknown := [bus for bus in event.buses if bus not in grid.position]:
            known = listing(named_buses(grid).visible)
            problem = f"the case has no bus {unknown[0]} in service. Use one of {known}"
        else:
            problem = event.problem(grid, study.units, study.graph) or ""
        if problem:
            raise InputError(
                f"{source}: event '{event}': {problem}.", kind="unknown", file=source, field="events"
            )
