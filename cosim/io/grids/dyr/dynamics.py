"""Which models each generator runs with, and an account of every dyr record that is not used as it stands."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from cosim.core.errors import InputError, listing
from cosim.io.grids.dyr.approximations import Approximation, places_of
from cosim.io.grids.dyr.families import ON_GENERATORS, family_of
from cosim.io.grids.dyr.layouts import NEEDS, NUMBERED_FIRST, ROLE_OF, Role
from cosim.io.grids.dyr.reader import DyrFile, ModelRecord, Values
from cosim.io.grids.dyr.substitutes import LOSE_ONLY_LIMITS, substitute
from cosim.io.grids.dyr.unknown_models import LeftOutModels, generators_covered
from cosim.io.grids.network import Generator, Network
from cosim.io.grids.power_flow import Solution
from cosim.io.grids.records import plain_id
from cosim.io.grids.topology import Topology

INFINITE_BUS = (
    "which makes it an infinite bus. That holds the frequency by itself. To study the grid, "
    "give it its inertia."
)
_PRIME = (Role.MACHINE, Role.CONVERTER)


@dataclass(frozen=True, eq=False)
class DynamicModel:
    record: ModelRecord
    model: str
    """ANDES's."""
    values: Values
    lost: str
    number: int
    """Its place among the file's records of that role."""

    @property
    def name(self) -> str:
        return f"{self.model}_{self.number}"


class Dynamics:
    """The dyr records matched to the generators that are in service at the solved power flow."""

    def __init__(self, network: Network, topology: Topology, dyr: DyrFile, solution: Solution) -> None:
        power_mva = solution.power_mva
        self._topology = topology
        self._power_mva = power_mva
        self.events = dyr.events
        self.devices: dict[Generator, dict[Role, DynamicModel]] = {
            generator: {} for generator in network.generators if generator in power_mva
        }
        self._by_id: dict[tuple[int, str], list[Generator]] = defaultdict(list)
        for generator in network.generators:
            self._by_id[generator.bus, plain_id(generator.id)].append(generator)
        self._unknown = LeftOutModels(network, topology, solution)
        self._orphans: dict[tuple[str, Role], list[Generator]] = defaultdict(list)
        self._unmatched: list[ModelRecord] = []

        numbers = Counter[Role | None]()
        for record in sorted(dyr.records, key=_rank):
            numbers[record.role] += 1
            self._place(record, numbers[record.role])

    def find(self, bus: int, machine_id: str, record: ModelRecord) -> Generator | None:
        """The generator in service that a record names."""
        found = [item for item in self._by_id.get((bus, plain_id(machine_id)), []) if item in self.devices]
        found = [item for item in found if item.id == machine_id] or found
        if len(found) > 1:
            raise InputError(
                f"{record.where}: bus {bus} has {len(found)} generators in service "
                f"with the ID '{machine_id}'. "
                "Give each its own in the power-flow case.",
                kind="ambiguous",
                file=record.path,
                field="ID",
                line=record.line,
            )
        return found[0] if found else None

    def _place(self, record: ModelRecord, number: int) -> None:
        role = record.role
        if role is None:
            # Only a generator's record has a machine ID in its third field.
            on_generator = record.family in ON_GENERATORS
            self._unknown.add(record, self.find(record.bus, record.id, record) if on_generator else None)
            return
        generator = self.find(record.bus, record.id, record)
        if (record.bus, plain_id(record.id)) not in self._by_id:
            self._unmatched.append(record)
        elif generator is not None:
            own = self.devices[generator]
            if rival := next(
                (own[other] for other in (_PRIME if role in _PRIME else [role]) if other in own), None
            ):
                first, second = sorted((rival.record, record), key=lambda item: item.line)
                raise InputError(
                    f"{second.where}: line {first.line} already gives this generator its {role}. Keep one.",
                    kind="duplicate",
                    file=second.path,
                    line=second.line,
                )
            needed = NEEDS.get(role)
            # A classical machine has no field winding.
            fieldless = role == Role.EXCITER and Role.MACHINE in own and own[Role.MACHINE].model == "GENCLS"
            if needed and (needed not in own or fieldless):
                self._orphans[record.model, needed].append(generator)
            else:
                own[role] = DynamicModel(record, *substitute(record.model, record.values), number)

    @property
    def without_model(self) -> list[Generator]:
        return [generator for generator, own in self.devices.items() if not own]

    def second_machine(self, governor: DynamicModel) -> Generator | None:
        """The other shaft of a cross-compound turbine, if it is in service."""
        values = governor.values
        found = self.find(int(values["BUS2"]), values["ID2"], governor.record) if values.get("BUS2") else None
        return found if found and Role.MACHINE in self.devices[found] else None

    def holds_frequency(self) -> str | None:
        """Why no secondary controller would have anything to do, if that is so."""
        for generator, own in self.devices.items():
            machine = own.get(Role.MACHINE)
            governor = own.get(Role.GOVERNOR)
            if machine and machine.values["H"] == 0:
                return f"{machine.record.where}: generator {generator} has H = 0, {INFINITE_BUS}"
            if governor and (governor.values.get("R") == 0 or math.isinf(governor.values.get("K", 0))):
                return (
                    f"{governor.record.where}: the {governor.record.model} of generator {generator} "
                    "has no droop, so it restores the frequency by itself. To study the grid, give it one."
                )
        return None

    def _size(self, generators: list[Generator]) -> str:
        return generators_covered(generators, self._power_mva)

    def notes(self) -> list[str]:
        known = [*self._omissions(), *self._departures()]
        return [
            *(item.text for item in self._replacements()),
            *self._unknown.notes(),
            *(item.text for item in known),
        ]

    def approximations(self) -> list[Approximation]:
        """Return what `notes` says, model by model, with what each could affect."""
        unknown = self._unknown.approximations(set(self.without_model))
        return [*self._replacements(), *unknown, *self._omissions(), *self._departures()]

    def stand_ins(self) -> list[str]:
        """What `notes` says of models that are replaced or left out, in a few words each."""
        changed = (
            f"{given} in part" if model == given else f"{model} for {given}"
            for given, model, _ in self._changed()
        )
        left_out = (
            f"{model} left out" for model in (*self._unknown.models, *(key[0] for key in self._orphans))
        )
        netted = ["negative loads for generators without a model"] if self.without_model else []
        return list(dict.fromkeys([*changed, *left_out, *netted]))

    def _changed(self) -> dict[tuple[str, str, str], list[Generator]]:
        """By the record's model, the one that runs, and what is lost."""
        changed: dict[tuple[str, str, str], list[Generator]] = defaultdict(list)
        for generator, own in self.devices.items():
            for device in own.values():
                if device.lost or device.model != device.record.model:
                    changed[device.record.model, device.model, device.lost].append(generator)
        return changed

    def _replacements(self) -> list[Approximation]:
        replacements = []
        for (given, model, lost), generators in self._changed().items():
            note = f"{given} ({self._size(generators)}) runs"
            if model != given:
                kept = (
                    "inertia and reactances" if ROLE_OF[given] == Role.MACHINE else "gains, lags and limits"
                )
                note += f" as ANDES's {model}, with its {kept}," + (" but" if lost else " and loses nothing")
            note += f" without {lost}." if lost else "."
            stabilisers = (self.devices[item].get(Role.STABILISER) for item in generators)
            if ROLE_OF[given] == Role.EXCITER and (
                models := {item.record.model for item in stabilisers if item}
            ):
                note += f" Its stabiliser, {listing(sorted(models))}, goes with it."
            places = places_of(family_of(given), (item.bus for item in generators))
            matters = bool(lost) and given not in LOSE_ONLY_LIMITS
            replacements.append(Approximation(note, places, affects_modes=matters, affects_start=matters))
        return replacements

    def _omissions(self) -> list[Approximation]:
        omissions = []
        for (model, needed), generators in self._orphans.items():
            note = (
                f"{model} ({self._size(generators)}) is left out where the generator has no {needed} that it "
                f"could act on: {listing(generators)}."
            )
            omissions.append(
                Approximation(note, places_of(family_of(model), (item.bus for item in generators)))
            )
        if self._unmatched:
            names = dict.fromkeys(f"{record.bus}:{record.id}" for record in self._unmatched)
            note = (
                f"Dyr records ({len(self._unmatched)}) are left out where the power-flow case has no such "
                f"generator: {listing(names)}."
            )
            # A record with a wrong ID was meant for another generator of its bus.
            places = frozenset(
                place for record in self._unmatched for place in places_of(record.family, [record.bus]) or ()
            )
            buses = frozenset(record.bus for record in self._unmatched if record.role in _PRIME)
            omissions.append(Approximation(note, places, may_be_generator_at=buses))
        if netted := self.without_model:
            note = (
                f"Generators with no machine or converter model ({self._size(netted)}) become negative "
                f"loads, with no inertia and no control of voltage: {listing(netted)}."
            )
            omissions.append(Approximation(note, None))
        return omissions

    def _departures(self) -> list[Approximation]:
        found: dict[tuple[str, str], list[Generator]] = defaultdict(list)
        for generator, own in self.devices.items():
            for role, device in own.items():
                for what in self._departures_of(generator, role, device):
                    found[device.model, what].append(generator)
        return [
            Approximation(
                f"{model} {what} ({self._size(generators)}): {listing(generators)}.",
                places_of(family_of(model), (item.bus for item in generators)),
                affects_start=True,
            )
            for (model, what), generators in found.items()
        ]

    def _departures_of(self, generator: Generator, role: Role, device: DynamicModel) -> Iterator[str]:
        """Where one device does not run quite as its record says."""
        values = device.values
        if device.record.in_andes_order:
            yield "is read in ANDES's order, as PSS/E's gives an impossible value"
        remote = {int(values.get(name, 0)) for name in ("busr", "busr2")} - {0, generator.bus}
        if remote and role == Role.ELECTRICAL:
            yield "measures its own bus, as ANDES's model has no remote one"
        elif remote - self._topology.position.keys():
            yield "measures its own bus, as the remote one is not in service"
        if role == Role.PLANT:
            ends = int(values["FROM"]), int(values["TO"])
            if any(ends) and not self._topology.branch(*ends, values["CKT"]):
                yield "measures its own output, as its branch is not in service"
            if values["Fflag"] and Role.TORQUE in self.devices[generator]:
                yield "sends its power command past the torque control, which undoes it"
        if values.get("BUS2") and not self.second_machine(device):
            yield "drives one shaft, as its second machine is not in service"


def _rank(record: ModelRecord) -> tuple[int, int]:
    """By role, so that a device comes after the one that it needs, and then in the order of numbering."""
    role = list(Role).index(record.role) if record.role else -1
    model = NUMBERED_FIRST.index(record.model) if record.model in NUMBERED_FIRST else len(NUMBERED_FIRST)
    return role, model
