"""The economic dispatch as it stands in a report, with a run beside it or alone."""

from dataclasses import asdict
from typing import Any

from cosim.costs import CustomCost
from cosim.dispatch.model import Optimum, optimize
from cosim.dispatch.network import optimize_over_network
from cosim.errors import SolverError
from cosim.loading import as_study
from cosim.report.report import Report
from cosim.run import Run
from cosim.study.study import Study
from cosim.study.units import Units
from cosim.types import BusId
from cosim.validate.cautions import Caution, costs_caution
from cosim.validate.optimality import Optimality
from cosim.validate.provenance import provenance


def solve_dispatch(study: Any, *, demand_mw: float) -> Report:
    """The cheapest way for a study's units to meet a change in demand, from Ipopt. Nothing is simulated."""
    study = as_study(study)
    optimum = optimize(study.units, float(demand_mw))
    dispatch = dispatch_record(study, optimum)
    price = f"{optimum.price:.6g} {dispatch['price_unit']}"
    return Report.of(
        kind="dispatch",
        study=study.name,
        passed=True,
        verdict=f"{optimum.demand_mw:g} MW is met at a price of {price}, which every free unit shares.",
        units=list(unit_records(study, study.units, optimum).values()),
        dispatch=dispatch,
        notes=[],
        cautions=[asdict(caution) for caution in Caution.all_of(costs=costs_caution(study))],
        assumed={key: why for key, why in study.assumed.items() if key.startswith("units")},
        provenance=provenance(study, optimum.solver),
    )


def unit_records(study: Study, solved: Units | None, optimum: Optimum | None) -> dict[BusId, dict[str, Any]]:
    """Every unit of the study. Those that are not among `solved` have no optimum."""
    units, costs = study.units, study.units.costs
    records = {
        bus: {
            "bus": bus,
            "cost": costs.coefficient[unit],
            **(
                {"linear_cost": float(f"{costs.offset[unit] * costs.price_scale:.15g}")}
                if costs.money
                else {}
            ),
            "actuator": "governor" if units.governed[unit] else "inverter",
            "min_mw": units.min_pu[unit] * units.base_mva,
            "max_mw": units.max_pu[unit] * units.base_mva,
            **dict.fromkeys(("optimal_mw", "marginal_cost", "binding", "limit_multiplier")),
        }
        for unit, bus in enumerate(units.buses)
    }
    if solved is not None and optimum is not None:
        for unit, bus in enumerate(solved.buses):
            records[bus] |= {
                "optimal_mw": optimum.injection_mw[unit],
                "marginal_cost": optimum.marginal_cost[unit],
                "binding": optimum.binding[unit],
                "limit_multiplier": optimum.limit_multiplier[unit],
            }
    return records


def dispatch_record(study: Study, optimum: Optimum | None) -> dict[str, Any]:
    costs = study.units.costs
    if isinstance(costs.base, CustomCost):
        form = f"C(cost·u) / cost with C(x) = {costs.base.expression}, u in p.u."
    else:
        power = costs.base.power
        form = "cost·P² + linear_cost·P, P in MW" if costs.money else f"cost·u^{power} / {power}, u in p.u."
    return {
        **{key: getattr(optimum, key, None) for key in ("solver", "demand_mw", "price", "cost")},
        "cost_form": form,
        "price_unit": "$/MWh" if costs.money else "p.u.",
        "cost_unit": "$/h" if costs.money else "p.u.",
    }


def simulated_dispatch_record(study: Study, run: Run, optimality: Optimality | None) -> dict[str, Any]:
    if optimality is None:
        return dispatch_record(study, None)
    return dispatch_record(study, optimality.optimum) | {
        "demand_mw": optimality.demand_mw,
        "demand_by_cause_mw": run.demand_mw,
        "shortfall_mw": optimality.shortfall_mw,
        "simulated_cost": optimality.cost,
        "cost_gap": optimality.cost - optimality.optimum.cost,
        "kkt": optimality.kkt_residuals,
        "parts": [asdict(part) for part in optimality.parts],
    }


def network_record(run: Run, optimality: Optimality) -> dict[str, Any] | None:
    """The dispatch over the AC network. It only informs, so a failure to solve is recorded and not raised."""
    if run.flow is None:
        return None
    try:
        optimum = optimize_over_network(optimality.units, run.flow, optimality.injection_mw)
    except SolverError as error:
        return {"solved": False, "message": str(error)}
    injection_mw = dict(zip(optimality.units.buses, optimum.injection_mw, strict=True))
    return {
        "solved": True,
        **{
            key: getattr(optimum, key)
            for key in ("solver", "cost", "extra_cost", "losses_mw", "simulated_losses_mw")
        },
        "buses": [
            {"bus": bus, "nodal_price": price, "injection_mw": injection_mw.get(bus)}
            for bus, price in zip(run.flow.buses, optimum.nodal_price, strict=True)
        ],
        "rated_lines": int((run.flow.lines.rating_mva > 0).sum()),
        "overloads": [asdict(line) for line in optimum.overloads],
    }
