"""The AC dispatch in Pyomo, exactly, as changes from one measured point."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import LinearExpression

from cosim.core.types import Array
from cosim.dispatch.branches import coupling_pu, end_terms_pu
from cosim.dispatch.objective import Scales
from cosim.dispatch.solver import Program, values_of
from cosim.study.graph import Graph
from cosim.study.grid import Measurement, PowerFlow
from cosim.study.units import Units

_OPTIONS: dict[str, float | str] = {
    "tol": 1e-9,
    # The start is close to the optimum, and a large barrier would push it away.
    "mu_init": 1e-4,
    "max_iter": 150,
}
# Among dispatches with the minimum overload, this weight prefers the smallest injections.
_TIE_BREAK = 1e-7

Objective = Callable[[Any, Units, Scales], Any]
"""A function that returns the cost of a model's variable `injection`, in the units of the scales."""


class AcSolution(NamedTuple):
    """The optimum of an `AcModel`.

    Attributes:
        solver: The name and version of the solver.
        injection_pu: Each unit's injection.
        phasor_pu: Each bus's complex voltage.
        nodal_price: The cost of more load at each bus. It is NaN in an island without units.
        shadow_price: For each line, what one more MVA of rating would save.
    """

    solver: str
    injection_pu: Array
    phasor_pu: Array
    nodal_price: Array
    shadow_price: Array


class _PowerChange(NamedTuple):
    """The change of a complex power, as two Pyomo expressions in units of the scales."""

    active: Any
    reactive: Any


def supplied_islands(flow: PowerFlow, units: Units) -> list[Array]:
    """Return the indices of the buses in each island that has a unit, with its angle reference first.

    The reference is the first bus whose voltage is regulated, if there is one.
    """
    has_unit = np.array([bus in units.buses for bus in flow.buses])
    graph = Graph.from_pairs(len(flow.buses), np.c_[flow.lines.start, flow.lines.end])
    islands = [island for island in graph.parts() if has_unit[island].any()]
    return [np.roll(island, -flow.regulated[island].argmax()) for island in islands]


class AcModel:
    """The AC dispatch of one network, to be solved for one measurement after another.

    The variables are the injections and each bus's relative change of voltage z, where V = V0·(1 + z).
    The power that leaves bus i then changes by z_i·S0_i + (1 + z_i)·Σ_j c_ij·conj(z_j). The large flows of
    the schedule cancel on paper and not in floating point, so the loads need not be known and a small demand
    keeps its digits. A later measurement of the same network changes only the right-hand sides.

    Args:
        units: The units to dispatch.
        flow: The operating point V0, with the network.
        scales: The sizes by which powers, voltages and prices are divided.
        rated_lines: The indices of the lines whose ratings are constraints.
        objective: The cost to minimise. With None, the model minimises the total overload of those lines.
    """

    def __init__(
        self,
        units: Units,
        flow: PowerFlow,
        scales: Scales,
        rated_lines: Sequence[int],
        objective: Objective | None,
    ) -> None:
        self.units = units
        self.flow = flow
        self.scales = scales
        self.rated_lines = rated_lines
        self._islands = supplied_islands(flow, units)
        self._coupling = coupling_pu(flow.lines, flow.phasor_pu)

        model = pyo.ConcreteModel()
        self._model = model
        model.injection = pyo.Var(range(len(units)), bounds=scales.bounds(units))
        self._add_buses()
        may_overload = rated_lines if objective is None else []
        model.overload = pyo.Var(may_overload, bounds=(0, None), initialize=1.0)
        self._add_ratings()
        cost = self._total_overload() if objective is None else objective(model, units, scales)
        model.cost = pyo.Objective(expr=cost)
        self._program = Program(model, _OPTIONS)

    def solve(self, measured: Measurement, start_pu: Array) -> AcSolution:
        """Return the optimum for the loads of a measurement, searching from the injections `start_pu`."""
        self._move_to(measured, start_pu)
        solved = self._program.solve()

        model = self._model
        price_size = self.scales.price * self.units.costs.price_scale
        nodal_price = np.full(len(self.flow.buses), np.nan)
        for bus, balance in model.power_balance.items():
            nodal_price[bus] = solved.duals[balance] * price_size
        shadow_price = np.zeros(len(self.flow.lines.names))
        for (line, _end), rating in model.rating.items():
            shadow_price[line] -= solved.duals[rating] * price_size

        size_pu = self.scales.size_pu
        z = size_pu * (values_of(model.z_real) + 1j * values_of(model.z_imag))
        return AcSolution(
            solver=solved.solver,
            injection_pu=self.units.clip(size_pu * values_of(model.injection)),
            phasor_pu=self.flow.phasor_pu * (1 + z),
            nodal_price=nodal_price,
            shadow_price=shadow_price,
        )

    def _move_to(self, measured: Measurement, start_pu: Array) -> None:
        """Set the right-hand sides so that the measured point is feasible, and start the search there."""
        turn_rad = measured.flow.angle_rad - self.flow.angle_rad
        for island in self._islands:
            turn_rad[island] -= turn_rad[island[0]]
        z = measured.flow.voltage_pu / self.flow.voltage_pu * np.exp(1j * turn_rad) - 1
        outflow_change_pu = z * self._coupling.sum(axis=1) + (1 + z) * (self._coupling @ z.conj())
        squared_voltage_change = 2 * z.real + np.abs(z) ** 2

        model = self._model
        self._assign(model.demand, measured.carried_pu - outflow_change_pu.real)
        self._assign(
            model.held, np.where(self.flow.regulated, squared_voltage_change, outflow_change_pu.imag)
        )
        self._assign(model.z_real, z.real)
        self._assign(model.z_imag, z.imag)
        self._assign(model.injection, start_pu)

    def _assign(self, component: Any, values_pu: Array) -> None:
        """Set an indexed variable or parameter, in units of the scales."""
        values = (values_pu / self.scales.size_pu).tolist()
        for entry, value in zip(component.values(), values, strict=True):
            entry.set_value(value)

    def _add_buses(self) -> None:
        """Add each bus's balance of active power, and hold its voltage or else its reactive power."""
        model = self._model
        buses = range(len(self.flow.buses))
        model.z_real = pyo.Var(buses, initialize=0.0)
        model.z_imag = pyo.Var(buses, initialize=0.0)
        model.demand = pyo.Param(buses, initialize=0.0, mutable=True)
        model.held = pyo.Param(buses, initialize=0.0, mutable=True)
        model.power_balance = pyo.Constraint(pyo.Any)
        model.voltage_or_reactive = pyo.Constraint(pyo.Any)

        coupling = self._coupling
        outflow_pu = coupling.sum(axis=1).tolist()
        injection_at = dict(zip(self.units.buses, model.injection.values(), strict=True))
        for island in self._islands:
            reference = int(island[0])
            model.z_imag[reference].fix()
            for bus in island.tolist():
                row = slice(coupling.indptr[bus], coupling.indptr[bus + 1])
                neighbours = coupling.indices[row].tolist()
                change = self._power_change(bus, outflow_pu[bus], neighbours, coupling.data[row])
                supply = injection_at.get(self.flow.buses[bus], 0)
                # The right-hand side rises with the load, so the multiplier is the nodal price.
                model.power_balance[bus] = (supply - change.active, model.demand[bus])
                held = self._squared_voltage_change(bus) if self.flow.regulated[bus] else change.reactive
                model.voltage_or_reactive[bus] = (held, model.held[bus])

    def _add_ratings(self) -> None:
        """Add |S|² ≤ (rating + overload)² at both ends, divided so that the multiplier is a price of MVA."""
        model = self._model
        lines = self.flow.lines
        size_pu = self.scales.size_pu
        terms_pu = end_terms_pu(lines, self.flow.phasor_pu)
        model.rating = pyo.Constraint(pyo.Any)
        for line in self.rated_lines:
            rating_pu = float(lines.rating_mva[line]) / self.units.base_mva
            overload = model.overload[line] if len(model.overload) else 0.0
            buses = [int(lines.start[line]), int(lines.end[line])]
            for end in (0, 1):
                near = buses[end]
                far = buses[1 - end]
                power_pu = complex(terms_pu[:, end, line].sum())
                change = self._power_change(near, power_pu, [near, far], terms_pu[:, end, line])
                linear_rise = power_pu.real * change.active + power_pu.imag * change.reactive
                quadratic_rise = size_pu / 2 * (change.active**2 + change.reactive**2 - overload**2)
                rise = linear_rise + quadratic_rise
                headroom = (rating_pu**2 - abs(power_pu) ** 2) / 2 / size_pu
                model.rating[line, end] = rise / rating_pu - overload <= headroom / rating_pu

    def _power_change(self, bus: int, power_pu: complex, buses: list[int], coupling: Array) -> _PowerChange:
        """Return the change of a power that leaves `bus`, and is the sum of `coupling` over `buses`."""
        model = self._model
        variables = [model.z_real[other] for other in buses] + [model.z_imag[other] for other in buses]
        # p + jq = Σ_j c_ij·conj(z_j)
        p_coefficients = np.r_[coupling.real, coupling.imag].tolist()
        q_coefficients = np.r_[coupling.imag, -coupling.real].tolist()
        p = LinearExpression(linear_coefs=p_coefficients, linear_vars=variables)
        q = LinearExpression(linear_coefs=q_coefficients, linear_vars=variables)

        size_pu = self.scales.size_pu
        z_real = model.z_real[bus]
        z_imag = model.z_imag[bus]
        p0 = power_pu.real
        q0 = power_pu.imag
        return _PowerChange(
            active=z_real * p0 - z_imag * q0 + p + size_pu * (z_real * p - z_imag * q),
            reactive=z_real * q0 + z_imag * p0 + q + size_pu * (z_real * q + z_imag * p),
        )

    def _squared_voltage_change(self, bus: int) -> Any:
        """Return |1 + z|² - 1, in units of the scales."""
        z_real = self._model.z_real[bus]
        z_imag = self._model.z_imag[bus]
        return 2 * z_real + self.scales.size_pu * (z_real**2 + z_imag**2)

    def _total_overload(self) -> Any:
        model = self._model
        squared_injections = sum(injection**2 for injection in model.injection.values())
        return sum(model.overload.values()) + _TIE_BREAK * squared_injections
