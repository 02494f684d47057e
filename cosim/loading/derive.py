"""Values that a study leaves open, scaled to the grid, each with its reason."""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim.control.law import Law
from cosim.core.errors import InputError, listing
from cosim.core.notes import Note, notes_of
from cosim.core.types import Array
from cosim.linear.diagnosis import TEST_SHARE, tolerated_gain
from cosim.linear.plant import is_large
from cosim.study.costs.functions import Costs
from cosim.study.default_limit import USUAL_LIMIT_S, limit_reason
from cosim.study.events.catalog import LoadStep
from cosim.study.grid import Grid
from cosim.study.settings import Settings, UnitSettings
from cosim.study.study import Study
from cosim.study.units import Units

DEFAULT_UNITS_REASON = "a unit at each machine's bus, with costs that share the demand by rating"
_CAP_MODE_HZ = 0.35
_BATCH_IF_LARGE = 8
_FULL_DROOP_HZ = 0.1
_RANGE_SHARE = 0.25
_TRAINING_SHARE = 0.05
_RAMP_SHARE = 0.1


def rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def default_units(grid: Grid, settings: UnitSettings) -> Units:
    governed = settings.actuator == "governor"
    rating_mva: dict[Any, float] = {}
    for machine in grid.machines:
        if not governed or np.ptp(grid.governor_range_pu.get(machine.bus, 0.0)) > 1e-6:
            rating_mva[machine.bus] = rating_mva.get(machine.bus, 0.0) + machine.rating_mva
    if not rating_mva:
        raise InputError(
            "units.actuator is 'governor', but no governor has an auxiliary input and room to move. "
            "Use 'inverter'.",
            kind="conflict",
            field="units.actuator",
        )
    buses = tuple(bus for bus in grid.buses if bus in rating_mva)
    ratings = np.array([rating_mva[bus] for bus in buses])
    # Bounded, because equivalents carry ratings that are no real plant's.
    zeta = np.clip(np.median(ratings) / ratings, 1 / 3, 3)
    coefficient = np.array([rounded(value ** (settings.cost_power - 1)) for value in zeta])
    unlimited = np.full(len(buses), np.inf)
    costs = Costs.power_law(coefficient, settings.cost_power)
    return Units(buses, costs, -unlimited, unlimited, np.full(len(buses), governed), grid.base_mva)


def with_governor_limits(grid: Grid, units: Units, source: str) -> tuple[Units, list[Note]]:
    """Where a governor unit states no limit it gets the case's. The notes say so, and name wider ones."""
    ranges_pu = [
        grid.governor_range_pu[bus] if governed else (-np.inf, np.inf)
        for bus, governed in zip(units.buses, units.governed, strict=True)
    ]
    # Rounded, since a governor on its limit is left with the power flow's tolerance.
    low_pu, high_pu = np.round(ranges_pu, 6).T + 0.0
    min_pu = np.where(np.isfinite(units.min_pu), units.min_pu, low_pu)
    max_pu = np.where(np.isfinite(units.max_pu), units.max_pu, high_pu)
    if (stuck := min_pu == max_pu).any():
        raise InputError(
            f"{source}: the actuator of bus {listing(units.select(stuck).buses)} is 'governor', but "
            "its governors have no room to move. Use 'inverter' there, or leave that bus out of "
            "the unit table.",
            kind="conflict",
            file=source,
            field="actuator",
        )

    def listed(which: Array) -> str:
        return listing(
            f"bus {units.buses[unit]} from {low_pu[unit] * grid.base_mva:.4g} to "
            f"{high_pu[unit] * grid.base_mva:.4g} MW"
            for unit in np.flatnonzero(which)
        )

    notes = []
    if (taken := (min_pu != units.min_pu) | (max_pu != units.max_pu)).any():
        notes.append(f"Governor units take the limits that they do not state from the case: {listed(taken)}.")
    if (wider := (min_pu < low_pu - 1e-6) | (max_pu > high_pu + 1e-6)).any():
        notes.append(
            f"These units state wider limits than their governors have in the case: {listed(wider)}."
        )
    return replace(units, min_pu=min_pu, max_pu=max_pu), notes_of("units", notes)


def fill_in(study: Study, needed_s: float) -> Study:
    """The study with nothing left open, and with the reason for each value that was assumed."""
    settings = study.settings
    grid = study.grid
    units = study.units
    graph = study.graph
    data = settings.model_dump()
    assumed = dict(study.assumed)

    def assume(section: str, key: str, value: float, reason: str) -> float:
        if data[section][key] is None:
            data[section][key] = rounded(value)
            assumed[f"{section}.{key}"] = reason
        return data[section][key]

    zeta = units.costs.zeta
    base_mva = grid.base_mva
    load_mw = max(grid.load_mw.sum(), sum(item.power_mw for item in grid.machines + grid.inverters), 1.0)
    step_mw = assume(
        "training", "max_step_mw", _TRAINING_SHARE * load_mw, f"{_TRAINING_SHARE:.0%} of the load"
    )
    if data["events"] is None:
        bus = grid.buses[int(grid.load_mw.argmax())]
        data["events"] = [LoadStep(bus=bus, power_mw=rounded(TEST_SHARE * load_mw)).model_dump()]
        assumed["events"] = f"a step of {TEST_SHARE:.0%} of the load at the largest load"

    if settings.control.proportional and np.isnan(units.hardware.droop_pu_per_hz).any():
        reason = f"with all units at it, they give max_step_mw at {_FULL_DROOP_HZ:g} Hz"
        assume("control", "droop_mw_per_hz", step_mw / _FULL_DROOP_HZ / len(units), reason)
    if settings.training.sees_noise:
        assume("training", "load_range_mw", _RANGE_SHARE * step_mw, f"{_RANGE_SHARE:.0%} of max_step_mw")

    if is_large(study) and "batch" not in settings.training.model_fields_set:
        data["training"]["batch"] = _BATCH_IF_LARGE
        assumed["training.batch"] = "few steps for each epoch, since the grid is large"

    # Integral control is a spring on the grid's inertia: (2πf)² M = 2π f0 Σ slopes.
    inertia_s = sum(machine.inertia_s for machine in grid.machines)
    cap = inertia_s * 2 * np.pi * _CAP_MODE_HZ**2 / grid.frequency_hz / len(units)
    reason = f"with all units at it, the grid would swing at {_CAP_MODE_HZ} Hz"
    if settings.control.slope_cap is None and needed_s and (gentler := 10 * tolerated_gain(study)) < cap:
        cap = max(gentler, cap / 30)
        reason = "about ten times the gain that the grid's weak modes tolerate"
    cap = assume("control", "slope_cap", max(cap, 10 * (settings.control.slope_floor or 0)), reason)
    assume("control", "slope_floor", cap / 1000, "a thousandth of the cap")

    command_pu = units.equilibrium_command_pu(TEST_SHARE * load_mw / base_mva)
    root = np.sqrt(zeta * Law.of(study).message_slope(command_pu) * cap / 10)
    rates = np.linalg.eigvalsh(root[:, None] * graph.laplacian().toarray() * root)
    slowest_s = settings.training.consensus_time_s
    zeros = len(units.members)  # One for each area.
    weight = 1 / (slowest_s * max(rates[zeros], 1e-12)) if len(units) > zeros else 1.0
    reason = f"at a tenth of the cap, messages agree with a time constant of {slowest_s:g} s"
    assume("control", "weight", weight, reason)

    # One machine's nadir is roughly the step over the inertia, times a second.
    nadirs_pu = len(grid.machines) * step_mw / base_mva / inertia_s
    change_pu = units.equilibrium_command_pu(step_mw / base_mva) - units.equilibrium_command_pu(0.0)
    shape = units.costs.base.derivative(0)
    cost = ((shape(zeta * change_pu) + shape(-zeta * change_pu) - 2 * shape(0 * zeta)) / (2 * zeta)).sum()
    cost /= len(units.members)  # A step falls in one area.
    reason = "cost is about a tenth of the loss at the largest step"
    assume("training", "cost_weight", 0.1 * nadirs_pu / max(cost, 1e-300), reason)

    if units.move_before_event or study.dispatch_interval_s:
        assume("dispatch", "ramp_mw_per_min", _RAMP_SHARE * load_mw, f"{_RAMP_SHARE:.0%} of the load")

    # The limit stays open, so that a saved study too lets a run go on while it converges.
    study = replace(study, settings=Settings.model_validate(data))
    if settings.simulation.limit_s is None and study.limit_s != USUAL_LIMIT_S:
        assumed["simulation.limit_s"] = limit_reason(settings, units, study.limit_s)
    return replace(study, assumed=assumed)
