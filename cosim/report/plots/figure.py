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
from cosim.records.validation import USUAL_RUNS
from cosim.report.plots import series
from cosim.report.plots.series import Validation
from cosim.report.wording import model_name

_SOFT, _RULE, _GOOD = "#5a6470", "#aab2bd", "#17703f"
_SAMPLES = 800
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
# Places as (left, bottom, width, height) are fixed, since a layout engine would draw everything twice.
_ALONE = (0.075, 0.115, 0.905, 0.63)
_PLACES = ((0.075, 0.515, 0.905, 0.325), (0.075, 0.075, 0.405, 0.315), (0.575, 0.075, 0.405, 0.315))


class _Picture(Figure):
    """A notebook shows it whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        with warnings.catch_warnings():
            # A name in a script that the font lacks is drawn as boxes; the page has it whole.
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            self.savefig(stream, format="png", dpi=150, facecolor="white", metadata={"Software": None})
        return stream.getvalue()


def render_figure(report: Validation) -> bytes:
    """A PNG of a report that has trajectories."""
    return draw(report)._repr_png_()


def draw_dispatch(record: DispatchRecord) -> Figure:
    figure = _Picture(figsize=(10, 4.6))
    units = record.units
    title = f"Cheapest dispatch of {record.dispatch.demand_mw:g} MW"
    axes = _axes(figure, _ALONE, title, "MW")
    colours = [series.ALERT if unit.binding else series.RUN_COLOURS["policy"] for unit in units]
    axes.bar(range(len(units)), [unit.optimal_mw or 0.0 for unit in units], color=colours)
    named = range(0, len(units), 1 + len(units) // 41)
    axes.set_xticks(named, [str(units[place].bus) for place in named], **_PLAIN)
    axes.xaxis.label.set_text("Bus" + "; red is at a limit" * any(unit.binding for unit in units))
    return figure


def draw(report: Validation) -> _Picture:
    record = report.record
    dispatch = report.record.dispatch
    injection, marginal = (series.of_policy(report, name) for name in ("injection_mw", "marginal_cost"))
    figure = _Picture(figsize=(10, 4.6 if injection is None else 7))
    _heading(figure, report)
    _frequency(_axes(figure, _ALONE if injection is None else _PLACES[0], "Frequency", "Hz"), report)
    if injection is None or marginal is None:
        return figure

    count = len(record.units)
    title = f"Injections of {count} units" if count > 1 else "Injection of the unit"
    axes = _axes(figure, _PLACES[1], title, "MW")
    _units(axes, report, injection)
    if any(map(series.off_price, record.units)):
        _legend(axes, [Line2D([], [], color=_SOFT, linestyle=":")], ["at a limit, or out"])
    axes = _axes(figure, _PLACES[2], "Marginal costs", dispatch.price_unit)
    _units(axes, report, marginal)
    for price in (prices := series.prices(record)).values():
        line = axes.axhline(price, color=series.INK, linewidth=1.1, dashes=(4, 3))
    if prices:
        one = f"{series.price_name(record)}, {dispatch.price:.4g} {dispatch.price_unit}"
        _legend(axes, [line], ["Ipopt's price in each area" if record.areas else one])
    if shown := series.marginal_range(marginal, dispatch.price):
        axes.set_ylim(*shown)
        note = "early peaks are off the scale"
        axes.text(1, 0.96, note, transform=axes.transAxes, ha="right", va="top", size=8, color=_SOFT)
    return figure


def _heading(figure: Figure, report: Validation) -> None:
    record = report.record
    inch = 1 / figure.get_figheight()
    model = model_name(record.simulator)
    events = "; ".join(event.description for event in record.events)
    failed = [check.name.replace("_", " ") for check in record.checks if not check.passed]
    verdict = f"Failed: {', '.join(failed)}" if failed else "All checks hold"
    if not failed and record.qualifications:
        verdict += ", with a caveat in the report"
    if not record.runs["policy"].completed:
        verdict = "Failed: the run ended early"
    for x, down, text, style in (
        (0.075, 0.33, f"{_short(record.study, 30)} in {model}", {"size": 14, "weight": "bold"}),
        (0.075, 0.56, _short(events, 115), {"size": 9.5, "color": _SOFT}),
        (0.98, 0.33, _short(verdict, 52), {"ha": "right", "color": series.ALERT if failed else _GOOD}),
    ):
        figure.text(x, 1 - down * inch, text, {"color": series.INK, "size": 10, **style}, **_PLAIN)


def _axes(figure: Figure, place: tuple[float, float, float, float], title: str, unit: str) -> Axes:
    axes = figure.add_axes(place, facecolor="white")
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
    record = report.record
    runs = series.runs(report)
    start_s, end_s = _frequency_span_s(report)
    axes.axhline(record.nominal_hz, color=_RULE, linewidth=0.8)
    lines = []
    labels = []
    for name, frame in runs.items():
        frame = frame.iloc[
            max(frame.index.searchsorted(start_s) - 1, 0) : frame.index.searchsorted(end_s) + 1
        ]
        low_hz, mean_hz, high_hz = series.frequency_band_hz(report, frame)
        colour = series.run_colours(record)[name]
        run = record.runs[name]
        axes.fill_between(frame.index, low_hz, high_hz, color=colour, alpha=0.2, linewidth=0)
        style, failure = (
            ("--", "failed before the event") if run.failed_before_event else ("-", "ended early")
        )
        lines += axes.plot(
            frame.index,
            mean_hz,
            style,
            color=colour,
            linewidth=0.7 if record.moving else 2 if name == "policy" else 1.4,
        )
        score = f"nadir {run.nadir_hz:.3f} Hz" if run.completed else failure
        if record.ends_moving and run.rms_hz is not None:
            score = f"{1000 * run.rms_hz:.3g} mHz rms"
        labels.append(f"{_short(series.run_label(record, name), 31)}\n{score}")
    if (threshold_hz := series.load_shedding_hz(record)) is not None:
        lines.insert(0, axes.axhline(threshold_hz, color=series.ALERT, linewidth=1, dashes=(4, 3)))
        labels.insert(0, f"load shedding\n{threshold_hz:g} Hz")
    bottom_hz, top_hz = axes.get_ylim()
    nominal_hz = record.nominal_hz
    axes.set_ylim(min(bottom_hz, nominal_hz - series.LEAST_HZ), max(top_hz, nominal_hz + series.LEAST_HZ))
    axes.locator_params(axis="x", steps=[1, 2, 5, 10])
    _time_axis(axes, report, start_s, end_s)
    _legend(axes, lines[::-1], labels[::-1], inside=len(runs) > len(USUAL_RUNS))


def _units(axes: Axes, report: Validation, frame: pd.DataFrame) -> None:
    units = report.record.units
    (start_s, _) = series.transient_s(report)
    frame = frame.loc[start_s:]
    time_s = frame.index.to_numpy()
    curves = [np.c_[time_s, values][series.thinned(values, _SAMPLES)] for values in frame.to_numpy().T]
    lines = LineCollection(
        curves,
        colors=series.unit_colours(units),
        linestyles=[":" if series.off_price(unit) else "-" for unit in units],
        linewidths=1.4 if len(units) <= series.MOST_NAMED else 0.8 if len(units) <= 60 else 0.4,
    )
    axes.add_collection(lines)
    axes.autoscale_view()
    _time_axis(axes, report, start_s, time_s[-1])


def _time_axis(axes: Axes, report: Validation, start_s: float, end_s: float) -> None:
    """Show this span, with a long tail compressed unless an event or the worst swing lies in it."""
    span_s = max(end_s - start_s, 1e-3)
    _, transient_end_s = series.transient_s(report)
    latest_s = max([transient_end_s, *(event.time_s for event in report.record.events)])
    if latest_s - start_s <= 1.5 * series.TRANSIENT_S < span_s:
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
    """Above the plot, where it covers nothing, unless it is too long for that."""
    above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": len(lines), "frameon": False}
    place: dict[str, Any] = {"loc": "best", "edgecolor": "white"} if inside else above
    legend = axes.legend(lines, [" "] * len(lines), fontsize=9, borderaxespad=0.2, borderpad=0.3, **place)
    labels = [label.replace("\n", ", ") for label in labels] if inside else labels
    # Set afterwards, since matplotlib reads a leading underscore and dollar signs as its own.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, color=series.INK, **_PLAIN)


def _short(text: str, most: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= most else text[: most - 1] + "…"
