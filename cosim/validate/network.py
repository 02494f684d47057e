"""The dispatch over the AC network, and the lines, as they stand in a report."""

from typing import Any

from cosim.checks.lines import time_over_s
from cosim.checks.optimality import Optimality
from cosim.core.errors import SolverError
from cosim.dispatch.branches import busier_end_pu
from cosim.dispatch.network import NetworkOptimum, RatingsError, optimize_over_network
from cosim.dispatch.prices import split_prices
from cosim.records.validation import DispatchLoop, NetworkDispatch, NetworkLine, NodalPrice
from cosim.simulate.run import Run
from cosim.study.grid import PowerFlow
from cosim.study.study import Study


def network_record(
    study: Study, run: Run, optimality: Optimality | None, *, at_rest: bool
) -> NetworkDispatch | None:
    """With the dispatch in the loop, the optimum that was checked. Otherwise one that only informs."""
    in_loop = bool(study.dispatch_interval_s)
    if (flow := run.flow) is None or optimality is None or not (at_rest or in_loop):
        return None
    found = optimality.network
    try:
        found = found or optimize_over_network(optimality.units, flow, optimality.injection_mw)
    except SolverError as error:
        found = error
    shared: dict[str, Any] = {
        "lines": _lines(study, run, flow, found),
        "rated_lines": int((flow.lines.rating_mva > 0).sum()),
    }
    if in_loop:
        failed = [item for item in run.redispatch.dispatches if item.problem]
        shared["loop"] = DispatchLoop(
            interval_s=study.dispatch_interval_s,
            dispatches=len(run.redispatch.dispatches),
            failed=len(failed),
        )
    if isinstance(found, RatingsError):
        shared |= {"overloads": found.overloads, "least_overload_mva": found.total_mva}
    if isinstance(found, SolverError):
        return NetworkDispatch(solved=False, message=str(found), **shared)

    injection_mw = dict(zip(optimality.units.buses, found.injection_mw, strict=True))
    parts = split_prices(optimality.units, flow, found, study.grid)
    # What is left with no line binding is rounding.
    congestion = parts.congestion * bool(found.shadow_price.any())
    buses = [
        NodalPrice(
            bus=bus,
            nodal_price=price,
            injection_mw=injection_mw.get(bus),
            energy=energy,
            losses=losses,
            congestion=rest + 0.0,
        )
        for bus, price, energy, losses, rest in zip(
            flow.buses, found.nodal_price, *parts[:2], congestion, strict=True
        )
    ]
    figures = {name: value for name, value in vars(found).items() if name in NetworkDispatch.model_fields}
    return NetworkDispatch(solved=True, buses=buses, **figures, **shared)


def _lines(study: Study, run: Run, flow: PowerFlow, found: NetworkOptimum | SolverError) -> list[NetworkLine]:
    lines = flow.lines
    over_s = time_over_s(study, run)
    flow_mva = busier_end_pu(lines, flow.phasor_pu) * study.grid.base_mva
    solved = None if isinstance(found, SolverError) else found
    return [
        NetworkLine(
            name=name,
            from_bus=from_bus,
            to_bus=to_bus,
            flow_mva=flow_mva[line],
            limit_mva=lines.rating_mva[line] or None,
            optimal_mva=solved.flow_mva[line] if solved else None,
            shadow_price=solved.shadow_price[line] if solved else None,
            over_s=over_s.get(name),
        )
        for line, (name, (from_bus, to_bus)) in enumerate(zip(lines.names, flow.ends, strict=True))
    ]
