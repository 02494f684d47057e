"""A validation as one picture: frequency, injections and marginal costs."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cosim.records.dispatch import DispatchRecord
from cosim.records.validation import USUAL_RUNS, ValidationRecord
from cosim.report.plots import series
from cosim.report.plots.series import Validation
from cosim.report.wording import model_name

_SOFT = "#5a6470"
_RULE = "#aab2bd"
_GOOD = "#17703f"
_SAMPLES = 800
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_MAX_BUS_LABELS = 41
_ONE_PLOT_INCHES = (10, 4.6)
_THREE_PLOTS_INCHES = (10, 7)
# Each box is (left, bottom, width, height). They are fixed, since a layout engine draws everything twice.
_ONLY_BOX = (0.075, 0.115, 0.905, 0.63)
_TOP_BOX = (0.075, 0.515, 0.905, 0.325)
_LEFT_BOX = (0.075, 0.075, 0.405, 0.315)
_RIGHT_BOX = (0.575, 0.075, 0.405, 0.315)


class _Picture(Figure):
    """A figure that a notebook shows whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        with warnings.catch_warnings():
            # A name in a script that the font lacks is drawn as boxes; the page has it whole.
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            self.savefig(stream, format="png", dpi=150, facecolor="white", metadata={"Software": None})
        return stream.getvalue()


def render_figure(report: Validation) -> bytes:
    """Return the picture of a report that has trajectories, as PNG."""
    return draw(report)._repr_png_()


def draw_dispatch(record: DispatchRecord) -> Figure:
    """Return a bar chart of each unit's optimal injection."""
    figure = _Picture(figsize=_ONE_PLOT_INCHES)
    units = record.units
    axes = _axes(figure, _ONLY_BOX, f"Cheapest dispatch of {record.dispatch.demand_mw:g} MW", "MW")
    colours = [series.ALERT if unit.binding else series.RUN_COLOURS["policy"] for unit in units]
    axes.bar(range(len(units)), [unit.optimal_mw or 0.0 for unit in units], color=colours)
    labelled = range(0, len(units), 1 + len(units) // _MAX_BUS_LABELS)
    axes.set_xticks(labelled, [str(units[index].bus) for index in labelled], **_PLAIN)
    any_at_limit = any(unit.binding for unit in units)
    axes.xaxis.label.set_text("Bus; red is at a limit" if any_at_limit else "Bus")
    return figure


def draw(report: Validation) -> _Picture:
    """Return the picture of a validation. A run without control has only its frequency."""
    injection = series.of_policy(report, "injection_mw")
    marginal = series.of_policy(report, "marginal_cost")
    has_units = injection is not None
    figure = _Picture(figsize=_THREE_PLOTS_INCHES if has_units else _ONE_PLOT_INCHES)
    _heading(figure, report)
    _frequency(_axes(figure, _TOP_BOX if has_units else _ONLY_BOX, "Frequency", "Hz"), report)
    if injection is not None and marginal is not None:
        _injections(figure, report, injection)
        _marginal_costs(figure, report, marginal)
    return figure


def _injections(figure: Figure, report: Validation, injection: pd.DataFrame) -> None:
    units = report.record.units
    title = f"Injections of {len(units)} units" if len(units) > 1 else "Injection of the unit"
    axes = _axes(figure, _LEFT_BOX, title, "MW")
    _unit_lines(axes, report, injection)
    if any(map(series.off_price, units)):
        _legend(axes, [Line2D([], [], color=_SOFT, linestyle=":")], ["at a limit, or out"])


def _marginal_costs(figure: Figure, report: Validation, marginal: pd.DataFrame) -> None:
    record = report.record
    dispatch = record.dispatch
    axes = _axes(figure, _RIGHT_BOX, "Marginal costs", dispatch.price_unit)
    _unit_lines(axes, report, marginal)
    prices = series.prices(record).values()
    price_lines = [axes.axhline(price, color=series.INK, linewidth=1.1, dashes=(4, 3)) for price in prices]
    if price_lines:
        label = f"{series.price_name(record)}, {dispatch.price:.4g} {dispatch.price_unit}"
        _legend(axes, price_lines[-1:], ["Ipopt's price in each area" if record.areas else label])
    if shown := series.marginal_range(marginal, dispatch.price):
        axes.set_ylim(*shown)
        note = "early peaks are off the scale"
        axes.text(1, 0.96, note, transform=axes.transAxes, ha="right", va="top", size=8, color=_SOFT)


def _heading(figure: Figure, report: Validation) -> None:
    """Write the study, its events and the verdict above the plots."""
    record = report.record
    inch = 1 / figure.get_figheight()
    first_line = 1 - 0.33 * inch
    second_line = 1 - 0.56 * inch
    title = f"{_short(record.study, 30)} in {model_name(record.simulator)}"
    figure.text(0.075, first_line, title, color=series.INK, size=14, weight="bold", **_PLAIN)
    events = "; ".join(event.description for event in record.events)
    figure.text(0.075, second_line, _short(events, 115), color=_SOFT, size=9.5, **_PLAIN)
    colour = _GOOD if all(check.passed for check in record.checks) else series.ALERT
    figure.text(0.98, first_line, _short(_verdict(record), 52), color=colour, size=10, ha="right", **_PLAIN)


def _verdict(record: ValidationRecord) -> str:
    if not record.runs["policy"].completed:
        return "Failed: the run ended early"
    failed = [check.name.replace("_", " ") for check in record.checks if not check.passed]
    if failed:
        return f"Failed: {', '.join(failed)}"
    if record.qualifications:
        return "All checks hold, with a caveat in the report"
    return "All checks hold"


def _axes(figure: Figure, box: tuple[float, float, float, float], title: str, unit: str) -> Axes:
    axes = figure.add_axes(box, facecolor="white")
    axes.set_title(title, loc="left", size=11, weight="bold", color=series.INK, y=1, pad=8)
    axes.set_xlabel("Time, s", size=9, color=_SOFT, labelpad=2)
    axes.set_ylabel(unit, size=9, color=_SOFT, **_PLAIN)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(_RULE)
    axes.tick_params(labelsize=8.5, color=_RULE, labelcolor=_SOFT, length=3)
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 6))
    axes.yaxis.get_offset_text().set(size=8, color=_SOFT, ha="right")
    axes.locator_params(axis="y", nbins=6, steps=[1, 2, 5, 10])
    axes.grid(True, axis="y", color="#e9ecf0", linewidth=0.8)
    axes.set_axisbelow(True)
    return axes


def _frequency_span_s(report: Validation) -> tuple[float, float]:
    """Return a span with the whole of the judged run's response, and the nadir or failure of each run."""
    record = report.record
    runs = series.runs(report)
    start_s, _ = series.transient_s(report)
    end_s = runs["policy"].index[-1]
    for name, frame in runs.items():
        nadir_s = series.nadir_time_s(report, name)
        if nadir_s is not None:
            end_s = max(end_s, min(nadir_s + series.TRANSIENT_S / 4, frame.index[-1]))
        if record.runs[name].failed_before_event:
            start_s = min(start_s, max(frame.index[0], frame.index[-1] - series.TRANSIENT_S / 2))
    return start_s, max(end_s, start_s + 1e-3)


def _frequency(axes: Axes, report: Validation) -> None:
    """Draw each run's mean frequency, with a band from the slowest machine to the fastest."""
    record = report.record
    runs = series.runs(report)
    start_s, end_s = _frequency_span_s(report)
    axes.axhline(record.nominal_hz, color=_RULE, linewidth=0.8)
    lines = []
    labels = []
    for name, frame in runs.items():
        # One sample beyond each edge, so that the line reaches it.
        first = max(frame.index.searchsorted(start_s) - 1, 0)
        last = frame.index.searchsorted(end_s)
        lines += _run_frequency(axes, report, name, frame.iloc[first : last + 1])
        labels.append(f"{_short(series.run_label(record, name), 31)}\n{_score(record, name)}")
    threshold_hz = series.load_shedding_hz(record)
    if threshold_hz is not None:
        lines.insert(0, axes.axhline(threshold_hz, color=series.ALERT, linewidth=1, dashes=(4, 3)))
        labels.insert(0, f"load shedding\n{threshold_hz:g} Hz")
    bottom_hz, top_hz = axes.get_ylim()
    bottom_hz = min(bottom_hz, record.nominal_hz - series.MIN_SPAN_HZ)
    top_hz = max(top_hz, record.nominal_hz + series.MIN_SPAN_HZ)
    axes.set_ylim(bottom_hz, top_hz)
    axes.locator_params(axis="x", steps=[1, 2, 5, 10])
    _time_axis(axes, report, start_s, end_s)
    _legend(axes, lines[::-1], labels[::-1], inside=len(runs) > len(USUAL_RUNS))


def _run_frequency(axes: Axes, report: Validation, name: str, frame: pd.DataFrame) -> list[Line2D]:
    record = report.record
    low_hz, mean_hz, high_hz = series.frequency_band_hz(report, frame)
    colour = series.run_colours(record)[name]
    axes.fill_between(frame.index, low_hz, high_hz, color=colour, alpha=0.2, linewidth=0)
    style = "--" if record.runs[name].failed_before_event else "-"
    width = 2 if name == "policy" else 1.4
    if record.moving:
        width = 0.7
    return axes.plot(frame.index, mean_hz, style, color=colour, linewidth=width)


def _score(record: ValidationRecord, name: str) -> str:
    """Return the figure that stands under a run's name in the legend."""
    run = record.runs[name]
    if record.ends_moving and run.rms_hz is not None:
        return f"{1000 * run.rms_hz:.3g} mHz rms"
    if run.completed:
        return f"nadir {run.nadir_hz:.3f} Hz"
    return "failed before the event" if run.failed_before_event else "ended early"


def _unit_lines(axes: Axes, report: Validation, frame: pd.DataFrame) -> None:
    units = report.record.units
    start_s, _ = series.transient_s(report)
    frame = frame.loc[start_s:]
    time_s = frame.index.to_numpy()
    curves = [np.c_[time_s, values][series.thinned(values, _SAMPLES)] for values in frame.to_numpy().T]
    lines = LineCollection(
        curves,
        colors=series.unit_colours(units),
        linestyles=[":" if series.off_price(unit) else "-" for unit in units],
        linewidths=series.unit_line_width(len(units), (1.4, 0.8, 0.4)),
    )
    axes.add_collection(lines)
    axes.autoscale_view()
    _time_axis(axes, report, start_s, time_s[-1])


def _time_axis(axes: Axes, report: Validation, start_s: float, end_s: float) -> None:
    """Show this span, with a long tail compressed unless an event or the worst swing lies in it."""
    span_s = max(end_s - start_s, 1e-3)
    _, transient_end_s = series.transient_s(report)
    latest_s = max([transient_end_s, *(event.time_s for event in report.record.events)])
    opening_s = 1.5 * series.TRANSIENT_S
    has_quiet_tail = latest_s - start_s <= opening_s < span_s
    if has_quiet_tail:
        # Linear through the first swings and logarithmic after, so that both ends of the run can be read.
        axes.set_xscale(
            "function",
            functions=(lambda t: np.arcsinh((t - start_s) / 4), lambda x: start_s + 4 * np.sinh(x)),
        )
        steps_s = [0, 2, 5, 10, 20, 50, *(size * 10**power for power in range(2, 6) for size in (1, 3))]
        axes.set_xticks([round(start_s) + step_s for step_s in steps_s if step_s <= span_s])
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.label.set_text("Time, s (compressed to the right)")
    axes.set_xlim(start_s, start_s + span_s)


def _legend(axes: Axes, lines: list, labels: list[str], *, inside: bool = False) -> None:
    """Put the legend above the plot, where it covers nothing, or inside if it is too long for that."""
    above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": len(lines), "frameon": False}
    position: dict[str, Any] = {"loc": "best", "edgecolor": "white"} if inside else above
    legend = axes.legend(lines, [" "] * len(lines), fontsize=9, borderaxespad=0.2, borderpad=0.3, **position)
    if inside:
        labels = [label.replace("\n", ", ") for label in labels]
    # Set afterwards, since matplotlib reads a leading underscore and dollar signs as its own.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, color=series.INK, **_PLAIN)


def _short(text: str, max_length: int) -> str:
    """Return the text on one line, cut short with an ellipsis if it is too long."""
    text = " ".join(text.split())
    return text if len(text) <= max_length else text[: max_length - 1] + "…"
