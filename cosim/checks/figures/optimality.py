"""The end of a run, compared with Ipopt's economic dispatch for the demand that is measured on the grid."""

from dataclasses import dataclass, replace

import numpy as np

from cosim.core.errors import SolverError
from cosim.core.types import Array
from cosim.dispatch.model import Optimum, optimize, optimum_at
from cosim.dispatch.network import Dispatcher, NetworkOptimum
from cosim.dispatch.prices import energy_prices
from cosim.records.dispatch import KktResiduals, Part
from cosim.simulate.run import Run
from cosim.simulate.settling import (
    communicating_parts,
    dispatch_errors,
    final_injection_mw,
    is_split,
    marginal_spread,
)
from cosim.study.grid import Measurement
from cosim.study.study import Study
from cosim.study.units import Units


@dataclass(frozen=True, eq=False)
class Optimality:
    """The end of a run against the economic dispatch. Arrays have an entry for each of `units`.

    Attributes:
        units: The units that can still inject, with their limits at the end of the run.
        demand_mw: The total demand that is measured on the grid.
        shortfall_mw: The demand beyond the units' limits, in the control area where that is largest.
        short_area: The index of that area.
        optimum: The cheapest dispatch of the demand that is within the limits.
        injection_mw: The simulated injections.
        marginal_cost: The marginal costs at those injections.
        errors: The relative error of each injection against the optimum.
        spread: The relative spread of the marginal costs, which is zero at the optimum.
        parts: The groups of units that can still exchange messages. Empty if these are just the areas.
        network: With the AC dispatch in the loop, its solution, from which `optimum` comes. If it failed,
            this is its error, and `optimum` is the lossless one.
    """

    units: Units
    demand_mw: float
    shortfall_mw: float
    short_area: int
    optimum: Optimum
    injection_mw: Array
    marginal_cost: Array
    errors: Array
    spread: float
    parts: tuple[Part, ...]
    network: NetworkOptimum | SolverError | None = None

    @property
    def unsolved(self) -> SolverError | None:
        """The error of the AC dispatch, if it failed."""
        return self.network if isinstance(self.network, SolverError) else None

    @property
    def cost(self) -> float:
        """The total cost of the simulated injections."""
        return float(self.units.costs.reported_total(self.injection_mw / self.units.base_mva))

    @property
    def kkt_residuals(self) -> KktResiduals:
        """The residuals of the KKT conditions at the simulated injections, with Ipopt's multipliers."""
        units = self.units
        optimum = self.optimum
        within_limits_mw = units.clip(self.injection_mw / units.base_mva) * units.base_mva
        binding = optimum.limit_multiplier != 0
        return KktResiduals(
            balance_mw=self.injection_mw.sum() - self.demand_mw,
            stationarity=np.abs(self.marginal_cost + optimum.limit_multiplier - optimum.unit_price).max(),
            limits_mw=np.abs(self.injection_mw - within_limits_mw).max(),
            complementarity_mw=np.abs(self.injection_mw - optimum.injection_mw)[binding].max(initial=0.0),
        )


def compare_with_optimum(study: Study, run: Run, *, controlled: bool) -> Optimality | None:
    """Return the end of a run against the economic dispatch, or None with no steady state or no unit left.

    A run that is not `controlled` is compared with the dispatch of all units, although they inject nothing.
    """
    active = run.final.active if controlled else np.ones(len(study.units), dtype=bool)
    if not run.completed or run.ends_moving or not active.any():
        return None
    units = run.final_units(study.units).select(active)
    base_mva = study.grid.base_mva
    all_injections_mw = final_injection_mw(study, run)
    injection_mw = all_injections_mw[active]

    area_shortfall_mw = units.shortfall_pu(run.final.area_demand_mw / base_mva) * base_mva
    area_has_units = units.members.any(axis=1)
    feasible_demand_mw = (run.final.area_demand_mw - area_shortfall_mw) * area_has_units
    network = None
    if study.dispatch_interval_s and run.final.measured:
        optimum, network = _ac_optimum(
            study, units, run.final.measured, injection_mw, feasible_demand_mw.item()
        )
    else:
        optimum = optimize(units, feasible_demand_mw)
    has_nodal_prices = isinstance(network, NetworkOptimum)

    short_area = int(np.abs(area_shortfall_mw).argmax())
    shortfall_mw = float(area_shortfall_mw[short_area])
    # A change in losses leaves a trace of demand. That is no shortfall, even for units that start on a limit.
    if has_nodal_prices or abs(shortfall_mw) < study.settings.tolerances.floor_mw:
        shortfall_mw = 0.0

    return Optimality(
        units=units,
        demand_mw=run.total_demand_mw,
        shortfall_mw=shortfall_mw,
        short_area=short_area,
        optimum=optimum,
        injection_mw=injection_mw,
        marginal_cost=study.units.costs.reported_marginal(all_injections_mw / base_mva)[active],
        errors=dispatch_errors(study, injection_mw, optimum.injection_mw),
        spread=marginal_spread(study, units, injection_mw, optimum.unit_price if has_nodal_prices else None),
        network=network,
        parts=_parts(study, run, all_injections_mw),
    )


def _parts(study: Study, run: Run, injection_mw: Array) -> tuple[Part, ...]:
    """Return each group of units that can reach each other, with its price and its total injection."""
    if study.control_areas.has_interchange and not is_split(study, run):
        return ()
    # A unit at a limit still sends the price, as the marginal cost of its command.
    prices = study.units.costs.reported_marginal(run.traces.command_mw[-1] / study.grid.base_mva)
    buses = np.array(study.units.buses, dtype=object)
    return tuple(
        Part(
            buses=tuple(buses[members]),
            price=prices[members].mean(),
            injection_mw=injection_mw[members].sum(),
        )
        for members in communicating_parts(run)
    )


def _ac_optimum(
    study: Study, units: Units, measured: Measurement, injection_mw: Array, demand_mw: float
) -> tuple[Optimum, NetworkOptimum | SolverError]:
    """Return the optimum and its AC dispatch, or else the lossless optimum and the solver's error."""
    try:
        # A new model, so that the check owes nothing to the run's own dispatches.
        network = Dispatcher().solve(units, measured, injection_mw)
    except SolverError as error:
        return _closed_form_optimum(units, demand_mw), error
    optimal_pu = units.clip(network.command_mw / units.base_mva)
    total_mw = float(network.injection_mw.sum())
    optimum = optimum_at(units, optimal_pu, network.unit_price, network.solver, total_mw)
    first_unit_bus = measured.flow.buses.index(units.buses[0])
    energy_price = energy_prices(units, measured.flow, network, study.grid)[first_unit_bus]
    return replace(optimum, price=float(energy_price)), network


def _closed_form_optimum(units: Units, demand_mw: float) -> Optimum:
    """Return the lossless optimum without a solver, since Ipopt itself may be what failed."""
    command_pu = units.equilibrium_command_pu(demand_mw / units.base_mva)
    price = units.costs.reported_marginal(command_pu)
    return optimum_at(units, units.clip(command_pu), price, "the closed form, without the network", demand_mw)
