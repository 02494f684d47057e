"""The dyr records that cosim has no model for, and the generation or load that they cover."""

from collections import defaultdict
from collections.abc import Container, Mapping

from cosim.core.errors import listing
from cosim.io.grids.dyr.approximations import Approximation, places_of
from cosim.io.grids.dyr.families import ON_LOADS, Family, load_scope
from cosim.io.grids.dyr.reader import ModelRecord
from cosim.io.grids.network import Generator, Load, Network, Source
from cosim.io.grids.power_flow import Solution
from cosim.io.grids.records import plain_id
from cosim.io.grids.topology import Topology

_MAX_NAMES_SHOWN = 4


def generators_covered(generators: list[Generator], power_mva: Mapping[Source, complex]) -> str:
    """Return the number of records and their generators' output, as in '2, 250.0 MW'."""
    return f"{len(generators)}, {_output_mw(generators, power_mva):,.1f} MW"


def _output_mw(generators: list[Generator], power_mva: Mapping[Source, complex]) -> float:
    return sum(abs(power_mva[generator].real) for generator in set(generators))


class LeftOutModels:
    """The records of the models that cosim does not know. `models` has them by the model's name."""

    def __init__(self, network: Network, topology: Topology, solution: Solution) -> None:
        self._loads = list(filter(topology.is_live, network.loads))
        self._solution = solution
        self.models: dict[str, list[ModelRecord]] = defaultdict(list)
        self._generators: dict[str, list[Generator]] = defaultdict(list)

    def add(self, record: ModelRecord, generator: Generator | None) -> None:
        """Keep a record, with the generator in service that it belongs to, if any."""
        self.models[record.model].append(record)
        if generator:
            self._generators[record.model].append(generator)

    def notes(self) -> list[str]:
        """Return one sentence that names them all, if there are any."""
        if not self.models:
            return []
        models = ", ".join(map(self._described, self.models))
        return [f"cosim has no model for these dyr records, and leaves them out: {models}."]

    def approximations(self, without_model: Container[Generator]) -> list[Approximation]:
        """Return an approximation for each model, given the generators that have no machine or converter."""
        return [self._approximation(model, without_model) for model in self.models]

    def _approximation(self, model: str, without_model: Container[Generator]) -> Approximation:
        text = f"cosim has no model for {self._described(model)}, and leaves it out."
        records = self.models[model]
        generators = self._generators[model]
        family = records[0].family
        if family == Family.LOAD and not self._load_mw(records):
            return Approximation(text, places=frozenset())
        netted_buses = frozenset(generator.bus for generator in generators if generator in without_model)
        if family == Family.GENERATOR and netted_buses:
            # Such a generator has become a load, with no states of its own.
            return Approximation(text, places=None, may_be_generator_at=netted_buses)
        return Approximation(text, places_of(family, (generator.bus for generator in generators)))

    def _described(self, model: str) -> str:
        """Return a model's name with its number of records and what they cover: 'PSS2A (2, 250.0 MW)'."""
        records = self.models[model]
        names = [f"'{record.device_name}'" for record in records if record.device_name]
        size = str(len(records))
        if names:
            size += f", for {listing(names, _MAX_NAMES_SHOWN)}"
        elif records[0].family in ON_LOADS:
            size += f", {self._load_mw(records):,.1f} MW of load"
        elif self._generators[model]:
            size += f", {_output_mw(self._generators[model], self._solution.power_mva):,.1f} MW"
        return f"{model} ({size})"

    def _load_mw(self, records: list[ModelRecord]) -> float:
        """Return the load that the records of one model apply to. The ID '*' stands for every ID."""
        scope = load_scope(records[0].model)
        groups_and_ids = {(0 if scope == "AL" else record.bus, plain_id(record.id)) for record in records}
        total_mw = 0.0
        for load in self._loads:
            group = _group(load, scope)
            if (group, "*") in groups_and_ids or (group, plain_id(load.id)) in groups_and_ids:
                voltage_pu, _ = self._solution.voltages[load.bus]
                total_mw += load.drawn_mva(voltage_pu).real
        return total_mw


def _group(load: Load, scope: str) -> float | None:
    """Return the number by which a record of this scope names the load."""
    return {"BL": load.bus, "OW": load.owner, "ZN": load.zone, "AR": load.area, "AL": 0}[scope]
