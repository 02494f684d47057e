"""What a verdict says when governors reach their limits, which no linear model of the grid has."""

import numpy as np

from cosim.core.errors import listing
from cosim.core.types import BusId
from cosim.linear.response import natural_response_mw_per_hz
from cosim.simulate.run import ON_LIMIT_SHARE, Run
from cosim.study.areas import Areas
from cosim.study.study import Study


def governor_limits(study: Study, run: Run) -> str | None:
    """Name the governors that reached a limit in ANDES, or that a run in the surrogate asks too much of."""
    if run.final.limited_governors:
        return (
            f"Governors reached their limits ({listing(run.final.limited_governors)}), "
            "which the surrogate and the "
            "certificate leave out."
        )
    in_linearized_surrogate = run.engine is None and study.settings.training.surrogate == "linearized"
    if not (in_linearized_surrogate and run.completed):
        return None
    buses = _buses_short_of_room(study, run)
    if not buses:
        return None
    return (
        f"The governors at bus {listing(buses)} may reach their limits, which the surrogate and the "
        "certificate leave out. Confirm this run in ANDES."
    )


def _buses_short_of_room(study: Study, run: Run) -> list[BusId]:
    """Estimate where the droop and the units' commands together ask for more than the governors have.

    The surrogate has no valve positions, so the grid's natural response is shared out by rating.
    """
    grid = study.grid
    ratings_mva = dict.fromkeys(grid.governor_range_pu, 0.0)
    for machine in grid.machines:
        if machine.governor and machine.bus in ratings_mva:
            ratings_mva[machine.bus] += machine.rating_mva
    total_mva = sum(machine.rating_mva for machine in grid.machines if machine.governor)
    response_mw = -natural_response_mw_per_hz(grid, Areas.whole(grid)).item() * run.system_deviation_hz
    governed = {study.buses[unit]: unit for unit in np.flatnonzero(study.units.governed)}

    buses = []
    for bus, rating_mva in ratings_mva.items():
        asked_mw = response_mw * rating_mva / total_mva
        if bus in governed:
            asked_mw = asked_mw + run.traces.injection_mw[:, governed[bus]]
        down_mw, up_mw = np.multiply(grid.governor_range_pu[bus], grid.base_mva)
        # The surrogate does have a limit that a governor starts on.
        near_mw = ON_LIMIT_SHARE * rating_mva
        if near_mw < up_mw < asked_mw.max() or asked_mw.min() < down_mw < -near_mw:
            buses.append(bus)
    return buses
