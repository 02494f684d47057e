"""`cosim inspect` on a large grid, against ANDES loading the same files and solving their power flow.

python validation/benchmark_inspect.py [CASE [--dyr FILE]]

The default is the 2,224-bus GBnetwork that ANDES ships.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from epoch_timing import machine

from cosim.io.grids.network import MAX_BUSES
from cosim.study.studyfile import stock_path

BARE = "import andes, sys; andes.load(sys.argv[1], addfile=sys.argv[2:] or None, no_output=True).PFlow.run()"


def seconds(*words, status=0):
    start_s = time.perf_counter()
    done = subprocess.run([sys.executable, *map(str, words)], capture_output=True, text=True)
    if done.returncode != status:
        sys.exit(done.stderr)
    return time.perf_counter() - start_s


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default=str(stock_path("GBnetwork/GBnetwork.xlsx")))
    parser.add_argument("--dyr")
    arguments = parser.parse_args()
    dyr = [arguments.dyr] if arguments.dyr else []
    print(machine())
    bare_s = seconds("-c", BARE, arguments.case, *dyr)
    ours_s = seconds("-m", "cosim", "inspect", arguments.case, *(["--dyr", *dyr] if dyr else []))
    print(f"inspect takes {ours_s:.1f} s, {ours_s / bare_s:.1f} times ANDES's loading and power flow.")
    with tempfile.TemporaryDirectory() as folder:
        oversize = Path(folder, "large.raw")
        oversize.write_text(
            "0,100,33\n\n\n" + "".join(f"{bus + 1},'B',230,1\n" for bus in range(10 * MAX_BUSES)) + "0\nQ\n"
        )
        refusal_s = seconds("-m", "cosim", "inspect", oversize, status=2)
        print(f"It refuses {10 * MAX_BUSES:,} buses in {refusal_s:.1f} s.")


if __name__ == "__main__":
    main()
