"""The units that take part in secondary control."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from cosim.core.types import AreaId, Array, BusId
from cosim.study.costs.functions import Costs

# With less energy than this to give or to take, in p.u. times seconds, storage is empty or full.
_SPENT_PU_S = 1e-3
_DEFAULT_CHARGE = 0.5


@dataclass(frozen=True, eq=False)
class Hardware:
    """Each unit's physical constraints, beside its power limits. Every array has shape (units,).

    Attributes:
        ramp_pu_per_s: The ramp rate; infinite where there is no limit.
        lag_s: The actuator's time constant; NaN where the study's `units.lag_s` applies.
        energy_pu_s: The capacity of storage; infinite for any other unit.
        charge: The share of that capacity which is stored at the start.
        droop_pu_per_hz: The maximum slope of a proportional path; NaN where the study's applies.
    """

    ramp_pu_per_s: Array
    lag_s: Array
    energy_pu_s: Array
    charge: Array
    droop_pu_per_hz: Array

    @classmethod
    def ideal(cls, count: int) -> "Hardware":
        """Return the hardware of units with no ramp limit, no storage, and the study's lag and droop."""
        return cls(
            ramp_pu_per_s=np.full(count, np.inf),
            lag_s=np.full(count, np.nan),
            energy_pu_s=np.full(count, np.inf),
            charge=np.full(count, _DEFAULT_CHARGE),
            droop_pu_per_hz=np.full(count, np.nan),
        )

    def select(self, which: Array) -> "Hardware":
        """Return the hardware of the units for which `which` is true."""
        return Hardware(**{name: values[which] for name, values in vars(self).items()})

    @property
    def ramped(self) -> Array:
        """True for each unit with a ramp limit."""
        return np.isfinite(self.ramp_pu_per_s)

    @property
    def stores(self) -> Array:
        """True for each unit that is storage."""
        return np.isfinite(self.energy_pu_s)

    def spent(self, charge: Array) -> tuple[Array, Array]:
        """Return which units are empty at this state of charge, and which are full."""
        negligible_charge = _SPENT_PU_S / self.energy_pu_s
        is_empty = self.stores & (charge <= negligible_charge)
        is_full = self.stores & (1 - charge <= negligible_charge)
        return is_empty, is_full


@dataclass(frozen=True, eq=False)
class Units:
    """The controlled units, at most one for each bus. Injections and limits are changes from the schedule.

    The units are always in one or more control areas, and `area` and `members` work for any number.
    A method that takes a demand takes one for each area, or one number that holds for each of them.

    Attributes:
        buses: Each unit's bus, in the order of every array that has an entry for each unit.
        costs: The units' cost functions.
        min_pu: The lower limits; -inf where there is none.
        max_pu: The upper limits; inf where there is none.
        governed: True where the unit acts through its machines' governors, and not as an inverter.
        base_mva: The system base.
        given_hardware: What the unit table says of the hardware, if anything. Read `hardware` instead.
        areas: The names of the areas that hold an interchange. This is `Study.control_areas.metered`, so
            it is empty where the grid is one area. Count the areas with `area_count`.
        given_area: The index of each unit's area, if there are several. Read `area` instead.
    """

    buses: tuple[BusId, ...]
    costs: Costs
    min_pu: Array
    max_pu: Array
    governed: Array
    base_mva: float
    given_hardware: Hardware | None = None
    areas: tuple[AreaId, ...] = ()
    given_area: Array | None = None

    def __len__(self) -> int:
        return len(self.buses)

    @cached_property
    def hardware(self) -> Hardware:
        """The units' ramp rates, lags, storage and droops."""
        return self.given_hardware or Hardware.ideal(len(self))

    @property
    def area_count(self) -> int:
        """The number of control areas, which is one for an undivided grid."""
        return max(len(self.areas), 1)

    @cached_property
    def area(self) -> Array:
        """The index in `Study.control_areas` of each unit's control area."""
        if self.given_area is None:
            return np.zeros(len(self), dtype=int)
        return self.given_area

    @cached_property
    def members(self) -> Array:
        """A mask of shape (areas, units), true for each area's units."""
        return self.area == np.arange(self.area_count)[:, None]

    @property
    def move_before_event(self) -> bool:
        """Whether unequal costs in money put the cheapest schedule away from the case's own."""
        return any(np.ptp(self.costs.offset[in_area]) for in_area in self.members if in_area.any())

    @property
    def limited(self) -> Array:
        """True for each unit with a limit on either side."""
        return np.isfinite(self.min_pu) | np.isfinite(self.max_pu)

    @property
    def can_run_out(self) -> bool:
        """Whether every unit of some area has a limit."""
        return any(self.limited[in_area].all() for in_area in self.members)

    def select(self, which: Array) -> "Units":
        """Return the units for which `which` is true. They keep their areas, which may leave one empty."""
        return replace(
            self,
            buses=tuple(compress(self.buses, which)),
            costs=self.costs.select(which),
            min_pu=self.min_pu[which],
            max_pu=self.max_pu[which],
            governed=self.governed[which],
            given_hardware=self.given_hardware.select(which) if self.given_hardware else None,
            given_area=self.area[which],
        )

    def in_areas(self, names: tuple[AreaId, ...], area: Array) -> "Units":
        """Return the units divided among one or more areas. `area` has each unit's index in `names`."""
        if len(names) == 1:
            return self.as_one_area()
        return replace(self, areas=names, given_area=area)

    def as_one_area(self) -> "Units":
        """Return the same units with no borders between them."""
        return replace(self, areas=(), given_area=None)

    def at_charge(self, charge: Array) -> "Units":
        """Return the units with the limits of this state of charge.

        Storage that is empty can give no more, and storage that is full can take no more.
        """
        is_empty, is_full = self.hardware.spent(charge)
        min_pu = np.where(is_full, 0.0, self.min_pu)
        max_pu = np.where(is_empty, 0.0, self.max_pu)
        return replace(self, min_pu=min_pu, max_pu=max_pu)

    def clip(self, command_pu: Array) -> Array:
        """Return the commands held within the units' limits. Units are along the last axis."""
        return np.minimum(np.maximum(command_pu, self.min_pu), self.max_pu)

    def within_limits(self, command_pu: Array) -> Array:
        """Return true for each command that `clip` leaves as it is."""
        return (command_pu >= self.min_pu) & (command_pu <= self.max_pu)

    def shortfall_pu(self, demand_pu: Array | float) -> Array:
        """Return how much of each area's demand lies beyond its units' limits, with the demand's sign."""
        total_min_pu = [self.min_pu[in_area].sum() for in_area in self.members]
        total_max_pu = [self.max_pu[in_area].sum() for in_area in self.members]
        return demand_pu - np.clip(demand_pu, total_min_pu, total_max_pu)

    def equilibrium_command_pu(self, demand_pu: Array | float) -> Array:
        """Return the commands at which an area's messages agree and its clipped injections meet its demand.

        Without limits this is the closed form of Theorem 1, u_i = demand / (ζ_i Σ 1/ζ_j).
        """
        demand_by_area_pu = demand_pu + np.zeros(self.area_count)
        command_pu = np.zeros(len(self))
        for in_area, area_demand_pu in zip(self.members, demand_by_area_pu, strict=True):
            if in_area.any():
                command_pu[in_area] = self._commands_at_one_price_pu(in_area, area_demand_pu)
        return command_pu

    def _commands_at_one_price_pu(self, in_area: Array, demand_pu: float) -> Array:
        zeta = self.costs.zeta[in_area]
        offset = self.costs.offset[in_area]
        min_pu = self.min_pu[in_area]
        max_pu = self.max_pu[in_area]

        # The total injection is piecewise linear in the common message, with corners at the limits.
        corners = np.r_[zeta * min_pu + offset, zeta * max_pu + offset, offset.min(), offset.max()]
        corners = np.unique(corners[np.isfinite(corners)])
        # This far beyond the outer corners, any unit without a limit would meet the demand alone.
        forced_pu = np.abs(np.clip(0, min_pu, max_pu)).sum()
        reach = (abs(demand_pu) + forced_pu) * zeta.max()
        messages = np.r_[corners[0] - reach, corners, corners[-1] + reach]

        totals_pu = ((messages[:, None] - offset) / zeta).clip(min_pu, max_pu).sum(axis=1)
        common_message = np.interp(demand_pu, totals_pu, messages)
        return (common_message - offset) / zeta
