"""A report as one HTML page. The words are in the templates."""

import json
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from cosim.records.dispatch import DispatchRecord, UnitRow
from cosim.records.validation import ValidationRecord
from cosim.report import economics, wording
from cosim.report.html import render
from cosim.report.plots import network as network_plots
from cosim.report.plots import series, summary
from cosim.report.plots import time as time_plots
from cosim.report.plots.series import Validation
from cosim.report.wording import MISSING, number


def render_page(record: DispatchRecord, trajectories: dict[str, pd.DataFrame]) -> str:
    """Return a report's HTML. Without trajectories it has every section but the plots over time."""
    context = {"aligned": _aligned, "setting": _setting, "economics": economics, **dict(record)}
    if not isinstance(record, ValidationRecord):
        specs = {"shares": summary.shares(record), "marginal_costs": summary.optimal_marginal_costs(record)}
        return render("dispatch.html", specs=specs, **context)
    report = Validation(record, trajectories)
    context["runs"] = series.run_records(record)
    return render(
        "validation.html",
        specs=_validation_plots(report),
        labels={name: series.run_label(record, name) for name in record.runs},
        remarks={name: wording.remark(run) for name, run in record.runs.items()},
        model=wording.model_name(record.simulator),
        engine_name=wording.engine_name,
        amounts=wording.amounts,
        status=wording.status,
        finding=wording.finding,
        colours=series.run_colours(record),
        starts_early=any(frame.index[0] < 0 for frame in series.runs(report).values()),
        in_loop=bool(record.provenance.study.get("dispatch", {}).get("interval_s")),
        ends_moving=record.ends_moving,
        has_duty=bool(record.moving) or any(map(_has_hardware, record.units)),
        max_drawn_buses=network_plots.MAX_DRAWN_BUSES,
        many_units=len(record.units) > series.MAX_NAMED,
        any_off_price=any(map(series.off_price, record.units)),
        **context,
    )


def _validation_plots(report: Validation) -> dict[str, summary.Spec | None]:
    """Return each plot by its name in the templates, or None where the report has nothing for it."""
    record = report.record
    return {
        "frequency": time_plots.frequency(report),
        "injections": time_plots.injections(report),
        "marginal_costs": time_plots.marginal_costs(report),
        "interchange": time_plots.interchange(report),
        "load": time_plots.load(report),
        "charge": time_plots.charge(report),
        "surrogate": time_plots.surrogate(report),
        "voltages": time_plots.voltages(report),
        "flows": time_plots.flows(report),
        "curves": summary.curves(record),
        "proportional": summary.proportional(record),
        "shares": summary.shares(record),
        "nodal_prices": summary.nodal_prices(record),
        "price_parts": network_plots.price_parts(record),
        "network": network_plots.network_map(record),
        "modes": summary.modes(record),
        "certificate": summary.certificate(record),
    }


def _has_hardware(unit: UnitRow) -> bool:
    """Return whether a unit has a ramp rate, a lag, stored energy or a droop of its own."""
    return bool(unit.ramp_mw_per_min or unit.lag_s or unit.energy_mwh) or unit.droop_mw_per_hz is not None


def _aligned(column: Iterable[float | None], digits: int = 5) -> Callable[[float | None], str]:
    """Return a format that gives a whole column the same decimals, and a typical entry `digits` digits."""
    sizes = [abs(value) for value in column if value]
    typical = max(float(np.median(sizes)), 1e-3 * max(sizes)) if sizes else 1.0
    decimals = max(digits - 1 - int(np.floor(np.log10(typical))), 0)
    if decimals > digits + 3:
        return lambda value: number(value, digits)
    return lambda value: MISSING if value is None else f"{value:z.{decimals}f}"


def _setting(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
