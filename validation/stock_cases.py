"""`cosim validate` on every grid file that ANDES ships: a verdict or one message, never a traceback.

python validation/stock_cases.py [--workers 2] [--only TEXT] [--epochs 10] [--limit-s 150]

Training and the runs are cut short to save time, so a slow grid may fail here and pass by default.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from cosim.study.studyfile import stock_path

ROOT = stock_path("")
TIMEOUT_S = 3600


def cases():
    """Each file, and each raw file with every dyr file beside it."""
    for path in sorted(ROOT.rglob("*")):
        if path.suffix in (".xlsx", ".json", ".m", ".raw"):
            partners = sorted(path.parent.glob("*.dyr")) if path.suffix == ".raw" else []
            yield from ((path, dyr) for dyr in partners or [None])


def outcome(path, dyr, options):
    """Whether the command behaved, and what it said."""
    words = [
        sys.executable,
        "-m",
        "cosim.validate",
        path,
        *(["--dyr", dyr] if dyr else []),
        "--json",
        *options,
    ]
    with tempfile.TemporaryDirectory() as folder:
        try:
            done = subprocess.run(
                words,
                cwd=folder,
                capture_output=True,
                text=True,
                timeout=TIMEOUT_S,
                env=os.environ | {"OMP_NUM_THREADS": "1"},
            )
        except subprocess.TimeoutExpired:
            return False, "HANG"
    last = done.stderr.strip().split("\n")[-1]
    if "Traceback" in done.stderr or done.returncode not in (0, 1, 2):
        return False, f"CRASH ({done.returncode}): {last}"
    if done.stdout:
        failures = [check["name"] for check in json.loads(done.stdout)["checks"] if not check["passed"]]
        return True, "fails " + ", ".join(failures) if failures else "passes"
    message = last.removeprefix("cosim validate: ").replace(str(path), "").lstrip(": ")
    return True, f"exit {done.returncode}: " + re.split(r"\. | \(largest", message)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only", default="", help="a regular expression for the files' names")
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--limit-s", type=float, default=150.0)
    arguments = parser.parse_args()
    options = [
        "--set",
        f"training.epochs={arguments.epochs}",
        "--set",
        f"simulation.limit_s={arguments.limit_s}",
    ]

    def row(case):
        start_s = time.monotonic()
        behaved, text = outcome(*case, options)
        name = " + ".join(Path(file).name for file in case if file)
        print(f"| {name} | {text} | {time.monotonic() - start_s:.0f} |", flush=True)
        return behaved

    print("| case | outcome | seconds |\n| --- | --- | --- |")
    with ThreadPoolExecutor(arguments.workers) as pool:
        behaved = list(pool.map(row, (case for case in cases() if re.search(arguments.only, case[0].name))))
    print(f"\n{sum(behaved)} of {len(behaved)} ended in a verdict or one message.")
    return 0 if all(behaved) else 1


if __name__ == "__main__":
    sys.exit(main())
