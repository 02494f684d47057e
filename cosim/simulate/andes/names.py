"""The names of ANDES's devices in messages and reports."""

from typing import Any

import numpy as np

from cosim.core.types import Array, bus_id

# The parameters by which a device names the one that it acts on, and that one's group.
PARENTS = {
    "gen": "StaticGen",
    "syn": "SynGen",
    "avr": "Exciter",
    "reg": "RenGen",
    "ree": "RenExciter",
    "rego": "RenGovernor",
    "rea": "RenAerodynamics",
    "rep": "RenPitch",
}


def addresses(dae: Any, variable: Any) -> Array:
    """Return a variable's rows in the whole DAE, in which the states come first."""
    return variable.a if variable.v_code == "x" else variable.a + dae.n


def owner(system: Any, row: int) -> tuple[Any, int]:
    dae = system.dae
    address = row if row < dae.n else row - dae.n
    model, variable = (dae.x_map if row < dae.n else dae.y_map)[address]
    return model, int(np.flatnonzero(variable.a == address)[0])


def device_name(system: Any, row: int) -> str:
    """The device that owns a row of the DAE, with its bus where it has one."""
    return device_of(*owner(system, row))


def device_of(model: Any, uid: int) -> str:
    """Return the name of a model's device, with its bus where it has one."""
    name = qualified_name(model, uid)
    return f"{name} (bus {bus_id(model.bus.v[uid])})" if "bus" in model.__dict__ else name


def qualified_name(model: Any, uid: int) -> str:
    idx = str(model.idx.v[uid])
    return idx if idx.startswith(model.class_name) else f"{model.class_name} {idx}"
