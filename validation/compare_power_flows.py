"""cosim's power flow against PowSyBl's, which shares no code with it, for every raw file below a folder.

pip install -e ".[powsybl]"
python validation/compare_power_flows.py FOLDER

Each is also set against the voltages that the file holds, which shows who is right where the file is solved.
The exit status is 1 if any two differ by more than 0.001 p.u.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import pypowsybl
from pypowsybl import loadflow

from cosim.core.errors import CosimError
from cosim.io.files import CaseFile
from cosim.io.grids.network import Load, Shunt
from cosim.io.grids.power_flow import solve
from cosim.io.grids.reading import read_case
from cosim.io.grids.solution import VOLTAGE_TOLERANCE_PU, compare


def powsybl_voltages(network, reading):
    """Solve the power flow in PowSyBl, with cosim's swing buses and with taps and shunts fixed."""
    buses = network.get_bus_breaker_view_buses()
    swing = [buses.voltage_level_id[f"B{bus}"] for bus in reading.topology.swing_buses]
    options = {"slackBusSelectionMode": "NAME", "slackBusesIds": ",".join(swing), "maxRealisticVoltage": "3"}
    parameters = loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=reading.solution.limited,
        voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters=options
        | {"newtonRaphsonConvEpsPerEq": "1e-8", "reactiveRangeCheckMode": "MIN_MAX"},
    )
    if loadflow.run_ac(network, parameters)[0].status != loadflow.ComponentStatus.CONVERGED:
        raise ValueError("does not converge")
    buses = network.get_bus_breaker_view_buses().dropna(subset="v_mag")
    nominal_kv = network.get_voltage_levels().nominal_v
    return {
        int(name[1:]): (bus.v_mag / nominal_kv[bus.voltage_level_id], bus.v_angle)
        for name, bus in buses.iterrows()
    }


def with_their_devices(network, reading):
    """cosim's voltages with the shunts and the loads as PowSyBl has read them."""
    base_kv = network.get_voltage_levels().nominal_v
    shunts = [
        Shunt(
            int(item.bus_breaker_bus_id[1:]),
            item.connected,
            complex(item.g, item.b) * base_kv[item.voltage_level_id] ** 2,
        )
        for item in network.get_shunt_compensators(all_attributes=True).itertuples()
    ]
    loads = [
        Load(int(item.bus_breaker_bus_id[1:]), item.connected, complex(item.p0, item.q0))
        for item in network.get_loads(all_attributes=True).itertuples()
    ]
    changed = replace(reading.network, shunts=shunts, loads=loads, reactive_limits=reading.solution.limited)
    return solve(changed, reading.topology).voltages


def largest_difference(ours, theirs):
    return max((float(abs(ours[bus][0] - theirs[bus][0])), bus) for bus in ours.keys() & theirs.keys())


def row(path):
    """The cells, and whether the two differ."""
    try:
        reading = read_case(CaseFile(str(path), path.read_bytes()), None)
    except CosimError as error:
        return ["cosim: " + str(error).removeprefix(str(path)).lstrip(":, ").split(" (")[0], "", ""], False
    ours = reading.solution.voltages
    stored = reading.topology.stored_voltages

    def against_file(voltages):
        match = compare(stored, voltages)
        return f"{match.voltage_pu:.4f}" if match else "unsolved"

    try:
        network = pypowsybl.network.load(str(path))
        theirs = powsybl_voltages(network, reading)
    except (pypowsybl.PyPowsyblError, ValueError) as error:
        return [f"PowSyBl: {str(error)[:60]}", against_file(ours), ""], False
    difference_pu, bus = largest_difference(ours, theirs)
    cell = f"{difference_pu:.4f}"
    differs = difference_pu > VOLTAGE_TOLERANCE_PU
    if differs:
        left_pu, _ = largest_difference(with_their_devices(network, reading), theirs)
        cell += f" at bus {bus}; {left_pu:.4f} with its shunts and loads"
    return [cell, against_file(ours), against_file(theirs)], differs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    print("| file | cosim against PowSyBl, p.u. | cosim against the file | PowSyBl against the file |")
    print("| --- " * 4 + "|")
    differing = 0
    for path in sorted(path for path in folder.rglob("*") if path.suffix.lower() == ".raw"):
        cells, differs = row(path)
        differing += differs
        print(f"| {path.relative_to(folder).as_posix()} | {' | '.join(cells)} |", flush=True)
    return 1 if differing else 0


if __name__ == "__main__":
    sys.exit(main())
