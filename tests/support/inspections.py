"""`cosim inspect` on variants of the four-bus grid."""

import json

from cosim.validate.inspection import inspect_case
from tests.support.grids import command, write_case
from tests.support.model_grids import only_models_of
from tests.support.paths import FAULTS
from tests.support.raw_files import RAW, saved

_CONSTANT_POWER = {"case": {"active_load": "constant_power"}}
"""Stated, so that a refused grid is not tried again with another load model."""


def fault_text(name):
    return (FAULTS / name).read_text()


def inspected(folder, dyr, raw=RAW):
    """The inspection of a raw and a dyr text."""
    raw_path, _, dyr_path = saved(folder, raw, dyr)
    with only_models_of(raw_path, dyr_path):
        return inspect_case(str(raw_path), dyr=str(dyr_path), settings=_CONSTANT_POWER)


def inspected_json(folder, case, dyr=None):
    """The inspection of a JSON case, with any dyr text beside it."""
    dyr_path = None
    if dyr:
        dyr_path = str(folder / "grid.dyr")
        (folder / "grid.dyr").write_text(dyr)
    return inspect_case(str(write_case(folder, case)), dyr=dyr_path, settings=_CONSTANT_POWER)


def inspect_command(capsys, *words, status=0):
    """The JSON that the command prints. Standard error has one line for a refusal, and nothing else."""
    actual_status, out, err = command(capsys, "inspect", *words, "--json")
    assert actual_status == status
    assert len(err.splitlines()) == (1 if status else 0)
    return json.loads(out)


def note_with(notes, *facts):
    """The one note that has all of these facts."""
    matches = [note for note in notes if all(fact in note for fact in facts)]
    assert len(matches) == 1, notes
    return matches[0]
