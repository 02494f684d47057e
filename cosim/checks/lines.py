"""The lines and the buses of a run that are worth showing."""

import numpy as np

from cosim.checks.durations import time_above_s
from cosim.core.errors import listing
from cosim.core.types import Array
from cosim.records.validation import LineRow
from cosim.report.wording import carrying
from cosim.simulate.run import Run
from cosim.study.grid import NetworkTrace
from cosim.study.study import Study

MOST_LINES = 10
MOST_BUSES = 200
_NAMED_LINES = 3


def busiest_lines(network: NetworkTrace) -> Array:
    """Their places, by the share of its rating that each carries at the end, and then by MVA."""
    flow_mva = network.flow_mva[-1]
    rated = network.rating_mva > 0
    loading = np.where(rated, flow_mva / np.where(rated, network.rating_mva, 1), 0)
    return np.lexsort((-flow_mva, -loading))


def shown_buses(network: NetworkTrace) -> Array:
    """The places of all buses, or on a large grid of those whose voltage strays furthest from 1 p.u."""
    return np.sort(np.argsort(-np.abs(network.voltage_pu - 1).max(axis=0), kind="stable")[:MOST_BUSES])


def time_over_s(study: Study, run: Run) -> dict[str, float]:
    """For each rated line, how long it was beyond the tolerance of its rating, from the first event on."""
    if (network := run.traces.network) is None:
        return {}
    after = run.after_event
    limits_mva = (1 + study.settings.tolerances.rating) * network.rating_mva
    return {
        network.lines[line]: time_above_s(run.time_s[after], network.flow_mva[after, line], limits_mva[line])
        for line in np.flatnonzero(network.rating_mva > 0)
    }


def line_records(run: Run, most: int | None = MOST_LINES) -> list[LineRow]:
    """The busiest first. A surrogate has none."""
    if (network := run.traces.network) is None:
        return []
    peak_mva = network.flow_mva.max(axis=0)
    return [
        LineRow(
            name=network.lines[line],
            from_bus=network.ends[line][0],
            to_bus=network.ends[line][1],
            limit_mva=float(network.rating_mva[line]) if network.rating_mva[line] > 0 else None,
            start_mva=float(network.flow_mva[0, line]),
            peak_mva=float(peak_mva[line]),
            flow_mva=float(network.flow_mva[-1, line]) if run.completed else None,
        )
        for line in busiest_lines(network)[:most]
    ]


def rated_lines(run: Run) -> list[LineRow]:
    """The fullest first."""
    return [line for line in line_records(run, most=None) if line.limit_mva]


def over_rating(over: list[LineRow], rated: list[LineRow]) -> str:
    named = listing(map(carrying, over), _NAMED_LINES)
    return f"Lines end over their rating, {len(over)} of {len(rated)}: {named}."
