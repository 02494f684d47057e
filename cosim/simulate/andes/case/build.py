"""An ANDES system from a PSS/E or MATPOWER case, as cosim has read and solved it."""

import math
from collections import defaultdict
from typing import Any

from cosim.io.grids.network import Branch, Generator
from cosim.io.grids.reading import ParsedCase
from cosim.simulate.andes.case.dynamic_rows import Rows, add_dynamics, base_kv
from cosim.simulate.andes.case.start_limits import move_limits_at_start
from cosim.simulate.andes.generated_code import new_system
from cosim.simulate.andes.models.corrections import correct
from cosim.simulate.andes.models.corrections.base import Parameters

_FOR_ZERO_REACTANCE_PU = 1e-12
"""ANDES would put a default in place of a reactance of zero."""


def build_system(reading: ParsedCase, frequency_hz: float) -> Any:
    """Return an ANDES system for a case, with its models corrected, and not yet set up.

    Devices have the names that ANDES's own reader would give them.
    """
    system = new_system()
    system.config.mva = reading.network.base_mva
    system.config.freq = frequency_hz
    set_default_frequency(system, frequency_hz)

    rows: Rows = defaultdict(list)
    _add_buses(rows, reading)
    _add_loads(rows, reading)
    _add_shunts(rows, reading)
    _add_branches(rows, reading)
    _add_generators(rows, reading)
    if reading.dynamics:
        add_dynamics(rows, reading, reading.dynamics)

    for name, model_rows in rows.items():
        model = system.models[name]
        correct(model, model_rows)
        # As in PSS/E, a start beyond a limit is no reason to stop. The notes name each one.
        move_limits_at_start(model)
        for row in model_rows:
            system.add(name, {key: value for key, value in row.items() if key in model.params})
    return system


def set_default_frequency(system: Any, frequency_hz: float) -> None:
    """Set the nominal frequency of devices yet to come, such as the meters ANDES adds for stabilisers."""
    for model in system.models.values():
        if "fn" in model.params:
            model.fn.default = frequency_hz


def _add_buses(rows: Rows, reading: ParsedCase) -> None:
    """Add the buses that the power flow reaches, at their solved voltages, and their areas."""
    buses = reading.network.buses
    voltages = reading.solution.voltages
    areas = {buses[number].area for number in voltages}
    rows["Area"] = [{"idx": area} for area in sorted(areas)]
    for number, (voltage_pu, angle_deg) in voltages.items():
        row = {
            "idx": number,
            "name": buses[number].name or number,
            "Vn": base_kv(reading, number),
            "area": buses[number].area,
            "v0": voltage_pu,
            "a0": math.radians(angle_deg),
        }
        rows["Bus"].append(row)


def _add_loads(rows: Rows, reading: ParsedCase) -> None:
    """Add the loads at their solved power, and each converter as a load."""
    voltages = reading.solution.voltages
    for number, load in enumerate(reading.network.loads, 1):
        if load.bus not in voltages:
            continue
        voltage_pu, _ = voltages[load.bus]
        row = _load_row(reading, f"PQ_{number}", load.bus, load.drawn_mva(voltage_pu))
        rows["PQ"].append(row | {"u": int(load.online)})

    live_converters = filter(reading.topology.is_live, reading.network.converters)
    for number, converter in enumerate(live_converters, 1):
        drawn_mva = -reading.solution.power_mva[converter]
        rows["PQ"].append(_load_row(reading, f"Injection_{number}", converter.bus, drawn_mva))


def _load_row(reading: ParsedCase, idx: str, bus: int, drawn_mva: complex) -> Parameters:
    drawn_pu = drawn_mva / reading.network.base_mva
    return {
        "idx": idx,
        "bus": bus,
        "Vn": base_kv(reading, bus),
        "p0": drawn_pu.real,
        "q0": drawn_pu.imag,
        # ANDES would turn a load outside 0.8 to 1.2 p.u. into an impedance, and so solve another power flow.
        "vmin": 1e-3,
        "vmax": 1e3,
    }


def _add_shunts(rows: Rows, reading: ParsedCase) -> None:
    base_mva = reading.network.base_mva
    for number, shunt in enumerate(reading.network.shunts, 1):
        if shunt.bus not in reading.solution.voltages:
            continue
        admittance_pu = shunt.admittance_mva / base_mva
        row = {
            "idx": f"Shunt_{number}",
            "u": int(shunt.online),
            "bus": shunt.bus,
            "Sn": base_mva,
            "Vn": base_kv(reading, shunt.bus),
            "g": admittance_pu.real,
            "b": admittance_pu.imag,
        }
        rows["Shunt"].append(row)


def _add_branches(rows: Rows, reading: ParsedCase) -> None:
    voltages = reading.solution.voltages
    for number, branch in enumerate(reading.network.branches, 1):
        if branch.start in voltages and branch.end in voltages:
            rows["Line"].append(_line_row(reading, f"Line_{number}", branch))


def _line_row(reading: ParsedCase, idx: str, branch: Branch) -> Parameters:
    # ANDES has the first end's shunt behind the tap.
    start_shunt_pu = branch.start_shunt_pu * branch.tap**2
    rate_a_mva, rate_b_mva, rate_c_mva = branch.ratings_mva
    return {
        "idx": idx,
        "u": int(branch.online),
        "bus1": branch.start,
        "bus2": branch.end,
        "Sn": reading.network.base_mva,
        "Vn1": base_kv(reading, branch.start),
        "Vn2": base_kv(reading, branch.end),
        "r": branch.impedance_pu.real,
        "x": branch.impedance_pu.imag or _FOR_ZERO_REACTANCE_PU,
        "b": branch.charging_pu,
        "g1": start_shunt_pu.real,
        "b1": start_shunt_pu.imag,
        "g2": branch.end_shunt_pu.real,
        "b2": branch.end_shunt_pu.imag,
        "trans": int(branch.transformer),
        "tap": branch.tap,
        "phi": math.radians(branch.shift_deg),
        "rate_a": rate_a_mva,
        "rate_b": rate_b_mva,
        "rate_c": rate_c_mva,
    }


def _add_generators(rows: Rows, reading: ParsedCase) -> None:
    """Add the generators in service. One that the dyr file gives no model becomes a negative load."""
    without_model = set(reading.dynamics.without_model) if reading.dynamics else set()
    slacks = set()
    for plant in reading.topology.swing_buses.values():
        with_model = [generator for generator in plant if generator not in without_model]
        slacks.add(with_model[0] if with_model else plant[0])

    for number, generator in enumerate(reading.network.generators, 1):
        power_mva = reading.solution.power_mva.get(generator)
        if power_mva is None:
            continue
        if generator in slacks:
            rows["Slack"].append(_generator_row(reading, number, generator))
        elif generator in without_model:
            rows["PQ"].append(_load_row(reading, f"Generator_{number}", generator.bus, -power_mva))
        else:
            rows["PV"].append(_generator_row(reading, number, generator))


def _generator_row(reading: ParsedCase, idx: int, generator: Generator) -> Parameters:
    """Return a generator that holds its own bus at the solved voltage.

    ANDES's power flow, which has no remote voltage control, then finds the same solution.
    """
    base_mva = reading.network.base_mva
    power_mva = reading.solution.power_mva[generator]
    voltage_pu, angle_deg = reading.solution.voltages[generator.bus]
    return {
        "idx": idx,
        "bus": generator.bus,
        "subidx": generator.id,
        "Sn": generator.rating_mva,
        "Vn": base_kv(reading, generator.bus),
        "v0": voltage_pu,
        "a0": math.radians(angle_deg),
        "p0": power_mva.real / base_mva,
        "q0": power_mva.imag / base_mva,
        "pmax": generator.max_mw / base_mva,
        "pmin": generator.min_mw / base_mva,
        "ra": generator.impedance_pu.real,
        "xs": generator.impedance_pu.imag,
    }
