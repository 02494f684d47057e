"""A raw or MATPOWER case with its dyr file: read, solved and matched, once for each process."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from cosim.core.errors import listing
from cosim.io.files import CaseFile
from cosim.io.grids.dyr.dynamics import Dynamics
from cosim.io.grids.dyr.layouts import Role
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
    network: Network
    topology: Topology
    solution: Solution
    dynamics: Dynamics | None

    def notes(self) -> list[str]:
        """On the network. Those on the dynamic models are `dynamics.notes()`."""
        notes = [*self.network.notes, *self.topology.notes, *self.solution.notes]
        loads = filter(self.topology.is_live, self.network.loads)
        if parts := [part for load in loads for part in (load.current_mva, load.admittance_mva) if part]:
            notes.append(
                f"Loads of constant current or admittance ({sum(part.real for part in parts):,.1f} MW) keep "
                "that form in the power flow. In a run, all loads follow case.active_load."
            )
        devices = self.dynamics.devices if self.dynamics else {}
        machines = {item: own[Role.MACHINE].model for item, own in devices.items() if Role.MACHINE in own}
        if stepped := [item for item, own in devices.items() if own and item.step_up_pu]:
            notes.append(
                "A step-up transformer in a generator's own record (RT, XT) adds to a machine's impedances. "
                f"Its ratio is left out, and the controls measure the bus: {listing(stepped)}."
            )
        if Path(self.network.path).suffix.lower() == ".m" and "GENCLS" in machines.values():
            notes.append(
                f"A MATPOWER case has no machine reactances, so each GENCLS gets {ASSUMED_REACTANCE_PU} p.u."
            )
        return notes


def is_read_by_cosim(case: CaseFile) -> bool:
    """The other formats are ANDES's own."""
    return Path(case.path).suffix.lower() in _READERS


@lru_cache(maxsize=2)
def read_case(case: CaseFile, dyr: CaseFile | None) -> ParsedCase:
    with naming_other_formats(case, "case"):
        network = _READERS[Path(case.path).suffix.lower()](case)
    records = read_dyr(dyr) if dyr else None
    topology = Topology(network)
    solution = solve(network, topology)
    dynamics = Dynamics(network, topology, records, solution) if records else None
    return ParsedCase(network, topology, solution, dynamics)
