"""The dispatch over the AC network in a report, with its nodal prices and its lines."""

from typing import Any

from cosim.checks.figures.lines import time_over_s
from cosim.checks.figures.optimality import Optimality
from cosim.core.errors import SolverError
from cosim.dispatch.branches import busier_end_pu
from cosim.dispatch.network import NetworkOptimum, RatingsError, optimize_over_network
from cosim.dispatch.prices import split_prices
from cosim.records.validation import DispatchLoop, NetworkDispatch, NetworkLine, NodalPrice
from cosim.simulate.run import Run
from cosim.study.grid import PowerFlow
from cosim.study.study import Study
from cosim.study.units import Units


def network_record(
    study: Study, run: Run, optimality: Optimality | None, *, settled: bool
) -> NetworkDispatch | None:
    """Return the section on the AC dispatch at the end of a run, or None if it has no power flow to use.

    With the AC dispatch in the loop, this is the optimum that was checked. Otherwise it is solved here, for
    information alone, and only if the run has `settled` at nominal frequency.
    """
    flow = run.flow
    if flow is None or optimality is None or not (settled or study.dispatch_interval_s):
        return None
    solution = optimality.network or _solve(optimality, flow)

    fields: dict[str, Any] = {
        "lines": _line_rows(study, run, flow, solution),
        "rated_lines": int((flow.lines.rating_mva > 0).sum()),
    }
    if study.dispatch_interval_s:
        fields["loop"] = _dispatch_loop(study, run)
    if isinstance(solution, RatingsError):
        fields["overloads"] = solution.overloads
        fields["least_overload_mva"] = solution.total_mva
    if isinstance(solution, SolverError):
        return NetworkDispatch(solved=False, message=str(solution), **fields)
    return NetworkDispatch(
        solved=True,
        solver=solution.solver,
        cost=solution.cost,
        extra_cost=solution.extra_cost,
        losses_mw=solution.losses_mw,
        simulated_losses_mw=solution.simulated_losses_mw,
        overloads=list(solution.overloads),
        buses=_nodal_prices(study, optimality.units, flow, solution),
        **fields,
    )


def _solve(optimality: Optimality, flow: PowerFlow) -> NetworkOptimum | SolverError:
    try:
        return optimize_over_network(optimality.units, flow, optimality.injection_mw)
    except SolverError as error:
        return error


def _dispatch_loop(study: Study, run: Run) -> DispatchLoop:
    dispatches = run.redispatch.dispatches
    failed = [dispatch for dispatch in dispatches if dispatch.problem]
    return DispatchLoop(interval_s=study.dispatch_interval_s, dispatches=len(dispatches), failed=len(failed))


def _nodal_prices(study: Study, units: Units, flow: PowerFlow, solution: NetworkOptimum) -> list[NodalPrice]:
    injection_mw = dict(zip(units.buses, solution.injection_mw, strict=True))
    parts = split_prices(units, flow, solution, study.grid)
    congestion = parts.congestion
    if not solution.shadow_price.any():
        # With no line binding, this part is only rounding. The product keeps the NaN of a bus with no price.
        congestion = 0.0 * congestion
    return [
        NodalPrice(
            bus=bus,
            nodal_price=solution.nodal_price[index],
            injection_mw=injection_mw.get(bus),
            energy=parts.energy[index],
            losses=parts.losses[index],
            congestion=congestion[index] + 0.0,  # The sum turns -0.0 into 0.0.
        )
        for index, bus in enumerate(flow.buses)
    ]


def _line_rows(
    study: Study, run: Run, flow: PowerFlow, solution: NetworkOptimum | SolverError
) -> list[NetworkLine]:
    lines = flow.lines
    over_s = time_over_s(study, run)
    flow_mva = busier_end_pu(lines, flow.phasor_pu) * study.grid.base_mva
    optimum = None if isinstance(solution, SolverError) else solution
    return [
        NetworkLine(
            name=lines.names[line],
            from_bus=from_bus,
            to_bus=to_bus,
            flow_mva=flow_mva[line],
            limit_mva=lines.rating_mva[line] or None,
            optimal_mva=optimum.flow_mva[line] if optimum else None,
            shadow_price=optimum.shadow_price[line] if optimum else None,
            over_s=over_s.get(lines.names[line]),
        )
        for line, (from_bus, to_bus) in enumerate(flow.ends)
    ]
