"""Which models each generator runs with, and an account of every dyr record that is not used as it stands."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

from cosim.core.errors import InputError, listing
from cosim.io.grids.dyr.approximations import Approximation, Place, places_of
from cosim.io.grids.dyr.families import ON_GENERATORS, family_of
from cosim.io.grids.dyr.layouts import GENERATING_ROLES, NEEDS, NUMBERED_FIRST, ROLE_OF, Role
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
"""The end of the refusal of a machine whose inertia is zero."""


@dataclass(frozen=True, eq=False)
class DynamicModel:
    """A dyr record as it runs in ANDES.

    Attributes:
        record: The record as the file has it.
        model: The name of ANDES's model.
        values: That model's parameters.
        lost: What it leaves out of the record's model, in words. Empty if nothing.
        number: Its number among the file's records of the same role, counted from 1.
    """

    record: ModelRecord
    model: str
    values: Values
    lost: str
    number: int

    @property
    def name(self) -> str:
        """The device's name in ANDES, such as GENROU_2."""
        return f"{self.model}_{self.number}"


class _Replacement(NamedTuple):
    """A model of the file, the one that runs in its place, and what is lost by that."""

    given: str
    runs_as: str
    lost: str


def has_classical_machine(models: dict[Role, DynamicModel]) -> bool:
    """Return whether the machine among one generator's models is a GENCLS."""
    return Role.MACHINE in models and models[Role.MACHINE].model == "GENCLS"


class Dynamics:
    """The dyr records matched to the generators that are in service at the solved power flow.

    Attributes:
        devices: For each generator in service, its models by role. A model comes after the one that it needs.
        events: The file's events, each as the name of ANDES's model and its parameters.
    """

    def __init__(self, network: Network, topology: Topology, dyr: DyrFile, solution: Solution) -> None:
        self._topology = topology
        self._power_mva = solution.power_mva
        self.events = dyr.events
        self.devices: dict[Generator, dict[Role, DynamicModel]] = {
            generator: {} for generator in network.generators if generator in solution.power_mva
        }
        self._generators_by_id: dict[tuple[int, str], list[Generator]] = defaultdict(list)
        for generator in network.generators:
            self._generators_by_id[generator.bus, plain_id(generator.id)].append(generator)
        self._unknown = LeftOutModels(network, topology, solution)
        # For a model and the role that it needs, the generators that have the first and lack the second.
        self._orphans: dict[tuple[str, Role], list[Generator]] = defaultdict(list)
        self._unmatched: list[ModelRecord] = []

        count_by_role = Counter[Role]()
        for record in sorted(dyr.records, key=_numbering_order):
            if record.role is None:
                self._leave_out(record)
            else:
                count_by_role[record.role] += 1
                self._attach(record, record.role, number=count_by_role[record.role])

    @property
    def without_model(self) -> list[Generator]:
        """The generators in service that have no machine or converter, and so become negative loads."""
        return [generator for generator, models in self.devices.items() if not models]

    def second_machine(self, governor: DynamicModel) -> Generator | None:
        """Return the generator on the other shaft of a cross-compound turbine, if that is in service."""
        values = governor.values
        if not values.get("BUS2"):
            return None
        generator = self._find(int(values["BUS2"]), values["ID2"], governor.record)
        return generator if generator and Role.MACHINE in self.devices[generator] else None

    def holds_frequency(self) -> str | None:
        """Return a message if a device holds the frequency by itself, which leaves a controller no work."""
        for generator, models in self.devices.items():
            machine = models.get(Role.MACHINE)
            governor = models.get(Role.GOVERNOR)
            if machine and machine.values["H"] == 0:
                return f"{machine.record.where}: generator {generator} has H = 0, {INFINITE_BUS}"
            if governor and _is_isochronous(governor):
                return (
                    f"{governor.record.where}: the {governor.record.model} of generator {generator} "
                    "has no droop, so it restores the frequency by itself. To study the grid, give it one."
                )
        return None

    def notes(self) -> list[str]:
        """Return sentences on every record that does not run as it stands."""
        return [
            *_texts(self._replacements()),
            *self._unknown.notes(),
            *_texts(self._omissions()),
            *_texts(self._departures()),
        ]

    def approximations(self) -> list[Approximation]:
        """Return what `notes` says, model by model, with what each could affect."""
        unknown = self._unknown.approximations(set(self.without_model))
        return [*self._replacements(), *unknown, *self._omissions(), *self._departures()]

    def stand_ins(self) -> list[str]:
        """Return what `notes` says of the models that are replaced or left out, in a few words each."""
        phrases = []
        for replacement in self._replaced_generators():
            if replacement.runs_as == replacement.given:
                phrases.append(f"{replacement.given} in part")
            else:
                phrases.append(f"{replacement.runs_as} for {replacement.given}")
        phrases += [f"{model} left out" for model in self._unknown.models]
        phrases += [f"{model} left out" for model, _ in self._orphans]
        if self.without_model:
            phrases.append("negative loads for generators without a model")
        return list(dict.fromkeys(phrases))

    def _find(self, bus: int, machine_id: str, record: ModelRecord) -> Generator | None:
        """Return the generator in service that a record names. An exact ID wins over one such as 01 for 1."""
        candidates = self._generators_by_id.get((bus, plain_id(machine_id)), [])
        in_service = [generator for generator in candidates if generator in self.devices]
        exact = [generator for generator in in_service if generator.id == machine_id]
        matches = exact or in_service
        if len(matches) > 1:
            raise InputError(
                f"{record.where}: bus {bus} has {len(matches)} generators in service with the ID "
                f"'{machine_id}'. Give each its own in the power-flow case.",
                kind="ambiguous",
                file=record.path,
                field="ID",
                line=record.line,
            )
        return matches[0] if matches else None

    def _leave_out(self, record: ModelRecord) -> None:
        # Only a generator's record has a machine ID in its third field.
        generator = self._find(record.bus, record.id, record) if record.family in ON_GENERATORS else None
        self._unknown.add(record, generator)

    def _attach(self, record: ModelRecord, role: Role, number: int) -> None:
        """Give the record of a known model to its generator, or keep the reason why it is left out."""
        if (record.bus, plain_id(record.id)) not in self._generators_by_id:
            self._unmatched.append(record)
            return
        generator = self._find(record.bus, record.id, record)
        if generator is None:  # It is out of service.
            return
        models = self.devices[generator]
        _refuse_second_model(models, record, role)

        needed = NEEDS.get(role)
        has_no_field_winding = role == Role.EXCITER and has_classical_machine(models)
        if needed and (needed not in models or has_no_field_winding):
            self._orphans[record.model, needed].append(generator)
            return
        runs_as = substitute(record.model, record.values)
        models[role] = DynamicModel(record, runs_as.model, runs_as.values, runs_as.lost, number)

    def _covered(self, generators: list[Generator]) -> str:
        return generators_covered(generators, self._power_mva)

    def _replaced_generators(self) -> dict[_Replacement, list[Generator]]:
        generators: dict[_Replacement, list[Generator]] = defaultdict(list)
        for generator, models in self.devices.items():
            for device in models.values():
                if device.lost or device.model != device.record.model:
                    generators[_Replacement(device.record.model, device.model, device.lost)].append(generator)
        return generators

    def _replacements(self) -> list[Approximation]:
        """Return the models that run as another, or only in part."""
        replacements = []
        for replacement, generators in self._replaced_generators().items():
            note = f"{replacement.given} ({self._covered(generators)}) runs {_how_it_runs(replacement)}."
            stabilisers = self._stabiliser_models(generators)
            if ROLE_OF[replacement.given] == Role.EXCITER and stabilisers:
                note += f" Its stabiliser, {listing(stabilisers)}, goes with it."
            places = _places(replacement.given, generators)
            matters = bool(replacement.lost) and replacement.given not in LOSE_ONLY_LIMITS
            replacements.append(Approximation(note, places, affects_modes=matters, affects_start=matters))
        return replacements

    def _stabiliser_models(self, generators: list[Generator]) -> list[str]:
        stabilisers = [self.devices[generator].get(Role.STABILISER) for generator in generators]
        return sorted({stabiliser.record.model for stabiliser in stabilisers if stabiliser})

    def _omissions(self) -> list[Approximation]:
        """Return the records of known models that are left out, and the generators that have none."""
        omissions = []
        for (model, needed), generators in self._orphans.items():
            note = (
                f"{model} ({self._covered(generators)}) is left out where the generator has no {needed} that "
                f"it could act on: {listing(generators)}."
            )
            omissions.append(Approximation(note, _places(model, generators)))
        if self._unmatched:
            omissions.append(_unmatched_omission(self._unmatched))
        netted = self.without_model
        if netted:
            note = (
                f"Generators with no machine or converter model ({self._covered(netted)}) become negative "
                f"loads, with no inertia and no control of voltage: {listing(netted)}."
            )
            omissions.append(Approximation(note, places=None))
        return omissions

    def _departures(self) -> list[Approximation]:
        """Return the models that run, but not quite as their records say."""
        affected: dict[tuple[str, str], list[Generator]] = defaultdict(list)
        for generator, models in self.devices.items():
            for role, device in models.items():
                for departure in self._departures_of(generator, role, device):
                    affected[device.model, departure].append(generator)

        departures = []
        for (model, departure), generators in affected.items():
            note = f"{model} {departure} ({self._covered(generators)}): {listing(generators)}."
            departures.append(Approximation(note, _places(model, generators), affects_start=True))
        return departures

    def _departures_of(self, generator: Generator, role: Role, device: DynamicModel) -> Iterator[str]:
        """Yield the ways in which one device departs from its record, in words that follow its name."""
        values = device.values
        if device.record.in_andes_order:
            yield "is read in ANDES's order, as PSS/E's gives an impossible value"
        remote_buses = {int(values.get(name, 0)) for name in ("busr", "busr2")} - {0, generator.bus}
        if remote_buses and role == Role.ELECTRICAL:
            yield "measures its own bus, as ANDES's model has no remote one"
        elif remote_buses - self._topology.position.keys():
            yield "measures its own bus, as the remote one is not in service"
        if role == Role.PLANT:
            start = int(values["FROM"])
            end = int(values["TO"])
            if (start or end) and not self._topology.branch(start, end, values["CKT"]):
                yield "measures its own output, as its branch is not in service"
            if values["Fflag"] and Role.TORQUE in self.devices[generator]:
                yield "sends its power command past the torque control, which undoes it"
        if values.get("BUS2") and not self.second_machine(device):
            yield "drives one shaft, as its second machine is not in service"


def _numbering_order(record: ModelRecord) -> tuple[int, int]:
    """Return a key that sorts by role, so that a device follows the one it needs, and then as ANDES does."""
    role = list(Role).index(record.role) if record.role else -1
    model = NUMBERED_FIRST.index(record.model) if record.model in NUMBERED_FIRST else len(NUMBERED_FIRST)
    return role, model


def _refuse_second_model(models: dict[Role, DynamicModel], record: ModelRecord, role: Role) -> None:
    """Refuse a record whose role is already taken among its generator's models."""
    exclusive_roles = GENERATING_ROLES if role in GENERATING_ROLES else (role,)
    for taken in exclusive_roles:
        if taken in models:
            first, second = sorted((models[taken].record, record), key=attrgetter("line"))
            raise InputError(
                f"{second.where}: line {first.line} already gives this generator its {role}. Keep one.",
                kind="duplicate",
                file=second.path,
                line=second.line,
            )


def _is_isochronous(governor: DynamicModel) -> bool:
    return governor.values.get("R") == 0 or math.isinf(governor.values.get("K", 0))


def _how_it_runs(replacement: _Replacement) -> str:
    """Return the words that follow "runs" in the note on a replaced model."""
    if replacement.runs_as == replacement.given:
        return f"without {replacement.lost}"
    is_machine = ROLE_OF[replacement.given] == Role.MACHINE
    kept = "inertia and reactances" if is_machine else "gains, lags and limits"
    loss = f"but without {replacement.lost}" if replacement.lost else "and loses nothing"
    return f"as ANDES's {replacement.runs_as}, with its {kept}, {loss}"


def _unmatched_omission(records: list[ModelRecord]) -> Approximation:
    """Return the account of the records whose bus and ID name no generator of the case."""
    names = dict.fromkeys(f"{record.bus}:{record.id}" for record in records)
    note = (
        f"Dyr records ({len(records)}) are left out where the power-flow case has no such "
        f"generator: {listing(names)}."
    )
    # A record with a wrong ID was meant for another generator of its bus.
    places: set[Place] = set()
    for record in records:
        places.update(places_of(record.family, [record.bus]) or ())
    buses = frozenset(record.bus for record in records if record.role in GENERATING_ROLES)
    return Approximation(note, frozenset(places), may_be_generator_at=buses)


def _places(model: str, generators: list[Generator]) -> frozenset[Place] | None:
    return places_of(family_of(model), (generator.bus for generator in generators))


def _texts(approximations: list[Approximation]) -> list[str]:
    return [approximation.text for approximation in approximations]
