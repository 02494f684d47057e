"""Load that keeps moving, as samples joined by straight lines, and such load drawn at random."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.core.errors import InputError
from cosim.core.types import Array, BusId
from cosim.io.files import CaseFile
from cosim.study.grid import Grid

MAX_VALUES = 100_000_000
"""The limit on a series's samples times its buses."""


@dataclass(frozen=True, eq=False)
class LoadSeries:
    """The load that an event adds over time.

    Attributes:
        buses: The buses at which it is added.
        time_s: The time of each sample, ascending from zero.
        power_mw: The added load, with shape (samples, buses).
        source: The table that it was read from, if any.
        notes: How the table was understood.
        doubt: How the table may have been misunderstood, in a few words that follow its name.
    """

    buses: tuple[BusId, ...]
    time_s: Array
    power_mw: Array
    source: CaseFile | None = None
    notes: tuple[str, ...] = ()
    doubt: str | None = None

    def at(self, elapsed_s: Array) -> Array:
        """Return the added load in MW, with shape (times, buses).

        It is zero up to the start, and holds the last sample after the end.
        """
        # Searching the inner samples alone keeps both neighbours within the series.
        later = self.time_s[1:-1].searchsorted(elapsed_s) + 1
        earlier_s = self.time_s[later - 1]
        earlier_mw = self.power_mw[later - 1]
        share = np.minimum((elapsed_s - earlier_s) / (self.time_s[later] - earlier_s), 1.0)
        power_mw = earlier_mw + share[:, None] * (self.power_mw[later] - earlier_mw)
        has_started = elapsed_s > 0
        return has_started[:, None] * power_mw


def load_shares(grid: Grid, source: str) -> dict[int, float]:
    """Return each load's share of the whole, by the position of its bus. `source` starts a refusal."""
    positions = np.flatnonzero(grid.load_mw > 0)
    if not len(positions):
        raise InputError(
            f"{source}: the case has no load to spread it over. Name the buses.",
            kind="missing",
            field="events",
        )
    loads_mw = grid.load_mw[positions]
    return dict(zip(positions.tolist(), loads_mw / loads_mw.sum(), strict=True))


def noise_series(
    grid: Grid, buses: Sequence[BusId], time_s: Array, *, power_mw: float, correlation_s: float, seed: int
) -> LoadSeries:
    """Return an independent Ornstein-Uhlenbeck process from zero at each bus.

    A longer series starts as a shorter one with the same seed does.

    Args:
        grid: The grid that takes the load.
        buses: The buses that share the variance equally. Without any, the loads share it by their size.
        time_s: The evenly spaced times of the samples.
        power_mw: The standard deviation of the total.
        correlation_s: The time constant.
        seed: The seed of the random numbers.
    """
    if buses:
        shares = {grid.position[bus]: 1 / len(set(buses)) for bus in buses}
    else:
        shares = load_shares(grid, "load_noise")
    if len(time_s) * len(shares) > MAX_VALUES:
        raise InputError(
            f"load_noise would hold over {MAX_VALUES:,} samples. Raise its sample_s, or name fewer buses.",
            kind="too_large",
            field="sample_s",
        )

    decay = np.exp(-(time_s[1] - time_s[0]) / correlation_s)
    variance_shares = np.array(list(shares.values()))
    values_mw = np.random.default_rng(seed).normal(size=(len(time_s), len(shares)))
    values_mw *= power_mw * np.sqrt((1 - decay**2) * variance_shares)
    values_mw[0] = 0
    for row in range(1, len(time_s)):
        values_mw[row] += decay * values_mw[row - 1]
    return LoadSeries(tuple(grid.buses[position] for position in shares), time_s, values_mw)
