"""Plotly specs of the dispatch over the network: the parts of the prices, and the network itself."""

import numpy as np

from cosim.records.validation import NetworkLine, ValidationRecord
from cosim.report.economics import shadow_unit
from cosim.report.html import plot_text
from cosim.report.plots import series
from cosim.report.plots.summary import Spec, bus_layout, by_bus
from cosim.report.wording import number

MOST_DRAWN = 300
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
    """Cases have no coordinates, so buses stand where the lines between them are of about equal length."""
    network = record.network
    dispatch = record.dispatch
    if not (network and network.loop and network.lines):
        return None
    import networkx

    graph = networkx.Graph((line.from_bus, line.to_bus) for line in network.lines)
    busiest = sorted(network.lines, key=lambda line: -line.loading)[:5]
    hops = networkx.multi_source_dijkstra_path_length(graph, {line.from_bus for line in busiest})
    shown = list(graph) if len(graph) <= MOST_DRAWN else list(hops)[:MOST_DRAWN]
    drawn = networkx.Graph()
    drawn.add_nodes_from(shown)
    drawn.add_edges_from(edge for edge in graph.edges if drawn.has_node(edge[0]) and drawn.has_node(edge[1]))
    distances = {
        bus: dict.fromkeys(shown, 8) | found for bus, found in networkx.all_pairs_shortest_path_length(drawn)
    }
    place = networkx.kamada_kawai_layout(drawn, dist=distances)
    lines = [line for line in network.lines if drawn.has_edge(line.from_bus, line.to_bus)]
    ends = np.array([(place[line.from_bus], place[line.to_bus]) for line in lines]).round(3)

    traces: list[Spec] = []
    kinds = np.array([_kind(line, record.provenance.study["tolerances"]["rating"]) for line in lines])
    for name, style in _STYLES.items():
        if (own := ends[kinds == name]).size:
            x, y = ([value for pair in own[..., axis].tolist() for value in (*pair, None)] for axis in (0, 1))
            traces.append({"x": x, "y": y, "mode": "lines", "name": name, "line": style, "hoverinfo": "skip"})
    hidden = {"mode": "markers", "showlegend": False, "hovertemplate": "%{hovertext}<extra></extra>"}
    x, y = ends.mean(axis=1).T.tolist()
    words = [_line_text(line, shadow_unit(dispatch)) for line in lines]
    traces.append(hidden | {"x": x, "y": y, "hovertext": words, "marker": {"size": 8, "opacity": 0}})

    price = {bus.bus: bus.nodal_price for bus in network.buses}
    units = {unit.bus for unit in record.units}
    few = len(shown) <= 60
    (x, y) = np.transpose([place[bus] for bus in shown]).round(3).tolist()
    marker: Spec = {"size": 14 if few else 8, "color": "#a9c7e8", "line": {"color": series.INK, "width": 0.7}}
    marker["symbol"] = ["square" if bus in units else "circle" for bus in shown]
    if price:
        bar = {"title": {"text": f"Nodal price, {dispatch.price_unit}", "side": "right"}, "thickness": 12}
        marker |= {"color": [price.get(bus) for bus in shown], "colorscale": "Viridis", "colorbar": bar}
    labels = (
        {"mode": "markers+text", "text": list(map(plot_text, shown)), "textposition": "top right"}
        if few
        else {}
    )
    words = [f"bus {plot_text(bus)}: {number(price.get(bus), 5)} {dispatch.price_unit}" for bus in shown]
    traces.append(hidden | labels | {"x": x, "y": y, "hovertext": words, "marker": marker})
    return {
        "data": traces,
        "layout": {
            "xaxis": {"visible": False},
            "yaxis": {"visible": False},
            "height": 520,
            "showlegend": True,
        },
    }


def _kind(line: NetworkLine, tolerance: float) -> str:
    """The last of the styles that applies."""
    applies = (
        True,
        bool(line.limit_mva),
        line.loading > _NEAR,
        bool(line.shadow_price),
        line.loading > 1 + tolerance,
    )
    return [name for name, holds in zip(_STYLES, applies, strict=True) if holds][-1]


def _line_text(line: NetworkLine, unit: str) -> str:
    words = f"line {plot_text(line.from_bus)}-{plot_text(line.to_bus)}: {number(line.flow_mva)} MVA"
    words += f" of {number(line.limit_mva)}" if line.limit_mva else ""
    return words + (f", shadow price {number(line.shadow_price)} {unit}" if line.shadow_price else "")
