"""The economic dispatch as it is written on paper, for users to extend."""

from typing import TypeAlias

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException

from cosim.core.errors import InputError
from cosim.core.types import Array, BusId
from cosim.dispatch.model import optimize
from cosim.dispatch.objective import common_cost
from cosim.dispatch.solver import solve
from cosim.study.units import Units

Model: TypeAlias = pyo.ConcreteModel

# Ipopt's tolerances are absolute, so `solve_model` scales the objective to a maximum gradient of one:
# first at the start, and again at the optimum.
_SCALED_SOLVES = 2


def build(units: Units, demand_mw: Array) -> Model:
    """Return the model that `cosim.dispatch_model` describes, given each control area's demand.

    Its variables start at the optimum, from which a further constraint is a short way.
    """
    model = Model("economic dispatch")
    _add_injections(model, units, start_mw=optimize(units, demand_mw).injection_mw)
    _add_costs(model, units)
    _add_balances(model, units, demand_mw)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def _add_injections(model: Model, units: Units, start_mw: Array) -> None:
    min_mw = units.min_pu * units.base_mva
    max_mw = units.max_pu * units.base_mva
    bounds_mw = zip(min_mw.tolist(), max_mw.tolist(), strict=True)
    start_mw = np.clip(start_mw, min_mw, max_mw)
    model.buses = pyo.Set(initialize=units.buses)
    model.injection_mw = pyo.Var(
        model.buses,
        bounds=dict(zip(units.buses, bounds_mw, strict=True)),
        initialize=dict(zip(units.buses, start_mw.tolist(), strict=True)),
    )


def _add_costs(model: Model, units: Units) -> None:
    costs = units.costs
    curve = common_cost(costs.base, 1.0).curve

    def unit_cost(model: Model, bus: BusId) -> object:
        unit = units.buses.index(bus)
        zeta = float(costs.zeta[unit])
        offset = float(costs.offset[unit])
        constant = float(costs.constant[unit])
        injection_pu = model.injection_mw[bus] / units.base_mva
        return costs.scale * (curve(zeta * injection_pu) / zeta + offset * injection_pu + constant)

    model.unit_cost = pyo.Expression(model.buses, rule=unit_cost)
    model.cost = pyo.Objective(expr=sum(model.unit_cost.values()))


def _add_balances(model: Model, units: Units, demand_mw: Array) -> None:
    """Add a demand and a power balance for each control area.

    Users know those of an undivided grid as scalar components, whose one index in Pyomo is None.
    """
    areas = units.areas or (None,)
    index_sets = []
    if units.areas:
        model.areas = pyo.Set(initialize=units.areas)
        index_sets.append(model.areas)

    demands_mw = dict(zip(areas, demand_mw.tolist(), strict=True))
    model.demand_mw = pyo.Param(*index_sets, initialize=demands_mw, mutable=True)
    balances = {}
    for area, members in zip(areas, units.members, strict=True):
        supply_mw = sum(model.injection_mw[bus] for bus in units.select(members).buses)
        balances[area] = supply_mw == model.demand_mw[area]
    model.balance = pyo.Constraint(*index_sets, rule=balances)


def solve_model(model: Model) -> str:
    """Solve a Pyomo model with the Ipopt that cosim uses, so that no executable is needed.

    Args:
        model: One from `dispatch_model`, extended as you like. Its variables get the optimum, and its
            suffix `dual` the rise of the objective with each constraint's right-hand side.

    Returns:
        The solver's name.

    Raises:
        InputError: If the model has integer variables, or not exactly one objective to minimise.
        SolverError: If Ipopt finds no optimum, as when the constraints cannot all be met.

    Example:
        >>> model = cosim.dispatch_model("ieee14", demand_mw=50)
        >>> model.injection_mw[1].setub(5)
        >>> solver = cosim.solve_model(model)
        >>> round(model.injection_mw[1].value, 4)
        5.0
    """
    objective = _only_objective(model)
    variables = _free_variables(model)
    for variable in variables:
        if variable.value is None:
            variable.set_value(0.0, skip_validation=True)

    for _ in range(_SCALED_SOLVES):
        scale = _objective_scale(objective, variables)
        solved = solve(model, {"tol": 1e-10, "max_iter": 1000, "obj_scaling_factor": scale})

    duals = getattr(model, "dual", None)
    if isinstance(duals, pyo.Suffix):
        duals.clear()
        duals.update((constraint, float(value)) for constraint, value in solved.duals.items())
    return solved.solver


def _only_objective(model: Model) -> pyo.Objective:
    objectives = []
    if isinstance(model, pyo.ConcreteModel):
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1 or not objectives[0].is_minimizing():
        raise InputError(
            "solve_model needs a Pyomo ConcreteModel with one active objective, to minimise.",
            kind="invalid",
            field="model",
        )
    return objectives[0]


def _free_variables(model: Model) -> list[pyo.Var]:
    """Return the variables that are not fixed, and refuse an integer one."""
    variables = [variable for variable in model.component_data_objects(pyo.Var) if not variable.fixed]
    for variable in variables:
        if not variable.is_continuous():
            raise InputError(
                f"{variable.name} is an integer variable, which Ipopt cannot solve for. Use another solver.",
                kind="unsupported",
                field="model",
            )
    return variables


def _objective_scale(objective: pyo.Objective, variables: list[pyo.Var]) -> float:
    """Return the factor that makes the objective's maximum gradient one, or 1 if it has no gradient here."""
    try:
        gradient = differentiate(objective.expr, wrt_list=variables)
        max_gradient = float(np.abs(gradient).max(initial=0.0))
    except (ArithmeticError, ValueError, DifferentiationException):
        return 1.0
    return 1 / max_gradient if max_gradient else 1.0
