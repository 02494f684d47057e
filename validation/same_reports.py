"""Show that a change leaves the built-in studies' results as they were.

python validation/same_reports.py record BEFORE     (on the earlier commit)
python validation/same_reports.py record AFTER
python validation/same_reports.py compare BEFORE AFTER

Figures, flags and keys must agree. Changed words are counted, and `--words` prints them.
"""

import argparse
import json
import math
import subprocess
import sys
from pathlib import Path

STUDIES = [
    "ieee14",
    "ieee39",
    "ieee39-congested",
    "ieee39-hour",
    "ieee39-low-inertia",
    "ieee39-paper",
    "ieee39-pi",
    "kundur",
    "npcc",
    "wecc",
]
RUNS = {study: [study] for study in STUDIES} | {
    "ieee39 on the surrogate": ["ieee39", "--simulator", "surrogate"],
    "ieee39-pi on the surrogate": ["ieee39-pi", "--simulator", "surrogate"],
    "ieee39-paper on the surrogate": ["ieee39-paper", "--simulator", "surrogate"],
    "ieee39 with areas": ["ieee39", "--set", "control.areas=case", "--policy", "linear:0.1", "--with-agc"],
    "ieee14 on plain ANDES": ["ieee14", "--set", "simulation.engine=andes"],
}
RELATIVE_TOLERANCE = 1e-6
ABSOLUTE_TOLERANCE = 1e-9


def record(folder, names):
    """Validate each run, and keep its saved files and its printed text in a folder of its own."""
    for name in names or RUNS:
        out = folder / name
        command = [sys.executable, "-m", "cosim.validate", *RUNS[name], "--out", str(out)]
        done = subprocess.run(command, capture_output=True, text=True)
        if not (out / "report.json").exists():
            sys.exit(f"{name} gave no report:\n{done.stderr}")
        (out / "printed.txt").write_text(done.stdout)
        print(f"{name}: exit status {done.returncode}", flush=True)


def leaves(value, path=""):
    """Return the numbers, flags and words of a JSON value, by their paths."""
    if isinstance(value, list):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {path: value}
    return {key: leaf for name, item in value.items() for key, leaf in leaves(item, f"{path}/{name}").items()}


def results(folder):
    """Return the leaves of a saved report, without those that say when and where it was made."""
    report = json.loads((folder / "report.json").read_text())
    del report["provenance"]
    return leaves(report)


def agree(before, after):
    if isinstance(before, float) and isinstance(after, float):
        return math.isclose(before, after, rel_tol=RELATIVE_TOLERANCE, abs_tol=ABSOLUTE_TOLERANCE)
    return before == after


def compare(before_folder, after_folder, show_words):
    """Print what differs in each run of the later record, and return whether all figures agree."""
    all_agree = True
    for folder in sorted(after_folder.iterdir()):
        before = results(before_folder / folder.name)
        after = results(folder)
        paths = sorted(before.keys() | after.keys())
        changed = [path for path in paths if not agree(before.get(path, ...), after.get(path, ...))]
        words = [path for path in changed if {type(before.get(path)), type(after.get(path))} == {str}]
        figures = [path for path in changed if path not in words]
        print(f"{folder.name}: of {len(paths)} values, {len(figures)} figures and {len(words)} texts differ")
        for path in figures[:20] + (words if show_words else []):
            print(
                f"  {path}\n    before: {before.get(path, 'absent')}\n    after:  {after.get(path, 'absent')}"
            )
        all_agree = all_agree and not figures
    return all_agree


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    recording = commands.add_parser("record")
    recording.add_argument("folder", type=Path)
    recording.add_argument("names", nargs="*", help="the runs to record; all by default")
    comparing = commands.add_parser("compare")
    comparing.add_argument("before", type=Path)
    comparing.add_argument("after", type=Path)
    comparing.add_argument("--words", action="store_true")
    options = parser.parse_args()
    if options.command == "record":
        record(options.folder, options.names)
        return 0
    return 0 if compare(options.before, options.after, options.words) else 1


if __name__ == "__main__":
    sys.exit(main())
