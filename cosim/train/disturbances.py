"""Random load steps, in streams that never overlap."""

from typing import Literal

import numpy as np

from cosim.core.types import Array
from cosim.study.study import Study

Stream = Literal["training", "held_out", "unseen", "sweep"]
_STREAMS: tuple[Stream, ...] = ("training", "held_out", "unseen", "sweep")
HELD_OUT = 128
"""How many steps judge a controller's loss."""
_HELD_OUT_SEED = 0
_SMALLEST_SHARE = 1 / 30
_MOST_BUSES = 3


def generator_of(seed: int, stream: Stream, index: int, *part: int) -> np.random.Generator:
    """Return a stream's generator. The held-out stream ignores the seed, so that losses can be compared."""
    if stream == "held_out":
        seed = _HELD_OUT_SEED
    return np.random.default_rng([seed, _STREAMS.index(stream), index, *part])


def draw_steps_pu(study: Study, count: int, *, seed: int, stream: Stream, index: int = 0) -> Array:
    """(count, buses). The same arguments give the same steps, so a resumed run needs no generator state."""
    generator = generator_of(seed, stream, index)
    buses = len(study.grid.buses)
    largest_pu = study.max_step_mw / study.grid.base_mva
    if study.settings.training.disturbance == "every_bus":
        return generator.uniform(-largest_pu, largest_pu, (count, buses))
    steps_pu = np.zeros((count, buses))
    for row in steps_pu:
        hit = generator.choice(buses, min(int(generator.integers(1, _MOST_BUSES + 1)), buses), replace=False)
        shares = generator.uniform(0.5, 1.5, len(hit))
        total_pu = generator.choice([-1, 1]) * generator.uniform(_SMALLEST_SHARE, 1) * largest_pu
        row[hit] = total_pu * shares / shares.sum()
    return steps_pu
