"""What `cosim inspect` finds."""

from pydantic import BaseModel

from cosim.core.types import BusId

FORMAT = 1


class BusRow(BaseModel):
    bus: BusId
    voltage_pu: float
    angle_deg: float


class ModelRow(BaseModel):
    given: str
    used: str


class GeneratorRow(BaseModel):
    bus: BusId
    id: str | None
    name: str | None
    model: str | None
    """The machine or converter that it runs as, if any."""
    power_mw: float
    reactive_mvar: float
    rating_mva: float
    models: list[ModelRow]


class SolutionMatch(BaseModel):
    """The largest differences from the voltages that the file holds."""

    agrees: bool
    voltage_pu: float
    voltage_bus: BusId
    angle_deg: float
    angle_bus: BusId


class BareModeRow(BaseModel):
    frequency_hz: float
    damping: float
    real_per_s: float
    devices: list[str]


class Inspection(BaseModel):
    format: int = FORMAT
    case: str
    ready: bool
    has_dynamics: bool
    problem: str | None
    base_mva: float
    frequency_hz: float
    branches: int
    load_mw: float
    states: int | None
    notes: list[str]
    solution: SolutionMatch | None
    modes: list[BareModeRow]
    buses: list[BusRow]
    generators: list[GeneratorRow]
