"""Plotly specs of the trajectories."""

from collections.abc import Iterable
from itertools import cycle, pairwise
from typing import Any

import numpy as np
import pandas as pd

from cosim.core.types import Array
from cosim.records.validation import ValidationRecord
from cosim.report.html import packed, plot_text
from cosim.report.plots import series
from cosim.report.plots.series import Validation
from cosim.report.plots.summary import Spec, axis, level, price_level, unit_styles
from cosim.report.wording import model_name

# Samples in one plot and in one line of one panel. A sample takes 11 bytes.
_PLOT_SAMPLES = 100_000
_LINE_SAMPLES = 1500
_MIN_SAMPLES = 24
_NAMED_BUSES = 3
_SIDE_SHARE = 0.27
_GAP = 0.025


class _Panels:
    """A plot over time in up to three panels, so that the transient is wide however long the run is."""

    def __init__(self, report: Validation, frames: Iterable[pd.DataFrame], line_count: int) -> None:
        spans_s = np.array([frame.index[[0, -1]] for frame in frames], dtype=float)
        first_s = float(spans_s.min())
        last_s = float(spans_s.max())
        start_s, end_s = series.transient_s(report)

        # The panels' edges in time, and as shares of the plot's width.
        edges_s = [first_s]
        self._cuts = [0.0]
        self._titles = ["Time, s"]
        if start_s - first_s > series.TRANSIENT_S / 2:
            edges_s.append(start_s)
            self._cuts.append(_SIDE_SHARE / 2)
            self._titles.insert(0, "Before, s")
        if last_s - end_s > series.TRANSIENT_S * 0.75:
            edges_s.append(end_s)
            self._cuts.append(1 - _SIDE_SHARE)
            self._titles.append("Rest of the run, s")
        edges_s.append(max(last_s, first_s + 1e-3))
        self._cuts.append(1.0)
        self._spans_s = list(pairwise(edges_s))

        samples = _PLOT_SAMPLES / line_count / len(self._spans_s)
        self._max_samples = int(np.clip(samples, _MIN_SAMPLES, _LINE_SAMPLES))
        self._traces: list[Spec] = []

    def line(self, time_s: Array, values: Array, dtype: str = "f4", **style: Any) -> None:
        """Add a line across all panels, with one entry in the legend."""
        for panel, (x, y) in enumerate(self._pieces(time_s, values)):
            if panel:
                style["showlegend"] = False
            self._add(panel, x, y, dtype, style)

    def band(self, time_s: Array, low: Array, high: Array, **style: Any) -> None:
        """Add a shaded band between two lines."""
        style |= {"fill": "toself", "line": {"width": 0}, "hoverinfo": "skip", "showlegend": False}
        edges = zip(self._pieces(time_s, low), self._pieces(time_s, high), strict=True)
        for panel, ((x, y), (back_x, back_y)) in enumerate(edges):
            self._add(panel, np.r_[x, back_x[::-1]], np.r_[y, back_y[::-1]], "f8", style)

    def spec(self, y_axis: Spec, **layout: Any) -> Spec:
        """Return the finished plot."""
        for panel, (left, right) in enumerate(pairwise(self._cuts)):
            layout[_axis_name("xaxis", panel)] = axis(
                self._titles[panel],
                range=self._spans_s[panel],
                domain=[left + (_GAP if panel else 0), right],
                anchor="y",
                zeroline=False,
                tickangle=0,
                nticks=round(14 * (right - left)) + 1,
            )
        return {"data": self._traces, "layout": {"yaxis": y_axis, **layout}}

    def _pieces(self, time_s: Array, values: Array) -> Iterable[tuple[Array, Array]]:
        for start_s, end_s in self._spans_s:
            # One sample beyond each edge, so that the line reaches it.
            span = slice(max(np.searchsorted(time_s, start_s) - 1, 0), np.searchsorted(time_s, end_s) + 1)
            kept = series.thinned(values[span], self._max_samples)
            yield time_s[span][kept], values[span][kept]

    def _add(self, panel: int, x: Array, y: Array, dtype: str, style: Spec) -> None:
        x_axis = _axis_name("x", panel)
        self._traces.append(
            {"x": packed(x), "y": packed(y, dtype), "xaxis": x_axis, "mode": "lines", **style}
        )


def _axis_name(stem: str, panel: int) -> str:
    """Return plotly's name for a panel's axis: x, x2, x3."""
    return f"{stem}{panel + 1}" if panel else stem


def frequency(report: Validation) -> Spec | None:
    """Return a plot of each run's mean frequency, with a band from the slowest machine to the fastest."""
    record = report.record
    runs = series.runs(report)
    if "policy" not in runs:
        return None
    panels = _Panels(report, runs.values(), 3 * len(runs))
    for name, frame in runs.items():
        time_s = frame.index.to_numpy()
        colour = series.run_colours(report.record)[name]
        low_hz, mean_hz, high_hz = series.frequency_band_hz(report, frame)
        panels.band(time_s, low_hz, high_hz, fillcolor=colour, opacity=0.2, legendgroup=name)
        early = record.runs[name].failed_before_event
        # The band's edges answer to hover, since the nadir lies on one of them.
        lines = (("lowest", low_hz, 0.5), ("highest", high_hz, 0.5), ("mean", mean_hz, 2))
        for which, values_hz, width in lines:
            panels.line(
                time_s,
                values_hz,
                "f8",
                **_run_style(record, name),
                line={"color": colour, "width": width, "dash": "dash" if early else "solid"},
                opacity=1 if which == "mean" else 0.5,
                showlegend=which == "mean",
                hovertemplate=f"{which} %{{y:.4f}} Hz at %{{x:.2f}} s",
            )
    shapes = [level(record.nominal_hz, "", "#8d96a2")]
    threshold_hz = series.load_shedding_hz(record)
    if threshold_hz is not None:
        shapes.append(level(threshold_hz, "load shedding", series.ALERT))
    near_hz = [record.nominal_hz + side * series.MIN_SPAN_HZ for side in (-1, 1)]
    y_axis = axis("Frequency, Hz", autorangeoptions={"include": near_hz})
    return panels.spec(y_axis, shapes=shapes, showlegend=True, height=380)


def injections(report: Validation) -> Spec | None:
    """Return a plot of each unit's injection in the judged run."""
    frame = series.of_policy(report, "injection_mw")
    if frame is None:
        return None
    return _unit_lines(report, frame, "%{y:.2f} MW").spec(axis("Injection, MW"))


def marginal_costs(report: Validation) -> Spec | None:
    """Return a plot of each unit's marginal cost in the judged run, against the price."""
    frame = series.of_policy(report, "marginal_cost")
    dispatch = report.record.dispatch
    if frame is None:
        return None
    shown = series.marginal_range(frame, dispatch.price)
    y_axis = axis(f"Marginal cost, {dispatch.price_unit}")
    if shown:
        y_axis["range"] = shown
    panels = _unit_lines(report, frame, f"%{{y:.5g}} {dispatch.price_unit}")
    return panels.spec(y_axis, shapes=price_level(report.record))


def interchange(report: Validation) -> Spec | None:
    """Return a plot of each control area's export and its schedule."""
    frame = series.of_policy(report, "export_mw")
    scheduled = series.of_policy(report, "scheduled_mw")
    if frame is None or scheduled is None:
        return None
    panels = _Panels(report, [frame], 2 * frame.shape[1])
    _named_lines(panels, {f"area {area}": frame[area] for area in frame}, "%{y:.2f} MW")
    if scheduled.any(axis=None):
        _named_lines(
            panels, {f"area {area}": scheduled[area] for area in frame}, "scheduled %{y:.2f} MW", "dash"
        )
    return panels.spec(axis("Change in export, MW"), showlegend=True)


def load(report: Validation) -> Spec | None:
    """Return a plot of the moving load and the units' total injection."""
    frame = series.of_policy(report, "load_mw")
    injection = series.of_policy(report, "injection_mw")
    if frame is None:
        return None
    curves = {"load": frame["added"]}
    if injection is not None:
        curves["units"] = injection.sum(axis=1)
    panels = _Panels(report, [frame], len(curves))
    _named_lines(panels, curves, "%{y:.1f} MW")
    return panels.spec(axis("Change, MW"), showlegend=True)


def charge(report: Validation) -> Spec | None:
    """Return a plot of each storage unit's state of charge."""
    frame = series.of_policy(report, "state_of_charge")
    if frame is None:
        return None
    panels = _Panels(report, [frame], frame.shape[1])
    _named_lines(panels, {f"bus {bus}": 100 * frame[bus] for bus in frame}, "%{y:.1f}%")
    return panels.spec(
        axis("State of charge, %", range=[-2, 102]), showlegend=frame.shape[1] <= series.MAX_NAMED
    )


def voltages(report: Validation) -> Spec | None:
    """Return a plot of the range of bus voltages, with the lowest and highest buses by name."""
    frame = series.of_policy(report, "voltage_pu")
    if frame is None:
        return None
    panels = _Panels(report, [frame], 2 + 2 * _NAMED_BUSES)
    time_s = frame.index.to_numpy()
    low_pu = frame.min(axis=1).to_numpy()
    high_pu = frame.max(axis=1).to_numpy()
    panels.band(time_s, low_pu, high_pu, fillcolor=series.RUN_COLOURS["none"], opacity=0.2)
    extremes = [*frame.min().nsmallest(_NAMED_BUSES).index, *frame.max().nlargest(_NAMED_BUSES).index]
    _named_lines(panels, {f"bus {bus}": frame[bus] for bus in extremes}, "%{y:.4f} p.u.")
    return panels.spec(axis("Voltage, p.u."), showlegend=True)


def flows(report: Validation) -> Spec | None:
    """Return a plot of the busiest lines' flows: as shares of their ratings if they have any, or in MVA."""
    frame = series.of_policy(report, "flow_mva")
    lines = report.record.lines[: series.MAX_NAMED]
    if frame is None or not lines:
        return None
    rated = [line for line in lines if line.limit_mva]
    curves = {}
    for line in rated or lines:
        scale = 100 / line.limit_mva if line.limit_mva else 1
        curves[f"{line.from_bus}-{line.to_bus} ({line.name})"] = frame[line.name] * scale
    panels = _Panels(report, [frame], len(curves))
    if not rated:
        _named_lines(panels, curves, "%{y:.1f} MVA")
        return panels.spec(axis("Flow, MVA"), shapes=[], showlegend=True)
    _named_lines(panels, curves, "%{y:.1f}%")
    rating = level(100, "rating", series.ALERT)
    return panels.spec(axis("Share of the rating, %"), shapes=[rating], showlegend=True)


def _named_lines(panels: _Panels, curves: dict[str, pd.Series], value: str, dash: str = "solid") -> None:
    for (name, curve), colour in zip(curves.items(), cycle(series.DISTINCT), strict=False):
        label = plot_text(name)
        line = {"color": colour, "width": 1.4, "dash": dash}
        style: Spec = {"name": label, "legendgroup": label, "line": line, "showlegend": dash == "solid"}
        panels.line(
            curve.index.to_numpy(), curve.to_numpy(), **style, hovertemplate=f"{value} at %{{x:.2f}} s"
        )


def surrogate(report: Validation) -> Spec | None:
    """Return a plot of each run's furthest machine, in the simulator and in the surrogate."""
    pairs = _with_surrogate(report)
    if not pairs or "policy" not in report.trajectories:
        return None
    panels = _Panels(report, [model for _, model in pairs.values()], 2 * len(pairs))
    judged_in = model_name(report.record.simulator)
    for name, (real, model) in pairs.items():
        machine = real.abs().max().idxmax()
        for source, frame, dash, width in ((judged_in, real, "solid", 1.2), ("surrogate", model, "dot", 2.4)):
            shown = machine if machine in frame else frame.abs().max().idxmax()
            panels.line(
                frame.index.to_numpy(),
                frame[shown].to_numpy() + report.record.nominal_hz,
                "f8",
                **_run_style(report.record, name),
                line={"color": series.run_colours(report.record)[name], "dash": dash, "width": width},
                showlegend=frame is real,
                hovertemplate=f"{source}, {plot_text(shown)}: %{{y:.4f}} Hz at %{{x:.2f}} s",
            )
    return panels.spec(axis("Frequency, Hz"), showlegend=True)


def _with_surrogate(report: Validation) -> dict[str, tuple[pd.DataFrame, pd.DataFrame]]:
    """Return each run's deviations in the simulator and in the surrogate, over the surrogate's span."""
    pairs = {}
    for name, frame in series.runs(report).items():
        in_surrogate = report.trajectories.get(f"{name}-surrogate")
        if in_surrogate is None:
            continue
        real = frame["deviation_hz"].loc[0 : in_surrogate.index[-1]]
        if real.notna().any(axis=None):
            pairs[name] = real, in_surrogate["deviation_hz"]
    return pairs


def _run_style(record: ValidationRecord, name: str) -> Spec:
    rank = list(record.runs).index(name)
    label = series.run_label(record, name)
    if record.runs[name].failed_before_event:
        label += ", failed before the event"
    return {"name": plot_text(label), "legendgroup": name, "legendrank": rank}


def _unit_lines(report: Validation, frame: pd.DataFrame, value: str) -> _Panels:
    panels = _Panels(report, [frame], frame.shape[1])
    time_s = frame.index.to_numpy()
    for values, style in zip(frame.to_numpy().T, unit_styles(report.record.units), strict=False):
        panels.line(time_s, values, **style, hovertemplate=f"{value} at %{{x:.2f}} s")
    return panels
