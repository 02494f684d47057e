"""The generators that a unit stands for, when it has their published costs."""

from collections.abc import Sequence

from cosim.core.types import BusId
from cosim.study.costs.supply import Supply
from cosim.study.grid import Grid, OnlineGenerator

UnitGenerators = dict[BusId, dict[str, tuple[float, float]]]
"""By a unit's bus and a generator's name: the minimum and maximum change from its schedule, in MW."""


def unit_generators(
    matched: Sequence[tuple[OnlineGenerator, Supply]], grid: Grid, buses: Sequence[BusId]
) -> UnitGenerators:
    """Return each generator's part of the range of the units at `buses`, from the rows matched to them."""
    generators = grid.machines + grid.inverters
    rating_mva = {generator.name: generator.rating_mva for generator in generators}
    with_row = {generator.name for generator, _ in matched}
    ranges: UnitGenerators = {}
    for generator, supply in matched:
        if generator.bus not in buses:
            continue
        sharing = [generator.name]
        # One row for a plant of several generators is matched to the first, with the whole plant's rating.
        if generator.rating_mva > rating_mva[generator.name]:
            at_bus = [other.name for other in generators if other.bus == generator.bus]
            sharing += [name for name in at_bus if name not in with_row]
        ranges_mw = ranges.setdefault(generator.bus, {})
        for name in sharing:
            share = rating_mva[name] / sum(rating_mva[other] for other in sharing)
            min_mw, max_mw = share * supply.power_mw[[0, -1]] + ranges_mw.get(name, (0.0, 0.0))
            ranges_mw[name] = (float(min_mw), float(max_mw))
    return ranges
