"""From a loaded case to an initialised one, naming the cause where that fails."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.bridge.quiet import quiet
from cosim.errors import InputError, listing
from cosim.types import bus_id


def nominal_frequency_hz(system: Any, source: str) -> float:
    """The machines' own, which sets how fast the angles move whatever the system's setting says."""
    found = {float(value) for model in system.SynGen.models.values() for value in model.fn.v}
    if not found:
        raise InputError(
            f"{source} has no dynamics: it holds no synchronous machine models. "
            "Give a dyr file with --dyr, or a case that includes them."
        )
    if len(found) > 1:
        raise InputError(
            f"{source}: the machines' fn differ ({listing(sorted(found))} Hz). Give all the same."
        )
    return found.pop()


def initialise(system: Any, source: str, notes: Sequence[str] = ()) -> None:
    """Set up, solve the power flow and initialise the dynamics."""
    with quiet() as errors:
        try:
            problem = _set_up(system, errors) or _solve_power_flow(system) or _start_dynamics(system)
        except InputError:
            raise
        except Exception as error:  # Inconsistent data fails deep inside ANDES, in many ways.
            problem = f"ANDES cannot set it up ({type(error).__name__}: {error}). Correct the case."
    if problem:
        raise InputError(
            " ".join([f"{source}: {problem}", *(note for note in notes if "dyr models" in note)])
        )


def _set_up(system: Any, errors: list[str]) -> str | None:
    if not system.setup():
        return f"ANDES cannot set it up ({' '.join(errors[0].split())}). Correct the case."
    islands = sorted(system.Bus.island_sets, key=len)
    if len(islands) > 1:
        buses = listing(system.Bus.idx.v[uid] for uid in sorted(islands[0]))
        return (
            f"the grid is in {len(islands)} islands, one of them buses {buses}. Study one island at a time."
        )
    return None


def _solve_power_flow(system: Any) -> str | None:
    system.PFlow.run()
    if system.PFlow.converged:
        return None
    mismatch = np.abs(system.dae.g)
    where = (
        f" (largest mismatch at {system.dae.y_name[mismatch.argmax()]})"
        if np.isfinite(mismatch).all()
        else ""
    )
    return f"the power flow does not converge{where}. Start from a solved case."


def _start_dynamics(system: Any) -> str | None:
    system.TDS.config.test_init = 0
    system.TDS.init()
    if problem := initialisation_problem(system):
        return problem
    infinite = [bus for bus, status in zip(system.Slack.bus.v, system.Slack.ue.v, strict=True) if status]
    if infinite:
        return (
            f"the slack generator at bus {listing(infinite)} has no dynamic model, so it would hold the "
            "frequency by itself. Add a machine model for it."
        )
    return None


def initialisation_problem(system: Any) -> str | None:
    """ANDES's own test of the residuals, less the devices out of service, whose limits may fail it."""
    dae = system.dae
    residual = np.nan_to_num(np.abs(dae.fg), nan=np.inf)
    residual[np.array([*system.no_check_init, *pegged_states(system)], dtype=int)] = 0
    rows = []
    for row in np.argsort(-residual, kind="stable")[: (residual >= system.TDS.config.tol).sum()].tolist():
        model, uid = _owner(system, row)
        if model.ue.v[uid] or residual[row] == np.inf:
            rows.append(row)
    if not rows:
        return None
    devices = dict.fromkeys(device_name(system, row) for row in rows)
    return (
        f"the dynamics fail to initialise at {listing(devices, 12)} (largest residual "
        f"{residual[rows[0]]:.3g}, in '{dae.xy_name[rows[0]]}'). Check these devices' limits and parameters "
        "against the power flow."
    )


def pegged_states(system: Any) -> list[int]:
    """The rows that ANDES holds at a limit now."""
    return [row for limiter in system.antiwindups for rows, _, _ in limiter.x_set for row in rows]


def _owner(system: Any, row: int) -> tuple[Any, int]:
    dae = system.dae
    address = row if row < dae.n else row - dae.n
    model, variable = (dae.x_map if row < dae.n else dae.y_map)[address]
    return model, int(np.flatnonzero(variable.a == address)[0])


def device_name(system: Any, row: int) -> str:
    """The device that owns a row of the DAE, with its bus where it has one."""
    model, uid = _owner(system, row)
    name = qualified_name(model, uid)
    return f"{name} (bus {bus_id(model.bus.v[uid])})" if "bus" in model.__dict__ else name


def qualified_name(model: Any, uid: int) -> str:
    idx = str(model.idx.v[uid])
    return idx if idx.startswith(model.class_name) else f"{model.class_name} {idx}"
