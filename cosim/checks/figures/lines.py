"""The loading of the lines in a run, and which lines and buses a report shows."""

import numpy as np

from cosim.checks.figures.durations import time_above_s
from cosim.core.errors import listing
from cosim.core.types import Array
from cosim.records.validation import LineRow
from cosim.report.wording import carrying
from cosim.simulate.run import Run
from cosim.study.grid import NetworkTrace
from cosim.study.study import Study

_MAX_SHOWN_LINES = 10
_MAX_SHOWN_BUSES = 200
_MAX_NAMED_LINES = 3


def shown_lines(network: NetworkTrace) -> Array:
    """Return the indices of the lines that a report shows, the most heavily loaded first."""
    return _by_final_loading(network)[:_MAX_SHOWN_LINES]


def shown_buses(network: NetworkTrace) -> Array:
    """Return the indices of all buses, or on a large grid of those whose voltage is furthest from 1 p.u."""
    deviation_pu = np.abs(network.voltage_pu - 1).max(axis=0)
    furthest_first = np.argsort(-deviation_pu, kind="stable")
    return np.sort(furthest_first[:_MAX_SHOWN_BUSES])


def line_records(run: Run) -> list[LineRow]:
    """Return the report's rows for the most heavily loaded lines. A run on a surrogate has none."""
    network = run.traces.network
    if network is None:
        return []
    return _rows(network, shown_lines(network), completed=run.completed)


def rated_lines(run: Run) -> list[LineRow]:
    """Return a row for every line that has a rating, the most heavily loaded first."""
    network = run.traces.network
    if network is None:
        return []
    rows = _rows(network, _by_final_loading(network), completed=run.completed)
    return [row for row in rows if row.limit_mva]


def time_over_s(study: Study, run: Run) -> dict[str, float]:
    """Return, by name, how long each rated line was over its rating and tolerance after the first event."""
    network = run.traces.network
    if network is None:
        return {}
    after = run.after_event
    limits_mva = (1 + study.settings.tolerances.rating) * network.rating_mva
    return {
        network.lines[line]: time_above_s(run.time_s[after], network.flow_mva[after, line], limits_mva[line])
        for line in np.flatnonzero(network.rating_mva > 0)
    }


def describe_overloads(overloaded: list[LineRow], rated: list[LineRow]) -> str:
    """Return a sentence that counts the overloaded lines among the rated ones, and names the first few."""
    named = listing(map(carrying, overloaded), _MAX_NAMED_LINES)
    return f"Lines end over their rating, {len(overloaded)} of {len(rated)}: {named}."


def _by_final_loading(network: NetworkTrace) -> Array:
    """Return the lines' indices by falling share of their rating at the end, and then by falling MVA."""
    flow_mva = network.flow_mva[-1]
    is_rated = network.rating_mva > 0
    divisor_mva = np.where(is_rated, network.rating_mva, 1)
    loading = np.where(is_rated, flow_mva / divisor_mva, 0)
    return np.lexsort((-flow_mva, -loading))


def _rows(network: NetworkTrace, lines: Array, *, completed: bool) -> list[LineRow]:
    peak_mva = network.flow_mva.max(axis=0)
    rows = []
    for line in lines:
        from_bus, to_bus = network.ends[line]
        rating_mva = float(network.rating_mva[line])
        rows.append(
            LineRow(
                name=network.lines[line],
                from_bus=from_bus,
                to_bus=to_bus,
                limit_mva=rating_mva if rating_mva > 0 else None,
                start_mva=float(network.flow_mva[0, line]),
                peak_mva=float(peak_mva[line]),
                flow_mva=float(network.flow_mva[-1, line]) if completed else None,
            )
        )
    return rows
