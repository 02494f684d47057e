"""The records of an economic dispatch. A validation's report has them too."""

from typing import Any

from cosim.core.types import AreaId, BusId
from cosim.records.base import Caution, Result


class UnitRow(Result):
    """One unit: its cost and limits, its optimal injection, and what it did in the run if there was one."""

    bus: BusId
    cost: float
    linear_cost: float | None = None
    actuator: str
    min_mw: float | None
    max_mw: float | None
    optimal_mw: float | None
    marginal_cost: float | None
    binding: str | None
    limit_multiplier: float | None
    in_dispatch: bool = True
    injection_mw: float | None = None
    error: float | None = None
    optimal_marginal_cost: float | None = None
    nodal_price: float | None = None
    area: AreaId | None = None
    ramp_mw_per_min: float | None = None
    lag_s: float | None = None
    droop_mw_per_hz: float | None = None
    energy_mwh: float | None = None
    start_charge: float | None = None
    lowest_charge: float | None = None
    highest_charge: float | None = None
    state_of_charge: float | None = None
    """The share of its energy that storage holds at the end of the run."""
    mileage_mw: float | None = None
    """The distance that its power travels while the load moves."""


class AreaRow(Result):
    """One control area: its units, bias and price, and its interchange in the run if there was one."""

    area: AreaId
    units: tuple[BusId, ...]
    bias_mw_per_hz: float
    export_mw: float
    """Its net export in the case's power flow."""
    demand_mw: float | None
    price: float | None
    interchange_change_mw: float | None = None
    scheduled_change_mw: float | None = None
    injection_mw: float | None = None
    cps1_percent: float | None = None
    baal_minutes: int | None = None


class Part(Result):
    """Units that can still reach each other, and the marginal cost that they agree on."""

    buses: tuple[BusId, ...]
    price: float
    injection_mw: float


class KktResiduals(Result):
    """How far the end of a run is from each optimality condition of the dispatch."""

    balance_mw: float
    stationarity: float
    limits_mw: float
    complementarity_mw: float


class StartMove(Result):
    """The move from the case's schedule to the cheapest one, before any event."""

    moved_mw: float
    largest_mw: float
    saving: float
    ramp_s: float | None = None
    """The duration of the move, or None where it was not simulated."""
    deviation_hz: float | None = None
    """The largest deviation of frequency, if the move was over before the first event."""


class TrueCosts(Result):
    """Published costs in $/h. All but the schedule's are changes from it."""

    source: str
    least_a: float
    """The minimum quadratic coefficient that the law is given, in $/MW²h."""
    curved: tuple[BusId, ...]
    """The units whose quadratic coefficient was raised to that minimum."""
    fitted: tuple[BusId, ...]
    """The units whose cost was replaced by a fitted quadratic."""
    schedule_cost: float
    optimal_cost: float | None = None
    gap: float | None = None
    """The true cost of the law's optimum, less `optimal_cost`."""
    simulated_cost: float | None = None


class Dispatch(Result):
    """The economic dispatch as a whole, with the simulated cost beside it if there was a run."""

    solver: str | None
    demand_mw: float | None
    price: float | None
    cost: float | None
    cost_form: str
    price_unit: str
    cost_unit: str
    demand_by_cause_mw: dict[str, float] = {}
    shortfall_mw: float = 0.0
    simulated_cost: float | None = None
    cost_gap: float | None = None
    kkt: KktResiduals | None = None
    parts: tuple[Part, ...] = ()
    start: StartMove | None = None
    published: TrueCosts | None = None
    shared_price: float | None = None
    """With control areas, the price if they dispatched as one."""
    schedule_cost: float | None = None
    """What holding their schedules costs above that dispatch."""


class Provenance(Result):
    """What is needed to repeat a run: settings, links, digests of the files, and versions."""

    study: dict[str, Any]
    """The settings, as the release that ran it had them."""
    links: list[tuple[BusId, BusId, float]]
    sha256: dict[str, str]
    versions: dict[str, str]
    solver: str | None
    seed: int
    training: dict[str, Any]


class DispatchRecord(Result):
    """The content of report.json for a dispatch."""

    format: int
    kind: str
    study: str
    passed: bool
    verdict: str
    cautions: list[Caution] = []
    units: list[UnitRow]
    dispatch: Dispatch
    areas: list[AreaRow] = []
    notes: list[str]
    assumed: dict[str, str]
    provenance: Provenance
    trajectories: list[str]
