"""The compiled engine against plain ANDES: a step with the controller, or whole commands.

python validation/benchmark_engine.py [CASE [--dyr FILE]]    # a minute, and more with a large case
python validation/benchmark_engine.py --commands             # up to half an hour
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from types import SimpleNamespace
from unittest import mock

from epoch_timing import machine

import cosim
from cosim.core.threads import one_blas_thread
from cosim.simulate.andes.compiled import matrix
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.validate.policies import choose_policy

STUDIES = ("ieee39", "npcc", "wecc")
COMMANDS = (("sweep", "ieee39"), ("validate", "ieee39-hour"))
REPEATS = 3
AFTER_EVENT_S = 10.0


def timed(function, name, spent_s):
    def call(*arguments, **options):
        start_s = time.perf_counter()
        try:
            return function(*arguments, **options)
        finally:
            spent_s[name] += time.perf_counter() - start_s

    return call


@one_blas_thread()
def step_row(study, policy, repeats=REPEATS):
    """All that `TDS.run` does counts, the recording too. The engines take turns, against busy spells."""
    simulator = AndesSimulator(study)
    spent_s = Counter()
    tds = simulator.system.TDS
    tds.run = timed(tds.run, "run", spent_s)

    def step_us(engine, part="run"):
        simulator.engine = engine
        spent_s.clear()
        simulator.run(policy, for_s=AFTER_EVENT_S)
        return 1e6 * spent_s[part] / simulator.system.dae.kcount

    first_us = step_us("compiled")
    turns = [(step_us("andes"), step_us("compiled")) for _ in range(repeats)]
    plain_us, compiled_us = map(min, zip(*turns, strict=True))
    klu = {
        name: timed(getattr(matrix.klu, name), "KLU", spent_s) for name in ("symbolic", "numeric", "solve")
    }
    with mock.patch.object(matrix, "klu", SimpleNamespace(**klu)):
        floor_us = min(step_us("compiled", "KLU") for _ in range(repeats))
    start_s = (first_us - compiled_us) * simulator.system.dae.kcount / 1e6
    return (
        f"| {study.name} | {len(study.grid.buses):,} | {plain_us:,.0f} | {compiled_us:,.0f} | "
        f"{plain_us / compiled_us:.1f} | {floor_us:,.0f} | {compiled_us / floor_us:.1f} | {start_s:.1f} |"
    )


def steps(case, dyr):
    titles = "buses | plain, µs | compiled, µs | times faster | in KLU, µs | over KLU | first run's extra, s"
    print(f"| study | {titles} |\n" + "| --- " * 8 + "|")
    for study in map(cosim.load_study, STUDIES):
        print(step_row(study, choose_policy(study, None).controller), flush=True)
    if case:
        study = cosim.load_study(case, dyr=dyr)
        print(step_row(study, cosim.Policy.linear(study.buses, study.slope_cap / 10), repeats=1))


def command(*words):
    """Run a command, and return its time and its verdicts."""
    with tempfile.TemporaryDirectory() as folder:
        start_s = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "cosim", *words, "--json"], cwd=folder, capture_output=True, check=True
        )
        wall_s = time.perf_counter() - start_s
        found = json.loads(done.stdout)
    return wall_s, [
        item.get("status", item.get("passed")) for item in found.get("scenarios") or found["checks"]
    ]


def commands():
    print("| command | plain ANDES, s | default, s | times faster | same verdicts |\n" + "| --- " * 5 + "|")
    for words in COMMANDS:
        default_s, verdicts = command(*words)
        plain_s, plain_verdicts = command(*words, "--set", "simulation.engine=andes")
        figures = (
            f"{plain_s:.0f} | {default_s:.0f} | {plain_s / default_s:.1f} | {verdicts == plain_verdicts}"
        )
        print(f"| cosim {' '.join(words)} | {figures} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", help="a further grid, which gets linear DAI")
    parser.add_argument("--dyr")
    parser.add_argument("--commands", action="store_true")
    arguments = parser.parse_args()
    print(machine())
    commands() if arguments.commands else steps(arguments.case, arguments.dyr)


if __name__ == "__main__":
    main()
