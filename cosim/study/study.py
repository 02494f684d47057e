"""A study with nothing left open: settings, grid, units and graph."""

from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path

import numpy as np

from cosim.core.notes import Note
from cosim.core.types import Array, BusId
from cosim.io.files import CaseFile
from cosim.study.areas import Areas
from cosim.study.costs.unit_generators import UnitGenerators
from cosim.study.default_limit import default_limit_s
from cosim.study.events.catalog import Event
from cosim.study.events.moving_loads import LoadNoise, LoadProfile
from cosim.study.graph import Graph
from cosim.study.grid import Grid
from cosim.study.settings import Settings
from cosim.study.tables.published_costs import Published
from cosim.study.tables.ratings import Rating
from cosim.study.units import Units


def _filled_in(key: str) -> property:
    """A setting that a file may leave open, and a study never does."""
    return property(attrgetter(f"settings.{key}"))


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `load_study` returns. It holds data alone, so it can be sent to another process."""

    name: str
    settings: Settings
    """With every derived value filled in."""
    case: CaseFile
    dyr: CaseFile | None
    grid: Grid
    units: Units
    graph: Graph
    areas: Areas
    policy_path: Path | None = None
    assumed: dict[str, str] = field(default_factory=dict)
    """The values that were derived from the grid, each with its reason."""
    notes: tuple[Note, ...] = ()
    table_hashes: dict[str, str] = field(default_factory=dict)
    published: Published | None = None
    cost_file: CaseFile | None = None
    """The source of `published`. A DataFrame is held as CSV."""
    ratings: tuple[Rating, ...] = ()
    """In place of the case's."""
    has_other_units: bool = False
    """Whether the caller has replaced the units or areas for which the study's file names a policy."""
    linear_gain: float | None = None
    """The gain of linear DAI, where it is given and not tuned."""
    unit_generators: UnitGenerators = field(default_factory=dict)
    """The generators that units with published costs stand for, and go out of service with."""
    swing_time_s: float = 0.0
    """How long the bare grid's weakly damped modes take to die out; zero if it has none."""

    weight = _filled_in("control.weight")
    slope_floor = _filled_in("control.slope_floor")
    slope_cap = _filled_in("control.slope_cap")
    cost_weight = _filled_in("training.cost_weight")
    max_step_mw = _filled_in("training.max_step_mw")

    @property
    def limit_s(self) -> float:
        """The time simulated after the last event, unless a run settles sooner.

        Where the study leaves `simulation.limit_s` open, a run that is still converging goes on beyond it.
        """
        return self.settings.simulation.limit_s or default_limit_s(
            self.settings, self.units, self.swing_time_s
        )

    @property
    def buses(self) -> tuple[BusId, ...]:
        """Those with a unit, in the order of every array that has an entry for each."""
        return self.units.buses

    @property
    def lag_s(self) -> Array:
        """Of each unit's actuator."""
        return np.nan_to_num(self.units.hardware.lag_s, nan=self.settings.units.lag_s)

    @property
    def droop_caps_pu_per_hz(self) -> Array | None:
        """The greatest slopes that training may give a proportional path. None unless it is asked for."""
        control = self.settings.control
        if not control.proportional:
            return None
        usual = (control.droop_mw_per_hz or 0.0) / self.grid.base_mva
        return np.nan_to_num(self.units.hardware.droop_pu_per_hz, nan=usual)

    @property
    def training_noise(self) -> tuple[list[LoadNoise], float]:
        """The load noise under which training measures mileage, and the meters' noise in Hz."""
        training = self.settings.training
        loads = [event for event in self.events if isinstance(event, LoadNoise)]
        if (power_mw := training.load_noise_mw) is not None:
            loads = [LoadNoise(power_mw=power_mw, duration_s=1.0)] if power_mw else []
        noise_hz = training.meter_noise_hz
        return loads, self.settings.meters.noise_hz if noise_hz is None else noise_hz

    @property
    def dispatch_interval_s(self) -> float:
        """Zero without the AC dispatch in the loop."""
        return self.settings.dispatch.interval_s or 0.0

    @property
    def events(self) -> list[Event]:
        return list(self.settings.events or [])

    @property
    def case_files(self) -> list[CaseFile]:
        return [file for file in (self.case, self.dyr) if file is not None]

    @property
    def file_hashes(self) -> dict[str, str]:
        """SHA-256 of the case files and tables, by name."""
        profiles = [event.series.source for event in self.events if isinstance(event, LoadProfile)]
        files = [*self.case_files, *filter(None, [self.cost_file, *profiles])]
        return {Path(file.path).name: file.sha256 for file in files} | self.table_hashes

    def __repr__(self) -> str:
        return f"Study({self.name!r}, {len(self.grid.buses)} buses, {len(self.units)} units)"
