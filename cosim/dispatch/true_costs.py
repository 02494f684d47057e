"""The optimum of published costs as they are, beside that of the quadratics that the law uses."""

from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from cosim.core.types import Array
from cosim.dispatch.network import Dispatcher
from cosim.dispatch.objective import Scales, unit_costs
from cosim.dispatch.solver import solve
from cosim.study.grid import Measurement
from cosim.study.tables.published_costs import Published
from cosim.study.units import Units


def true_optimum_mw(
    published: Published, units: Units, start_mw: Array, measured: Measurement | None = None
) -> Array:
    """For the demand that `start_mw` meets, or with a measurement, over the network within its ratings."""
    if measured is not None:
        return Dispatcher(partial(_true_cost, published)).solve(units, measured, start_mw).found_mw
    start_pu = start_mw / units.base_mva
    # With every unit on the same limit there is no choice, and no interior for Ipopt.
    if min(start_pu.sum() - units.min_pu.sum(), units.max_pu.sum() - start_pu.sum()) < 1e-9:
        return start_mw
    scales = Scales.near(units, start_pu)
    model = pyo.ConcreteModel()
    start, low, high = (np.array([start_pu, units.min_pu, units.max_pu]) / scales.size_pu).tolist()
    model.injection = pyo.Var(
        range(len(units)), bounds=lambda _, unit: (low[unit], high[unit]), initialize=dict(enumerate(start))
    )
    model.balance = pyo.Constraint(expr=sum(model.injection.values()) == sum(start))
    model.cost = pyo.Objective(expr=_true_cost(published, model, units, scales))
    solve(model, {"tol": 1e-9})
    return (
        np.array([variable.value for variable in model.injection.values()]) * scales.size_pu * units.base_mva
    )


def _true_cost(published: Published, model: Any, units: Units, scales: Scales) -> Any:
    """Each segment of a marginal cost is a variable. Convexity fills the cheaper ones first."""
    size_mw = scales.size_pu * units.base_mva
    price_size = scales.price * units.costs.price_scale
    model.segment = pyo.VarList()
    model.filled = pyo.ConstraintList()
    own = [unit for unit, bus in enumerate(units.buses) if bus not in published.supplies]
    terms = [unit_costs(model, units, scales, own)]
    for unit, bus in enumerate(units.buses):
        if supply := published.supplies.get(bus):
            filled = []
            for width_mw, price, slope in np.transpose(supply.segments).tolist():
                filled.append(x := model.segment.add())
                x.bounds = (0, width_mw / size_mw)
                x.value = 0.0
                terms.append((price * x + slope * size_mw / 2 * x**2) / price_size)
            model.filled.add(model.injection[unit] - sum(filled) == float(supply.power_mw[0]) / size_mw)
    return sum(terms)
