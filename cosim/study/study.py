"""A study with nothing left open: settings, grid, units and graph."""

from dataclasses import dataclass, field
from pathlib import Path

from cosim.study.events import Event
from cosim.study.graph import Graph
from cosim.study.grid import CaseFile, Grid
from cosim.study.settings import Settings
from cosim.study.units import Units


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
    policy_path: Path | None = None
    assumed: dict[str, str] = field(default_factory=dict)
    """The values that were derived from the grid, each with its reason."""
    notes: tuple[str, ...] = ()
    table_hashes: dict[str, str] = field(default_factory=dict)

    @property
    def events(self) -> list[Event]:
        return list(self.settings.events or [])

    @property
    def case_files(self) -> list[CaseFile]:
        return [file for file in (self.case, self.dyr) if file is not None]

    @property
    def file_hashes(self) -> dict[str, str]:
        """SHA-256 of the case files and tables, by name."""
        return {Path(file.path).name: file.sha256 for file in self.case_files} | self.table_hashes

    @property
    def weight(self) -> float:
        return _derived(self.settings.control.weight)

    @property
    def slope_floor(self) -> float:
        return _derived(self.settings.control.slope_floor)

    @property
    def slope_cap(self) -> float:
        return _derived(self.settings.control.slope_cap)

    @property
    def cost_weight(self) -> float:
        return _derived(self.settings.training.cost_weight)

    @property
    def max_step_mw(self) -> float:
        return _derived(self.settings.training.max_step_mw)

    @property
    def limit_s(self) -> float:
        return _derived(self.settings.simulation.limit_s)

    def __repr__(self) -> str:
        return f"Study({self.name!r}, {len(self.grid.buses)} buses, {len(self.units)} units)"


def _derived(value: float | None) -> float:
    assert value is not None, "load_study fills in every open value"
    return value
