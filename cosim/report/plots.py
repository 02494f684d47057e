"""Plotly specs of what report.json holds. They are plain dicts, because plotly's classes are slow."""

from typing import Any

from cosim.report import series
from cosim.report.html import number, packed, percent, plot_text

Spec = dict[str, Any]
Record = dict[str, Any]
_BLUE, _ORANGE = series.RUN_COLOURS["policy"], series.RUN_COLOURS["linear"]


def axis(title: str, **options: Any) -> Spec:
    return {"title": {"text": title}, **options}


def level(value: float, text: str, colour: str = series.INK) -> Spec:
    """A dashed line across the plot."""
    return {
        "type": "line",
        "xref": "paper",
        "x0": 0,
        "x1": 1,
        "y0": value,
        "y1": value,
        "line": {"color": colour, "width": 1.2, "dash": "dash"},
        "name": text,
        "showlegend": bool(text),
    }


def price_level(dispatch: Record) -> list[Spec]:
    price, unit = dispatch["price"], dispatch["price_unit"]
    return [] if price is None else [level(price, f"Ipopt's price, {number(price, 6)} {unit}")]


def unit_styles(units: list[Record]) -> list[Spec]:
    """Each unit keeps its colour from plot to plot."""
    few = len(units) <= series.MOST_NAMED
    width = 1.8 if few else 1.1 if len(units) <= 60 else 0.7
    return [
        {
            "name": f"bus {plot_text(unit['bus'])}",
            "legendgroup": f"unit {place}",
            "showlegend": few,
            "line": {"color": colour, "width": width, "dash": "dot" if series.off_price(unit) else "solid"},
        }
        for place, (unit, colour) in enumerate(zip(units, series.unit_colours(units), strict=True))
    ]


def curves(data: Record) -> Spec | None:
    if not data["curves"]:
        return None
    styles = unit_styles(data["units"])
    hover = "%{y:.2f} MW at %{x:.4g} rad"
    lines, points = [], []
    for curve, style in zip(data["curves"], styles, strict=True):
        x, y = packed(curve["state_rad"]), packed(curve["command_mw"])
        lines.append({"x": x, "y": y, "mode": "lines", "hovertemplate": hover, **style})
        if curve["operating_point"]:
            points.append(
                curve["operating_point"] | {"name": style["name"], "colour": style["line"]["color"]}
            )
    marker = {"color": [point["colour"] for point in points], "size": _marker_size(points)}
    ends = {
        "x": [point["state_rad"] for point in points],
        "y": [point["command_mw"] for point in points],
        "text": [point["name"] for point in points],
        "mode": "markers",
        "marker": marker | {"line": {"color": series.INK, "width": 1}},
        "showlegend": False,
        "hovertemplate": f"ends at {hover}<extra>%{{text}}</extra>",
    }
    layout = {"xaxis": axis("Integral state, rad"), "yaxis": axis("Command, MW"), "height": 400}
    return {"data": [*lines, ends], "layout": layout}


def shares(data: Record) -> Spec | None:
    """Each unit's optimal injection, with the simulated one and any limit that binds."""
    units = data["units"]
    if data["dispatch"]["price"] is None:
        return None
    bars = _by_bus(units, "optimal_mw", "optimal", "MW") | {"type": "bar", "marker": {"color": "#a9c7e8"}}
    traces = [bars]
    if data["kind"] == "validation":
        traces.append(_dots(units, "injection_mw", "simulated", "MW", color=_BLUE))
    if limited := [unit for unit in units if unit["binding"]]:
        mark = {"symbol": "line-ew-open", "color": series.ALERT, "line": {"width": 2}}
        traces.append(_dots(limited, "optimal_mw", "at a limit", "MW", **mark, size=2 * _marker_size(units)))
    return {"data": traces, "layout": _bus_layout(units, "Injection, MW")}


def optimal_marginal_costs(data: Record) -> Spec:
    units, dispatch = data["units"], data["dispatch"]
    groups = (
        ("free to move", _BLUE, [unit for unit in units if not unit["binding"]]),
        ("at a limit", series.ALERT, [unit for unit in units if unit["binding"]]),
    )
    traces = [
        _dots(group, "marginal_cost", name, dispatch["price_unit"], color=colour, size=_marker_size(units))
        for name, colour, group in groups
        if group
    ]
    layout = _bus_layout(units, f"Marginal cost, {dispatch['price_unit']}")
    # From zero, or the axis would magnify the solver's last digits.
    layout["yaxis"]["rangemode"] = "tozero"
    return {"data": traces, "layout": layout | {"shapes": price_level(dispatch)}}


def nodal_prices(data: Record) -> Spec | None:
    network, dispatch = data["network"], data["dispatch"]
    if not network or not network["solved"]:
        return None
    dots = _dots(network["buses"], "nodal_price", "nodal price", dispatch["price_unit"], color=_BLUE)
    layout = _bus_layout(network["buses"], f"Price, {dispatch['price_unit']}")
    return {"data": [dots], "layout": layout | {"shapes": price_level(dispatch)}}


def below_floor(mode: Record) -> bool:
    """A mode that drifts in the bare grid too has no floor."""
    return mode["floor"] is not None and mode["damping"] < mode["floor"]


def modes(data: Record) -> Spec | None:
    stability = data["stability"]
    listed = stability["modes"]
    if not listed:
        return None
    kept = [mode for mode in listed if not below_floor(mode)]
    traces = [
        _mode_dots([mode for mode in kept if mode["when"] == when], when, **marker)
        for when, marker in (
            ("at rest", {"symbol": "circle-open", "color": _BLUE, "size": 10}),
            ("after the event", {"color": _BLUE, "size": 6}),
            ("at rest or after the event", {"color": _BLUE, "size": 7}),
        )
    ]
    failed = [mode for mode in listed if below_floor(mode)]
    traces.append(_mode_dots(failed, "below its floor", symbol="x", color=series.ALERT, size=10))
    lowered = [mode | {"damping": mode["floor"]} for mode in listed if mode["grid_own"]]
    lowered = [mode for mode in lowered if mode["floor"] is not None]
    own = _mode_dots(
        lowered, "floor of a weak mode of the grid", symbol="line-ew-open", color=_ORANGE, size=12
    )
    traces.append(own | {"hovertemplate": "floor %{y:.2f}%<extra></extra>"})
    layout = {
        "xaxis": axis("Frequency of the mode, Hz", rangemode="tozero"),
        "yaxis": axis("Damping ratio, %", rangemode="tozero"),
        "shapes": [level(100 * stability["floor"], f"floor, {percent(stability['floor'])}", series.ALERT)],
        "showlegend": True,
    }
    return {"data": [trace for trace in traces if trace["x"]], "layout": layout}


def _mode_dots(listed: list[Record], name: str, **marker: Any) -> Spec:
    return {
        "x": [mode["frequency_hz"] for mode in listed],
        "y": [100 * mode["damping"] for mode in listed],
        "text": [
            ", ".join(filter(None, (mode["when"], mode.get("side"))))
            + (f"<br>bus {', '.join(map(plot_text, mode['units']))}" if mode["units"] else "")
            for mode in listed
        ],
        "name": name,
        "mode": "markers",
        "marker": marker,
        "hovertemplate": "%{y:.2f}% damping at %{x:.3f} Hz, %{text}<extra></extra>",
    }


def _by_bus(rows: list[Record], key: str, name: str, unit: str) -> Spec:
    return {
        "x": [plot_text(row["bus"]) for row in rows],
        "y": [row[key] for row in rows],
        "name": name,
        "hovertemplate": f"bus %{{x}}: %{{y:.6g}} {unit}",
    }


def _dots(rows: list[Record], key: str, name: str, unit: str, **marker: Any) -> Spec:
    return _by_bus(rows, key, name, unit) | {
        "mode": "markers",
        "marker": {"size": _marker_size(rows)} | marker,
    }


def _bus_layout(rows: list[Record], title: str) -> Spec:
    buses = axis(
        "Bus", type="category", categoryarray=[plot_text(row["bus"]) for row in rows], showgrid=False
    )
    buses |= {"range": [-0.7, len(rows) - 0.3], "nticks": 40 if len(rows) <= 40 else 25}
    return {"xaxis": buses, "yaxis": axis(title), "showlegend": True, "height": 300}


def _marker_size(rows: list[Record]) -> int:
    return 8 if len(rows) <= 60 else 5
