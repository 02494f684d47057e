"""The AC dispatch in Pyomo, exactly, as changes from one measured point."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import LinearExpression

from cosim.core.types import Array
from cosim.dispatch.branches import coupling_pu, end_terms_pu
from cosim.dispatch.objective import Scales
from cosim.dispatch.solver import Program
from cosim.study.graph import Graph
from cosim.study.grid import Measurement, PowerFlow
from cosim.study.units import Units

_OPTIONS: dict[str, float | str] = {
    "tol": 1e-9,
    # The start is close to the optimum, and a large barrier would push it away.
    "mu_init": 1e-4,
    "max_iter": 150,
}
# Among dispatches with the least overload, this prefers the smallest.
_TIE_BREAK = 1e-7

Objective = Callable[[Any, Units, Scales], Any]
"""The cost of a model's `injection`, in the units of the scales."""


class AcSolution(NamedTuple):
    solver: str
    injection_pu: Array
    phasor_pu: Array
    nodal_price: Array
    """NaN in an island without units."""
    shadow_price: Array
    """For each line, what one more MVA of rating would save."""


def supplied_islands(flow: PowerFlow, units: Units) -> list[Array]:
    """The places of the buses in each island that has a unit, with its angle reference first."""
    has_unit = np.array([bus in units.buses for bus in flow.buses])
    islands = Graph.from_pairs(len(flow.buses), np.c_[flow.lines.start, flow.lines.end]).parts()
    return [np.roll(island, -flow.regulated[island].argmax()) for island in islands if has_unit[island].any()]


class AcModel:
    """With V = V0·(1 + z), the power that leaves bus i changes by z_i·S0_i + (1 + z_i)·Σ_j c_ij·conj(z_j).

    The large flows of the schedule cancel on paper and not in floating point, so the loads need not be
    known and a small demand keeps its digits. A later measurement of the same network changes only the
    right-hand sides. Without an objective, it finds the least total overload of the `rated` lines.
    """

    def __init__(
        self, units: Units, flow: PowerFlow, scales: Scales, rated: Sequence[int], objective: Objective | None
    ) -> None:
        self.units = units
        self.flow = flow
        self.scales = scales
        self.rated = rated
        self._islands = supplied_islands(flow, units)
        self._model = model = pyo.ConcreteModel()
        bounds = (np.c_[units.min_pu, units.max_pu] / scales.size_pu).tolist()
        model.injection = pyo.Var(range(len(units)), bounds=lambda _, unit: tuple(bounds[unit]))
        self._add_buses()
        model.excess = pyo.Var([] if objective else rated, bounds=(0, None), initialize=1.0)
        self._add_ratings()
        model.cost = pyo.Objective(expr=objective(model, units, scales) if objective else self._overload())
        self._program = Program(model, _OPTIONS)

    def solve(self, measured: Measurement, start_pu: Array) -> AcSolution:
        model = self._model
        (size_pu, price_size) = self.scales
        self._set_point(measured, start_pu)
        solved = self._program.solve()
        price_size *= self.units.costs.price_scale
        nodal_price = np.full(len(self.flow.buses), np.nan)
        shadow_price = np.zeros(len(self.flow.lines.names))
        for bus, balance in model.power_balance.items():
            nodal_price[bus] = solved.duals[balance] * price_size
        for (line, _), rating in model.rating.items():
            shadow_price[line] -= solved.duals[rating] * price_size
        phasor_pu = self.flow.phasor_pu * (
            1 + size_pu * (_values(model.real) + 1j * _values(model.imaginary))
        )
        injection_pu = self.units.clip(size_pu * _values(model.injection))
        return AcSolution(solved.solver, injection_pu, phasor_pu, nodal_price, shadow_price)

    def _set_point(self, measured: Measurement, start_pu: Array) -> None:
        model = self._model
        size_pu = self.scales.size_pu
        now = measured.flow
        then = self.flow
        turned_rad = now.angle_rad - then.angle_rad
        for island in self._islands:
            turned_rad[island] -= turned_rad[island[0]]
        z = now.voltage_pu / then.voltage_pu * np.exp(1j * turned_rad) - 1
        outflow_pu = z * self._coupling.sum(axis=1) + (1 + z) * (self._coupling @ z.conj())
        held = np.where(then.regulated, 2 * z.real + np.abs(z) ** 2, outflow_pu.imag)
        for component, values in (
            (model.carried, measured.carried_pu - outflow_pu.real),
            (model.held, held),
            (model.real, z.real),
            (model.imaginary, z.imag),
            (model.injection, start_pu),
        ):
            for item, value in zip(component.values(), (values / size_pu).tolist(), strict=True):
                item.set_value(value)

    def _add_buses(self) -> None:
        model = self._model
        flow = self.flow
        size_pu = self.scales.size_pu
        self._coupling = coupling = coupling_pu(flow.lines, flow.phasor_pu)
        power_pu = coupling.sum(axis=1).tolist()
        buses = range(len(flow.buses))
        unit_at = {bus: unit for unit, bus in enumerate(self.units.buses)}
        model.real = pyo.Var(buses, initialize=0.0)
        model.imaginary = pyo.Var(buses, initialize=0.0)
        model.carried, model.held = (pyo.Param(buses, initialize=0.0, mutable=True) for _ in range(2))
        model.power_balance = pyo.Constraint(pyo.Any)
        model.voltage_or_reactive = pyo.Constraint(pyo.Any)
        for island in self._islands:
            model.imaginary[int(island[0])].fix()
            for bus in island.tolist():
                row = slice(*coupling.indptr[bus : bus + 2])
                p, q = self._change(bus, power_pu[bus], coupling.indices[row].tolist(), coupling.data[row])
                unit = unit_at.get(flow.buses[bus])
                supply = 0 if unit is None else model.injection[unit]
                # The right-hand side rises with the load, so the multiplier is the nodal price.
                model.power_balance[bus] = (supply - p, model.carried[bus])
                if flow.regulated[bus]:
                    q = 2 * model.real[bus] + size_pu * (model.real[bus] ** 2 + model.imaginary[bus] ** 2)
                model.voltage_or_reactive[bus] = (q, model.held[bus])

    def _add_ratings(self) -> None:
        """|S|² ≤ (rating + excess)² at both ends, divided so that the multiplier is a price of MVA."""
        model = self._model
        lines = self.flow.lines
        size_pu = self.scales.size_pu
        terms_pu = end_terms_pu(lines, self.flow.phasor_pu)
        model.rating = pyo.Constraint(pyo.Any)
        for line in self.rated:
            rating_pu = float(lines.rating_mva[line]) / self.units.base_mva
            excess = model.excess[line] if len(model.excess) else 0.0
            ends = [int(lines.start[line]), int(lines.end[line])]
            for end, buses in enumerate((ends, ends[::-1])):
                power_pu = complex(terms_pu[:, end, line].sum())
                p, q = self._change(buses[0], power_pu, buses, terms_pu[:, end, line])
                rise = power_pu.real * p + power_pu.imag * q + size_pu / 2 * (p**2 + q**2 - excess**2)
                room = (rating_pu**2 - abs(power_pu) ** 2) / 2 / size_pu
                model.rating[line, end] = rise / rating_pu - excess <= room / rating_pu

    def _change(self, bus: int, power_pu: complex, buses: list[int], coupling: Array) -> tuple[Any, Any]:
        """Of a power that leaves `bus`, and is the sum of `coupling` over `buses`: active and reactive."""
        model = self._model
        size_pu = self.scales.size_pu
        variables = [model.real[other] for other in buses] + [model.imaginary[other] for other in buses]
        p = LinearExpression(linear_coefs=np.r_[coupling.real, coupling.imag].tolist(), linear_vars=variables)
        q = LinearExpression(
            linear_coefs=np.r_[coupling.imag, -coupling.real].tolist(), linear_vars=variables
        )
        real = model.real[bus]
        imaginary = model.imaginary[bus]
        p0 = power_pu.real
        q0 = power_pu.imag
        return (
            real * p0 - imaginary * q0 + p + size_pu * (real * p - imaginary * q),
            real * q0 + imaginary * p0 + q + size_pu * (real * q + imaginary * p),
        )

    def _overload(self) -> Any:
        model = self._model
        return sum(model.excess.values()) + _TIE_BREAK * sum(x**2 for x in model.injection.values())


def _values(variables: Any) -> Array:
    return np.array([variable.value for variable in variables.values()])
