"""The report of a validation."""

from typing import Literal, Self

from pydantic import model_validator

from cosim.core.types import AreaId, BusId
from cosim.dispatch.branches import Overload
from cosim.linear.certificate.record import Certificate
from cosim.linear.margins import Margins
from cosim.records.base import Caution, Result
from cosim.records.dispatch import DispatchRecord
from cosim.simulate.run import Ending
from cosim.study.settings import Engine

Sense = Literal["≤", "≥"]
USUAL_RUNS = ("policy", "linear", "none")
MAX_COMPARED = 6
"""The maximum number of runs beside the usual ones. A report that has any is of format 2."""


class Check(Result):
    """One criterion of the verdict: its value against its limit, in figures and in words."""

    name: str
    passed: bool
    value: float | None
    """The measured value, or None where there is nothing to score."""
    limit: float | None
    unit: str
    message: str
    next_step: str = ""
    title: str = ""
    sense: Sense = "≤"
    """How a value that passes stands to the limit."""


class RunRow(Result):
    """The scores of one controller's run. A run that ended early has none."""

    label: str
    completed: bool
    ending: Ending
    failure: str | None
    duration_s: float
    failed_before_event: bool = False
    off_nominal: bool = False
    nadir_hz: float | None = None
    lowest_hz: float | None = None
    lowest_voltage_pu: float | None = None
    final_deviation_hz: float | None = None
    final_offset_hz: float | None = None
    final_swing_hz: float | None = None
    settling_s: float | None = None
    rocof_hz_per_s: float | None = None
    mileage_mw: float | None = None
    injection_mw: float | None = None
    cost: float | None = None
    transient_cost: float | None = None
    rms_hz: float | None = None
    # From here to excess_cost: only where the load moves for a minute or more.
    highest_hz: float | None = None
    outside_band_s: float | None = None
    cps1_percent: float | None = None
    baal_minutes: int | None = None
    mileage_mw_per_min: float | None = None
    energy_up_mwh: float | None = None
    energy_down_mwh: float | None = None
    mean_cost: float | None = None
    excess_cost: float | None = None
    interchange_error_mw: float | None = None
    min_damping: float | None = None
    surrogate_nadir_hz: float | None = None
    surrogate_duration_s: float | None = None
    # These two: only where controllers are compared.
    passed: bool | None = None
    reason: str | None = None


class EventRow(Result):
    time_s: float
    description: str


class MovingSpan(Result):
    """The part of a run in which the load keeps moving."""

    start_s: float
    end_s: float
    to_the_end: bool
    """Whether the load still moves when the run ends, so that the run is judged on its quality."""


class TieRow(Result):
    """A line between two control areas."""

    name: str
    from_bus: BusId
    to_bus: BusId
    from_area: AreaId
    to_area: AreaId
    start_mw: float
    flow_mw: float | None
    """The flow at the end of the run."""


class NodalPrice(Result):
    """A bus's price in the AC dispatch, as the sum of energy, losses and congestion."""

    bus: BusId
    nodal_price: float | None
    injection_mw: float | None
    energy: float | None = None
    losses: float | None = None
    congestion: float | None = None


class LoadedLine(Result):
    """A line with its rating and its flow."""

    name: str
    from_bus: BusId
    to_bus: BusId
    limit_mva: float | None
    flow_mva: float | None
    """The flow at the end of the run."""

    @property
    def loading(self) -> float:
        """The flow as a share of the rating, or zero if the line has no rating."""
        return (self.flow_mva or 0.0) / self.limit_mva if self.limit_mva else 0.0


class LineRow(LoadedLine):
    """A line's flow at the start, at its peak and at the end of the judged run."""

    start_mva: float | None
    peak_mva: float | None


class NetworkLine(LoadedLine):
    """A line in the AC dispatch, with its shadow price and its time above its rating."""

    optimal_mva: float | None
    shadow_price: float | None
    over_s: float | None


class DispatchLoop(Result):
    interval_s: float
    dispatches: int
    failed: int


class NetworkDispatch(Result):
    """The economic dispatch over the AC network, with losses and line ratings."""

    solved: bool
    message: str = ""
    solver: str = ""
    cost: float = 0.0
    extra_cost: float = 0.0
    losses_mw: float = 0.0
    simulated_losses_mw: float = 0.0
    buses: list[NodalPrice] = []
    rated_lines: int = 0
    overloads: list[Overload] = []
    lines: list[NetworkLine] = []
    loop: DispatchLoop | None = None
    """How often the dispatch ran, if it was in the loop. Such a report is of format 2."""
    least_overload_mva: float | None = None
    """The minimum overload, if no dispatch meets the ratings. `overloads` then names the lines."""


class ModeRow(Result):
    """One mode of the closed loop, at the initial operating point or after the event."""

    when: str
    real_per_s: float
    frequency_hz: float
    damping: float
    floor: float | None
    """The minimum damping asked of it, or None for a mode that drifts without control too."""
    units: list[BusId]
    side: str = ""
    in_deadband: bool = False
    grid_own: bool
    """Whether it is a mode that is weakly damped without secondary control too."""

    @property
    def below_floor(self) -> bool:
        return self.floor is not None and self.damping < self.floor


class Damping(Result):
    """The modes of the closed loop, the minimum damping (`floor`) and the stability margins."""

    floor: float
    structural_zeros: int
    sides: list[str] = []
    margins: Margins | None
    modes: list[ModeRow]


class CurvePoint(Result):
    state_rad: float
    command_mw: float


class Curve(Result):
    """One unit's curve from integral state to command, as its breakpoints."""

    bus: BusId
    state_rad: list[float | None]
    command_mw: list[float | None]
    operating_point: CurvePoint | None
    error_hz: list[float] = []
    """The breakpoints of a proportional path, as nominal less measured frequency."""
    proportional_mw: list[float] = []


class ValidationRecord(DispatchRecord):
    """The content of report.json for a validation."""

    qualifications: list[Caution] = []
    simulator: str
    engine: Engine | None = None
    """What took ANDES's steps. None on a surrogate, and in a report of an earlier release."""
    nominal_hz: float
    events: list[EventRow]
    checks: list[Check]
    runs: dict[str, RunRow]
    network: NetworkDispatch | None
    lines: list[LineRow] = []
    ties: list[TieRow] = []
    moving: MovingSpan | None = None
    stability: Damping
    certificate: Certificate | None = None
    curves: list[Curve]

    @property
    def ends_moving(self) -> bool:
        return self.moving is not None and self.moving.to_the_end

    @model_validator(mode="after")
    def _fill_in(self) -> Self:
        """Supply the fields that an earlier release did not save."""
        if "policy" not in self.runs:
            raise ValueError("no run is named 'policy'")
        for check in self.checks:
            if not check.title:
                check.title = check.name.replace("_", " ").capitalize()
                check.sense = "≥" if check.name in ("completed", "damping", "load_shedding") else "≤"
        for run in self.runs.values():
            if "off_nominal" not in run.model_fields_set:
                tolerance_hz = self.provenance.study.get("tolerances", {}).get("frequency_hz", 0.0)
                run.off_nominal = abs(run.final_offset_hz or 0) > max(tolerance_hz, run.final_swing_hz or 0)
        return self
