"""A sweep's HTML summary."""

from collections import Counter
from typing import Any

from cosim.records.sweep import HARMLESS, MEANINGS, Entry, SweepRecord
from cosim.report import sweep_text
from cosim.report.html import plot_text, render
from cosim.report.plots.series import ALERT, RUN_COLOURS
from cosim.report.plots.summary import axis

_WORST_LISTED = 5
_BINS = 20
_RUNS = {"policy": "policy", "linear": "linear DAI"}


def render_page(record: SweepRecord) -> str:
    """Return the HTML page of a sweep."""
    entries = record.scenarios
    by_kind: dict[str, Counter[str]] = {}
    for entry in entries:
        by_kind.setdefault(entry.kind, Counter())[entry.status] += 1
    return render(
        "sweep.html",
        **dict(record),
        meanings={status: meaning for status, meaning in MEANINGS.items() if record.counts.get(status)},
        harmless=HARMLESS,
        by_kind=by_kind,
        engines=sweep_text.engines(record),
        compared=sweep_text.compared(record),
        comparison=sweep_text.comparison(record),
        failures=sweep_text.failures(record),
        grid_failures=[entry for entry in entries if entry.status == "grid_failed"],
        worst={
            name: sweep_text.worst(record, name, _WORST_LISTED)
            for name in ("nadir_hz", "settling_s", "min_damping")
        },
        histogram=_histogram(entries),
        scatter=_scatter(entries),
    )


def _nadirs_hz(entries: list[Entry], run: str) -> list[float]:
    scores = (entry.score(run, "nadir_hz") for entry in entries)
    return [score for score in scores if score is not None]


def _histogram(entries: list[Entry]) -> dict[str, Any] | None:
    """Return a histogram of the nadirs of the policy and of linear DAI."""
    nadirs_hz = {run: _nadirs_hz(entries, run) for run in _RUNS}
    largest_hz = max([*nadirs_hz["policy"], *nadirs_hz["linear"]], default=0.0)
    if not largest_hz:
        return None
    size_hz = float(f"{largest_hz / _BINS:.1g}")
    bins = {"start": 0, "end": largest_hz + size_hz, "size": size_hz}
    return {
        "data": [
            {"type": "histogram", "name": label, "x": nadirs_hz[run], "xbins": bins}
            for run, label in _RUNS.items()
        ],
        "layout": {"xaxis": _axis("nadir, Hz"), "yaxis": _axis("scenarios"), "bargap": 0.15},
    }


def _scatter(entries: list[Entry]) -> dict[str, Any] | None:
    """Return a plot of the policy's nadir against linear DAI's, with a point for each scenario."""
    scored = [entry for entry in entries if all(entry.score(run, "nadir_hz") is not None for run in _RUNS)]
    if not scored:
        return None
    passing = [entry for entry in scored if entry.status == "passed"]
    failing = [entry for entry in scored if entry.status != "passed"]
    traces = [
        _points(passing, "policy passes", {"color": RUN_COLOURS["policy"], "size": 7, "opacity": 0.75}),
        _points(failing, "policy fails", {"color": ALERT, "size": 9, "symbol": "x"}),
    ]
    largest_hz = max(entry.score(run, "nadir_hz") for entry in scored for run in _RUNS)
    diagonal = {"type": "line", "x0": 0, "y0": 0, "x1": largest_hz, "y1": largest_hz, "layer": "below"}
    return {
        "data": [trace for trace in traces if trace["x"]],
        "layout": {
            "xaxis": _axis("nadir under linear DAI, Hz"),
            "yaxis": _axis("nadir under the policy, Hz"),
            "shapes": [diagonal | {"line": {"color": "#aab2bd", "width": 1, "dash": "dash"}}],
            "showlegend": True,
        },
    }


def _points(entries: list[Entry], label: str, marker: dict[str, Any]) -> dict[str, Any]:
    return {
        "mode": "markers",
        "name": label,
        "x": [entry.score("linear", "nadir_hz") for entry in entries],
        "y": [entry.nadir_hz for entry in entries],
        "text": [plot_text(entry.name) for entry in entries],
        "marker": marker,
        "hovertemplate": "%{text}<br>policy %{y:.4f} Hz<br>linear DAI %{x:.4f} Hz<extra></extra>",
    }


def _axis(title: str) -> dict[str, Any]:
    return axis(title, rangemode="tozero")
