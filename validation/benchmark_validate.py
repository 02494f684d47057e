"""The whole `validate ieee39` against a bare ANDES script that simulates the case for 60 s.

python validation/benchmark_validate.py
"""

import subprocess
import sys
import tempfile
import time

from epoch_timing import machine

REPEATS = 3
BARE = """
import andes
ss = andes.load(andes.get_case("ieee39/ieee39_full.xlsx"), setup={setup}, no_output=True, default_config=True)
{event}
ss.PFlow.run()
ss.TDS.config.tf, ss.TDS.config.no_tqdm = 60, 1
assert ss.TDS.run()
"""
LOAD_STEP = """
ss.PQ.config.p2p, ss.PQ.config.p2z = 1, 0
for bus in (13, 21, 27):
    load = ss.add("PQ", bus=bus, p0=0, q0=0, Vn=345)
    ss.add("Alter", t=1, model="PQ", dev=load, src="Ppf", method="+", amount=3)
ss.setup()
"""
COMMANDS = {
    "bare ANDES, the case as it is": ["-c", BARE.format(setup=True, event="")],
    "bare ANDES, with the study's load steps": ["-c", BARE.format(setup=False, event=LOAD_STEP)],
    "cosim validate ieee39": ["-m", "cosim.validate", "ieee39"],
}


def main():
    print(machine())
    times_s = {name: [] for name in COMMANDS}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(REPEATS):
            for name, words in COMMANDS.items():
                start_s = time.perf_counter()
                subprocess.run([sys.executable, *words], cwd=folder, check=True, capture_output=True)
                times_s[name].append(time.perf_counter() - start_s)
    ours_s = min(times_s["cosim validate ieee39"])
    print("| command | seconds | validate over this |\n| --- | --- | --- |")
    for name, measured_s in times_s.items():
        print(f"| {name} | {min(measured_s):.1f} | {ours_s / min(measured_s):.2f} |")


if __name__ == "__main__":
    main()
