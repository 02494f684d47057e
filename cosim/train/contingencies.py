"""The generator trips that training simulates, and the line outages after which it keeps the damping."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from cosim.control.policy import Policy
from cosim.core.progress import announce
from cosim.core.types import Array
from cosim.linear.loop import Loop
from cosim.linear.plant import Plant, full_plant, full_plants, plant_for_load
from cosim.linear.slopes import Slopes
from cosim.linear.stability import OperatingPoint, analyse
from cosim.simulate.andes.outages import Outages
from cosim.study.events.catalog import GeneratorTrip, LineTrip
from cosim.study.graph import Graph
from cosim.study.study import Study

# Past this rate the bare grid runs away within a rollout, whatever the units do.
_MAX_GROWTH_PER_S = 0.02


@dataclass(frozen=True, eq=False)
class Trip:
    """A generator trip, as a load step on the grid that is left."""

    name: str
    plant: Plant
    """The grid without that generator."""
    load_pu: Array
    """(buses,): the generator's power, as more load at its bus."""


@dataclass(eq=False)
class Contingencies:
    """The linearised grids after the trips and outages that a study's [training] settings ask for."""

    trips: list[Trip] = field(default_factory=list)
    outages: dict[str, list[Plant]] = field(default_factory=dict)
    """For each line, the linearisations of the grid without it."""
    passed_over: list[str] = field(default_factory=list)
    """The trips and outages that are left out, since the grid reached no steady state after them."""

    @classmethod
    def of(cls, study: Study, gain: float, pilot: Policy, *, progress: bool) -> "Contingencies":
        """Return the trips of the largest generators, and the outages of the lines that cost most damping.

        Each is run to its steady state in ANDES under linear DAI at `gain`, in p.u./rad. The lines are
        ranked by the damping that they leave under the `pilot` policy.
        """
        announce("Linearising the grid after each trip and outage", progress)
        finder = _Finder(study, gain)
        trips = finder.largest_trips(study.settings.training.generator_trips)
        outages = finder.worst_outages(study.settings.training.line_outages, pilot)
        return cls(trips, outages, finder.passed_over)


class _Finder:
    """Runs trips and outages in ANDES, and lists those after which the grid reaches no steady state."""

    def __init__(self, study: Study, gain: float) -> None:
        self._study = study
        self._outages = Outages(study)
        self._policy = Policy.linear(study.buses, gain)
        self.passed_over: list[str] = []

    def largest_trips(self, count: int) -> list[Trip]:
        """Return the trips of the `count` largest generators, less any that are passed over."""
        grid = self._study.grid
        generators = sorted(grid.machines + grid.inverters, key=lambda generator: -abs(generator.power_mw))
        trips = []
        for generator in generators[:count]:
            event = GeneratorTrip(bus=generator.bus, name=generator.name)
            plants = self._plants_after(event)
            if not plants:
                continue
            load_pu = np.zeros(len(grid.buses))
            load_pu[grid.position[generator.bus]] = generator.power_mw / grid.base_mva
            plant = _without_units_of(generator.name, self._study, plant_for_load(plants, generator.power_mw))
            trips.append(Trip(str(event), plant, load_pu))
        return trips

    def worst_outages(self, count: int, pilot: Policy) -> dict[str, list[Plant]]:
        """Return the grids after the `count` worst outages. One that is passed over does not count."""
        if not count:
            return {}
        lines = _non_islanding_trips(self._study)
        outages = {}
        for line in sorted(lines, key=lambda line: self._damping_margin(line, pilot)):
            plants = self._plants_after(line)
            if plants:
                outages[str(line)] = plants
            if len(outages) == count:
                break
        return outages

    def _plants_after(self, event: GeneratorTrip | LineTrip) -> list[Plant]:
        """Return the linearisations in the steady state after an event, or none if it is passed over."""
        descriptors = self._outages.after(event, self._policy)
        plants = full_plants(self._study, descriptors) if descriptors else []
        growths_per_s = [plant.growth_per_s for plant in plants if plant.load_signs]
        if max(growths_per_s, default=np.inf) > _MAX_GROWTH_PER_S:
            self.passed_over.append(str(event))
            return []
        return plants

    def _damping_margin(self, line: LineTrip, pilot: Policy) -> float:
        """Return the critical mode's damping above its minimum, just after a line trips.

        The pilot's slopes are those of its segments nearest to zero.
        """
        study = self._study
        plant = full_plant(study, self._outages.at_once(line)[0])
        loop = Loop.intact(study, plant, study.units.equilibrium_command_pu(0.0))
        zeros = np.zeros(len(study.units))
        droops = None
        if pilot.proportional_path:
            _, droops = pilot.proportional_path.evaluate(zeros)
        point = OperatingPoint("after the event", loop, Slopes(pilot.slope(zeros), droops))
        mode = analyse([point]).critical
        return mode.damping - mode.floor


def _non_islanding_trips(study: Study) -> Iterator[LineTrip]:
    """Yield a trip for each line without which the grid stays in one piece."""
    flow = study.grid.flow
    pairs = np.column_stack([flow.lines.start, flow.lines.end])

    def count_islands(line_pairs: Array) -> int:
        return len(Graph.from_pairs(len(flow.buses), line_pairs).parts())

    intact_islands = count_islands(pairs)
    for index, (from_bus, to_bus) in enumerate(flow.ends):
        if count_islands(np.delete(pairs, index, axis=0)) == intact_islands:
            yield LineTrip(from_bus=from_bus, to_bus=to_bus, name=flow.lines.names[index])


def _without_units_of(generator: str, study: Study, plant: Plant) -> Plant:
    """Return the plant with no input from a unit that stands for this generator alone."""
    remains = [list(study.unit_generators.get(bus, ())) != [generator] for bus in study.buses]
    if all(remains):
        return plant
    mask = sparse.diags_array(np.array(remains, dtype=float))
    return replace(plant, unit_input=plant.unit_input @ mask)
