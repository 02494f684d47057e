"""The units that take part in secondary control."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from cosim.core.types import AreaId, Array, BusId
from cosim.study.costs.functions import Costs

# With less energy than this to give or to take, in p.u. times seconds, storage is empty or full.
_SPENT_PU_S = 1e-3


@dataclass(frozen=True, eq=False)
class Hardware:
    """What holds each unit back, beside its limits."""

    ramp_pu_per_s: Array
    """Infinite where there is no limit."""
    lag_s: Array
    """NaN where it is the study's."""
    energy_pu_s: Array
    """Infinite for a unit that is no storage."""
    charge: Array
    """The share of that energy which is stored at the start."""
    droop_pu_per_hz: Array
    """The greatest slope of a proportional path; NaN where it is the study's."""

    @classmethod
    def ideal(cls, count: int) -> "Hardware":
        return cls(*(np.full(count, value) for value in (np.inf, np.nan, np.inf, 0.5, np.nan)))

    def select(self, which: Array) -> "Hardware":
        return Hardware(*(column[which] for column in vars(self).values()))

    @property
    def ramped(self) -> Array:
        return np.isfinite(self.ramp_pu_per_s)

    @property
    def stores(self) -> Array:
        return np.isfinite(self.energy_pu_s)

    def spent(self, charge: Array) -> tuple[Array, Array]:
        """Which units are empty at this state of charge, and which are full."""
        least = _SPENT_PU_S / self.energy_pu_s
        return self.stores & (charge <= least), self.stores & (1 - charge <= least)


@dataclass(frozen=True, eq=False)
class Units:
    """One unit for each bus. Injections and limits are changes from the schedule.

    A demand is one for each control area, or one number that holds for each of them.
    """

    buses: tuple[BusId, ...]
    costs: Costs
    min_pu: Array
    """-inf where there is no limit."""
    max_pu: Array
    governed: Array
    """True where the unit acts through its machines' governors, and not as an inverter."""
    base_mva: float
    given_hardware: Hardware | None = None
    areas: tuple[AreaId, ...] = ()
    """The names of the control areas, if there are any."""
    given_area: Array | None = None

    def __len__(self) -> int:
        return len(self.buses)

    @cached_property
    def hardware(self) -> Hardware:
        return self.given_hardware or Hardware.ideal(len(self))

    @cached_property
    def area(self) -> Array:
        """The place of each unit's control area. Without areas, the grid is one."""
        return np.zeros(len(self), dtype=int) if self.given_area is None else self.given_area

    @cached_property
    def members(self) -> Array:
        """(areas, units): true for each area's units."""
        return self.area == np.arange(max(len(self.areas), 1))[:, None]

    @property
    def move_before_event(self) -> bool:
        """Whether unequal costs in money put the cheapest schedule away from the case's own."""
        return any(np.ptp(self.costs.offset[own]) for own in self.members if own.any())

    @property
    def limited(self) -> Array:
        return np.isfinite(self.min_pu) | np.isfinite(self.max_pu)

    @property
    def can_run_out(self) -> bool:
        """Whether every unit of some area has a limit."""
        return any(self.limited[own].all() for own in self.members)

    def select(self, which: Array) -> "Units":
        """The units for which `which` is true."""
        return replace(
            self,
            buses=tuple(compress(self.buses, which)),
            costs=self.costs.select(which),
            given_hardware=self.given_hardware and self.given_hardware.select(which),
            given_area=self.area[which],
            **{name: getattr(self, name)[which] for name in ("min_pu", "max_pu", "governed")},
        )

    def as_one_area(self) -> "Units":
        return replace(self, areas=(), given_area=None)

    def at_charge(self, charge: Array) -> "Units":
        """Storage that is empty can give no more, and storage that is full can take no more."""
        empty, full = self.hardware.spent(charge)
        return replace(
            self, min_pu=np.where(full, 0.0, self.min_pu), max_pu=np.where(empty, 0.0, self.max_pu)
        )

    def clip(self, command_pu: Array) -> Array:
        return np.minimum(np.maximum(command_pu, self.min_pu), self.max_pu)

    def within_limits(self, command_pu: Array) -> Array:
        return (command_pu >= self.min_pu) & (command_pu <= self.max_pu)

    def shortfall_pu(self, demand_pu: Array | float) -> Array:
        """For each area, how much of its demand lies beyond the limits, with the demand's sign."""
        low_pu, high_pu = ([limit[own].sum() for own in self.members] for limit in (self.min_pu, self.max_pu))
        return demand_pu - np.clip(demand_pu, low_pu, high_pu)

    def equilibrium_command_pu(self, demand_pu: Array | float) -> Array:
        """The commands at which an area's messages agree and its clipped injections meet its demand.

        Without limits this is the closed form of Theorem 1, u_i = demand / (ζ_i Σ 1/ζ_j).
        """
        command_pu = np.zeros(len(self))
        parts = (self.costs.zeta, self.costs.offset, self.min_pu, self.max_pu)
        for own, area_pu in zip(self.members, demand_pu + np.zeros(len(self.members)), strict=True):
            if own.any():
                command_pu[own] = _at_one_price_pu(area_pu, *(part[own] for part in parts))
        return command_pu


def _at_one_price_pu(demand_pu: float, zeta: Array, offset: Array, min_pu: Array, max_pu: Array) -> Array:
    # The total injection is piecewise linear in the common message, with corners at the limits.
    corners = np.r_[zeta * min_pu + offset, zeta * max_pu + offset, offset.min(), offset.max()]
    corners = np.unique(corners[np.isfinite(corners)])
    beyond = (abs(demand_pu) + np.abs(np.clip(0, min_pu, max_pu)).sum()) * zeta.max()
    levels = np.r_[corners[0] - beyond, corners, corners[-1] + beyond]
    totals = ((levels[:, None] - offset) / zeta).clip(min_pu, max_pu).sum(axis=1)
    return (np.interp(demand_pu, totals, levels) - offset) / zeta
