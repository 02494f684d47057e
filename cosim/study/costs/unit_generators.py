"""The generators that a unit stands for, when it has their published costs."""

from collections.abc import Sequence

from cosim.core.types import BusId
from cosim.study.costs.supply import Supply
from cosim.study.grid import Grid, OnlineGenerator

UnitGenerators = dict[BusId, dict[str, tuple[float, float]]]
"""The minimum and maximum change from each generator's schedule in MW, by its unit's bus and its name."""


def unit_generators(
    matched: Sequence[tuple[OnlineGenerator, Supply]], grid: Grid, buses: Sequence[BusId]
) -> UnitGenerators:
    """Return each generator's part of the range of the units at `buses`, from the rows matched to them."""
    rating_mva = {generator.name: generator.rating_mva for generator in grid.generators}
    with_row = {generator.name for generator, _ in matched}
    ranges: UnitGenerators = {}
    for generator, supply in matched:
        if generator.bus not in buses:
            continue
        sharing = [generator.name]
        # One row for a plant of several generators is matched to the first, with the whole plant's rating.
        if generator.rating_mva > rating_mva[generator.name]:
            at_bus = [other.name for other in grid.generators if other.bus == generator.bus]
            sharing += [name for name in at_bus if name not in with_row]
        ranges_mw = ranges.setdefault(generator.bus, {})
        plant_mva = sum(rating_mva[name] for name in sharing)
        for name in sharing:
            share = rating_mva[name] / plant_mva
            min_mw, max_mw = share * supply.limits_mw + ranges_mw.get(name, (0.0, 0.0))
            ranges_mw[name] = (float(min_mw), float(max_mw))
    return ranges
