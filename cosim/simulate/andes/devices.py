"""Finding the devices of an ANDES system, and their rows in its equations.

ANDES keeps one *model* object for each kind of device, such as GENROU, with an array for each parameter
and variable. A device's *uid* is its position in those arrays, and its *idx* is the name by which the case
refers to it. Models that can take each other's place form a *group*, such as SynGen.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from cosim.core.types import Array, BusId, bus_id
from cosim.io.grids.records import identifier
from cosim.simulate.andes.names import name_with_bus, qualified_name

INVERTER_GROUPS = ("RenGen", "DG")
GENERATOR_GROUPS = ("SynGen", *INVERTER_GROUPS)
"""ANDES's groups of synchronous machines and of inverters."""

PARENT_GROUPS = {
    "gen": "StaticGen",
    "syn": "SynGen",
    "avr": "Exciter",
    "reg": "RenGen",
    "ree": "RenExciter",
    "rego": "RenGovernor",
    "rea": "RenAerodynamics",
    "rep": "RenPitch",
}
"""For each parameter by which a device refers to the one that it acts on, the group of that parent."""


class Device(NamedTuple):
    """One device of an ANDES system: its model, and its position in that model's arrays."""

    model: Any
    uid: int

    @property
    def name(self) -> str:
        """The name that messages and reports use, such as "GENROU_3"."""
        return qualified_name(self.model, self.uid)

    @property
    def name_with_bus(self) -> str:
        """The name, followed by the bus if the device has one."""
        return name_with_bus(self.model, self.uid)

    @property
    def machine_id(self) -> str | None:
        """A generator's ID in the raw file, or its position at its bus in a MATPOWER case."""
        static_generator = self
        if "gen" in self.model.params:
            static_generator = find(self.model.system, "StaticGen", self.value("gen"))
        given = static_generator.value("subidx")
        if given is None:
            return None
        if isinstance(given, float):  # A workbook holds the ID 1 as 1.0.
            given = bus_id(given)
        return identifier(str(given))

    @property
    def online(self) -> bool:
        """Whether the device is in service, and so is everything that it depends on."""
        return bool(self.model.ue.v[self.uid])

    def value(self, name: str) -> Any:
        """Return the present value of a parameter, service or variable."""
        return getattr(self.model, name).v[self.uid]

    def address(self, name: str) -> int:
        """Return a variable's position among the system's states, or among its algebraic variables."""
        return int(getattr(self.model, name).a[self.uid])

    def bus(self, name: str = "bus") -> BusId:
        """Return the bus that a parameter refers to. A branch has "bus1" and "bus2"."""
        return bus_id(self.value(name))

    def share(self, name: str) -> Any:
        """Return the fraction of its generator's active ("gammap") or reactive ("gammaq") power."""
        return self.value(name) if name in self.model.params else 1.0

    def parent(self) -> "Device | None":
        """Return the device that this one acts on, such as a governor's machine, if there is one."""
        link = parent_link(self.model)
        if link is None:
            return None
        return find(self.model.system, PARENT_GROUPS[link], self.value(link))


def parent_link(model: Any) -> str | None:
    """Return the key of `PARENT_GROUPS` by which a model's devices refer to their parents, if any."""
    return next((name for name in PARENT_GROUPS if name in model.idx_params), None)


def find(system: Any, group: str, idx: Any) -> Device:
    """Return the device of a group that has this idx."""
    model = system.groups[group].idx2model(idx)
    return Device(model, model.idx2uid(idx))


def models_in_use(models: Mapping[str, Any]) -> list[Any]:
    """Return those of ANDES's models that have at least one device."""
    return [model for model in models.values() if model.n]


def devices_of(model: Any) -> list[Device]:
    """Return every device of a model, in service or not."""
    return [Device(model, uid) for uid in range(model.n)]


def devices_where(model: Any, mask: Array) -> list[Device]:
    """Return the devices of a model for which a mask is true."""
    return [Device(model, uid) for uid in np.flatnonzero(mask).tolist()]


def in_groups(system: Any, *groups: str) -> Iterator[Device]:
    """Yield every device of these groups, in service or not."""
    for group in groups:
        for model in system.groups[group].models.values():
            yield from devices_of(model)


def online(system: Any, *groups: str) -> Iterator[Device]:
    """Yield the devices of these groups that are in service."""
    return (device for device in in_groups(system, *groups) if device.online)


def machines(system: Any) -> list[Device]:
    """Return the synchronous machines that are in service."""
    return list(online(system, "SynGen"))


def inverters(system: Any) -> list[Device]:
    """Return the inverters that are in service."""
    return list(online(system, *INVERTER_GROUPS))


def machine_frequencies_hz(system: Any) -> list[float]:
    """Return the nominal frequency of each machine, in service or not. The system need not be set up."""
    return [float(machine.value("fn")) for machine in in_groups(system, "SynGen")]


def dae_rows(dae: Any, variable: Any) -> Array:
    """Return a variable's row for each device in the whole DAE, in which the states come first."""
    return variable.a if variable.v_code == "x" else variable.a + dae.n


def owner_of_row(system: Any, row: int) -> Device:
    """Return the device whose variable has this row in the whole DAE."""
    dae = system.dae
    if row < dae.n:
        address = row
        model, variable = dae.x_map[address]
    else:
        address = row - dae.n
        model, variable = dae.y_map[address]
    return Device(model, int(np.flatnonzero(variable.a == address)[0]))
