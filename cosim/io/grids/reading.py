"""A raw or MATPOWER case with its dyr file: read, solved and matched, once for each process."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from cosim.core.errors import listing
from cosim.io.files import CaseFile
from cosim.io.grids.dyr.dynamics import Dynamics, has_classical_machine
from cosim.io.grids.dyr.reader import read_dyr
from cosim.io.grids.matpower import ASSUMED_REACTANCE_PU, read_matpower
from cosim.io.grids.network import Network
from cosim.io.grids.other_formats import naming_other_formats
from cosim.io.grids.power_flow import Solution, solve
from cosim.io.grids.raw.reader import read_raw
from cosim.io.grids.topology import Topology

_READERS = {".raw": read_raw, ".m": read_matpower}


@dataclass(frozen=True, eq=False)
class ParsedCase:
    """A raw or MATPOWER case as cosim has read it.

    Attributes:
        network: The file's data.
        topology: The energised part of the network.
        solution: Its power flow.
        dynamics: Each generator's dynamic models, or None without a dyr file.
    """

    network: Network
    topology: Topology
    solution: Solution
    dynamics: Dynamics | None

    def notes(self) -> list[str]:
        """Return sentences on what was changed or left out of the network. See also `dynamics.notes()`."""
        return [
            *self.network.notes,
            *self.topology.notes,
            *self.solution.notes,
            *self._load_notes(),
            *self._machine_notes(),
        ]

    def _load_notes(self) -> list[str]:
        voltage_dependent_mva = []
        for load in filter(self.topology.is_live, self.network.loads):
            voltage_dependent_mva += [load.current_mva, load.admittance_mva]
        if not any(voltage_dependent_mva):
            return []
        power_mw = sum(voltage_dependent_mva).real
        return [
            f"Loads of constant current or admittance ({power_mw:,.1f} MW) keep "
            "that form in the power flow. In a run, all loads follow case.active_load."
        ]

    def _machine_notes(self) -> list[str]:
        if self.dynamics is None:
            return []
        notes = []
        devices = self.dynamics.devices
        with_step_up = [generator for generator, models in devices.items() if models and generator.step_up_pu]
        if with_step_up:
            notes.append(
                "A step-up transformer in a generator's own record (RT, XT) adds to a machine's impedances. "
                f"Its ratio is left out, and the controls measure the bus: {listing(with_step_up)}."
            )
        is_matpower = Path(self.network.path).suffix.lower() == ".m"
        if is_matpower and any(map(has_classical_machine, devices.values())):
            notes.append(
                f"A MATPOWER case has no machine reactances, so each GENCLS gets {ASSUMED_REACTANCE_PU} p.u."
            )
        return notes


def is_read_by_cosim(case: CaseFile) -> bool:
    """Return whether the file is a raw or MATPOWER case by its name. ANDES reads its own formats."""
    return case.suffix in _READERS


@lru_cache(maxsize=2)
def read_case(case: CaseFile, dyr: CaseFile | None) -> ParsedCase:
    """Read a raw or MATPOWER case, solve its power flow, and match any dyr file's models to its generators.

    The result is cached, so callers must not change it.
    """
    with naming_other_formats(case, "case"):
        network = _READERS[case.suffix](case)
    dyr_records = read_dyr(dyr) if dyr else None
    topology = Topology(network)
    solution = solve(network, topology)
    dynamics = Dynamics(network, topology, dyr_records, solution) if dyr_records else None
    return ParsedCase(network, topology, solution, dynamics)
