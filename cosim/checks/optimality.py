"""The end of a run beside Ipopt's optimum for the demand that the grid shows."""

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
    """Arrays hold the units that can still inject."""

    units: Units
    demand_mw: float
    shortfall_mw: float
    """How much of the demand lies beyond the limits, in the area with most. The optimum is for the rest."""
    short_area: int
    optimum: Optimum
    injection_mw: Array
    marginal_cost: Array
    errors: Array
    spread: float
    parts: tuple[Part, ...]
    network: NetworkOptimum | SolverError | None = None
    """With the dispatch in the loop, the source of `optimum`. If it failed, that is the lossless one."""

    @property
    def unsolved(self) -> SolverError | None:
        return self.network if isinstance(self.network, SolverError) else None

    @property
    def cost(self) -> float:
        return float(self.units.costs.reported_total(self.injection_mw / self.units.base_mva))

    @property
    def kkt_residuals(self) -> KktResiduals:
        """The simulated injections in the KKT conditions, with Ipopt's multipliers."""
        units = self.units
        optimum = self.optimum
        within_mw = units.clip(self.injection_mw / units.base_mva) * units.base_mva
        binding = optimum.limit_multiplier != 0
        return KktResiduals(
            balance_mw=self.injection_mw.sum() - self.demand_mw,
            stationarity=np.abs(self.marginal_cost + optimum.limit_multiplier - optimum.unit_price).max(),
            limits_mw=np.abs(self.injection_mw - within_mw).max(),
            complementarity_mw=np.abs(self.injection_mw - optimum.injection_mw)[binding].max(initial=0.0),
        )


def compare_with_optimum(study: Study, run: Run, *, controlled: bool) -> Optimality | None:
    """None if the run has no steady state or no unit is left. Without control, all units stand at zero."""
    active = run.final.active if controlled else np.ones(len(study.units), dtype=bool)
    if not run.completed or run.ends_moving or not active.any():
        return None
    units = run.final_units(study.units).select(active)
    base_mva = study.grid.base_mva
    shortfalls_mw = units.shortfall_pu(run.final.area_demand_mw / base_mva) * base_mva
    met_mw = run.final.area_demand_mw - shortfalls_mw
    short_area = int(np.abs(shortfalls_mw).argmax())
    met_mw = met_mw * units.members.any(axis=1)
    shortfall_mw = float(shortfalls_mw[short_area])
    all_mw = final_injection_mw(study, run)
    network = None
    if study.dispatch_interval_s and run.final.measured:
        optimum, network = _over_network(study, units, run.final.measured, all_mw[active], met_mw.item())
    else:
        optimum = optimize(units, met_mw)
    nodal = isinstance(network, NetworkOptimum)
    # A change in losses leaves a trace of demand, which units with no room one way are not short of.
    if nodal or abs(shortfall_mw) < study.settings.tolerances.floor_mw:
        shortfall_mw = 0.0
    marginal = study.units.costs.reported_marginal(all_mw / base_mva)
    # A unit at a limit still sends the price, as its command's marginal cost.
    prices = study.units.costs.reported_marginal(run.traces.command_mw[-1] / base_mva)
    buses = np.array(study.units.buses, dtype=object)
    return Optimality(
        units=units,
        demand_mw=run.total_demand_mw,
        shortfall_mw=shortfall_mw,
        short_area=short_area,
        optimum=optimum,
        injection_mw=all_mw[active],
        marginal_cost=marginal[active],
        errors=dispatch_errors(study, all_mw[active], optimum.injection_mw),
        spread=marginal_spread(study, units, all_mw[active], optimum.unit_price if nodal else None),
        network=network,
        parts=tuple(
            Part(buses=tuple(buses[part]), price=prices[part].mean(), injection_mw=all_mw[part].sum())
            for part in communicating_parts(run)
            if not study.areas.has_interchange or is_split(study, run)
        ),
    )


def _over_network(
    study: Study, units: Units, measured: Measurement, injection_mw: Array, demand_mw: float
) -> tuple[Optimum, NetworkOptimum | SolverError]:
    """In a model of its own, which owes nothing to the run's dispatches."""
    try:
        network = Dispatcher().solve(units, measured, injection_mw)
    except SolverError as error:
        # Ipopt may be what failed, and the report is still due.
        command_pu = units.equilibrium_command_pu(demand_mw / units.base_mva)
        price = units.costs.reported_marginal(command_pu)
        return optimum_at(
            units, units.clip(command_pu), price, "the closed form, without the network", demand_mw
        ), error
    optimal_pu = units.clip(network.command_mw / units.base_mva)
    optimum = optimum_at(
        units, optimal_pu, network.unit_price, network.solver, float(network.injection_mw.sum())
    )
    place = measured.flow.buses.index(units.buses[0])
    energy = energy_prices(units, measured.flow, network, study.grid)[place]
    return replace(optimum, price=float(energy)), network
