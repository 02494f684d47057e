"""The parameters of ANDES's dynamic devices, from the records of a dyr file."""

from typing import NamedTuple

from cosim.io.grids.dyr.dynamics import DynamicModel, Dynamics
from cosim.io.grids.dyr.layouts import NEEDS, Role
from cosim.io.grids.network import Generator
from cosim.io.grids.power_flow import admittance_matrix
from cosim.io.grids.reading import ParsedCase
from cosim.simulate.andes.models.corrections.base import SHORTEST_LAG_S, Parameters

Rows = dict[str, list[Parameters]]
"""The devices to be added to a system, by the name of their model."""

_LINK_TO = {
    Role.MACHINE: "syn",
    Role.EXCITER: "avr",
    Role.CONVERTER: "reg",
    Role.ELECTRICAL: "ree",
    Role.DRIVE_TRAIN: "rego",
    Role.AERODYNAMICS: "rea",
    Role.PITCH: "rep",
}
"""ANDES's name for a device's reference to one in this role."""
_REACTANCES = ("xl", "xd", "xq", "xd1", "xq1", "xd2", "xq2")
_INFINITE_INERTIA_S = 1e9
_WASHOUTS = (("KF", "TF"), ("KF", "TF1"), ("KF1", "TF1"), ("kD", "Td"))
"""The gain and the time constant of each block K·s / (1 + T·s), which ANDES divides by T."""
_FOR_ZERO = {"Vref1": 1e-12, "Imax": 999.0}


class _Placed(NamedTuple):
    """A dynamic model in its role on a generator."""

    generator: Generator
    role: Role
    device: DynamicModel


def base_kv(reading: ParsedCase, bus: int) -> float:
    """Return a bus's base voltage, or 1 kV where the file gives none."""
    return reading.network.buses[bus].base_kv or 1.0


def add_dynamics(rows: Rows, reading: ParsedCase, dynamics: Dynamics) -> None:
    """Add a row for each dynamic model of a generator in service, and for each event of the dyr file."""
    static_idx = {generator: number for number, generator in enumerate(reading.network.generators, 1)}
    all_placed = []
    for generator, by_role in dynamics.devices.items():
        all_placed += [_Placed(generator, role, device) for role, device in by_role.items()]
    for placed in sorted(all_placed, key=lambda placed: placed.device.number):
        row = _device_row(reading, dynamics, placed, static_idx[placed.generator])
        rows[placed.device.model].append(row | _in_place_of_zeros(reading, row))
    for model, values in dynamics.events:
        rows[model].append(dict(values))


def _device_row(reading: ParsedCase, dynamics: Dynamics, placed: _Placed, static_idx: int) -> Parameters:
    """Return a record's values, with the references and the data that ANDES needs beside them."""
    generator = placed.generator
    by_role = dynamics.devices[generator]
    row: Parameters = placed.device.values | {"idx": placed.device.name}

    parent_role = NEEDS.get(placed.role)
    if parent_role:
        row[_LINK_TO[parent_role]] = by_role[parent_role].name
    else:
        row |= {"bus": generator.bus, "gen": static_idx, "Sn": generator.rating_mva}

    if placed.role == Role.MACHINE:
        row |= _machine_values(reading, generator, placed.device)
    if placed.role == Role.PLANT:
        row |= _monitored_branch(reading, generator, row)
        electrical = by_role[Role.ELECTRICAL].values
        # With these flags the electrical control takes the plant controller's output as a voltage.
        row["gives_voltage"] = electrical["QFLAG"] and not electrical["VFLAG"]

    rating_mva = generator.rating_mva
    second_generator = dynamics.second_machine(placed.device)
    if second_generator:
        row["syn2"] = dynamics.devices[second_generator][Role.MACHINE].name
        rating_mva += second_generator.rating_mva
    # A turbine may have a rating of its own, Tn.
    row["ratio"] = (row.get("Tn") or rating_mva) / reading.network.base_mva
    return row


def _machine_values(reading: ParsedCase, generator: Generator, machine: DynamicModel) -> Parameters:
    """Return a machine's impedances and inertia. A step-up transformer in its raw record adds to them."""
    step_up_pu = generator.step_up_pu
    # GENCLS has its reactance in the raw file.
    given = {"xd1": generator.impedance_pu.imag} | machine.values
    reactances_pu = {name: given[name] + step_up_pu.imag for name in _REACTANCES if name in given}
    return {
        **reactances_pu,
        "Vn": base_kv(reading, generator.bus),
        "ra": generator.impedance_pu.real + step_up_pu.real,
        "M": 2 * (machine.values["H"] or _INFINITE_INERTIA_S),
    }


def _monitored_branch(reading: ParsedCase, generator: Generator, row: Parameters) -> Parameters:
    """Return the branch whose flow a plant controller measures, from its first bus to its second."""
    near = int(row["FROM"])
    far = int(row["TO"])
    branch = reading.topology.branch(near, far, row["CKT"])
    if branch is None:
        return {"near": generator.bus, "far": generator.bus}
    self_pu, mutual_pu = admittance_matrix([branch], {near: 0, far: 1}).toarray()[0]
    return {
        "branch": f"Line_{reading.network.branches.index(branch) + 1}",
        "near": near,
        "far": far,
        "gself": self_pu.real,
        "bself": self_pu.imag,
        "gmutual": mutual_pu.real,
        "bmutual": mutual_pu.imag,
    }


def _in_place_of_zeros(reading: ParsedCase, row: Parameters) -> Parameters:
    """Return values for the zeros that mean "not used" in a dyr file.

    In ANDES they would be errors, or give way to defaults.
    """
    changes: Parameters = {}
    for name in ("busr", "busr2"):
        if name in row:
            is_live_bus = row[name] in reading.topology.position
            changes[name] = int(row[name]) if is_live_bus else None
    for gain, lag in _WASHOUTS:
        if gain in row and not row.get(lag):
            # Without a gain, any time constant will do.
            changes[lag] = SHORTEST_LAG_S if row[gain] else 1.0
    has_no_saturation_curve = "E2" in row and row["E2"] in (0, row["E1"])
    if has_no_saturation_curve:
        changes |= {"E1": 0.0, "SE1": 0.0, "E2": 0.0, "SE2": 0.0}
    for name, value in _FOR_ZERO.items():
        if row.get(name) == 0:
            changes[name] = value
    return changes
