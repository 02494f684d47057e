"""An ANDES system from a PSS/E or MATPOWER case, as cosim has read and solved it."""

import math
from collections import defaultdict
from typing import Any

from cosim.io.grids.dyr.dynamics import DynamicModel, Dynamics
from cosim.io.grids.dyr.layouts import NEEDS, Role
from cosim.io.grids.network import Branch, Generator
from cosim.io.grids.power_flow import admittance_matrix
from cosim.io.grids.reading import ParsedCase
from cosim.simulate.andes.case.start_limits import move_limits_at_start
from cosim.simulate.andes.generated_code import new_system
from cosim.simulate.andes.models.corrections import correct
from cosim.simulate.andes.models.corrections.base import Parameters

_LINK = {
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
_FOR_ZERO = {"Vref1": 1e-12, "Imax": 999.0}
_Rows = dict[str, list[Parameters]]


def build_system(reading: ParsedCase, frequency_hz: float) -> Any:
    """Not yet set up. Devices have the names that ANDES's own reader would give them."""
    system = new_system()
    system.config.mva = reading.network.base_mva
    system.config.freq = frequency_hz
    set_default_frequency(system, frequency_hz)
    rows: _Rows = defaultdict(list)
    _add_network(rows, reading)
    _add_generators(rows, reading)
    if reading.dynamics:
        _add_dynamics(rows, reading, reading.dynamics)
    for name, listed in rows.items():
        model = system.models[name]
        correct(model, listed)
        # As in PSS/E, a start beyond a limit is no reason to stop. The notes name each one.
        move_limits_at_start(model)
        for row in listed:
            system.add(name, {key: value for key, value in row.items() if key in model.params})
    return system


def set_default_frequency(system: Any, frequency_hz: float) -> None:
    """For devices yet to come, such as the meters that ANDES adds for stabilisers."""
    for model in system.models.values():
        if "fn" in model.params:
            model.fn.default = frequency_hz


def _base_kv(reading: ParsedCase, bus: int) -> float:
    return reading.network.buses[bus].base_kv or 1.0


def _load(reading: ParsedCase, bus: int, drawn_mva: complex, **more: Any) -> Parameters:
    drawn_pu = drawn_mva / reading.network.base_mva
    # ANDES would turn a load outside 0.8 to 1.2 p.u. into an impedance, and so solve another power flow.
    limits = {"vmin": 1e-3, "vmax": 1e3}
    return (
        {"bus": bus, "Vn": _base_kv(reading, bus), "p0": drawn_pu.real, "q0": drawn_pu.imag} | limits | more
    )


def _add_network(rows: _Rows, reading: ParsedCase) -> None:
    network = reading.network
    voltages = reading.solution.voltages
    base_mva = network.base_mva
    rows["Area"] = [{"idx": area} for area in sorted({network.buses[bus].area for bus in voltages})]
    for number, (voltage_pu, angle_deg) in voltages.items():
        bus = network.buses[number]
        rows["Bus"].append(
            {"idx": number, "name": bus.name or number, "Vn": _base_kv(reading, number), "area": bus.area}
            | {"v0": voltage_pu, "a0": math.radians(angle_deg)}
        )
    for place, load in enumerate(network.loads, 1):
        if load.bus in voltages:
            drawn_mva = load.drawn_mva(voltages[load.bus][0])
            rows["PQ"].append(_load(reading, load.bus, drawn_mva, idx=f"PQ_{place}", u=int(load.online)))
    for place, converter in enumerate(filter(reading.topology.is_live, network.converters), 1):
        drawn_mva = -reading.solution.power_mva[converter]
        rows["PQ"].append(_load(reading, converter.bus, drawn_mva, idx=f"Injection_{place}"))
    for place, shunt in enumerate(network.shunts, 1):
        if shunt.bus in voltages:
            admittance_pu = shunt.admittance_mva / base_mva
            rows["Shunt"].append(
                {"idx": f"Shunt_{place}", "u": int(shunt.online), "bus": shunt.bus, "Sn": base_mva}
                | {"Vn": _base_kv(reading, shunt.bus), "g": admittance_pu.real, "b": admittance_pu.imag}
            )
    for place, branch in enumerate(network.branches, 1):
        if branch.start in voltages and branch.end in voltages:
            rows["Line"].append(_line(reading, f"Line_{place}", branch))


def _line(reading: ParsedCase, name: str, branch: Branch) -> Parameters:
    # ANDES has the first end's shunt behind the tap.
    start_pu = branch.start_shunt_pu * branch.tap**2
    end_pu = branch.end_shunt_pu
    return (
        {"idx": name, "u": int(branch.online), "bus1": branch.start, "bus2": branch.end}
        | {
            "Sn": reading.network.base_mva,
            "Vn1": _base_kv(reading, branch.start),
            "Vn2": _base_kv(reading, branch.end),
        }
        | {"r": branch.impedance_pu.real, "x": branch.impedance_pu.imag or 1e-12, "b": branch.charging_pu}
        | {"g1": start_pu.real, "b1": start_pu.imag, "g2": end_pu.real, "b2": end_pu.imag}
        | {"trans": int(branch.transformer), "tap": branch.tap, "phi": math.radians(branch.shift_deg)}
        | dict(zip(("rate_a", "rate_b", "rate_c"), branch.ratings_mva, strict=True))
    )


def _add_generators(rows: _Rows, reading: ParsedCase) -> None:
    """Each holds its own bus at the solved voltage, so ANDES's simpler power flow finds the same."""
    base_mva = reading.network.base_mva
    solution = reading.solution
    netted = set(reading.dynamics.without_model if reading.dynamics else ())
    references = {
        next((item for item in plant if item not in netted), plant[0])
        for plant in reading.topology.swing_buses.values()
    }
    for place, generator in enumerate(reading.network.generators, 1):
        if (power_mva := solution.power_mva.get(generator)) is None:
            continue
        if generator in netted and generator not in references:
            rows["PQ"].append(_load(reading, generator.bus, -power_mva, idx=f"Generator_{place}"))
            continue
        voltage_pu, angle_deg = solution.voltages[generator.bus]
        rows["Slack" if generator in references else "PV"].append(
            {"idx": place, "bus": generator.bus, "subidx": generator.id, "Sn": generator.rating_mva}
            | {"Vn": _base_kv(reading, generator.bus), "v0": voltage_pu, "a0": math.radians(angle_deg)}
            | {"p0": power_mva.real / base_mva, "q0": power_mva.imag / base_mva}
            | {"pmax": generator.max_mw / base_mva, "pmin": generator.min_mw / base_mva}
            | {"ra": generator.impedance_pu.real, "xs": generator.impedance_pu.imag}
        )


def _add_dynamics(rows: _Rows, reading: ParsedCase, dynamics: Dynamics) -> None:
    static = {generator: place for place, generator in enumerate(reading.network.generators, 1)}
    placed = [(role, item, own[role]) for item, own in dynamics.devices.items() for role in own]
    for role, generator, device in sorted(placed, key=lambda entry: entry[2].number):
        own = dynamics.devices[generator]
        rating_mva = generator.rating_mva
        row: Parameters = device.values | {"idx": device.name}
        if needed := NEEDS.get(role):
            row[_LINK[needed]] = own[needed].name
        else:
            row |= {"bus": generator.bus, "gen": static[generator], "Sn": rating_mva}
        if role == Role.MACHINE:
            row |= _machine(reading, generator, device)
        if role == Role.PLANT:
            row |= _monitored(reading, generator, row)
            electrical = own[Role.ELECTRICAL].values
            row["gives_voltage"] = electrical["QFLAG"] and not electrical["VFLAG"]
        if partner := dynamics.second_machine(device):
            row["syn2"] = dynamics.devices[partner][Role.MACHINE].name
            rating_mva += partner.rating_mva
        row["ratio"] = (row.get("Tn") or rating_mva) / reading.network.base_mva
        rows[device.model].append(row | _blanks(reading, row))
    for model, values in dynamics.events:
        rows[model].append(dict(values))


def _machine(reading: ParsedCase, generator: Generator, device: DynamicModel) -> Parameters:
    """A step-up transformer in the generator's own record adds to the machine's impedances."""
    step_up_pu = generator.step_up_pu
    reactances = {"xd1": generator.impedance_pu.imag} | device.values
    return {name: reactances[name] + step_up_pu.imag for name in _REACTANCES if name in reactances} | {
        "Vn": _base_kv(reading, generator.bus),
        "ra": generator.impedance_pu.real + step_up_pu.real,
        "M": 2 * (device.values["H"] or _INFINITE_INERTIA_S),
    }


def _monitored(reading: ParsedCase, generator: Generator, row: Parameters) -> Parameters:
    """The branch whose flow a plant controller measures, from its first bus to its second."""
    ends = int(row["FROM"]), int(row["TO"])
    if (branch := reading.topology.branch(*ends, row["CKT"])) is None:
        return {"near": generator.bus, "far": generator.bus}
    own_pu, mutual_pu = admittance_matrix([branch], {bus: end for end, bus in enumerate(ends)}).toarray()[0]
    return {
        "branch": f"Line_{reading.network.branches.index(branch) + 1}",
        "near": ends[0],
        "far": ends[1],
    } | {"gself": own_pu.real, "bself": own_pu.imag, "gmutual": mutual_pu.real, "bmutual": mutual_pu.imag}


def _blanks(reading: ParsedCase, row: Parameters) -> Parameters:
    """Zeros that mean "not used" in a dyr file, and would be errors or give way to defaults in ANDES."""
    changes: Parameters = {
        name: int(row[name]) if row[name] in reading.topology.position else None
        for name in ("busr", "busr2")
        if name in row
    }
    for gain, lag in (("KF", "TF"), ("KF", "TF1"), ("KF1", "TF1"), ("kD", "Td")):
        if gain in row and not row.get(lag):
            changes[lag] = 1e-3 if row[gain] else 1.0
    if "E2" in row and row["E2"] in (0, row["E1"]):
        changes |= dict.fromkeys(("E1", "SE1", "E2", "SE2"), 0.0)
    return changes | {name: value for name, value in _FOR_ZERO.items() if row.get(name) == 0}
