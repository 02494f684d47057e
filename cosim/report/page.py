"""A report as one HTML page. The words are in the templates."""

import json
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cosim.report import plots, series, time_plots, wording
from cosim.report.html import MISSING, number, render
from cosim.report.report import Report


def render_page(report: Report) -> str:
    """Without its trajectories, a report gets every section but the plots over time."""
    data = report.data
    context = {"aligned": _aligned, "setting": _setting, "cautions": [], "lines": [], **data}
    if data["kind"] == "dispatch":
        specs = {"shares": plots.shares(data), "marginal_costs": plots.optimal_marginal_costs(data)}
        return render("dispatch.html", specs=specs, **context)
    specs = {
        "frequency": time_plots.frequency(report),
        "injections": time_plots.injections(report),
        "marginal_costs": time_plots.marginal_costs(report),
        "surrogate": time_plots.surrogate(report),
        "voltages": time_plots.voltages(report),
        "flows": time_plots.flows(report),
        "curves": plots.curves(data),
        "shares": plots.shares(data),
        "nodal_prices": plots.nodal_prices(data),
        "modes": plots.modes(data),
    }
    context["runs"] = series.run_records(data)
    return render(
        "validation.html",
        specs=specs,
        labels={name: series.run_label(data, name) for name in data["runs"]},
        remarks={name: wording.remark(data, run) for name, run in data["runs"].items()},
        amounts=wording.amounts,
        status=wording.status,
        finding=wording.finding,
        colours=series.RUN_COLOURS,
        starts_early=any(frame.index[0] < 0 for frame in series.runs(report).values()),
        many_units=len(data["units"]) > series.MOST_NAMED,
        any_off_price=any(map(series.off_price, data["units"])),
        below_floor=plots.below_floor,
        **context,
    )


def _aligned(column: Iterable[float | None], digits: int = 5) -> Callable[[float | None], str]:
    """A format that gives a column one number of decimals, with `digits` digits in a typical entry."""
    sizes = [abs(value) for value in column if value]
    typical = max(float(np.median(sizes)), 1e-3 * max(sizes)) if sizes else 1.0
    decimals = max(digits - 1 - int(np.floor(np.log10(typical))), 0)
    if decimals > digits + 3:
        return lambda value: number(value, digits)
    return lambda value: MISSING if value is None else f"{value:z.{decimals}f}"


def _setting(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
