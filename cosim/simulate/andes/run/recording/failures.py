"""The ways in which a run can fail, and how each is recognised."""

from typing import Any, NamedTuple

import numpy as np

from cosim.core.errors import listing
from cosim.core.types import Array, BusId, bus_id
from cosim.simulate.andes.case.startup import live_buses
from cosim.simulate.andes.models.case_events import is_faulted
from cosim.simulate.andes.run.recording.machines import Machines
from cosim.simulate.run import Ending

_COLLAPSED_FREQUENCY_PU = 0.1
_DEAD_VOLTAGE_PU = 0.01
_LOST_CURRENT_PU = 0.1


class Failure(NamedTuple):
    """Why a run cannot go on."""

    ending: Ending
    cause: str


def islanding(system: Any, initial_islands: set[frozenset[int]]) -> Failure | None:
    """Return the failure of a grid that has more islands than it started with, or None."""
    bus = system.Bus
    if len(bus.islands) <= len(initial_islands):
        return None
    new_islands = [island for island in bus.islands if frozenset(island) not in initial_islands]
    all_but_largest = sorted(new_islands, key=len)[:-1]
    cut_off = [bus.idx.v[uid] for island in all_but_largest for uid in sorted(island)]
    return Failure("islanding", f"islanding of bus {listing(cut_off)}")


def machine_failure(machines: Machines, online: Array, deviation_pu: Array) -> Failure | None:
    """Return the loss of all machines, of synchronism or of frequency, or None.

    ANDES's own criterion for synchronism counts machines that are out of service.
    """
    if not online.any():
        return Failure("diverged", "no machine is left in service")
    advance_rad = machines.angle_advance_rad()[online]
    if advance_rad.max() - advance_rad.min() > np.pi:
        furthest = np.abs(advance_rad - np.median(advance_rad)).argmax()
        name = machines.names[np.flatnonzero(online)[furthest]]
        return Failure("loss_of_synchronism", f"loss of synchronism of {name}")
    # Written so that NaN fails too.
    if not np.abs(deviation_pu[online]).max() < _COLLAPSED_FREQUENCY_PU:
        return Failure(
            "diverged", f"frequency collapse (more than {_COLLAPSED_FREQUENCY_PU:.0%} off nominal)"
        )
    return None


def false_solution(system: Any) -> Failure | None:
    """Return the solver's failure if it has landed on a solution with a dead bus, or None."""
    bus = dead_bus(system)
    if bus is None:
        return None
    return Failure("solver_failed", f"ANDES's solver landed on a false solution with no voltage at bus {bus}")


def dead_bus(system: Any) -> BusId | None:
    """Return a bus at which ANDES has a false solution, or None.

    Zero voltage balances a bus's power, whatever current flows into it.
    """
    bus = system.Bus
    live = live_buses(system)
    voltage_pu = bus.v.v[live]
    if is_faulted(system):
        # Across a fault's tiny impedance, Newton's tolerance alone is a large current.
        is_dead = voltage_pu <= 0
    else:
        mismatch_pu = np.hypot(system.dae.g[bus.a.a[live]], system.dae.g[bus.v.a[live]])
        is_dead = (voltage_pu < _DEAD_VOLTAGE_PU) & (mismatch_pu >= _LOST_CURRENT_PU * voltage_pu)
    return bus_id(bus.idx.v[live[is_dead.argmax()]]) if is_dead.any() else None
