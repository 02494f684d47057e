"""What the page and the figure both draw, and in which colours."""

from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.core.types import Array
from cosim.records.dispatch import DispatchRecord, UnitRow
from cosim.records.validation import USUAL_RUNS, RunRow, ValidationRecord
from cosim.report.wording import number

RUN_COLOURS = {"policy": "#1763b5", "linear": "#e08a2e", "none": "#7b8491"}
INK, ALERT = "#1c232c", "#b3261e"
TRANSIENT_S = 20.0
LEAST_HZ = 0.005
"""A frequency axis reaches this far each side of nominal, so that a flat run looks flat."""
MOST_NAMED = 8
"""More units than this share a ramp of colours, and have no legend."""
DISTINCT = ("#1763b5", "#e08a2e", "#2a9d78", "#c2457e", "#7a5cc0", "#45aed6", "#8c6d3f", "#9aa82a")
_SAVED_PRECISION = 1e-6
_RAMP = np.array([(58, 44, 128), (23, 99, 181), (34, 160, 160), (110, 190, 100), (228, 185, 50)])


class Validation(NamedTuple):
    record: ValidationRecord
    trajectories: dict[str, pd.DataFrame]


def run_records(record: ValidationRecord) -> dict[str, RunRow]:
    """The runs to show. Where no control is what is judged, that run stands once."""
    return {name: run for name, run in record.runs.items() if name != "none" or run != record.runs["policy"]}


def run_colours(record: ValidationRecord) -> dict[str, str]:
    spare = cycle(DISTINCT[2:])
    return {name: RUN_COLOURS.get(name) or next(spare) for name in record.runs}


def runs(report: Validation) -> dict[str, pd.DataFrame]:
    """The simulator's own runs, with the judged one last so that it is drawn on top."""
    names = reversed(run_records(report.record))
    return {name: report.trajectories[name] for name in names if name in report.trajectories}


def run_label(record: ValidationRecord, name: str) -> str:
    """A file's name alone does not say that it holds learned curves."""
    baseline = name == "agc" and record.provenance.study.get("agc", {}).get("baseline")
    label = record.runs[name].label if name in USUAL_RUNS or baseline else name
    learned = name == "policy" and record.provenance.training.get("kind") == "network"
    return f"RL-DAI{' + P' * any(curve.error_hz for curve in record.curves)} ({label})" if learned else label


def of_policy(report: Validation, quantity: str) -> pd.DataFrame | None:
    """A quantity of the judged run, or None if it has none, as it has no injections without control."""
    frame = report.trajectories.get("policy")
    return None if frame is None or quantity not in frame else frame[quantity]


def frequency_band_hz(report: Validation, frame: pd.DataFrame) -> tuple[Array, Array, Array]:
    """The lowest, mean and highest frequency of the machines in service."""
    frequency_hz = frame["deviation_hz"] + report.record.nominal_hz
    low, mean, high = (frequency_hz.agg(how, axis=1).to_numpy() for how in ("min", "mean", "max"))
    return low, mean, high


def load_shedding_hz(record: ValidationRecord) -> float | None:
    return next((check.limit for check in record.checks if check.name == "load_shedding"), None)


def nadir_time_s(report: Validation, name: str) -> float | None:
    """Return when a run has its nadir, or when it failed. A run that stays at nominal has none."""
    frame = report.trajectories[name]
    nadir_hz = report.record.runs[name].nadir_hz
    if nadir_hz is None:
        return float(frame.index[-1])
    # The largest deviation of all may come before the first event, where it does not count.
    size_hz = frame["deviation_hz"].abs().max(axis=1)
    times_s = frame.index[(size_hz - nadir_hz).abs() < _SAVED_PRECISION * nadir_hz]
    return float(times_s[0]) if len(times_s) else None


def transient_s(report: Validation) -> tuple[float, float]:
    """Return the span from the first disturbance to past the judged run's nadir, and over any moving load.

    The first disturbance of a script is found in the data.
    """
    record = report.record
    frame = report.trajectories["policy"]
    time_s = frame.index.to_numpy()
    if record.events:
        first_s = min(event.time_s for event in record.events)
    else:
        size_hz = frame["deviation_hz"].abs().max(axis=1).fillna(0).to_numpy()
        first_s = time_s[np.argmax(size_hz >= 0.02 * size_hz.max())]
    first_s = min(first_s, time_s[-1])
    end_s = first_s - 1 + TRANSIENT_S
    nadir_s = nadir_time_s(report, "policy")
    if nadir_s is not None:
        first_s = min(first_s, nadir_s)
        end_s = max(end_s, nadir_s + TRANSIENT_S / 4)
    if record.moving:
        end_s = max(record.moving.end_s, time_s[-1])
    return float(max(time_s[0], first_s - 1)), float(end_s)


def unit_colours(units: list[UnitRow]) -> list[str]:
    """With many units, dark for those that are asked for least and light for those asked for most."""
    if len(units) <= MOST_NAMED:
        return list(DISTINCT[: len(units)])
    order = np.lexsort(([-unit.cost for unit in units], [abs(unit.optimal_mw or 0) for unit in units]))
    places = np.argsort(order) / (len(units) - 1) * (len(_RAMP) - 1)
    channels = np.array([np.interp(places, range(len(_RAMP)), channel) for channel in _RAMP.T])
    return ["#{:02x}{:02x}{:02x}".format(*colour) for colour in channels.T.astype(int)]


def prices(record: DispatchRecord) -> dict[str, float]:
    """Those that marginal costs are drawn against, by their labels."""
    unit = record.dispatch.price_unit
    found = {f"Price in area {area.area}": area.price for area in record.areas} or {
        price_name(record): record.dispatch.price
    }
    return {f"{name}, {number(price, 6)} {unit}": price for name, price in found.items() if price is not None}


def price_name(record: DispatchRecord) -> str:
    nodal = any(unit.nodal_price is not None for unit in record.units)
    return "Ipopt's price of energy" if nodal else "Ipopt's price"


def off_price(unit: UnitRow) -> bool:
    """Whether a unit is not expected to reach the price: it stands at a limit or has left the dispatch."""
    return bool(unit.binding) or (not unit.in_dispatch and unit.injection_mw is not None)


def marginal_range(marginal: pd.DataFrame, price: float | None) -> tuple[float, float] | None:
    """Room for the way from the start to the price, or None where all of the run fits in that.

    Steep costs turn a brief overshoot into a spike that would flatten everything else.
    """
    values = marginal.to_numpy()
    if price is None or not np.isfinite(values).all():
        return None
    ends = np.r_[values[0], values[marginal.index >= 0.75 * marginal.index[-1]].ravel(), price]
    room = 1.5 * np.ptp(ends)
    low = max(values.min(), ends.min() - room)
    high = min(values.max(), ends.max() + room)
    if not room or (low, high) == (values.min(), values.max()):
        return None
    low = min(low, price)
    high = max(high, price)
    return float(low - 0.04 * (high - low)), float(high + 0.04 * (high - low))


def thinned(values: Array, most: int) -> Array:
    """The places of at most `most` samples: the ends, and the lowest and highest of each stretch between."""
    if len(values) <= most:
        return np.arange(len(values))
    length = -(-len(values) // (most // 2 - 1))
    stretches = np.pad(values, (0, -len(values) % length), mode="edge").reshape(-1, length)
    gaps = np.isnan(stretches)
    starts = length * np.arange(len(stretches))
    lowest = starts + np.where(gaps, np.inf, stretches).argmin(axis=1)
    highest = starts + np.where(gaps, -np.inf, stretches).argmax(axis=1)
    return np.unique(np.r_[0, lowest, highest, len(values) - 1])
