"""cosim with no secondary control against plain ANDES, on every case that ANDES ships in its own formats.

python validation/plain_andes.py [--workers 2] [--only TEXT]

Both get the case's own events and load model, and a step in the first load. cosim's meters are set far from
ANDES's defaults, and its system has run a controller before, so that any trace of either would show.
It also lists the cases whose linearisation fails the nudge.
"""

import argparse
import re
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import andes
import numpy as np

import cosim
from cosim.simulate.andes.quiet import quiet
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.study.studyfile import stock_path

AFTER_S = 2.0
STEP_S = 0.01
TOLERANCE = 1e-6
SAME_SPEED = 1e-4
"""Relative to the nadir."""


def with_step(path, folder):
    """A copy of the case with 1% more of its first load at 0.5 s."""
    system = andes.load(str(path), setup=False, no_output=True, default_config=True)
    for name in ("Ppf", "Req"):
        system.add("Alter", t=0.5, model="PQ", dev=system.PQ.idx.v[0], src=name, method="*", amount=1.01)
    system.TimeSeries.path.v[:] = [str(path.parent / name) for name in system.TimeSeries.path.v]
    system.Alter.rand.v[:] = [0] * system.Alter.n
    system.TDS.config.tol = TOLERANCE
    andes.io.json.write(system, str(folder / "case.json"))
    return folder / "case.json"


def plain(path, end_s):
    """Times, and speeds in Hz by machine."""
    system = andes.load(str(path), no_output=True, default_config=True)
    system.PFlow.run()
    config = system.TDS.config
    config.no_tqdm = 1
    config.criteria = 0
    config.tstep = STEP_S
    config.tf = end_s
    dae = system.dae
    system.TDS.run()
    models = [model for model in system.SynGen.models.values() if model.n]
    speeds = np.hstack([(dae.ts.x[:, model.omega.a] - 1) * model.fn.v for model in models])
    return dae.ts.t, speeds[:, np.concatenate([model._uv_t0[1] for model in models]) > 0]


def compare(path):
    """None for a case that cosim refuses; otherwise the error in speed, and what the nudge found."""
    settings = {
        "case": {"active_load": "case", "keep_events": True},
        "meters": {"filter_s": 0.3, "washout_s": 0.7},
        "simulation": {"step_s": STEP_S, "window_s": 100.0},
        "events": [],
    }
    with tempfile.TemporaryDirectory() as folder, quiet():
        try:
            cosim.load_study(path, settings=settings)
        except cosim.InputError:
            return None
        case = with_step(path, Path(folder))
        study = cosim.load_study(case, settings=settings)
        simulator = AndesSimulator(study)
        simulator.run(cosim.Policy.linear(study.units.buses, study.slope_cap / 10), for_s=AFTER_S)
        run = simulator.run(None, for_s=AFTER_S)
        time_s, speeds_hz = plain(case, run.time_s[-1])
    shared = run.time_s <= time_s[-1]
    theirs_hz = np.array([np.interp(run.time_s[shared], time_s, column) for column in speeds_hz.T]).T
    speed_error = np.nanmax(np.abs(run.traces.deviation_hz[shared] - theirs_hz)) / np.nanmax(
        np.abs(run.traces.deviation_hz)
    )
    return speed_error, study.grid.mismatch


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only", default="", help="a regular expression for the files' names")
    arguments = parser.parse_args()
    paths = [
        path
        for path in sorted(stock_path("").rglob("*"))
        if path.suffix in (".xlsx", ".json") and re.search(arguments.only, path.name)
    ]
    print("| case | speeds | same | nudge |\n| --- | --- | --- | --- |")
    same = []
    with ProcessPoolExecutor(arguments.workers) as pool:
        for path, errors in zip(paths, pool.map(compare, paths), strict=True):
            if errors:
                speed_error, mismatch = errors
                same.append(speed_error <= SAME_SPEED)
                cells = path.name, f"{speed_error:.0e}", "yes" if same[-1] else "NO", str(mismatch or "ok")
                print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\n{sum(same)} of {len(same)} are the same; cosim refuses {len(paths) - len(same)} more files.")
    return 0 if all(same) else 1


if __name__ == "__main__":
    sys.exit(main())
