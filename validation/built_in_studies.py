"""Every built-in study that runs in ANDES, to its end: the first table of docs/benchmarks.md.

python validation/built_in_studies.py
"""

import math
import sys

import cosim
from cosim.study.studyfile import built_in_studies


def cell(value, decimals):
    return "-" if math.isnan(value) else f"{value:.{decimals}f}"


def main():
    print(
        "| study | nadir, Hz | linear DAI | no control | settling, s | linear DAI | minimum damping "
        "| passes |"
    )
    print("| --- " * 8 + "|")
    passed = []
    # The paper's policy is made for its own model, and oscillates in ANDES. The hour has no step.
    for name in (name for name in built_in_studies() if name not in ("ieee39-paper", "ieee39-hour")):
        report = cosim.validate_study(name)
        runs = report.runs
        cells = [cell(value, 3) for value in runs.nadir_hz] + [
            cell(value, 0) for value in runs.settling_s[:2]
        ]
        cells += [f"{runs.min_damping.policy:.1%}", "yes" if report.passed else "NO"]
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)
        passed.append(report.passed)
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
