"""The study file's schema. A value left as None is derived from the grid, or turns its feature off.

Each description is the comment above its key in a study file that cosim writes.
"""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from cosim.study.events.catalog import Event
from cosim.study.section import LONGEST_S, BusField, Section

FORMAT = 1
"""The version of the study file that this cosim reads."""
STOCK_PREFIX = "andes:"
"""What the path of a case that ANDES ships starts with."""
FROM_CASE = "case"
"""The word that takes costs or areas from the grid file, in place of a table."""
GRAPH_NAMES = ("lines", "ring", "complete")
"""The communication graphs that cosim draws itself."""


class CaseSettings(Section):
    """`[case]`: the grid, and how it is changed before a run."""

    file: str = Field(
        description="Grid file (raw, m, xlsx or json), or andes:FOLDER/FILE for one that ANDES ships"
    )
    dyr: str | None = Field(default=None, description="Dynamic data for a raw or MATPOWER file")
    frequency_hz: float | None = Field(
        default=None,
        ge=10,
        le=1000,
        description="Nominal frequency of a raw or MATPOWER file, if not its own or 60",
    )
    active_load: Literal["constant_power", "case"] = Field(
        default="constant_power", description="'constant_power', or 'case' for ANDES's own load model"
    )
    keep_events: bool = Field(default=False, description="Run the events that the case itself schedules")
    inertia_scale: float = Field(default=1.0, gt=0, le=1000, description="Multiplies every machine's inertia")
    inverter_buses: list[BusField] = Field(
        default=[], description="Buses whose machines are replaced by inverters"
    )


class UnitSettings(Section):
    """`[units]`: the units, their costs and their actuators."""

    table: str | None = Field(default=None, description="Table of units: CSV, TSV or xlsx")
    costs: str | None = Field(
        default=None, description="Published costs: a MATPOWER case, an AMS workbook, a table, or 'case'"
    )
    least_price_rise: float = Field(
        default=0.01,
        ge=1e-4,
        le=1,
        description="A linear cost is curved to rise by this share of the usual price over the widest range",
    )
    cost_power: int = Field(
        default=2, ge=2, le=20, multiple_of=2, description="r in C = cost·u^r / r, u in p.u."
    )
    actuator: Literal["inverter", "governor"] = Field(
        default="inverter", description="'inverter' or 'governor', where the table does not say"
    )
    lag_s: float = Field(
        default=0.05, ge=0.001, le=1000, description="Time constant from command to actuator"
    )


class ControlSettings(Section):
    """`[control]`: the control law, its policy and the control areas."""

    law: Literal["scaled", "marginal"] = Field(
        default="scaled", description="Consensus on ζ·u ('scaled') or on marginal cost ('marginal')"
    )
    weight: float | None = Field(default=None, gt=0, description="Strength of the consensus term")
    slope_floor: float | None = Field(
        default=None, gt=0, le=1e6, description="Minimum slope that training may use, p.u./rad"
    )
    slope_cap: float | None = Field(
        default=None, gt=0, le=1e7, description="Maximum slope that training may use, p.u./rad"
    )
    policy: str | None = Field(default=None, description="Policy file; without one, a policy is trained")
    proportional: bool | None = Field(
        default=None, description="Give each unit a proportional path: a second curve, on its own frequency"
    )
    droop_mw_per_hz: float | None = Field(
        default=None,
        gt=0,
        le=1e8,
        description="Maximum slope of the proportional path, where the unit table has none",
    )
    areas: str | None = Field(default=None, description="Control areas: 'case', or a table of bus and area")
    bias_mw_per_hz: dict[str, Annotated[float, Field(gt=0, le=1e8)]] = Field(
        default={}, description="The bias of each area named; the others have their natural response"
    )
    interchange_filter_s: float = Field(
        default=1.0, ge=0.001, le=1000, description="Time constant of the filter on each area's interchange"
    )

    @model_validator(mode="after")
    def _floor_below_cap(self) -> Self:
        if self.slope_floor and self.slope_cap and self.slope_floor >= self.slope_cap:
            raise ValueError("slope_floor is not below slope_cap; lower the one or raise the other")
        return self


class DispatchSettings(Section):
    """`[dispatch]`: the AC dispatch in the loop, and the line ratings that it keeps."""

    interval_s: float | None = Field(
        default=None, ge=0.1, le=3600, description="Time between AC dispatches in the run; without it, none"
    )
    ratings: str | None = Field(default=None, description="Table of line ratings, in place of the case's")
    ramp_mw_per_min: float | None = Field(
        default=None, ge=1e-3, le=1e7, description="How fast power moves between units to a new dispatch"
    )


class AgcSettings(Section):
    """`[agc]`: central automatic generation control, as a baseline."""

    baseline: bool = Field(
        default=False, description="Run central AGC beside the policy, in reports and sweeps"
    )
    period_s: float = Field(default=4.0, ge=0.1, le=600, description="Time between AGC's commands")
    filter_s: float = Field(default=4.0, ge=0, le=3600, description="Time constant of the filter on the ACE")
    deadband_mw: float = Field(default=0.0, ge=0, le=1e6, description="A filtered ACE within this is ignored")
    proportional: float | None = Field(
        default=None,
        ge=0,
        le=100,
        description="Proportional gain, in MW for each MW of ACE; tuned if left out",
    )
    integral_per_s: float | None = Field(
        default=None,
        gt=0,
        le=100,
        description="Integral gain, in MW a second for each MW of ACE; tuned if left out",
    )


class CommunicationSettings(Section):
    """`[communication]`: which units exchange messages, how often and how late."""

    graph: str = Field(default="lines", description="'lines', 'ring', 'complete', or a table of links")
    delay_s: float = Field(default=0.0, ge=0, le=60, description="Age of a message when it arrives")
    sample_s: float = Field(default=0.0, ge=0, le=60, description="Time between messages; 0 is continuous")
    own_message: Literal["current", "delayed"] = Field(
        default="current",
        description="A unit compares the messages it receives with its 'current' one, or one as 'delayed'",
    )

    @property
    def mean_age_s(self) -> float:
        """The mean age of the last message that a unit has received from a neighbour."""
        return self.delay_s + self.sample_s / 2


class MeterSettings(Section):
    """`[meters]`: how each unit measures its bus's frequency."""

    filter_s: float = Field(default=0.02, ge=0.001, le=100, description="The meter's filter, BusFreq's Tf")
    washout_s: float = Field(default=0.1, ge=0.001, le=100, description="The meter's washout, BusFreq's Tw")
    noise_hz: float = Field(
        default=0.0, ge=0, le=10, description="Standard deviation of each reading, drawn every 0.1 s"
    )
    bias_spread_hz: float = Field(
        default=0.0, ge=0, le=10, description="Standard deviation of a fixed bias on each meter"
    )
    bias_hz: dict[str, Annotated[float, Field(ge=-10, le=10)]] = Field(
        default={}, description="A known bias for each bus named"
    )
    seed: int = Field(default=0, ge=0, description="Seed of the noise and of the drawn biases")

    @property
    def has_errors(self) -> bool:
        """Whether any meter has noise or a bias."""
        return bool(self.noise_hz or self.bias_spread_hz or self.bias_hz)


class TrainingSettings(Section):
    """`[training]`: the surrogate, the loss, the disturbances and the optimiser."""

    surrogate: Literal["linearized", "swing"] = Field(
        default="linearized", description="The model to train in: 'linearized' or 'swing'"
    )
    epochs: int = Field(default=200, ge=1, le=1_000_000, description="Gradient steps, each on a fresh batch")
    batch: int = Field(default=32, ge=1, le=4096, description="Disturbances in a batch")
    seed: int = Field(default=0, ge=0, lt=2**63, description="Seed of the disturbances and the first weights")
    segments: int = Field(default=8, ge=1, le=200, description="Segments of a curve on each side of zero")
    learning_rate: float = Field(default=0.1, gt=0, description="Adam's initial learning rate")
    final_rate_share: float = Field(
        default=0.05, gt=0, le=1, description="The learning rate decays to this share of the initial one"
    )
    step_s: float = Field(default=0.025, gt=0, le=10, description="Time step of the surrogate")
    horizon_s: float = Field(default=15.0, gt=0, description="Length of a rollout")
    cost_weight: float | None = Field(
        default=None, ge=0, description="ρ, the weight of the mean cost in the loss"
    )
    settling_weight: float = Field(default=5.0, ge=0, description="Weight of the settling term in the loss")
    disturbance: Literal["few_buses", "every_bus"] = Field(
        default="few_buses", description="One step shared by a 'few_buses', or a step on 'every_bus'"
    )
    max_step_mw: float | None = Field(
        default=None, gt=0, le=1e7, description="Largest load step, of either sign"
    )
    consensus_time_s: float = Field(
        default=10.0, gt=0, description="Longest time constant allowed to the consensus"
    )
    damping_reserve: float = Field(
        default=0.02, ge=0, lt=1, description="Damping kept above the minimum in training"
    )
    generator_trips: int = Field(
        default=0, ge=0, le=1000, description="Train on the trips of this many of the largest generators too"
    )
    line_outages: int = Field(
        default=0,
        ge=0,
        le=1000,
        description="Keep the minimum damping after this many of the worst line outages too",
    )
    mileage_weight: float = Field(
        default=0.0, ge=0, le=1e6, description="Weight in the loss of the mileage under noise, in p.u./min"
    )
    mileage_budget_mw_per_min: float | None = Field(
        default=None, gt=0, le=1e8, description="Maximum mileage under noise, in place of a weight"
    )
    rms_weight: float = Field(
        default=0.0, ge=0, le=1e8, description="Weight in the loss of the rms deviation under noise, in p.u."
    )
    load_noise_mw: float | None = Field(
        default=None, ge=0, le=1e7, description="Load noise in training, if not that of the load_noise events"
    )
    meter_noise_hz: float | None = Field(
        default=None, ge=0, le=10, description="Meter noise in training, if not meters.noise_hz"
    )
    load_range_mw: float | None = Field(
        default=None,
        ge=0,
        le=1e7,
        description="Noise is trained on with the load up to this far from the case's",
    )

    @property
    def sees_noise(self) -> bool:
        """Whether the loss or a budget measures the policy under noise."""
        return bool(self.mileage_weight or self.mileage_budget_mw_per_min or self.rms_weight)

    @model_validator(mode="after")
    def _weight_or_budget(self) -> Self:
        if self.mileage_weight and self.mileage_budget_mw_per_min:
            raise ValueError(
                "mileage has both a weight and a budget; set mileage_weight = 0, or remove the budget"
            )
        return self

    @model_validator(mode="after")
    def _several_steps(self) -> Self:
        if not 2 <= self.horizon_s / self.step_s <= 1e6:
            raise ValueError("horizon_s must span 2 to 1,000,000 steps of step_s; change one of them")
        return self


class SwingSettings(Section):
    """`[swing]`: the parameters of the paper's swing model."""

    frequency_hz: float | None = Field(
        default=None, gt=0, le=1000, description="Nominal frequency, if not the case's"
    )
    generator_damping_pu: float = Field(default=150.0, gt=0, description="Damping α at a bus with a machine")
    load_damping_pu: float = Field(default=100.0, gt=0, description="Damping α at any other bus")


Engine = Literal["andes", "compiled"]


class SimulationSettings(Section):
    """`[simulation]`: the engine, the time step and the length of a run."""

    engine: Engine | None = Field(
        default=None, description="By default 'compiled' for sweeps and long events, and else 'andes'"
    )
    step_s: float = Field(
        default=1 / 30, ge=1e-4, le=0.5, description="ANDES's time step through a transient"
    )
    limit_s: float | None = Field(
        default=None,
        gt=0,
        le=LONGEST_S,
        description="Longest time simulated after the last event; without it, a run may go on converging",
    )
    window_s: float = Field(
        default=5.0, gt=0, le=3600, description="Closing window over which the frequency must hold"
    )

    @model_validator(mode="after")
    def _window_fits(self) -> Self:
        if self.limit_s and self.limit_s < self.window_s:
            raise ValueError("limit_s is shorter than window_s; raise limit_s")
        return self


class Tolerances(Section):
    """`[tolerances]`: the limits that the checks apply."""

    frequency_hz: float = Field(
        default=0.001, gt=0, le=10, description="Largest deviation over the closing window"
    )
    marginal_cost: float = Field(default=0.01, gt=0, description="Largest relative spread of marginal costs")
    dispatch: float = Field(default=0.005, gt=0, description="Largest relative error against Ipopt's optimum")
    floor_mw: float = Field(
        default=0.1, gt=0, le=1e6, description="Errors are relative to at least this injection"
    )
    rating: float = Field(
        default=0.005, gt=0, le=1, description="Largest share by which a line may end over its rating"
    )
    interchange_mw: float = Field(
        default=1.0, gt=0, le=1e6, description="Furthest that an area's export may end from its schedule"
    )
    damping: float = Field(default=0.05, ge=0, lt=1, description="Minimum damping ratio")
    load_shedding_hz: float | None = Field(
        default=None, gt=0, description="Frequency that no machine may fall below"
    )


class QualitySettings(Section):
    """`[quality]`: how frequency is judged under moving load."""

    epsilon_hz: float = Field(
        default=0.018, gt=0, le=10, description="ε1 of CPS1 and BAAL, under moving load"
    )
    baal_minutes: int = Field(
        default=30, ge=0, le=1440, description="Minutes in a row that ACE may pass BAAL"
    )
    band_hz: float = Field(
        default=0.05, gt=0, le=10, description="The band on each side of nominal frequency"
    )
    outside_band: float = Field(
        default=0.03, ge=0, lt=1, description="Share of the time allowed outside the band"
    )
    sample_s: float = Field(
        default=1.0, ge=0.01, le=10, description="Interval at which mileage and quality are sampled"
    )


class CertificateSettings(Section):
    """`[certificate]`: when the stability certificate is sought, required and trained for."""

    required: bool = Field(
        default=False, description="Make the stability certificate a check, and train for it"
    )
    in_training: bool = Field(default=False, description="Train for the certificate, without the check")
    max_states: int = Field(
        default=1200, ge=0, le=100_000, description="The certificate is skipped for a plant with more states"
    )
    max_curves: int = Field(
        default=100,
        ge=0,
        le=100_000,
        description="It is also skipped with more curves; a unit's limits count as one more",
    )

    @property
    def is_trained_for(self) -> bool:
        """Whether training keeps the policy certifiable."""
        return self.required or self.in_training


class SweepSettings(Section):
    """`[sweep]`: the scenarios of a sweep."""

    generator_trips: bool = Field(default=True, description="Trip every generator in turn")
    line_trips: bool = Field(default=True, description="Trip every line in turn")
    load_steps: int = Field(default=20, ge=0, le=100_000, description="Number of random load steps")
    seed: int = Field(default=0, ge=0, description="Seed of the random load steps")
    link_failures: bool = Field(
        default=False, description="Run the study's events with each link down in turn"
    )
    delays_s: list[Annotated[float, Field(ge=0, le=60)]] = Field(
        default=[], description="Run the study's events with each of these message delays"
    )
    inertia_scales: list[Annotated[float, Field(gt=0, le=1000)]] = Field(
        default=[], description="Run the study's events with each of these inertia scales"
    )
    timeout_s: float = Field(default=600.0, gt=0, description="Wall-clock time allowed to one scenario")


class Settings(Section):
    """Everything that a study file says."""

    format: int
    name: str | None = None
    case: CaseSettings
    units: UnitSettings = UnitSettings()
    control: ControlSettings = ControlSettings()
    dispatch: DispatchSettings = DispatchSettings()
    agc: AgcSettings = AgcSettings()
    communication: CommunicationSettings = CommunicationSettings()
    meters: MeterSettings = MeterSettings()
    training: TrainingSettings = TrainingSettings()
    swing: SwingSettings = SwingSettings()
    simulation: SimulationSettings = SimulationSettings()
    tolerances: Tolerances = Tolerances()
    quality: QualitySettings = QualitySettings()
    certificate: CertificateSettings = CertificateSettings()
    sweep: SweepSettings = SweepSettings()
    events: list[Annotated[Event, Field(discriminator="type")]] | None = None

    @field_validator("format")
    @classmethod
    def _known_format(cls, version: int) -> int:
        if version != FORMAT:
            remedy = "upgrade cosim" if version > FORMAT else f"write format = {FORMAT}"
            raise ValueError(f"this cosim reads format {FORMAT}, not {version}; {remedy}")
        return version
