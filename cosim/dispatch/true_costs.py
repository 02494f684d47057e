"""The optimum of published costs as they are, beside that of the quadratics that the law uses."""

from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from cosim.core.types import Array
from cosim.dispatch.network import Dispatcher
from cosim.dispatch.objective import Scales, unit_costs
from cosim.dispatch.solver import solve, values_of
from cosim.study.grid import Measurement
from cosim.study.tables.published_costs import Published
from cosim.study.units import Units

# With the total closer than this to the total limit, there is no choice, and no interior for Ipopt.
_MIN_HEADROOM_PU = 1e-9


def true_optimum_mw(
    published: Published, units: Units, start_mw: Array, measured: Measurement | None = None
) -> Array:
    """Return the cheapest injections at the published costs, for the demand that `start_mw` meets.

    With a measurement, the dispatch is over the AC network and within its ratings. Otherwise it is lossless.
    """
    if measured is None:
        return _lossless_optimum_mw(published, units, start_mw)
    dispatcher = Dispatcher(partial(_published_cost, published))
    return dispatcher.solve(units, measured, start_mw).raw_injection_mw


def _lossless_optimum_mw(published: Published, units: Units, start_mw: Array) -> Array:
    start_pu = start_mw / units.base_mva
    headroom_pu = min(start_pu.sum() - units.min_pu.sum(), units.max_pu.sum() - start_pu.sum())
    if headroom_pu < _MIN_HEADROOM_PU:
        return start_mw

    scales = Scales.near(units, start_pu)
    start = (start_pu / scales.size_pu).tolist()
    model = pyo.ConcreteModel()
    model.injection = pyo.Var(
        range(len(units)), bounds=scales.bounds(units), initialize=dict(enumerate(start))
    )
    model.balance = pyo.Constraint(expr=sum(model.injection.values()) == sum(start))
    model.cost = pyo.Objective(expr=_published_cost(published, model, units, scales))
    solve(model, {"tol": 1e-9})
    return values_of(model.injection) * scales.size_pu * units.base_mva


def _published_cost(published: Published, model: Any, units: Units, scales: Scales) -> Any:
    """Return the total cost of a model's `injection`, with the published curve of each unit that has one.

    Each segment of a marginal cost becomes a variable of the model. Convexity fills the cheaper ones first.
    """
    size_mw = scales.size_pu * units.base_mva
    price_size = scales.price * units.costs.price_scale
    model.segment = pyo.VarList()
    model.filled = pyo.ConstraintList()
    unpublished = [unit for unit, bus in enumerate(units.buses) if bus not in published.supplies]
    terms = [unit_costs(model, units, scales, unpublished)]
    for unit, bus in enumerate(units.buses):
        supply = published.supplies.get(bus)
        if not supply:
            continue
        segments = []
        curve = supply.segments
        for width_mw, price, slope in np.c_[curve.width_mw, curve.price, curve.slope].tolist():
            segment = model.segment.add()
            segment.bounds = (0, width_mw / size_mw)
            segment.value = 0.0
            segments.append(segment)
            terms.append((price * segment + slope * size_mw / 2 * segment**2) / price_size)
        min_injection = float(supply.power_mw[0]) / size_mw
        model.filled.add(model.injection[unit] - sum(segments) == min_injection)
    return sum(terms)
