"""What the page and the figure both draw, and in which colours."""

import math
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.core.types import Array
from cosim.records.dispatch import DispatchRecord, UnitRow
from cosim.records.validation import USUAL_RUNS, RunRow, ValidationRecord
from cosim.report.wording import number

RUN_COLOURS = {"policy": "#1763b5", "linear": "#e08a2e", "none": "#7b8491"}
INK = "#1c232c"
ALERT = "#b3261e"
TRANSIENT_S = 20.0
"""The time after a disturbance that plots give most of their width to."""
MIN_SPAN_HZ = 0.005
"""A frequency axis reaches this far each side of nominal, so that a flat run looks flat."""
MAX_NAMED = 8
"""More units than this share a ramp of colours, and have no legend."""
DISTINCT = ("#1763b5", "#e08a2e", "#2a9d78", "#c2457e", "#7a5cc0", "#45aed6", "#8c6d3f", "#9aa82a")
MAX_BOLD = 60
"""More units than this are drawn with thin lines and small markers."""
_SAVED_PRECISION = 1e-6
_DISTURBED_SHARE = 0.02
_RAMP = np.array([(58, 44, 128), (23, 99, 181), (34, 160, 160), (110, 190, 100), (228, 185, 50)])


class Validation(NamedTuple):
    """A validation's record with the trajectory of each run."""

    record: ValidationRecord
    trajectories: dict[str, pd.DataFrame]


def run_records(record: ValidationRecord) -> dict[str, RunRow]:
    """Return the runs to show. If the judged run has no control, it is not repeated as a baseline."""
    return {name: run for name, run in record.runs.items() if name != "none" or run != record.runs["policy"]}


def run_colours(record: ValidationRecord) -> dict[str, str]:
    """Return the colour of each run, by its name."""
    spare = cycle(DISTINCT[2:])
    return {name: RUN_COLOURS.get(name) or next(spare) for name in record.runs}


def runs(report: Validation) -> dict[str, pd.DataFrame]:
    """Return the trajectories of those runs, with the judged one last so that it is drawn on top."""
    names = reversed(run_records(report.record))
    return {name: report.trajectories[name] for name in names if name in report.trajectories}


def run_label(record: ValidationRecord, name: str) -> str:
    """Return a run's label in a legend. A trained policy is called RL-DAI, which its file's name may hide."""
    is_agc_baseline = name == "agc" and record.provenance.study.get("agc", {}).get("baseline")
    label = record.runs[name].label if name in USUAL_RUNS or is_agc_baseline else name
    is_learned = name == "policy" and record.provenance.training.get("kind") == "network"
    if not is_learned:
        return label
    has_proportional_path = any(curve.error_hz for curve in record.curves)
    return f"RL-DAI + P ({label})" if has_proportional_path else f"RL-DAI ({label})"


def of_policy(report: Validation, quantity: str) -> pd.DataFrame | None:
    """Return a quantity of the judged run, or None if it lacks it, as with injections under no control."""
    frame = report.trajectories.get("policy")
    return None if frame is None or quantity not in frame else frame[quantity]


def frequency_band_hz(report: Validation, frame: pd.DataFrame) -> tuple[Array, Array, Array]:
    """Return the lowest, mean and highest frequency of the machines in service, at each sample."""
    frequency_hz = frame["deviation_hz"] + report.record.nominal_hz
    low_hz = frequency_hz.min(axis=1).to_numpy()
    mean_hz = frequency_hz.mean(axis=1).to_numpy()
    high_hz = frequency_hz.max(axis=1).to_numpy()
    return low_hz, mean_hz, high_hz


def load_shedding_hz(record: ValidationRecord) -> float | None:
    """Return the frequency at which load is shed, if the study checks one."""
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
        first_s = time_s[np.argmax(size_hz >= _DISTURBED_SHARE * size_hz.max())]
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
    """Return a colour for each unit. Many units share a ramp, from dark for small injections to light."""
    if len(units) <= MAX_NAMED:
        return list(DISTINCT[: len(units)])
    injections_mw = [abs(unit.optimal_mw or 0) for unit in units]
    tie_breaks = [-unit.cost for unit in units]
    ranks = np.argsort(np.lexsort((tie_breaks, injections_mw)))
    along_ramp = ranks / (len(units) - 1) * (len(_RAMP) - 1)
    channels = np.array([np.interp(along_ramp, range(len(_RAMP)), channel) for channel in _RAMP.T])
    return [f"#{red:02x}{green:02x}{blue:02x}" for red, green, blue in channels.T.astype(int)]


def unit_line_width(count: int, widths: tuple[float, float, float]) -> float:
    """Return the first of three widths for a few units, the second for more, and the third for very many."""
    if count <= MAX_NAMED:
        return widths[0]
    return widths[1] if count <= MAX_BOLD else widths[2]


def prices(record: DispatchRecord) -> dict[str, float]:
    """Return the prices that marginal costs are drawn against, by their labels."""
    if record.areas:
        by_name = {f"Price in area {area.area}": area.price for area in record.areas}
    else:
        by_name = {price_name(record): record.dispatch.price}
    unit = record.dispatch.price_unit
    return {
        f"{name}, {number(price, 6)} {unit}": price for name, price in by_name.items() if price is not None
    }


def price_name(record: DispatchRecord) -> str:
    """Return what the optimum's price is called in a legend."""
    nodal = any(unit.nodal_price is not None for unit in record.units)
    return "Ipopt's price of energy" if nodal else "Ipopt's price"


def off_price(unit: UnitRow) -> bool:
    """Return whether a unit need not reach the price, because it is at a limit or out of the dispatch."""
    return bool(unit.binding) or (not unit.in_dispatch and unit.injection_mw is not None)


def marginal_range(marginal: pd.DataFrame, price: float | None) -> tuple[float, float] | None:
    """Return an axis range for marginal costs from their start to the price, or None if the run fits it.

    Steep costs turn a brief overshoot into a spike that would flatten everything else.
    """
    values = marginal.to_numpy()
    if price is None or not np.isfinite(values).all():
        return None
    last_quarter = values[marginal.index >= 0.75 * marginal.index[-1]]
    ends = np.r_[values[0], last_quarter.ravel(), price]
    room = 1.5 * np.ptp(ends)
    low = max(values.min(), ends.min() - room)
    high = min(values.max(), ends.max() + room)
    if not room or (low, high) == (values.min(), values.max()):
        return None
    low = min(low, price)
    high = max(high, price)
    padding = 0.04 * (high - low)
    return float(low - padding), float(high + padding)


def thinned(values: Array, max_samples: int) -> Array:
    """Return the indices of the samples to draw: both ends, and the lowest and highest of each stretch."""
    if len(values) <= max_samples:
        return np.arange(len(values))
    stretch_count = max_samples // 2 - 1
    length = math.ceil(len(values) / stretch_count)
    padding = -len(values) % length
    stretches = np.pad(values, (0, padding), mode="edge").reshape(-1, length)
    gaps = np.isnan(stretches)
    starts = length * np.arange(len(stretches))
    lowest = starts + np.where(gaps, np.inf, stretches).argmin(axis=1)
    highest = starts + np.where(gaps, -np.inf, stretches).argmax(axis=1)
    return np.unique(np.r_[0, lowest, highest, len(values) - 1])
