"""What the certificate adds to `validate ieee39`, and what it finds and costs on other grids.

python validation/benchmark_certificate.py [CASE --dyr FILE] [--train]

A CASE gets a newly trained policy. --train also trains each built-in study with and without the certificate.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from functools import partial

from epoch_timing import machine, verdict

import cosim

REPEATS = 3
STUDIES = ("ieee14", "kundur", "ieee39", "ieee39-low-inertia", "npcc", "wecc")
SKIPPED = ("--set", "certificate.max_states=0")


def timed(work):
    start_s = time.perf_counter()
    result = work()
    return time.perf_counter() - start_s, result


def added_to_validate():
    times_s = {(): [], SKIPPED: []}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(REPEATS):
            for words, measured_s in times_s.items():
                command = [sys.executable, "-m", "cosim.validate", "ieee39", *words]
                run = partial(subprocess.run, command, cwd=folder, check=True, capture_output=True)
                measured_s.append(timed(run)[0])
    with_s, without_s = map(min, times_s.values())
    print(
        f"validate ieee39 takes {with_s:.1f} s, and {without_s:.1f} s without: "
        f"{with_s / without_s - 1:+.0%}\n"
    )
    return with_s / without_s - 1


def row(name, study, policy=None):
    certify_s, found = timed(partial(cosim.certify, study, policy=policy))
    validate_s, _ = timed(partial(cosim.validate_study, study, policy=policy))
    margin = min((proof.margin for proof in found.proofs), default="")
    size = len(study.grid.buses), len(study.buses), len(cosim.linear_model(study).a)
    cells = (
        name,
        *size,
        found.status,
        margin,
        f"{certify_s:.1f}",
        f"{certify_s / (validate_s - certify_s):.0%}",
    )
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def added_to_loss(name):
    studies = (cosim.load_study(name, settings={"certificate": {"in_training": on}}) for on in (False, True))
    (free_s, free), (kept_s, kept) = (timed(partial(cosim.train_policy, study)) for study in studies)
    added = kept.training.held_out_loss / free.training.held_out_loss - 1
    print(
        f"| {name} | {cosim.certify(name, policy=free).status} | {added:+.1%} | {kept_s / free_s:.1f} |",
        flush=True,
    )
    return added


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?")
    parser.add_argument("--dyr")
    parser.add_argument("--train", action="store_true")
    arguments = parser.parse_args()
    print(machine())
    targets = {"it adds at most a fifth to validate ieee39": added_to_validate() <= 0.2}
    print("| grid | buses | units | states | status | margin | seconds | added to validate_study |")
    for name in STUDIES:
        row(name, cosim.load_study(name))
    if arguments.case:
        study = cosim.load_study(arguments.case, dyr=arguments.dyr)
        row(study.name, study, cosim.train_policy(study))
    if arguments.train:
        print("\n| study | trained without it | loss with it | time with it, times |")
        targets["it costs at most 2% of the loss"] = max(map(added_to_loss, STUDIES)) <= 0.02
    return verdict(targets)


if __name__ == "__main__":
    sys.exit(main())
