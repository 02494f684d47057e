"""Values that a study leaves open, scaled to the grid, each with its reason."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from cosim.control.law import Law
from cosim.core.errors import InputError
from cosim.core.types import BusId
from cosim.linear.diagnosis import ASSUMED_STEP_SHARE, tolerated_gain
from cosim.linear.plant import is_large
from cosim.study.costs.functions import Costs
from cosim.study.default_limit import USUAL_LIMIT_S, limit_reason
from cosim.study.events.catalog import LoadStep
from cosim.study.grid import Grid
from cosim.study.settings import Settings, UnitSettings
from cosim.study.study import Study
from cosim.study.units import Units

DEFAULT_UNITS_REASON = "a unit at each machine's bus, with costs that share the demand by rating"

# A governor with less range than this cannot move.
_MIN_GOVERNOR_RANGE_PU = 1e-6
# A unit's share of the demand stays within this factor of the median unit's, because equivalents carry
# ratings that are no real plant's.
_MAX_SHARE_RATIO = 3

_MAX_STEP_SHARE_OF_LOAD = 0.05
_RAMP_SHARE_OF_LOAD = 0.1
_LOAD_RANGE_SHARE_OF_STEP = 0.25
_COST_SHARE_OF_LOSS = 0.1
_BATCH_IF_LARGE = 8
# The deviation at which the proportional paths together give the largest step.
_FULL_DROOP_HZ = 0.1

# The frequency at which the grid would swing with every unit at the slope cap.
_CAP_MODE_HZ = 0.35
_CAP_PER_TYPICAL_SLOPE = 10
_CAP_PER_DEFAULT_FLOOR = 1000
_MIN_CAP_PER_GIVEN_FLOOR = 10
# Weak modes lower the cap by at most this factor.
_MAX_CAP_REDUCTION = 30


def rounded(value: float, digits: int = 3) -> float:
    """Return a value rounded to so many significant digits."""
    return float(f"{value:.{digits}g}")


def default_units(grid: Grid, settings: UnitSettings) -> Units:
    """Return a unit without limits at each machine's bus, with costs that share the demand by rating.

    If the actuator is "governor", only the buses whose governors take a command and can move get one.
    """
    governed = settings.actuator == "governor"
    rating_mva: dict[BusId, float] = defaultdict(float)
    for machine in grid.machines:
        if not governed or _has_governor_room(grid, machine.bus):
            rating_mva[machine.bus] += machine.rating_mva
    if not rating_mva:
        raise InputError(
            "units.actuator is 'governor', but no governor has an auxiliary input and room to move. "
            "Use 'inverter'.",
            kind="conflict",
            field="units.actuator",
        )

    buses = tuple(bus for bus in grid.buses if bus in rating_mva)
    ratings_mva = np.array([rating_mva[bus] for bus in buses])
    zeta = np.clip(np.median(ratings_mva) / ratings_mva, 1 / _MAX_SHARE_RATIO, _MAX_SHARE_RATIO)
    coefficient = np.array([rounded(value ** (settings.cost_power - 1)) for value in zeta])
    return Units(
        buses,
        Costs.power_law(coefficient, settings.cost_power),
        min_pu=np.full(len(buses), -np.inf),
        max_pu=np.full(len(buses), np.inf),
        governed=np.full(len(buses), governed),
        base_mva=grid.base_mva,
    )


def _has_governor_room(grid: Grid, bus: BusId) -> bool:
    min_pu, max_pu = grid.governor_range_pu.get(bus, (0.0, 0.0))
    return abs(max_pu - min_pu) > _MIN_GOVERNOR_RANGE_PU


class _Assumptions:
    """A study's settings as plain data while their open values are filled in, and the reason for each."""

    def __init__(self, study: Study) -> None:
        self.data = study.settings.model_dump()
        self.reasons = dict(study.assumed)

    def assume(self, dotted_key: str, value: float, reason: str) -> float:
        """Give a key this value, rounded, unless the study has set it. Return the value that it then has."""
        section, key = dotted_key.split(".")
        if self.data[section][key] is None:
            self.data[section][key] = rounded(value)
            self.reasons[dotted_key] = reason
        return self.data[section][key]


def fill_in(study: Study) -> Study:
    """Return the study with nothing left open, and with the reason for each value that was assumed."""
    assumptions = _Assumptions(study)
    load_mw = _system_load_mw(study.grid)
    step_mw = assumptions.assume(
        "training.max_step_mw",
        _MAX_STEP_SHARE_OF_LOAD * load_mw,
        f"{_MAX_STEP_SHARE_OF_LOAD:.0%} of the load",
    )
    _assume_events(assumptions, study, load_mw)
    _assume_droop(assumptions, study, step_mw)
    _assume_training_options(assumptions, study, step_mw)
    slope_cap = _assume_slope_limits(assumptions, study)
    _assume_consensus_weight(assumptions, study, load_mw, slope_cap)
    _assume_cost_weight(assumptions, study, step_mw)
    if study.units.move_before_event or study.dispatch_interval_s:
        reason = f"{_RAMP_SHARE_OF_LOAD:.0%} of the load"
        assumptions.assume("dispatch.ramp_mw_per_min", _RAMP_SHARE_OF_LOAD * load_mw, reason)

    study = replace(study, settings=Settings.model_validate(assumptions.data))
    # The time limit stays open, so that a saved study too lets a run go on while it converges.
    if study.settings.simulation.limit_s is None and study.limit_s != USUAL_LIMIT_S:
        assumptions.reasons["simulation.limit_s"] = limit_reason(study.settings, study.units, study.limit_s)
    return replace(study, assumed=assumptions.reasons)


def _system_load_mw(grid: Grid) -> float:
    """Return the grid's size: the larger of its load and its generation, and at least 1 MW."""
    generation_mw = sum(generator.power_mw for generator in grid.generators)
    return max(grid.load_mw.sum(), generation_mw, 1.0)


def _inertia_s(grid: Grid) -> float:
    return sum(machine.inertia_s for machine in grid.machines)


def _assume_events(assumptions: _Assumptions, study: Study, load_mw: float) -> None:
    if study.settings.events is None:
        largest_load_bus = study.grid.buses[int(study.grid.load_mw.argmax())]
        step = LoadStep(bus=largest_load_bus, power_mw=rounded(ASSUMED_STEP_SHARE * load_mw))
        assumptions.data["events"] = [step.model_dump()]
        assumptions.reasons["events"] = f"a step of {ASSUMED_STEP_SHARE:.0%} of the load at the largest load"


def _assume_droop(assumptions: _Assumptions, study: Study, step_mw: float) -> None:
    units = study.units
    if study.settings.control.proportional and np.isnan(units.hardware.droop_pu_per_hz).any():
        reason = f"with all units at it, they give max_step_mw at {_FULL_DROOP_HZ:g} Hz"
        assumptions.assume("control.droop_mw_per_hz", step_mw / _FULL_DROOP_HZ / len(units), reason)


def _assume_training_options(assumptions: _Assumptions, study: Study, step_mw: float) -> None:
    training = study.settings.training
    if training.sees_noise:
        reason = f"{_LOAD_RANGE_SHARE_OF_STEP:.0%} of max_step_mw"
        assumptions.assume("training.load_range_mw", _LOAD_RANGE_SHARE_OF_STEP * step_mw, reason)
    if is_large(study) and "batch" not in training.model_fields_set:
        assumptions.data["training"]["batch"] = _BATCH_IF_LARGE
        assumptions.reasons["training.batch"] = "few steps for each epoch, since the grid is large"


def _assume_slope_limits(assumptions: _Assumptions, study: Study) -> float:
    """Assume the maximum and minimum slope of the policy, and return the maximum in p.u./rad."""
    control = study.settings.control
    # Integral control is a spring on the grid's inertia: (2πf)² M = 2π f0 Σ slopes.
    cap = _inertia_s(study.grid) * 2 * np.pi * _CAP_MODE_HZ**2 / study.grid.frequency_hz / len(study.units)
    reason = f"with all units at it, the grid would swing at {_CAP_MODE_HZ} Hz"

    has_weak_modes = study.swing_time_s != 0
    if control.slope_cap is None and has_weak_modes:
        tolerated_cap = _CAP_PER_TYPICAL_SLOPE * tolerated_gain(study)
        if tolerated_cap < cap:
            cap = max(tolerated_cap, cap / _MAX_CAP_REDUCTION)
            reason = "about ten times the gain that the grid's weak modes tolerate"

    cap = max(cap, _MIN_CAP_PER_GIVEN_FLOOR * (control.slope_floor or 0))
    cap = assumptions.assume("control.slope_cap", cap, reason)
    assumptions.assume("control.slope_floor", cap / _CAP_PER_DEFAULT_FLOOR, "a thousandth of the cap")
    return cap


def _assume_consensus_weight(
    assumptions: _Assumptions, study: Study, load_mw: float, slope_cap: float
) -> None:
    """Assume the weight that gives the slowest mode of the consensus its allowed time constant."""
    units = study.units
    command_pu = units.equilibrium_command_pu(ASSUMED_STEP_SHARE * load_mw / study.grid.base_mva)
    gains = units.costs.zeta * Law.of(study).message_slope(command_pu) * slope_cap / _CAP_PER_TYPICAL_SLOPE
    # diag(gains)·L has the eigenvalues of this symmetric matrix.
    root_gains = np.sqrt(gains)
    rates_per_s = np.linalg.eigvalsh(root_gains[:, None] * study.graph.laplacian().toarray() * root_gains)
    # Each area's common message has a rate of zero.
    consensus_rates_per_s = rates_per_s[len(study.control_areas) :]

    time_constant_s = study.settings.training.consensus_time_s
    weight = 1.0
    if len(consensus_rates_per_s):
        weight = 1 / (time_constant_s * max(consensus_rates_per_s[0], 1e-12))
    reason = f"at a tenth of the cap, messages agree with a time constant of {time_constant_s:g} s"
    assumptions.assume("control.weight", weight, reason)


def _assume_cost_weight(assumptions: _Assumptions, study: Study, step_mw: float) -> None:
    grid = study.grid
    units = study.units
    # One machine's nadir is roughly the step over the inertia, times a second.
    nadirs_pu = len(grid.machines) * step_mw / grid.base_mva / _inertia_s(grid)

    # The mean over a step of either sign leaves out the linear part of the cost.
    change_pu = units.equilibrium_command_pu(step_mw / grid.base_mva) - units.equilibrium_command_pu(0.0)
    zeta = units.costs.zeta
    base_cost = units.costs.base.derivative(0)
    both_ways = (
        base_cost(zeta * change_pu) + base_cost(-zeta * change_pu) - 2 * base_cost(np.zeros_like(zeta))
    )
    cost = (both_ways / (2 * zeta)).sum()
    cost /= len(study.control_areas)  # A step falls in one area.

    reason = "cost is about a tenth of the loss at the largest step"
    assumptions.assume("training.cost_weight", _COST_SHARE_OF_LOSS * nadirs_pu / max(cost, 1e-300), reason)
