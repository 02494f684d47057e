"""Each generator of a case, with the models that it runs with."""

from collections import defaultdict
from typing import Any, NamedTuple

from cosim.core.types import BusId
from cosim.io.grids.reading import ParsedCase
from cosim.simulate.andes.case.loading import Case
from cosim.simulate.andes.devices import Device
from cosim.simulate.andes.names import PARENTS


class InventoryEntry(NamedTuple):
    bus: BusId
    id: str | None
    name: str | None
    power_mva: complex
    rating_mva: float
    models: list[tuple[str, str]]
    """As the file gives each, and as it runs. The machine or converter comes first."""


def inventory(case: Case) -> list[InventoryEntry]:
    """Of the generators in service, between the power flow and the start of the dynamics."""
    return _as_read(case.reading) if case.reading else _in_andes(case.system)


def _as_read(reading: ParsedCase) -> list[InventoryEntry]:
    entries = []
    for generator in filter(reading.topology.is_live, reading.network.generators):
        own = list(reading.dynamics.devices[generator].values()) if reading.dynamics else []
        names = generator.bus, generator.id, own[0].name if own else None
        power_mva = reading.solution.power_mva[generator]
        models = [(device.record.model, device.model) for device in own]
        entries.append(InventoryEntry(*names, power_mva, generator.rating_mva, models))
    return entries


def _in_andes(system: Any) -> list[InventoryEntry]:
    children = defaultdict(list)
    for model in (model for model in system.models.values() if model.flags.tds):
        if link := next((name for name in PARENTS if name in model.idx_params), None):
            for device in (Device(model, uid) for uid in range(model.n) if model.u.v[uid]):
                children[PARENTS[link], device.value(link)].append(device)

    def family(device: Device) -> list[Device]:
        below = children[device.model.group, device.value("idx")]
        return [device, *(member for child in below for member in family(child))]

    entries = []
    for model in system.StaticGen.models.values():
        for static in (Device(model, uid) for uid in range(model.n)):
            primes = [item for item in children["StaticGen", static.value("idx")] if item.online]
            power_mva = complex(static.value("p"), static.value("q")) * system.config.mva
            for prime in primes:
                active, reactive = (
                    prime.value(name) if name in prime.model.params else 1.0 for name in ("gammap", "gammaq")
                )
                own_mva = complex(power_mva.real * active, power_mva.imag * reactive)
                models = [(member.model.class_name,) * 2 for member in family(prime)]
                names = prime.bus(), static.machine_id, prime.name
                entries.append(InventoryEntry(*names, own_mva, prime.value("Sn"), models))
            if not primes and static.online:
                entries.append(
                    InventoryEntry(static.bus(), static.machine_id, None, power_mva, static.value("Sn"), [])
                )
    return entries
