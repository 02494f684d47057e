"""What `cosim inspect` finds."""

from pydantic import BaseModel

from cosim.core.types import BusId

FORMAT = 1


class BusRow(BaseModel):
    """A bus's voltage in the power flow."""

    bus: BusId
    voltage_pu: float
    angle_deg: float


class ModelRow(BaseModel):
    """A dynamic model that the file gives, and the model that runs for it."""

    given: str
    used: str


class GeneratorRow(BaseModel):
    """A generator with its power and its dynamic models."""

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
    """A mode of the grid without secondary control, and the devices that take part in it."""

    frequency_hz: float
    damping: float
    real_per_s: float
    devices: list[str]


class Inspection(BaseModel):
    """A case as cosim reads it, and whether it is ready to be validated."""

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
