"""Plotly specs of the dispatch over the network: the parts of the prices, and the network itself."""

import numpy as np

from cosim.core.types import Array, BusId
from cosim.records.validation import NetworkDispatch, NetworkLine, ValidationRecord
from cosim.report.economics import shadow_unit
from cosim.report.html import plot_text
from cosim.report.plots import series
from cosim.report.plots.summary import Spec, bus_layout, by_bus
from cosim.report.wording import number

MAX_DRAWN_BUSES = 300
_BUSIEST_LINES = 5
_HOPS_BETWEEN_PARTS = 8
_HOVER_POINTS: Spec = {"mode": "markers", "showlegend": False, "hovertemplate": "%{hovertext}<extra></extra>"}
_BLUE = series.RUN_COLOURS["policy"]
_ORANGE = series.RUN_COLOURS["linear"]
_NEAR = 0.8
_STYLES = {
    "no rating": {"color": "#c3cad3", "width": 1.2, "dash": "dot"},
    f"below {_NEAR:.0%}": {"color": "#8d96a2", "width": 1.5},
    f"above {_NEAR:.0%}": {"color": _ORANGE, "width": 3},
    "binds": {"color": series.ALERT, "width": 5},
    "over its rating": {"color": series.INK, "width": 5},
}


def price_parts(record: ValidationRecord) -> Spec | None:
    """Return bars of what losses and congestion add to each bus's price, if the dispatch was in the loop."""
    network = record.network
    unit = record.dispatch.price_unit
    if not (network and network.loop and network.solved):
        return None
    bars = [
        by_bus(network.buses, key, key, unit) | {"type": "bar", "marker": {"color": colour}}
        for key, colour in (("losses", _BLUE), ("congestion", series.ALERT))
    ]
    return {
        "data": bars,
        "layout": bus_layout(network.buses, f"Beyond the price of energy, {unit}") | {"barmode": "relative"},
    }


def network_map(record: ValidationRecord) -> Spec | None:
    """Return a map of the buses by their nodal price and the lines by their loading."""
    network = record.network
    if not (network and network.loop and network.lines):
        return None
    positions = _bus_positions(network.lines)
    lines = [line for line in network.lines if line.from_bus in positions and line.to_bus in positions]
    ends = np.array([(positions[line.from_bus], positions[line.to_bus]) for line in lines]).round(3)
    traces = [
        *_line_traces(lines, ends, record.provenance.study["tolerances"]["rating"]),
        _line_hover_points(lines, ends, shadow_unit(record.dispatch)),
        _bus_trace(record, network, positions),
    ]
    layout = {"xaxis": {"visible": False}, "yaxis": {"visible": False}, "height": 520, "showlegend": True}
    return {"data": traces, "layout": layout}


def _bus_positions(lines: list[NetworkLine]) -> dict[BusId, Array]:
    """Return where to draw each bus, or on a large grid those nearest to the busiest lines.

    Cases have no coordinates, so buses stand where the lines between them are of about equal length.
    """
    import networkx

    graph = networkx.Graph((line.from_bus, line.to_bus) for line in lines)
    shown = list(graph)
    if len(shown) > MAX_DRAWN_BUSES:
        busiest = sorted(lines, key=lambda line: -line.loading)[:_BUSIEST_LINES]
        hops = networkx.multi_source_dijkstra_path_length(graph, {line.from_bus for line in busiest})
        shown = list(hops)[:MAX_DRAWN_BUSES]
    drawn = networkx.Graph()
    drawn.add_nodes_from(shown)
    drawn.add_edges_from((start, end) for start, end in graph.edges if start in drawn and end in drawn)
    unconnected = dict.fromkeys(shown, _HOPS_BETWEEN_PARTS)
    distances = {bus: unconnected | hops for bus, hops in networkx.all_pairs_shortest_path_length(drawn)}
    return networkx.kamada_kawai_layout(drawn, dist=distances)


def _line_traces(lines: list[NetworkLine], ends: Array, tolerance: float) -> list[Spec]:
    """Return a trace for each style of line in use. `ends` has the shape (lines, 2 ends, 2 coordinates)."""
    styles = np.array([_style_name(line, tolerance) for line in lines])
    traces = []
    for name, style in _STYLES.items():
        segments = ends[styles == name]
        if segments.size:
            x = _with_gaps(segments[..., 0])
            y = _with_gaps(segments[..., 1])
            traces.append({"x": x, "y": y, "mode": "lines", "name": name, "line": style, "hoverinfo": "skip"})
    return traces


def _with_gaps(pairs: Array) -> list[float | None]:
    """Return the pairs in one list, with None after each so that plotly does not join them."""
    return [value for pair in pairs.tolist() for value in (*pair, None)]


def _line_hover_points(lines: list[NetworkLine], ends: Array, unit: str) -> Spec:
    """Return an invisible point at the middle of each line, which shows its flow on hover."""
    x, y = ends.mean(axis=1).T.tolist()
    texts = [_line_text(line, unit) for line in lines]
    return _HOVER_POINTS | {"x": x, "y": y, "hovertext": texts, "marker": {"size": 8, "opacity": 0}}


def _bus_trace(record: ValidationRecord, network: NetworkDispatch, positions: dict[BusId, Array]) -> Spec:
    """Return the buses, coloured by nodal price. Those with a unit are squares."""
    price_unit = record.dispatch.price_unit
    prices = {row.bus: row.nodal_price for row in network.buses}
    unit_buses = {unit.bus for unit in record.units}
    buses = list(positions)
    are_few = len(buses) <= series.MAX_BOLD
    marker: Spec = {
        "size": 14 if are_few else 8,
        "color": "#a9c7e8",
        "line": {"color": series.INK, "width": 0.7},
        "symbol": ["square" if bus in unit_buses else "circle" for bus in buses],
    }
    if prices:
        bar = {"title": {"text": f"Nodal price, {price_unit}", "side": "right"}, "thickness": 12}
        marker |= {"color": [prices.get(bus) for bus in buses], "colorscale": "Viridis", "colorbar": bar}
    trace = dict(_HOVER_POINTS)
    if are_few:
        trace |= {"mode": "markers+text", "text": list(map(plot_text, buses)), "textposition": "top right"}
    x, y = np.transpose(list(positions.values())).round(3).tolist()
    texts = [f"bus {plot_text(bus)}: {number(prices.get(bus), 5)} {price_unit}" for bus in buses]
    return trace | {"x": x, "y": y, "hovertext": texts, "marker": marker}


def _style_name(line: NetworkLine, tolerance: float) -> str:
    if line.loading > 1 + tolerance:
        return "over its rating"
    if line.shadow_price:
        return "binds"
    if line.loading > _NEAR:
        return f"above {_NEAR:.0%}"
    return f"below {_NEAR:.0%}" if line.limit_mva else "no rating"


def _line_text(line: NetworkLine, unit: str) -> str:
    words = f"line {plot_text(line.from_bus)}-{plot_text(line.to_bus)}: {number(line.flow_mva)} MVA"
    if line.limit_mva:
        words += f" of {number(line.limit_mva)}"
    if line.shadow_price:
        words += f", shadow price {number(line.shadow_price)} {unit}"
    return words
