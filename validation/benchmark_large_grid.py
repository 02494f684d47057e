"""Training and validating with defaults on grids of several sizes, each against a bare 60 s run of ANDES.

python validation/benchmark_large_grid.py --case FILE [DYR] --case FILE [DYR] ...

The bare run is ANDES's own TDS, with no event unless --with-step is given. cosim only reads the files
for it, since ANDES's reader fails on some. Memory is the peak of the whole process tree, with shared pages
counted once. The last line is the power of the number of buses by which the time grows.
"""

import argparse
import contextlib
import json
import math
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil
from epoch_timing import machine

from cosim.linear.diagnosis import ASSUMED_STEP_SHARE
from cosim.study.settings import STOCK_PREFIX
from cosim.study.studyfile import stock_path

LOOK_EVERY_S = 0.5
BARE = """
import sys
from cosim.loading.study import case_files, read_settings
from cosim.simulate.andes.case.loading import load_case
from cosim.simulate.andes.case.startup import initialise
share, name, *dyr = sys.argv[1:]
own_loads = {"case": {"active_load": "case"}}
settings, _, folder = read_settings(name, dyr=dyr[0] if dyr else None, settings=own_loads)
case = load_case(*case_files(name, settings, folder), settings.case)
ss = case.system
if float(share):
    loads = [max(power, 0) for power in ss.PQ.p0.v]
    largest, source = ss.PQ.idx.v[loads.index(max(loads))], "Ppf" if ss.PQ.config.p2p else "Req"
    ss.add("Alter", t=1, model="PQ", dev=largest, src=source, method="+", amount=float(share) * sum(loads))
initialise(case)
ss.TDS.config.tf, ss.TDS.config.no_tqdm = 60, 1
ss.TDS.run()
print(ss.Bus.n, ss.dae.t)
"""
TITLES = (
    "grid",
    "buses",
    "bare ANDES, s",
    "train and validate, s",
    "CPU, s",
    "over bare",
    "peak GB",
    "run",
    "verdict",
)


class Measured(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_gb: float
    output: str


def children_cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measured(folder, *words):
    start_s = time.perf_counter()
    start_cpu_s = children_cpu_s()
    peak_bytes = 0
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        process = psutil.Popen([sys.executable, *words], cwd=folder, stdout=output, stderr=errors)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):  # A process may end while it is read.
                tree = [process, *process.children(recursive=True)]
                memories = [each.memory_full_info() for each in tree]
                peak_bytes = max(peak_bytes, sum(getattr(memory, "pss", memory.rss) for memory in memories))
            with contextlib.suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                process.wait(LOOK_EVERY_S)
        wall_s = time.perf_counter() - start_s
        output.seek(0)
        errors.seek(0)
        text = output.read()
        if not text:
            sys.exit(errors.read())
    return Measured(wall_s, children_cpu_s() - start_cpu_s, peak_bytes / 1e9, text)


def bare_time(run):
    reached_s = float(run.output.split()[-1])
    if reached_s < 60 - 1e-6:
        return f"{run.wall_s:.0f} (it stops at {reached_s:.1f} s)"
    return f"{run.wall_s:.0f}"


def located(name):
    return str(
        stock_path(name.removeprefix(STOCK_PREFIX)) if name.startswith(STOCK_PREFIX) else Path(name).resolve()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", nargs="+", action="append", metavar="FILE", required=True)
    parser.add_argument("--with-step", action="store_true", help="the bare run has a step of 2%% of the load")
    arguments = parser.parse_args()
    sizes = []
    cases = arguments.case
    share = ASSUMED_STEP_SHARE * arguments.with_step
    print(machine())
    print(f"| {' | '.join(TITLES)} |\n" + "| --- " * len(TITLES) + "|")
    for case, *dyr in ([*map(located, files)] for files in cases):
        with tempfile.TemporaryDirectory() as folder:
            bare = measured(folder, "-c", BARE, str(share), case, *dyr)
            ours = measured(folder, "-m", "cosim.validate", case, *(["--dyr", *dyr] if dyr else []), "--json")
        buses = int(bare.output.split()[-2])
        report = json.loads(ours.output)
        if "runs" not in report:
            sys.exit(ours.output)
        cells = [
            report["study"],
            f"{buses:,}",
            bare_time(bare),
            f"{ours.wall_s:.0f}",
            f"{ours.cpu_s:.0f}",
        ]
        cells += [f"{ours.wall_s / bare.wall_s:.1f}", f"{ours.peak_gb:.2f}"]
        cells += [report["runs"]["policy"]["ending"], "passes" if report["passed"] else "fails"]
        print(f"| {' | '.join(cells)} |", flush=True)
        sizes.append((buses, ours.wall_s))
    (fewest, least_s) = min(sizes)
    (most, most_s) = max(sizes)
    if most > fewest:
        print(f"\nTime grows as the power {math.log(most_s / least_s, most / fewest):.2f} of the buses.")


if __name__ == "__main__":
    main()
