"""Each generator of a case, with the models that it runs with."""

from collections import defaultdict
from typing import Any, NamedTuple

from cosim.core.types import BusId
from cosim.io.grids.reading import ParsedCase
from cosim.simulate.andes.case.loading import Case
from cosim.simulate.andes.devices import PARENT_GROUPS, Device, devices_of, in_groups, parent_link


class ModelNames(NamedTuple):
    """One dynamic model of a generator."""

    given: str
    """The model that the file names."""
    used: str
    """The ANDES model that runs for it."""


class InventoryEntry(NamedTuple):
    """A generator in service, at the solved power flow."""

    bus: BusId
    id: str | None
    """Its ID among the generators of its bus, where the case gives one."""
    name: str | None
    """The name of its machine or converter, or None if it has no dynamic model."""
    power_mva: complex
    rating_mva: float
    models: list[ModelNames]
    """The machine or converter comes first."""


_Children = dict[tuple[str, Any], list[Device]]
"""The dynamic devices that act on each device, by its group and its idx."""


def inventory(case: Case) -> list[InventoryEntry]:
    """Return the generators in service. Call it between the power flow and the start of the dynamics."""
    return _from_reading(case.reading) if case.reading else _from_system(case.system)


def _from_reading(reading: ParsedCase) -> list[InventoryEntry]:
    entries = []
    for generator in filter(reading.topology.is_live, reading.network.generators):
        devices = list(reading.dynamics.devices[generator].values()) if reading.dynamics else []
        entry = InventoryEntry(
            bus=generator.bus,
            id=generator.id,
            name=devices[0].name if devices else None,
            power_mva=reading.solution.power_mva[generator],
            rating_mva=generator.rating_mva,
            models=[ModelNames(device.record.model, device.model) for device in devices],
        )
        entries.append(entry)
    return entries


def _from_system(system: Any) -> list[InventoryEntry]:
    """Return an entry for each machine or converter, and for each generator of the power flow with none."""
    children = _children(system)
    entries = []
    for generator in in_groups(system, "StaticGen"):
        whole = InventoryEntry(
            bus=generator.bus(),
            id=generator.machine_id,
            name=None,
            power_mva=complex(generator.value("p"), generator.value("q")) * system.config.mva,
            rating_mva=generator.value("Sn"),
            models=[],
        )
        sources = [device for device in children["StaticGen", generator.value("idx")] if device.online]
        entries += [_part_of(whole, source, children) for source in sources]
        if generator.online and not sources:
            entries.append(whole)
    return entries


def _part_of(whole: InventoryEntry, source: Device, children: _Children) -> InventoryEntry:
    """Return the entry of one machine or converter, which may share its generator with others."""
    power_mw = whole.power_mva.real * source.share("gammap")
    power_mvar = whole.power_mva.imag * source.share("gammaq")
    models = [device.model.class_name for device in _with_descendants(source, children)]
    return InventoryEntry(
        bus=source.bus(),
        id=whole.id,
        name=source.name,
        power_mva=complex(power_mw, power_mvar),
        rating_mva=source.value("Sn"),
        models=[ModelNames(model, model) for model in models],
    )


def _children(system: Any) -> _Children:
    children: _Children = defaultdict(list)
    for model in system.models.values():
        link = parent_link(model)
        if link is None or not model.flags.tds:
            continue
        for device in devices_of(model):
            if device.value("u"):
                children[PARENT_GROUPS[link], device.value(link)].append(device)
    return children


def _with_descendants(device: Device, children: _Children) -> list[Device]:
    family = [device]
    for child in children[device.model.group, device.value("idx")]:
        family += _with_descendants(child, children)
    return family
