"""The main job on the lowest version of every dependency that pyproject.toml allows.

    python validation/lowest_versions.py FOLDER

It makes an environment in FOLDER, which takes several GB with that release of torch. It then validates a
shipped policy, trains and validates one on a PSS/E grid, and runs a sweep on the compiled engine.
"""

import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
GRID = [str(ROOT / "tests" / "faults" / "base.raw"), "--dyr", str(ROOT / "tests" / "faults" / "base.dyr")]
JOBS = [
    ["validate", "ieee39"],
    ["verify", "results/ieee39"],
    ["validate", *GRID, "--set", "training.epochs=10"],
    ["sweep", "ieee14"],
]


def floors():
    """Each dependency, pinned to the lowest version allowed."""
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return [requirement.partition(",")[0].replace(">=", "==") for requirement in declared]


def main(folder):
    folder = Path(folder).resolve()
    venv.create(folder / "venv", with_pip=True, symlinks=True)
    python = str(folder / "venv" / "bin" / "python")
    subprocess.run([python, "-m", "pip", "install", "-q", "-e", ROOT, *floors()], check=True)
    print(", ".join(floors()), flush=True)
    # ANDES keeps its generated code under HOME, and another release of SymPy would write other code.
    environment = os.environ | {"HOME": str(folder)}
    statuses = [
        subprocess.run([python, "-m", "cosim", *job], cwd=folder, env=environment).returncode for job in JOBS
    ]
    print("Exit statuses:", statuses)
    return int(any(statuses))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
