"""Where the repository and the tests' input files are."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
FAULTS = ROOT / "tests" / "faults"
SAVED = ROOT / "tests" / "saved"
