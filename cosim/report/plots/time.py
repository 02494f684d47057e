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
_LEAST_SAMPLES = 24
_NAMED_BUSES = 3
_SIDE_SHARE = 0.27
_GAP = 0.025


class _Panels:
    """Time cut in up to three panels, so that the transient gets most of the width however long the run."""

    def __init__(self, report: Validation, frames: Iterable[pd.DataFrame], lines: int) -> None:
        spans_s = np.array([frame.index[[0, -1]] for frame in frames], dtype=float)
        first_s = float(spans_s.min())
        last_s = float(spans_s.max())
        start_s, end_s = series.transient_s(report)
        before = [start_s] if start_s - first_s > series.TRANSIENT_S / 2 else []
        after = [end_s] if last_s - end_s > series.TRANSIENT_S * 0.75 else []
        self._spans_s = list(pairwise([first_s, *before, *after, max(last_s, first_s + 1e-3)]))
        self._cuts = [0.0, *[_SIDE_SHARE / 2] * len(before), *[1 - _SIDE_SHARE] * len(after), 1.0]
        self._titles = ["Before, s"] * len(before) + ["Time, s"] + ["Rest of the run, s"] * len(after)
        self._most = int(np.clip(_PLOT_SAMPLES / lines / len(self._spans_s), _LEAST_SAMPLES, _LINE_SAMPLES))
        self._traces: list[Spec] = []

    def line(self, time_s: Array, values: Array, dtype: str = "f4", **style: Any) -> None:
        for panel, (x, y) in enumerate(self._pieces(time_s, values)):
            self._add(panel, x, y, dtype, style | ({"showlegend": False} if panel else {}))

    def band(self, time_s: Array, low: Array, high: Array, **style: Any) -> None:
        style |= {"fill": "toself", "line": {"width": 0}, "hoverinfo": "skip", "showlegend": False}
        edges = zip(self._pieces(time_s, low), self._pieces(time_s, high), strict=True)
        for panel, ((x, y), (back_x, back_y)) in enumerate(edges):
            self._add(panel, np.r_[x, back_x[::-1]], np.r_[y, back_y[::-1]], "f8", style)

    def spec(self, y_axis: Spec, **layout: Any) -> Spec:
        for panel, (left, right) in enumerate(pairwise(self._cuts)):
            layout[f"xaxis{panel + 1 if panel else ''}"] = axis(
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
            kept = series.thinned(values[span], self._most)
            yield time_s[span][kept], values[span][kept]

    def _add(self, panel: int, x: Array, y: Array, dtype: str, style: Spec) -> None:
        on = f"x{panel + 1 if panel else ''}"
        self._traces.append({"x": packed(x), "y": packed(y, dtype), "xaxis": on, "mode": "lines", **style})


def frequency(report: Validation) -> Spec | None:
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
    if (threshold_hz := series.load_shedding_hz(record)) is not None:
        shapes.append(level(threshold_hz, "load shedding", series.ALERT))
    near_hz = [record.nominal_hz + side * series.LEAST_HZ for side in (-1, 1)]
    y_axis = axis("Frequency, Hz", autorangeoptions={"include": near_hz})
    return panels.spec(y_axis, shapes=shapes, showlegend=True, height=380)


def injections(report: Validation) -> Spec | None:
    frame = series.of_policy(report, "injection_mw")
    if frame is None:
        return None
    return _unit_lines(report, frame, "%{y:.2f} MW").spec(axis("Injection, MW"))


def marginal_costs(report: Validation) -> Spec | None:
    frame = series.of_policy(report, "marginal_cost")
    dispatch = report.record.dispatch
    if frame is None:
        return None
    shown = series.marginal_range(frame, dispatch.price)
    y_axis = axis(f"Marginal cost, {dispatch.price_unit}", **({"range": shown} if shown else {}))
    panels = _unit_lines(report, frame, f"%{{y:.5g}} {dispatch.price_unit}")
    return panels.spec(y_axis, shapes=price_level(report.record))


def interchange(report: Validation) -> Spec | None:
    frame, scheduled = (series.of_policy(report, name) for name in ("export_mw", "scheduled_mw"))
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
    frame, injection = (series.of_policy(report, name) for name in ("load_mw", "injection_mw"))
    if frame is None:
        return None
    curves = {"load": frame["added"]} | ({} if injection is None else {"units": injection.sum(axis=1)})
    panels = _Panels(report, [frame], len(curves))
    _named_lines(panels, curves, "%{y:.1f} MW")
    return panels.spec(axis("Change, MW"), showlegend=True)


def charge(report: Validation) -> Spec | None:
    frame = series.of_policy(report, "state_of_charge")
    if frame is None:
        return None
    panels = _Panels(report, [frame], frame.shape[1])
    _named_lines(panels, {f"bus {bus}": 100 * frame[bus] for bus in frame}, "%{y:.1f}%")
    return panels.spec(
        axis("State of charge, %", range=[-2, 102]), showlegend=frame.shape[1] <= series.MOST_NAMED
    )


def voltages(report: Validation) -> Spec | None:
    frame = series.of_policy(report, "voltage_pu")
    if frame is None:
        return None
    panels = _Panels(report, [frame], 2 + 2 * _NAMED_BUSES)
    time_s = frame.index.to_numpy()
    low_pu, high_pu = (frame.agg(how, axis=1).to_numpy() for how in ("min", "max"))
    panels.band(time_s, low_pu, high_pu, fillcolor=series.RUN_COLOURS["none"], opacity=0.2)
    extremes = [*frame.min().nsmallest(_NAMED_BUSES).index, *frame.max().nlargest(_NAMED_BUSES).index]
    _named_lines(panels, {f"bus {bus}": frame[bus] for bus in extremes}, "%{y:.4f} p.u.")
    return panels.spec(axis("Voltage, p.u."), showlegend=True)


def flows(report: Validation) -> Spec | None:
    """As shares of their ratings if the busiest line has one, and otherwise in MVA."""
    frame = series.of_policy(report, "flow_mva")
    lines = report.record.lines[: series.MOST_NAMED]
    if frame is None or not lines:
        return None
    rated = [line for line in lines if line.limit_mva]
    curves = {
        f"{line.from_bus}-{line.to_bus} ({line.name})": frame[line.name]
        * (100 / line.limit_mva if line.limit_mva else 1)
        for line in rated or lines
    }
    panels = _Panels(report, [frame], len(curves))
    _named_lines(panels, curves, "%{y:.1f}%" if rated else "%{y:.1f} MVA")
    shapes = [level(100, "rating", series.ALERT)] if rated else []
    return panels.spec(
        axis("Share of the rating, %" if rated else "Flow, MVA"), shapes=shapes, showlegend=True
    )


def _named_lines(panels: _Panels, curves: dict[str, pd.Series], value: str, dash: str = "solid") -> None:
    for (name, curve), colour in zip(curves.items(), cycle(series.DISTINCT), strict=False):
        label = plot_text(name)
        line = {"color": colour, "width": 1.4, "dash": dash}
        style: Spec = {"name": label, "legendgroup": label, "line": line, "showlegend": dash == "solid"}
        panels.line(
            curve.index.to_numpy(), curve.to_numpy(), **style, hovertemplate=f"{value} at %{{x:.2f}} s"
        )


def surrogate(report: Validation) -> Spec | None:
    """For each run, the machine that strays furthest, in both models."""
    pairs = {
        name: (frame["deviation_hz"], report.trajectories[f"{name}-surrogate"]["deviation_hz"])
        for name, frame in series.runs(report).items()
        if f"{name}-surrogate" in report.trajectories
    }
    if not pairs or "policy" not in report.trajectories:
        return None
    pairs = {name: (real.loc[0 : model.index[-1]], model) for name, (real, model) in pairs.items()}
    pairs = {name: (real, model) for name, (real, model) in pairs.items() if real.notna().any(axis=None)}
    if not pairs:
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


def _run_style(record: ValidationRecord, name: str) -> Spec:
    rank = list(record.runs).index(name)
    early = ", failed before the event" * record.runs[name].failed_before_event
    label = plot_text(series.run_label(record, name) + early)
    return {"name": label, "legendgroup": name, "legendrank": rank}


def _unit_lines(report: Validation, frame: pd.DataFrame, value: str) -> _Panels:
    panels = _Panels(report, [frame], frame.shape[1])
    time_s = frame.index.to_numpy()
    for values, style in zip(frame.to_numpy().T, unit_styles(report.record.units), strict=False):
        panels.line(time_s, values, **style, hovertemplate=f"{value} at %{{x:.2f}} s")
    return panels
