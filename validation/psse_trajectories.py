"""cosim's reading of a dyr file against trajectories that PSS/E has simulated.

python validation/psse_trajectories.py FOLDER [--plain]

FOLDER holds the PSS/E benchmarks of NREL-Sienna/PowerSimulationsDynamics.jl, one subfolder for each, with its
raw, dyr and csv file. Loads are impedances, and the event is at 1 s. --plain leaves out the corrections.
"""

import argparse
import re
from pathlib import Path

import numpy as np

from cosim.core.errors import CosimError
from cosim.io.files import CaseFile
from cosim.simulate.andes.case.loading import load_case
from cosim.simulate.andes.case.startup import solve_power_flow, start_dynamics
from cosim.simulate.andes.models import corrections
from cosim.simulate.andes.quiet import quiet
from cosim.study.settings import CaseSettings

STEP_S = 0.005
# The dyr file of that benchmark has an EXST1. The package's test shows that PSS/E ran this in its place.
ESST1A = (
    "2 'ESST1A' 1 1 1 0.01 5 -5 14.142135623731 20 14.142135623731 20 200 0.1 "
    "6.3 2.1 6 0 0.5 0.01 0.01 0.01 2.8 /"
)


def angle_deg(system, history):
    """Return the rotor angle of the machine at bus 102, measured from the infinite bus."""
    return np.degrees(history(system.GENROU.delta)[:, 0] - history(system.GENCLS.delta)[:, 0])


def voltage_pu(bus):
    return lambda system, history: history(system.Bus.v)[:, system.Bus.idx2uid(bus)]


def speed_pu(system, history):
    return history(system.GENROU.omega)[:, 0]


def field_pu(system, history):
    return history(system.GENROU.vf)[:, 0]


def of_machine(machine_id, name, scale, offset=0.0):
    def read(system, history):
        machines = system.GENROU
        return scale * (
            history(getattr(machines, name))[:, list(machines.subidx.v).index(machine_id)] - offset
        )

    return read


ANGLE = {1: ("rotor angle, degrees", angle_deg)}
# For each folder, what trips and the columns of its csv file.
BENCHMARKS = {
    "GENROE": ("Line_1", ANGLE),
    "GENSAL": ("Line_1", ANGLE),
    "TGOV1": ("Line_1", ANGLE),
    "GAST": ("Line_1", ANGLE),
    "AC1A": ("Line_1", ANGLE | {2: ("voltage, p.u.", voltage_pu(102))}),
    "HYGOV": ("Line_1", {2: ANGLE[1], 1: ("voltage, p.u.", voltage_pu(102))}),
    "ESST1A": (
        "Line_1",
        {
            1: ("voltage, p.u.", voltage_pu(2)),
            3: ("speed, p.u.", speed_pu),
            4: ("field voltage, p.u.", field_pu),
        },
    ),
    "MultiGen": (
        "REGCA1_2",
        {
            1: ("frequency, Hz", of_machine("EG", "omega", 60, 1)),
            2: ("gas turbine, MW", of_machine("EG", "Pe", 100)),
            5: ("hydro turbine, MW", of_machine("SH", "Pe", 100)),
        },
    ),
}


def simulate(folder, device):
    raw, dyr = (
        CaseFile(str(path), path.read_bytes()) for end in ("raw", "dyr") for path in folder.glob(f"*.{end}")
    )
    if folder.name == "ESST1A":
        dyr = CaseFile(dyr.path, re.sub(rb"2 'EXST1'.*?/", ESST1A.encode(), dyr.content))
    case = load_case(raw, dyr, CaseSettings(file=raw.path, active_load="case"))
    system = case.system
    system.add("Toggle", model=device.split("_")[0], dev=device, t=1.0)
    solve_power_flow(case)
    start_dynamics(case)
    config = system.TDS.config
    config.tf = 20.0
    config.tstep = STEP_S
    config.no_tqdm = 1
    config.criteria = 0
    with quiet():
        system.TDS.run()
    if system.dae.t < 19.999:
        raise CosimError(f"the run ended at {float(system.dae.t):.2f} s")
    return system


def compare(name, folder):
    device, columns = BENCHMARKS[name]
    system = simulate(folder, device)
    series = system.dae.ts
    lines = next(folder.glob("*.csv")).read_text().split()
    theirs = np.array([line.split(",") for line in lines if line[0].isdigit()], dtype=float)
    # Each program steps over the event in its own way.
    theirs = theirs[np.abs(theirs[:, 0] - 1) > 2 * STEP_S]

    def history(variable):
        return getattr(series, variable.v_code)[:, variable.a]

    for column, (title, read) in columns.items():
        ours = np.interp(theirs[:, 0], series.t, read(system, history))
        expected = theirs[:, column]
        error = np.abs((ours - ours[0]) - (expected - expected[0])).max()
        swing = np.abs(expected - expected[0]).max()
        print(f"| {name} | {title} | {ours[0] - expected[0]:.2g} | {error:.2g} | {error / swing:.1%} |")
    if name == "MultiGen":
        return 60 * (1 - history(system.GENROU.omega).min())
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--plain", action="store_true")
    arguments = parser.parse_args()
    if arguments.plain:
        corrections.CORRECTIONS.clear()
    print("| benchmark | quantity | error at rest | largest error of the change | of the largest change |")
    print("| --- " * 5 + "|")
    for name in BENCHMARKS:
        try:
            nadir_hz = compare(name, arguments.folder / name)
            if nadir_hz:
                print(f"\n{name}: the nadir over all machines is {nadir_hz:.4f} Hz.")
        except CosimError as error:
            print(f"| {name} | {str(error).split(': ', 1)[-1][:70]} | | | |")


if __name__ == "__main__":
    main()
