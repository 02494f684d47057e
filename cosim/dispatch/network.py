"""The dispatch over the AC network: with losses, and with or without the lines' ratings as constraints."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cosim.core.errors import SolverError, listing
from cosim.core.types import Array
from cosim.dispatch.ac_model import AcModel, AcSolution, Objective
from cosim.dispatch.branches import Overload, busier_end_pu, end_powers_pu
from cosim.dispatch.objective import Scales, unit_costs
from cosim.study.grid import Measurement, PowerFlow
from cosim.study.units import Units

# A line gets a constraint once it carries this share of its rating, or a solution overloads it.
_WATCHED_LOADING = 0.98
# The share of a rating that Ipopt's barrier leaves unused on a binding line.
_RATING_TOLERANCE = 1e-5
# A model serves until the injections or the prices are this many times smaller or larger.
_MAX_RESCALING = Scales(size_pu=10.0, price=100.0)


@dataclass(frozen=True, eq=False)
class NetworkOptimum:
    """The dispatch with losses that Ipopt found. With costs in money, prices are in $/MWh and costs in $/h.

    Attributes:
        solver: The name and version of the solver.
        cost: The total cost of all units.
        extra_cost: The cost of the simulated injections, less `cost`.
        injection_mw: Each unit's injection, exactly on any limit that binds.
        command_mw: The injection at which each unit's marginal cost is its nodal price. It differs from
            `injection_mw` only where a limit binds.
        raw_injection_mw: The injections as Ipopt left them, a little inside any limit that binds.
        losses_mw: The lines' losses at the optimum.
        simulated_losses_mw: The lines' losses at the simulated point.
        nodal_price: The cost of more load at each bus. It is NaN in an island without units.
        unit_price: The nodal price at each unit's bus.
        phasor_pu: Each bus's complex voltage.
        flow_mva: Each line's flow, at its busier end.
        shadow_price: For each line, what one more MVA of rating would save. It is zero unless the line binds.
        overloads: The lines that are over their rating, at the simulated point or at the optimum.
    """

    solver: str
    cost: float
    extra_cost: float
    injection_mw: Array
    command_mw: Array
    raw_injection_mw: Array
    losses_mw: float
    simulated_losses_mw: float
    nodal_price: Array
    unit_price: Array
    phasor_pu: Array
    flow_mva: Array
    shadow_price: Array
    overloads: tuple[Overload, ...]


class RatingsError(SolverError):
    """No dispatch keeps every line within its rating.

    Attributes:
        overloads: The overloaded lines, with `optimal_mva` at the dispatch of minimum total overload.
        total_mva: That minimum total overload.
    """

    def __init__(self, overloads: tuple[Overload, ...]) -> None:
        self.overloads = overloads
        self.total_mva = sum(line.optimal_mva - line.rating_mva for line in overloads)
        lines = listing(
            f"line {line.from_bus}-{line.to_bus} at {line.optimal_mva:.4g} MVA for a rating of "
            f"{line.rating_mva:g}"
            for line in overloads
        )
        super().__init__(
            f"No dispatch was found that meets the ratings. The minimum overload is {self.total_mva:.3g} "
            f"MVA, with {lines}."
        )


def optimize_over_network(units: Units, flow: PowerFlow, injection_mw: Array) -> NetworkOptimum:
    """Return the cheapest injections that serve the same loads as `injection_mw` does at the point `flow`.

    The losses count. The ratings are no constraints, and the result lists the lines that exceed theirs.
    """
    carried_pu = np.zeros(len(flow.buses))
    carried_pu[_bus_indices(units, flow)] = np.asarray(injection_mw) / units.base_mva
    return Dispatcher(enforce_ratings=False).solve(units, Measurement(flow, carried_pu), injection_mw)


@dataclass(frozen=True, eq=False)
class _Problem:
    """The dispatch for one measurement. `watched` has the lines with a constraint, and grows in `solve`."""

    units: Units
    measured: Measurement
    start_pu: Array
    scales: Scales
    rating_pu: Array | float
    watched: set[int]

    def new_model(self, objective: Objective | None) -> AcModel:
        return AcModel(self.units, self.measured.flow, self.scales, sorted(self.watched), objective)

    def solve(self, model_for: Callable[["_Problem"], AcModel]) -> AcSolution:
        """Solve, add a constraint for each line that the solution overloads, and repeat until none is new."""
        while True:
            solution = model_for(self).solve(self.measured, self.start_pu)
            flow_pu = busier_end_pu(self.measured.flow.lines, solution.phasor_pu)
            overloaded = _lines_above(flow_pu, self.rating_pu)
            if overloaded <= self.watched:
                return solution
            self.watched.update(overloaded)


class Dispatcher:
    """Solves the AC dispatch for one measurement after another, and keeps its model while that still serves.

    Args:
        objective: The cost to minimise. By default it is that of the units' own cost functions.
        enforce_ratings: Whether the lines' ratings are constraints.
    """

    def __init__(self, objective: Objective = unit_costs, *, enforce_ratings: bool = True) -> None:
        self._objective = objective
        self._enforce_ratings = enforce_ratings
        self._model: AcModel | None = None

    def solve(self, units: Units, measured: Measurement, injection_mw: Array) -> NetworkOptimum:
        """Return the cheapest dispatch for the measured loads, where the units give `injection_mw`.

        Raises:
            RatingsError: If no dispatch keeps every line within its rating.
            SolverError: If the measurement is not finite, or Ipopt finds no optimum for another reason.
        """
        _require_finite(measured)
        problem = self._problem(units, measured, injection_mw)
        try:
            solution = problem.solve(self._model_for)
        except SolverError:
            overloads = _unavoidable_overloads(problem)
            if overloads:
                raise RatingsError(overloads) from None
            raise
        return _optimum(units, measured.flow, np.asarray(injection_mw) / units.base_mva, solution)

    def _problem(self, units: Units, measured: Measurement, injection_mw: Array) -> _Problem:
        start_pu = units.clip(units.equilibrium_command_pu(measured.carried_pu.sum()))
        if not self._enforce_ratings:
            return _Problem(units, measured, start_pu, Scales.near(units, start_pu), np.inf, watched=set())

        lines = measured.flow.lines
        rating_pu = lines.limit_mva / units.base_mva
        flow_pu = busier_end_pu(lines, measured.flow.phasor_pu)
        # Congestion moves the units even where there is no demand to meet.
        max_overload_pu = (flow_pu - rating_pu).max(initial=0)
        expected_move_pu = max(np.abs(injection_mw).mean() / units.base_mva, max_overload_pu / 2)
        scales = Scales.near(units, start_pu, expected_move_pu)
        watched = _lines_above(flow_pu, _WATCHED_LOADING * rating_pu)
        return _Problem(units, measured, start_pu, scales, rating_pu, watched)

    def _model_for(self, problem: _Problem) -> AcModel:
        """Return the last model if it still serves, or else a new one. Lines stay watched once they are."""
        last = self._model
        if (
            last
            and _same_units(last.units, problem.units)
            and _same_network(last.flow, problem.measured.flow)
        ):
            problem.watched.update(last.rated_lines)
            if _similar_scales(problem.scales, last.scales) and problem.watched == set(last.rated_lines):
                return last
        self._model = problem.new_model(self._objective)
        return self._model


def _require_finite(measured: Measurement) -> None:
    flow = measured.flow
    is_finite = np.isfinite(flow.phasor_pu).all() and np.isfinite(measured.carried_pu).all()
    if not is_finite or not flow.voltage_pu.all():
        raise SolverError("The simulated point is not finite, so the network dispatch has no start.")


def _unavoidable_overloads(problem: _Problem) -> tuple[Overload, ...]:
    """Return the lines that are over their rating at the dispatch of minimum total overload."""
    if not problem.watched:
        return ()
    solution = problem.solve(partial(_Problem.new_model, objective=None))
    flow = problem.measured.flow
    simulated_mva = busier_end_pu(flow.lines, flow.phasor_pu) * problem.units.base_mva
    optimal_mva = busier_end_pu(flow.lines, solution.phasor_pu) * problem.units.base_mva
    return _overloads(flow, simulated_mva, optimal_mva, judged_mva=optimal_mva)


def _lines_above(flow_pu: Array, threshold_pu: Array | float) -> set[int]:
    return set(np.flatnonzero(flow_pu > threshold_pu).tolist())


def _bus_indices(units: Units, flow: PowerFlow) -> list[int]:
    return [flow.buses.index(bus) for bus in units.buses]


def _similar_scales(one: Scales, other: Scales) -> bool:
    log_ratios = np.abs(np.log(np.divide(one, other)))
    return bool((log_ratios < np.log(_MAX_RESCALING)).all())


def _same_units(one: Units, other: Units) -> bool:
    return one.buses == other.buses and np.array_equal([one.min_pu, one.max_pu], [other.min_pu, other.max_pu])


def _same_network(one: PowerFlow, other: PowerFlow) -> bool:
    same_lines = all(map(np.array_equal, vars(one.lines).values(), vars(other.lines).values()))
    return one.buses == other.buses and np.array_equal(one.regulated, other.regulated) and same_lines


def _optimum(units: Units, flow: PowerFlow, simulated_pu: Array, solution: AcSolution) -> NetworkOptimum:
    """Return Ipopt's solution in MW, beside the simulated point `flow` and its injections."""
    unit_price = solution.nodal_price[_bus_indices(units, flow)]
    at_price_pu = units.costs.at_price(unit_price)
    command_pu = np.where(units.within_limits(at_price_pu), solution.injection_pu, at_price_pu)
    optimal_pu = units.clip(command_pu)

    # Constant costs would swamp the difference between two small quartic ones.
    variable_costs = replace(units.costs, constant=np.zeros(len(units)))
    extra_costs = variable_costs.value(simulated_pu) - variable_costs.value(optimal_pu)

    simulated_ends_mva = end_powers_pu(flow.lines, flow.phasor_pu) * units.base_mva
    optimal_ends_mva = end_powers_pu(flow.lines, solution.phasor_pu) * units.base_mva
    simulated_mva = np.abs(simulated_ends_mva).max(axis=0)
    optimal_mva = np.abs(optimal_ends_mva).max(axis=0)
    binding = optimal_mva > (1 - _RATING_TOLERANCE) * flow.lines.rating_mva
    return NetworkOptimum(
        solver=solution.solver,
        cost=float(units.costs.reported_total(optimal_pu)),
        extra_cost=float(extra_costs.sum() * variable_costs.scale),
        injection_mw=optimal_pu * units.base_mva,
        command_mw=command_pu * units.base_mva,
        raw_injection_mw=solution.injection_pu * units.base_mva,
        losses_mw=float(optimal_ends_mva.real.sum()),
        simulated_losses_mw=float(simulated_ends_mva.real.sum()),
        nodal_price=solution.nodal_price,
        unit_price=unit_price,
        phasor_pu=solution.phasor_pu,
        flow_mva=optimal_mva,
        shadow_price=np.where(binding, solution.shadow_price, 0),
        overloads=_overloads(flow, simulated_mva, optimal_mva, np.maximum(simulated_mva, optimal_mva)),
    )


def _overloads(
    flow: PowerFlow, simulated_mva: Array, optimal_mva: Array, judged_mva: Array
) -> tuple[Overload, ...]:
    """Return the lines whose flow in `judged_mva` exceeds their rating."""
    lines = flow.lines
    overloaded = (lines.rating_mva > 0) & (judged_mva > (1 + _RATING_TOLERANCE) * lines.rating_mva)
    return tuple(
        Overload(
            name=lines.names[line],
            from_bus=flow.buses[lines.start[line]],
            to_bus=flow.buses[lines.end[line]],
            rating_mva=float(lines.rating_mva[line]),
            simulated_mva=float(simulated_mva[line]),
            optimal_mva=float(optimal_mva[line]),
        )
        for line in np.flatnonzero(overloaded)
    )
