"""Plotly specs of what report.json holds. They are plain dicts, because plotly's classes are slow."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

from cosim.records.dispatch import DispatchRecord, UnitRow
from cosim.records.validation import ModeRow, NodalPrice, ValidationRecord
from cosim.report.html import packed, plot_text
from cosim.report.plots import series
from cosim.report.wording import percent

Spec = dict[str, Any]
Rows = Sequence[UnitRow | NodalPrice]
_BLUE = series.RUN_COLOURS["policy"]
_ORANGE = series.RUN_COLOURS["linear"]


def axis(title: str, **options: Any) -> Spec:
    """Return a plotly axis with a title."""
    return {"title": {"text": title}, **options}


def level(value: float, text: str, colour: str = series.INK) -> Spec:
    """Return a dashed horizontal line across a plot, with its text in the legend."""
    across = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": value, "y1": value}
    line = {"color": colour, "width": 1.2, "dash": "dash"}
    return across | {"line": line, "name": text, "showlegend": bool(text)}


def price_level(record: DispatchRecord) -> list[Spec]:
    """Return a horizontal line at each of the optimum's prices."""
    return [level(price, plot_text(label)) for label, price in series.prices(record).items()]


def unit_styles(units: list[UnitRow]) -> list[Spec]:
    """Return each unit's name and line, so that it keeps its colour from plot to plot."""
    are_few = len(units) <= series.MAX_NAMED
    width = series.unit_line_width(len(units), (1.8, 1.1, 0.7))
    return [
        {
            "name": f"bus {plot_text(unit.bus)}",
            "legendgroup": f"unit {index}",
            "showlegend": are_few,
            "line": {"color": colour, "width": width, "dash": "dot" if series.off_price(unit) else "solid"},
        }
        for index, (unit, colour) in enumerate(zip(units, series.unit_colours(units), strict=True))
    ]


def curves(record: ValidationRecord) -> Spec | None:
    """Return a plot of each unit's curve, with the point at which the run ended on it."""
    if not record.curves:
        return None
    styles = unit_styles(record.units)
    hover = "%{y:.2f} MW at %{x:.4g} rad"
    pairs = list(zip(record.curves, styles, strict=True))
    lines = [
        {"x": packed(curve.state_rad), "y": packed(curve.command_mw), "mode": "lines", "hovertemplate": hover}
        | style
        for curve, style in pairs
    ]
    points = [(curve.operating_point, style) for curve, style in pairs if curve.operating_point]
    marker = {"color": [style["line"]["color"] for _, style in points], "size": _marker_size(points)}
    ends = {
        "x": [point.state_rad for point, _ in points],
        "y": [point.command_mw for point, _ in points],
        "text": [style["name"] for _, style in points],
        "mode": "markers",
        "marker": marker | {"line": {"color": series.INK, "width": 1}},
        "showlegend": False,
        "hovertemplate": f"ends at {hover}<extra>%{{text}}</extra>",
    }
    layout = {"xaxis": axis("Integral state, rad"), "yaxis": axis("Command, MW"), "height": 400}
    return {"data": [*lines, ends], "layout": layout}


def proportional(record: ValidationRecord) -> Spec | None:
    """Return a plot of each unit's proportional path, if the policy has one."""
    if not any(curve.error_hz for curve in record.curves):
        return None
    shown = {"mode": "lines", "hovertemplate": "%{y:.2f} MW at %{x:.4g} Hz"}
    lines = [
        {"x": packed(curve.error_hz), "y": packed(curve.proportional_mw)} | shown | style
        for curve, style in zip(record.curves, unit_styles(record.units), strict=True)
    ]
    axes = {"xaxis": axis("Frequency below nominal, Hz"), "yaxis": axis("Added command, MW")}
    return {"data": lines, "layout": axes | {"height": 400}}


def shares(record: DispatchRecord) -> Spec | None:
    """Return a plot of each unit's optimal injection, with the simulated one and any limit that binds."""
    units = record.units
    if record.dispatch.price is None:
        return None
    bars = by_bus(units, "optimal_mw", "optimal", "MW") | {"type": "bar", "marker": {"color": "#a9c7e8"}}
    traces = [bars]
    if record.kind == "validation":
        traces.append(_dots(units, "injection_mw", "simulated", "MW", color=_BLUE))
    limited = [unit for unit in units if unit.binding]
    if limited:
        mark = {"symbol": "line-ew-open", "color": series.ALERT, "line": {"width": 2}}
        traces.append(_dots(limited, "optimal_mw", "at a limit", "MW", **mark, size=2 * _marker_size(units)))
    return {"data": traces, "layout": bus_layout(units, "Injection, MW")}


def optimal_marginal_costs(record: DispatchRecord) -> Spec:
    """Return a plot of each unit's marginal cost at the optimum, against the price."""
    units = record.units
    dispatch = record.dispatch
    groups = (
        ("free to move", _BLUE, [unit for unit in units if not unit.binding]),
        ("at a limit", series.ALERT, [unit for unit in units if unit.binding]),
    )
    traces = [
        _dots(group, "marginal_cost", name, dispatch.price_unit, color=colour, size=_marker_size(units))
        for name, colour, group in groups
        if group
    ]
    layout = bus_layout(units, f"Marginal cost, {dispatch.price_unit}")
    # From zero, or the axis would magnify the solver's last digits.
    layout["yaxis"]["rangemode"] = "tozero"
    return {"data": traces, "layout": layout | {"shapes": price_level(record)}}


def nodal_prices(record: ValidationRecord) -> Spec | None:
    """Return a plot of each bus's price in the AC dispatch, if that was solved."""
    network = record.network
    dispatch = record.dispatch
    if not network or not network.solved:
        return None
    dots = _dots(network.buses, "nodal_price", "nodal price", dispatch.price_unit, color=_BLUE)
    layout = bus_layout(network.buses, f"Price, {dispatch.price_unit}")
    return {"data": [dots], "layout": layout | {"shapes": price_level(record)}}


def modes(record: ValidationRecord) -> Spec | None:
    """Return a plot of each mode's damping against its frequency, with the minimum damping."""
    stability = record.stability
    listed = stability.modes
    if not listed:
        return None
    kept = [mode for mode in listed if not mode.below_floor]
    traces = [
        _mode_dots([mode for mode in kept if mode.when == when], when, **marker)
        for when, marker in (
            ("at rest", {"symbol": "circle-open", "color": _BLUE, "size": 10}),
            ("after the event", {"color": _BLUE, "size": 6}),
            ("at rest or after the event", {"color": _BLUE, "size": 7}),
        )
    ]
    failed = [mode for mode in listed if mode.below_floor]
    traces.append(_mode_dots(failed, "below its required damping", symbol="x", color=series.ALERT, size=10))
    weak = [mode for mode in listed if mode.grid_own and mode.floor is not None]
    lowered = [mode.model_copy(update={"damping": mode.floor}) for mode in weak]
    minimums = _mode_dots(
        lowered, "required of a weak mode of the grid", symbol="line-ew-open", color=_ORANGE, size=12
    )
    traces.append(minimums | {"hovertemplate": "required %{y:.2f}%<extra></extra>"})
    layout = {
        "xaxis": axis("Frequency of the mode, Hz", rangemode="tozero"),
        "yaxis": axis("Damping ratio, %", rangemode="tozero"),
        "shapes": [level(100 * stability.floor, f"required, {percent(stability.floor)}", series.ALERT)],
        "showlegend": True,
    }
    return {"data": [trace for trace in traces if trace["x"]], "layout": layout}


def certificate(record: ValidationRecord) -> Spec | None:
    """Return a plot of the certificate's margin against frequency, if a search was made."""
    result = record.certificate
    if result is None or not result.curves:
        return None
    traces = [
        {
            "x": curve.frequency_hz,
            "y": curve.margin,
            "name": curve.side or "margin",
            "mode": "lines",
            "line": {"color": colour},
            "hovertemplate": "%{y:.3f} at %{x:.3g} Hz<extra></extra>",
        }
        for curve, colour in zip(result.curves, cycle((_BLUE, _ORANGE)))
    ]
    levels = [level(0, "needed: above zero", series.ALERT)]
    if result.proofs and result.obstacle is None:
        proved = min(proof.margin for proof in result.proofs)
        levels.append(level(proved, f"proved at every frequency, {proved:g}"))
    layout = {
        "xaxis": axis("Frequency, Hz", type="log", dtick=1),
        "yaxis": axis("Margin"),
        "showlegend": True,
    }
    return {"data": traces, "layout": layout | {"shapes": levels}}


def _mode_dots(listed: list[ModeRow], name: str, **marker: Any) -> Spec:
    return {
        "x": [mode.frequency_hz for mode in listed],
        "y": [100 * mode.damping for mode in listed],
        "text": [_mode_text(mode) for mode in listed],
        "name": name,
        "mode": "markers",
        "marker": marker,
        "hovertemplate": "%{y:.2f}% damping at %{x:.3f} Hz, %{text}<extra></extra>",
    }


def _mode_text(mode: ModeRow) -> str:
    text = f"{mode.when}, {mode.side}" if mode.side else mode.when
    if mode.units:
        text += f"<br>bus {', '.join(map(plot_text, mode.units))}"
    return text


def by_bus(rows: Rows, key: str, name: str, unit: str) -> Spec:
    """Return a trace of one field of the rows against their buses."""
    return {
        "x": [plot_text(row.bus) for row in rows],
        "y": [getattr(row, key) for row in rows],
        "name": name,
        "hovertemplate": f"bus %{{x}}: %{{y:.6g}} {unit}",
    }


def _dots(rows: Rows, key: str, name: str, unit: str, **marker: Any) -> Spec:
    return by_bus(rows, key, name, unit) | {
        "mode": "markers",
        "marker": {"size": _marker_size(rows)} | marker,
    }


def bus_layout(rows: Rows, title: str) -> Spec:
    """Return the layout of a plot that has the rows' buses along its x axis."""
    buses = axis("Bus", type="category", categoryarray=[plot_text(row.bus) for row in rows], showgrid=False)
    buses |= {"range": [-0.7, len(rows) - 0.3], "nticks": 40 if len(rows) <= 40 else 25}
    return {"xaxis": buses, "yaxis": axis(title), "showlegend": True, "height": 300}


def _marker_size(rows: Sequence[object]) -> int:
    return 8 if len(rows) <= series.MAX_BOLD else 5
