"""The units that take part in secondary control."""

from dataclasses import dataclass

import numpy as np

from cosim.core.types import Array, BusId
from cosim.study.costs import Costs


@dataclass(frozen=True, eq=False)
class Units:
    """One unit for each bus. Injections and limits are changes from the schedule."""

    buses: tuple[BusId, ...]
    costs: Costs
    min_pu: Array
    """-inf where there is no limit."""
    max_pu: Array
    governed: Array
    """True where the unit acts through its machines' governors, and not as an inverter."""
    base_mva: float

    def __len__(self) -> int:
        return len(self.buses)

    @property
    def move_before_event(self) -> bool:
        """Whether unequal costs in money put the cheapest schedule away from the case's own."""
        return bool(np.ptp(self.costs.offset))

    @property
    def limited(self) -> Array:
        return np.isfinite(self.min_pu) | np.isfinite(self.max_pu)

    def select(self, which: Array) -> "Units":
        """The units for which `which` is true."""
        buses = tuple(bus for bus, keep in zip(self.buses, which, strict=True) if keep)
        limits = self.min_pu[which], self.max_pu[which]
        return Units(buses, self.costs.select(which), *limits, self.governed[which], self.base_mva)

    def clip(self, command_pu: Array) -> Array:
        return np.minimum(np.maximum(command_pu, self.min_pu), self.max_pu)

    def within_limits(self, command_pu: Array) -> Array:
        return (command_pu >= self.min_pu) & (command_pu <= self.max_pu)

    def shortfall_pu(self, demand_pu: float) -> float:
        """How much of the demand lies beyond the limits, with the demand's sign."""
        return float(demand_pu - np.clip(demand_pu, self.min_pu.sum(), self.max_pu.sum()))

    def equilibrium_command_pu(self, demand_pu: float) -> Array:
        """The commands at which messages agree and the clipped injections meet the demand.

        Without limits this is the closed form of Theorem 1, u_i = demand / (ζ_i Σ 1/ζ_j).
        """
        zeta, offset = self.costs.zeta, self.costs.offset
        # The total injection is piecewise linear in the common message, with corners at the limits.
        corners = np.r_[zeta * self.min_pu + offset, zeta * self.max_pu + offset, offset.min(), offset.max()]
        corners = np.unique(corners[np.isfinite(corners)])
        beyond = abs(demand_pu) * zeta.max()
        levels = np.r_[corners[0] - beyond, corners, corners[-1] + beyond]
        totals = self.clip((levels[:, None] - offset) / zeta).sum(axis=1)
        return (np.interp(demand_pu, totals, levels) - offset) / zeta
