"""Random load steps, in streams that never overlap."""

from typing import Literal

import numpy as np

from cosim.core.types import Array
from cosim.study.study import Study

Stream = Literal["training", "held_out", "unseen", "sweep"]
_STREAMS: tuple[Stream, ...] = ("training", "held_out", "unseen", "sweep")
HELD_OUT_STEPS = 128
"""How many load steps judge a controller's loss."""
_HELD_OUT_SEED = 0
# A step's total, as a fraction of the study's largest.
_MIN_STEP_FRACTION = 1 / 30
_MAX_BUSES_PER_STEP = 3
_BUS_WEIGHT_RANGE = (0.5, 1.5)


def stream_generator(seed: int, stream: Stream, index: int, *substream: int) -> np.random.Generator:
    """Return the random generator for one batch of a stream.

    The held-out stream ignores the seed, so that the losses of different trainings can be compared.
    """
    if stream == "held_out":
        seed = _HELD_OUT_SEED
    return np.random.default_rng([seed, _STREAMS.index(stream), index, *substream])


def draw_steps_pu(study: Study, count: int, *, seed: int, stream: Stream, index: int = 0) -> Array:
    """Return batch `index` of a stream of random load steps, of shape (count, buses), in p.u.

    The same arguments give the same steps, so a resumed run needs no generator state.
    """
    generator = stream_generator(seed, stream, index)
    bus_count = len(study.grid.buses)
    max_step_pu = study.max_step_mw / study.grid.base_mva
    if study.settings.training.disturbance == "every_bus":
        return generator.uniform(-max_step_pu, max_step_pu, (count, bus_count))
    steps_pu = np.zeros((count, bus_count))
    for step_pu in steps_pu:
        stepped_count = min(int(generator.integers(1, _MAX_BUSES_PER_STEP + 1)), bus_count)
        stepped_buses = generator.choice(bus_count, stepped_count, replace=False)
        weights = generator.uniform(*_BUS_WEIGHT_RANGE, stepped_count)
        sign = generator.choice([-1, 1])
        total_pu = sign * generator.uniform(_MIN_STEP_FRACTION, 1) * max_step_pu
        step_pu[stepped_buses] = total_pu * weights / weights.sum()
    return steps_pu
