"""A study with nothing left open: settings, grid, units and graph."""

from dataclasses import dataclass, field
from functools import cached_property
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
    """Return a property for a setting that a file may leave open, and a loaded study never does."""
    return property(attrgetter(f"settings.{key}"), doc=f"The value of `{key}`, as given or derived.")


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `load_study` returns. It holds data alone, so it can be sent to another process.

    Attributes:
        name: The name in reports and output folders.
        settings: The study file's values, with every derived one filled in.
        case: The grid file's path and content.
        dyr: The file of dynamic data, if there is one.
        grid: The grid at its initial operating point.
        units: The units that take part in secondary control.
        graph: The communication graph between the units.
        policy_path: The policy file that the study names, which need not exist yet.
        assumed: The reason for each value that was derived from the grid, by its dotted key.
        notes: What the user should know of how the files were read.
        table_hashes: The SHA-256 of each table of units, links, ratings or areas, by file name.
        published: The published costs behind the units' quadratic ones, if there are any.
        cost_file: The source of `published`. A DataFrame is held as CSV.
        ratings: The line ratings that stand in place of the case's.
        areas: The control areas if there are several, and otherwise None. See `control_areas`.
        has_other_units: Whether the caller has replaced the units or areas for which the study's file names
            a policy.
        linear_gain: The gain of linear DAI, where it is given and not tuned.
        unit_generators: The generators that units with published costs stand for, and go out of service with.
        swing_time_s: How long the weakly damped modes of the grid without control take to die out; zero if
            it has none.
    """

    name: str
    settings: Settings
    case: CaseFile
    dyr: CaseFile | None
    grid: Grid
    units: Units
    graph: Graph
    policy_path: Path | None = None
    assumed: dict[str, str] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    table_hashes: dict[str, str] = field(default_factory=dict)
    published: Published | None = None
    cost_file: CaseFile | None = None
    ratings: tuple[Rating, ...] = ()
    areas: Areas | None = None
    has_other_units: bool = False
    linear_gain: float | None = None
    unit_generators: UnitGenerators = field(default_factory=dict)
    swing_time_s: float = 0.0

    weight = _filled_in("control.weight")
    slope_floor = _filled_in("control.slope_floor")
    slope_cap = _filled_in("control.slope_cap")
    cost_weight = _filled_in("training.cost_weight")
    max_step_mw = _filled_in("training.max_step_mw")

    @cached_property
    def control_areas(self) -> Areas:
        """The control areas, with an undivided grid as one, so that it needs no case of its own."""
        return self.areas or Areas.whole(self.grid)

    @property
    def limit_s(self) -> float:
        """The time simulated after the last event, unless a run settles sooner.

        Where the study leaves `simulation.limit_s` open, a run that is still converging goes on beyond it.
        """
        given_s = self.settings.simulation.limit_s
        return given_s or default_limit_s(self.settings, self.units, self.swing_time_s)

    @property
    def buses(self) -> tuple[BusId, ...]:
        """The buses with a unit, in the order of every array that has an entry for each unit."""
        return self.units.buses

    @property
    def lag_s(self) -> Array:
        """The time constant of each unit's actuator."""
        return np.nan_to_num(self.units.hardware.lag_s, nan=self.settings.units.lag_s)

    @property
    def droop_caps_pu_per_hz(self) -> Array | None:
        """The maximum slope that training may give each unit's proportional path, or None without paths."""
        control = self.settings.control
        if not control.proportional:
            return None
        default_pu_per_hz = (control.droop_mw_per_hz or 0.0) / self.grid.base_mva
        return np.nan_to_num(self.units.hardware.droop_pu_per_hz, nan=default_pu_per_hz)

    @property
    def training_noise(self) -> tuple[list[LoadNoise], float]:
        """The load noise under which training measures mileage, and the meters' noise in Hz."""
        training = self.settings.training
        if training.load_noise_mw is None:
            loads = [event for event in self.events if isinstance(event, LoadNoise)]
        elif training.load_noise_mw > 0:
            loads = [LoadNoise(power_mw=training.load_noise_mw, duration_s=1.0)]
        else:
            loads = []

        meter_noise_hz = training.meter_noise_hz
        if meter_noise_hz is None:
            meter_noise_hz = self.settings.meters.noise_hz
        return loads, meter_noise_hz

    @property
    def dispatch_interval_s(self) -> float:
        """The time between AC dispatches in a run; zero without the dispatch in the loop."""
        return self.settings.dispatch.interval_s or 0.0

    @property
    def events(self) -> list[Event]:
        """A new list of the study's events."""
        return list(self.settings.events or [])

    @property
    def case_files(self) -> list[CaseFile]:
        """The grid file, and the dyr file if there is one."""
        return [file for file in (self.case, self.dyr) if file is not None]

    @property
    def file_hashes(self) -> dict[str, str]:
        """The SHA-256 of the case files, costs, profiles and tables, by file name."""
        profiles = [event.series.source for event in self.events if isinstance(event, LoadProfile)]
        files = [*self.case_files, self.cost_file, *profiles]
        hashes = {Path(file.path).name: file.sha256 for file in files if file is not None}
        return hashes | self.table_hashes

    def __repr__(self) -> str:
        return f"Study({self.name!r}, {len(self.grid.buses)} buses, {len(self.units)} units)"
