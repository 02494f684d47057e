"""Load that keeps moving, as samples joined by straight lines, and such load drawn at random."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.core.errors import InputError
from cosim.core.types import Array, BusId
from cosim.io.files import CaseFile
from cosim.study.grid import Grid

MOST_VALUES = 100_000_000


@dataclass(frozen=True, eq=False)
class LoadSeries:
    buses: tuple[BusId, ...]
    time_s: Array
    """Ascending from zero."""
    power_mw: Array
    """(samples, buses): the load that is added."""
    source: CaseFile | None = None
    notes: tuple[str, ...] = ()
    doubt: str | None = None
    """How the table may have been misunderstood, in a few words that follow its name."""

    def at(self, elapsed_s: Array) -> Array:
        """(times, buses): nothing before the start, and the last sample after the end."""
        after = self.time_s[1:-1].searchsorted(elapsed_s) + 1
        earlier_s = self.time_s[after - 1]
        earlier_mw = self.power_mw[after - 1]
        share = np.minimum((elapsed_s - earlier_s) / (self.time_s[after] - earlier_s), 1.0)
        return (elapsed_s > 0)[:, None] * (earlier_mw + share[:, None] * (self.power_mw[after] - earlier_mw))


def load_shares(grid: Grid, source: str) -> dict[int, float]:
    """Return each load's share of the whole, by the position of its bus. `source` starts a refusal."""
    if not len(loaded := np.flatnonzero(grid.load_mw > 0)):
        raise InputError(f"{source}: the case has no load to spread it over. Name the buses.", kind="missing")
    return dict(zip(loaded.tolist(), grid.load_mw[loaded] / grid.load_mw[loaded].sum(), strict=True))


def noise_series(
    grid: Grid, buses: Sequence[BusId], time_s: Array, *, power_mw: float, correlation_s: float, seed: int
) -> LoadSeries:
    """An Ornstein-Uhlenbeck process from zero at each bus. A longer one starts as a shorter one does."""
    shares = {grid.position[bus]: 1 / len(set(buses)) for bus in buses} or load_shares(grid, "load_noise")
    if len(time_s) * len(shares) > MOST_VALUES:
        raise InputError(
            f"load_noise would hold over {MOST_VALUES:,} samples. Raise its sample_s, or name fewer buses.",
            kind="too_large",
            field="sample_s",
        )
    kept = np.exp(-(time_s[1] - time_s[0]) / correlation_s)
    values_mw = np.random.default_rng(seed).normal(size=(len(time_s), len(shares)))
    values_mw *= power_mw * np.sqrt((1 - kept**2) * np.array([*shares.values()]))
    values_mw[0] = 0
    for row in range(1, len(time_s)):
        values_mw[row] += kept * values_mw[row - 1]
    return LoadSeries(tuple(grid.buses[place] for place in shares), time_s, values_mw)
