"""The economic dispatch as it is written on paper, for users to extend."""

from typing import TypeAlias

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException

from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.dispatch.model import optimize
from cosim.dispatch.objective import common_cost
from cosim.dispatch.solver import solve
from cosim.study.units import Units

Model: TypeAlias = pyo.ConcreteModel


def build(units: Units, demand_mw: Array) -> Model:
    """It starts at its optimum, from which a further constraint is a short way."""
    optimum = optimize(units, demand_mw)
    costs = units.costs
    base_mva = units.base_mva
    place = {bus: unit for unit, bus in enumerate(units.buses)}
    limits_mw = (np.c_[units.min_pu, units.max_pu] * base_mva).tolist()
    start_mw = np.clip(optimum.injection_mw, *np.transpose(limits_mw)).tolist()
    curve = common_cost(costs.base, 1.0).curve

    def unit_cost(model: Model, bus: int | str) -> object:
        zeta, offset, constant = (
            float(part[place[bus]]) for part in (costs.zeta, costs.offset, costs.constant)
        )
        u_pu = model.injection_mw[bus] / base_mva
        return costs.scale * (curve(zeta * u_pu) / zeta + offset * u_pu + constant)

    model = Model("economic dispatch")
    model.buses = pyo.Set(initialize=units.buses)
    model.injection_mw = pyo.Var(
        model.buses,
        bounds=lambda _, bus: tuple(limits_mw[place[bus]]),
        initialize=lambda _, bus: start_mw[place[bus]],
    )
    model.unit_cost = pyo.Expression(model.buses, rule=unit_cost)
    model.cost = pyo.Objective(expr=sum(model.unit_cost.values()))
    if units.areas:
        buses = {name: units.select(own).buses for name, own in zip(units.areas, units.members, strict=True)}
        model.areas = pyo.Set(initialize=units.areas)
        demands_mw = dict(zip(units.areas, demand_mw.tolist(), strict=True))
        model.demand_mw = pyo.Param(model.areas, initialize=demands_mw, mutable=True)
        model.balance = pyo.Constraint(
            model.areas,
            rule=lambda _, area: sum(model.injection_mw[bus] for bus in buses[area]) == model.demand_mw[area],
        )
    else:
        model.demand_mw = pyo.Param(initialize=demand_mw.item(), mutable=True)
        model.balance = pyo.Constraint(expr=sum(model.injection_mw.values()) == model.demand_mw)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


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
    is_model = isinstance(model, pyo.ConcreteModel)
    objectives = list(model.component_data_objects(pyo.Objective, active=True)) if is_model else []
    if len(objectives) != 1 or not objectives[0].is_minimizing():
        raise InputError(
            "solve_model needs a Pyomo ConcreteModel with one active objective, to minimise.",
            kind="invalid",
            field="model",
        )
    free = [variable for variable in model.component_data_objects(pyo.Var) if not variable.fixed]
    if whole := [variable.name for variable in free if not variable.is_continuous()]:
        raise InputError(
            f"{whole[0]} is an integer variable, which Ipopt cannot solve for. Use another solver.",
            kind="unsupported",
            field="model",
        )
    # Ipopt's tolerances are absolute, so the objective gets a largest gradient of one: first at the start,
    # and again at the optimum.
    for _ in range(2):
        scale = 1 / (_steepest(objectives[0], free) or 1.0)
        solved = solve(model, {"tol": 1e-10, "max_iter": 1000, "obj_scaling_factor": scale})
    if isinstance(duals := getattr(model, "dual", None), pyo.Suffix):
        duals.clear()
        duals.update((constraint, float(value)) for constraint, value in solved.duals.items())
    return solved.solver


def _steepest(objective: pyo.Objective, variables: list[pyo.Var]) -> float:
    for variable in (variable for variable in variables if variable.value is None):
        variable.set_value(0.0, skip_validation=True)
    try:
        return float(np.abs(differentiate(objective.expr, wrt_list=variables)).max(initial=0.0))
    except (ArithmeticError, ValueError, DifferentiationException):  # It is solved unscaled.
        return 0.0
