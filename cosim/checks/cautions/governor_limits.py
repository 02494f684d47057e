"""The qualification of a verdict in which governors reach their limits, which no linear model has."""

import numpy as np

from cosim.core.errors import listing
from cosim.core.types import BusId
from cosim.linear.response import natural_response_mw_per_hz
from cosim.simulate.run import ON_LIMIT_SHARE, Run
from cosim.study.areas import Areas
from cosim.study.study import Study

_LEFT_OUT = "which the surrogate and the certificate leave out"


def governor_limits(study: Study, run: Run) -> str | None:
    """Name the governors that reached a limit in ANDES, or that a run in the surrogate asks too much of."""
    if run.final.limited_governors:
        return f"Governors reached their limits ({listing(run.final.limited_governors)}), {_LEFT_OUT}."
    in_linearized_surrogate = run.engine is None and study.settings.training.surrogate == "linearized"
    if not (in_linearized_surrogate and run.completed):
        return None
    buses = _buses_short_of_headroom(study, run)
    if not buses:
        return None
    return (
        f"The governors at bus {listing(buses)} may reach their limits, {_LEFT_OUT}. "
        "Confirm this run in ANDES."
    )


def _buses_short_of_headroom(study: Study, run: Run) -> list[BusId]:
    """Estimate where the droop and the units' commands together ask for more than the governors have.

    The surrogate has no valve positions, so the grid's natural response is shared out by rating.
    """
    grid = study.grid
    governed_machines = [machine for machine in grid.machines if machine.governor]
    total_mva = sum(machine.rating_mva for machine in governed_machines)
    rating_by_bus_mva = dict.fromkeys(grid.governor_range_pu, 0.0)
    for machine in governed_machines:
        if machine.bus in rating_by_bus_mva:
            rating_by_bus_mva[machine.bus] += machine.rating_mva
    response_mw = -natural_response_mw_per_hz(grid, Areas.whole(grid)).item() * run.system_deviation_hz
    unit_at_bus = {study.buses[unit]: unit for unit in np.flatnonzero(study.units.governed)}

    buses = []
    for bus, rating_mva in rating_by_bus_mva.items():
        requested_mw = response_mw * rating_mva / total_mva
        if bus in unit_at_bus:
            requested_mw = requested_mw + run.traces.injection_mw[:, unit_at_bus[bus]]
        min_mw, max_mw = np.multiply(grid.governor_range_pu[bus], grid.base_mva)
        # A limit that a governor starts on does not count, because the surrogate has that one.
        on_limit_mw = ON_LIMIT_SHARE * rating_mva
        exceeds_max = on_limit_mw < max_mw < requested_mw.max()
        exceeds_min = requested_mw.min() < min_mw < -on_limit_mw
        if exceeds_max or exceeds_min:
            buses.append(bus)
    return buses
