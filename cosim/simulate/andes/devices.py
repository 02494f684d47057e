"""Finding machines, inverters and lines in an ANDES system."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from cosim.core.types import BusId, bus_id
from cosim.io.grids.records import identifier
from cosim.simulate.andes.names import qualified_name

GENERATOR_GROUPS = ("SynGen", "RenGen", "DG")
"""ANDES's groups of synchronous machines and of inverters."""


class Device(NamedTuple):
    model: Any
    uid: int

    @property
    def name(self) -> str:
        return qualified_name(self.model, self.uid)

    @property
    def machine_id(self) -> str | None:
        """Of a generator: its ID in the raw file, or its place at its bus in a MATPOWER case."""
        static = self
        if "gen" in self.model.params:
            model = self.model.system.StaticGen.idx2model(self.value("gen"))
            static = Device(model, model.idx2uid(self.value("gen")))
        given = static.value("subidx")
        if given is None:
            return None
        # A workbook holds the ID 1 as 1.0.
        return identifier(str(bus_id(given) if isinstance(given, float) else given))

    @property
    def online(self) -> bool:
        return bool(self.model.ue.v[self.uid])

    def value(self, name: str) -> Any:
        return getattr(self.model, name).v[self.uid]

    def address(self, name: str) -> int:
        return int(getattr(self.model, name).a[self.uid])

    def bus(self, name: str = "bus") -> BusId:
        return bus_id(self.value(name))


def in_groups(system: Any, *groups: str) -> Iterator[Device]:
    """Yield every device of these groups, in service or not."""
    for group in groups:
        for model in system.groups[group].models.values():
            yield from (Device(model, uid) for uid in range(model.n))


def online(system: Any, *groups: str) -> Iterator[Device]:
    """The devices of these groups that are in service."""
    return (device for device in in_groups(system, *groups) if device.online)


def machines(system: Any) -> list[Device]:
    return list(online(system, "SynGen"))


def machine_frequencies_hz(system: Any) -> list[float]:
    """Each machine's nominal one, in service or not. The system need not be set up."""
    return [float(value) for model in system.SynGen.models.values() for value in model.fn.v]


def inverters(system: Any) -> list[Device]:
    return list(online(system, "RenGen", "DG"))
