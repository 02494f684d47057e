"""The dispatch over the AC network: with losses, and with or without the lines' ratings as constraints."""

from dataclasses import dataclass, replace

import numpy as np

from cosim.core.errors import SolverError, listing
from cosim.core.types import Array
from cosim.dispatch.ac_model import AcModel, AcSolution, Objective
from cosim.dispatch.branches import Overload, busier_end_pu, end_powers_pu
from cosim.dispatch.objective import Scales, unit_costs
from cosim.study.grid import Measurement, PowerFlow
from cosim.study.units import Units

# A line gets a constraint once it carries this share of its rating, or a solution overloads it.
_WATCHED = 0.98
# Of a rating: what Ipopt's barrier leaves between a binding line and it.
_ON_RATING = 1e-5
# A model serves until the injections or the prices are this many times smaller or larger.
_RESCALE = Scales(10.0, 100.0)


@dataclass(frozen=True, eq=False)
class NetworkOptimum:
    """Ipopt's dispatch with losses. With costs in money, prices are in $/MWh and costs in $/h."""

    solver: str
    cost: float
    extra_cost: float
    """The cost of the simulated injections less `cost`."""
    injection_mw: Array
    command_mw: Array
    """The same, but beyond a limit that binds: where the unit's marginal cost would be its nodal price."""
    found_mw: Array
    """As Ipopt left them, a little inside any limit that binds."""
    losses_mw: float
    simulated_losses_mw: float
    nodal_price: Array
    """The cost of more load at each bus; NaN in an island without units."""
    unit_price: Array
    phasor_pu: Array
    flow_mva: Array
    shadow_price: Array
    """For each line, what one more MVA of rating would save; zero unless it binds."""
    overloads: tuple[Overload, ...]


class RatingsError(SolverError):
    """No dispatch keeps every line within its rating."""

    def __init__(self, overloads: tuple[Overload, ...]) -> None:
        self.overloads = overloads
        """With `optimal_mva` at the dispatch of least total overload."""
        self.total_mva = sum(line.optimal_mva - line.rating_mva for line in overloads)
        named = listing(
            f"line {line.from_bus}-{line.to_bus} at {line.optimal_mva:.4g} MVA for a rating of "
            f"{line.rating_mva:g}"
            for line in overloads
        )
        super().__init__(
            f"No dispatch was found that meets the ratings. The least overload is {self.total_mva:.3g} "
            f"MVA, with {named}."
        )


def optimize_over_network(units: Units, flow: PowerFlow, injection_mw: Array) -> NetworkOptimum:
    """The cheapest injections that serve the same loads as `injection_mw` does at the point `flow`."""
    carried_pu = np.zeros(len(flow.buses))
    carried_pu[list(map(flow.buses.index, units.buses))] = np.asarray(injection_mw) / units.base_mva
    return Dispatcher(rated=False).solve(units, Measurement(flow, carried_pu), injection_mw)


class Dispatcher:
    """Solves for one measurement after another, and keeps its model while that still serves."""

    def __init__(self, objective: Objective = unit_costs, *, rated: bool = True) -> None:
        self._objective = objective
        self._rated = rated
        self._model: AcModel | None = None

    def solve(self, units: Units, measured: Measurement, injection_mw: Array) -> NetworkOptimum:
        """`injection_mw` is what the units give at the measured point."""
        flow = measured.flow
        if not np.isfinite(np.r_[flow.phasor_pu, measured.carried_pu]).all() or not flow.voltage_pu.all():
            raise SolverError("The simulated point is not finite, so the network dispatch has no start.")
        rating_pu = flow.lines.limit_mva / units.base_mva if self._rated else np.inf
        flow_pu = busier_end_pu(flow.lines, flow.phasor_pu)
        start_pu = units.clip(units.equilibrium_command_pu(measured.carried_pu.sum()))
        moved_pu = max(np.abs(injection_mw).mean() / units.base_mva, (flow_pu - rating_pu).max(initial=0) / 2)
        scales = Scales.near(units, start_pu, moved_pu * self._rated)
        watched = set(np.flatnonzero(flow_pu > _WATCHED * rating_pu).tolist())

        def within_ratings(objective: Objective | None) -> AcSolution:
            while True:
                model = self._model_for(units, flow, scales, watched, objective)
                watched.update(model.rated)
                solution = model.solve(measured, start_pu)
                over = set(np.flatnonzero(busier_end_pu(flow.lines, solution.phasor_pu) > rating_pu).tolist())
                if over <= watched:
                    return solution
                watched.update(over)

        try:
            solution = within_ratings(self._objective)
        except SolverError:
            if watched:
                least_mva = busier_end_pu(flow.lines, within_ratings(None).phasor_pu) * units.base_mva
                if overloads := _overloads(flow, flow_pu * units.base_mva, least_mva, least_mva):
                    raise RatingsError(overloads) from None
            raise
        return _optimum(units, flow, np.asarray(injection_mw) / units.base_mva, solution)

    def _model_for(
        self, units: Units, flow: PowerFlow, scales: Scales, watched: set[int], objective: Objective | None
    ) -> AcModel:
        if objective is None:
            return AcModel(units, flow, scales, sorted(watched), None)
        old = self._model
        if old and _same_units(old.units, units) and _same_network(old.flow, flow):
            in_scale = (np.abs(np.log(np.divide(scales, old.scales))) < np.log(_RESCALE)).all()
            if in_scale and watched <= set(old.rated):
                return old
            watched = watched | set(old.rated)
        self._model = AcModel(units, flow, scales, sorted(watched), objective)
        return self._model


def _same_units(one: Units, other: Units) -> bool:
    return one.buses == other.buses and np.array_equal([one.min_pu, one.max_pu], [other.min_pu, other.max_pu])


def _same_network(one: PowerFlow, other: PowerFlow) -> bool:
    pairs = zip(vars(one.lines).values(), vars(other.lines).values(), strict=True)
    same_lines = all(np.array_equal(*pair) for pair in pairs)
    return one.buses == other.buses and np.array_equal(one.regulated, other.regulated) and same_lines


def _optimum(units: Units, flow: PowerFlow, simulated_pu: Array, solution: AcSolution) -> NetworkOptimum:
    unit_price = solution.nodal_price[list(map(flow.buses.index, units.buses))]
    at_price_pu = units.costs.at_price(unit_price)
    command_pu = np.where(units.within_limits(at_price_pu), solution.injection_pu, at_price_pu)
    optimal_pu = units.clip(command_pu)
    simulated_mva, optimal_mva = (
        end_powers_pu(flow.lines, phasors) * units.base_mva
        for phasors in (flow.phasor_pu, solution.phasor_pu)
    )
    flows_mva = np.abs(simulated_mva).max(axis=0), np.abs(optimal_mva).max(axis=0)
    # Constant costs would swamp the difference between two small quartic ones.
    varying = replace(units.costs, constant=np.zeros(len(units)))
    return NetworkOptimum(
        solver=solution.solver,
        cost=float(units.costs.reported_total(optimal_pu)),
        extra_cost=float((varying.value(simulated_pu) - varying.value(optimal_pu)).sum() * varying.scale),
        injection_mw=optimal_pu * units.base_mva,
        command_mw=command_pu * units.base_mva,
        found_mw=solution.injection_pu * units.base_mva,
        losses_mw=float(optimal_mva.real.sum()),
        simulated_losses_mw=float(simulated_mva.real.sum()),
        nodal_price=solution.nodal_price,
        unit_price=unit_price,
        phasor_pu=solution.phasor_pu,
        flow_mva=flows_mva[1],
        shadow_price=np.where(
            flows_mva[1] > (1 - _ON_RATING) * flow.lines.rating_mva, solution.shadow_price, 0
        ),
        overloads=_overloads(flow, *flows_mva, np.maximum(*flows_mva)),
    )


def _overloads(
    flow: PowerFlow, simulated_mva: Array, optimal_mva: Array, judged_mva: Array
) -> tuple[Overload, ...]:
    lines = flow.lines
    ends = flow.ends
    over = (lines.rating_mva > 0) & (judged_mva > (1 + _ON_RATING) * lines.rating_mva)
    figures = np.c_[lines.rating_mva, simulated_mva, optimal_mva].tolist()
    return tuple(Overload(lines.names[line], *ends[line], *figures[line]) for line in np.flatnonzero(over))
