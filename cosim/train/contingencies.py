"""The generator trips that training rolls out, and the line outages after which it keeps the floor."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
from scipy import sparse

from cosim.control.policy import Policy
from cosim.core.progress import announce
from cosim.core.types import Array
from cosim.linear.loop import Loop
from cosim.linear.plant import Plant, for_load, full_plant, full_plants
from cosim.linear.stability import OperatingPoint, analyse
from cosim.simulate.andes.outages import Outages
from cosim.study.events.catalog import GeneratorTrip, LineTrip
from cosim.study.graph import Graph
from cosim.study.study import Study

# Past this rate the bare grid runs away within a rollout, whatever the units do.
_MOST_GROWTH_PER_S = 0.02


@dataclass(frozen=True, eq=False)
class Trip:
    name: str
    plant: Plant
    """The grid without that generator, whose power is a step of load."""
    load_pu: Array


@dataclass(eq=False)
class Contingencies:
    trips: list[Trip] = field(default_factory=list)
    outages: dict[str, list[Plant]] = field(default_factory=dict)
    """For each line, the grid without it on each side."""
    passed_over: list[str] = field(default_factory=list)
    """Those after which the grid found no rest."""

    @classmethod
    def of(cls, study: Study, gain: float, pilot: Policy, *, progress: bool) -> "Contingencies":
        """Each is run in ANDES under linear DAI at this gain. The lines are ranked under the `pilot`."""
        announce("Linearising the grid after each trip and outage", progress)
        found = cls()
        outages = Outages(study)
        policy = Policy.linear(study.buses, gain)

        def plants_after(event: GeneratorTrip | LineTrip) -> list[Plant]:
            descriptors = outages.after(event, policy)
            plants = full_plants(study, descriptors) if descriptors else []
            growth = (plant.growth_per_s for plant in plants if plant.load_signs)
            if max(growth, default=np.inf) > _MOST_GROWTH_PER_S:
                found.passed_over.append(str(event))
                return []
            return plants

        grid = study.grid
        asked = study.settings.training
        largest = sorted(grid.machines + grid.inverters, key=lambda item: -abs(item.power_mw))
        for item in largest[: asked.generator_trips]:
            if plants := plants_after(event := GeneratorTrip(bus=item.bus, name=item.name)):
                load_pu = np.zeros(len(grid.buses))
                load_pu[grid.position[item.bus]] = item.power_mw / grid.base_mva
                plant = _without_units_of(item.name, study, for_load(plants, item.power_mw))
                found.trips.append(Trip(str(event), plant, load_pu))
        if asked.line_outages:
            ranked = sorted(
                _spared_lines(study), key=lambda line: _spare_damping(study, outages, line, pilot)
            )
            after = ((str(line), plants) for line in ranked if (plants := plants_after(line)))
            found.outages = dict(islice(after, asked.line_outages))
        return found


def _spared_lines(study: Study) -> Iterator[LineTrip]:
    """Those without which the grid stays in one piece."""
    flow = study.grid.flow
    pairs = np.c_[flow.lines.start, flow.lines.end]
    whole = len(Graph.from_pairs(len(flow.buses), pairs).parts())
    for place, (name, (start, end)) in enumerate(zip(flow.lines.names, flow.ends, strict=True)):
        if len(Graph.from_pairs(len(flow.buses), np.delete(pairs, place, axis=0)).parts()) == whole:
            yield LineTrip(from_bus=start, to_bus=end, name=name)


def _spare_damping(study: Study, outages: Outages, line: LineTrip, pilot: Policy) -> float:
    """The least by which a mode is above its floor, on the segments nearest to zero."""
    count = len(study.units)
    plant = full_plant(study, outages.at_once(line)[0])
    loop = Loop(
        study, plant, study.units.equilibrium_command_pu(0.0), study.graph, np.ones(count, dtype=bool)
    )
    path = pilot.proportional_path
    zeros = np.zeros(count)
    slopes = np.r_[pilot.slope(zeros), path.evaluate(zeros)[1] if path else []]
    mode = analyse([OperatingPoint("after the event", loop, slopes)]).critical
    return mode.damping - mode.floor


def _without_units_of(generator: str, study: Study, plant: Plant) -> Plant:
    """Return the plant with no input from a unit that stands for this generator alone."""
    remains = [list(study.unit_generators.get(bus, ())) != [generator] for bus in study.buses]
    if all(remains):
        return plant
    return replace(plant, unit_input=plant.unit_input @ sparse.diags_array(np.array(remains, dtype=float)))
