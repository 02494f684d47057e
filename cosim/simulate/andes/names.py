"""The names of ANDES's devices in messages and reports."""

from typing import Any

from cosim.core.types import bus_id


def qualified_name(model: Any, uid: int) -> str:
    """Return a device's idx, after its model's name unless it starts with that: "GENROU 3" or "GENROU_3"."""
    idx = str(model.idx.v[uid])
    return idx if idx.startswith(model.class_name) else f"{model.class_name} {idx}"


def name_with_bus(model: Any, uid: int) -> str:
    """Return a device's qualified name, followed by its bus if it has one: "GENROU_3 (bus 2)"."""
    name = qualified_name(model, uid)
    return f"{name} (bus {bus_id(model.bus.v[uid])})" if "bus" in model.__dict__ else name


def without_bus(name: str) -> str:
    """Return the qualified name within a result of `name_with_bus`."""
    return name.split(" (bus ")[0]
