"""From a loaded case to an initialised one, naming the cause where that fails."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.bridge.quiet import quiet
from cosim.errors import InputError, listing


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
    tds, dae = system.TDS, system.dae
    tds.config.test_init = 1
    tds.init()
    if not tds.test_ok:
        residual = np.nan_to_num(np.abs(dae.fg), nan=np.inf)
        rows = [row for row in np.argsort(-residual, kind="stable") if residual[row] >= tds.config.tol]
        devices = list(dict.fromkeys(device_name(system, row) for row in rows))
        return (
            f"the dynamics fail to initialise at {listing(devices, 12)} (largest residual {residual.max():.3g}, in "
            f"'{dae.xy_name[rows[0]]}'). Check these devices' limits and parameters against the power flow."
        )
    infinite = [bus for bus, status in zip(system.Slack.bus.v, system.Slack.ue.v, strict=True) if status]
    if infinite:
        return (
            f"the slack generator at bus {listing(infinite)} has no dynamic model, so it would hold the frequency "
            "by itself. Add a machine model for it."
        )
    return None


def device_name(system: Any, row: int) -> str:
    """The device that owns a row of the DAE, with its bus where it has one."""
    dae = system.dae
    address = row if row < dae.n else row - dae.n
    model, variable = (dae.x_map if row < dae.n else dae.y_map)[int(address)]
    uid = int(np.flatnonzero(variable.a == address)[0])
    name = qualified_name(model, uid)
    return f"{name} (bus {model.bus.v[uid]})" if "bus" in model.__dict__ else name


def qualified_name(model: Any, uid: int) -> str:
    idx = str(model.idx.v[uid])
    return idx if idx.startswith(model.class_name) else f"{model.class_name} {idx}"
