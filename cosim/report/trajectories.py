"""Trajectories as CSV, with headers such as `injection_mw:30`."""

import csv
import io
import math
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.core.errors import InputError
from cosim.core.types import bus_id
from cosim.io.files import read_text

_MAX_MB = 2000
_NAMED = ("deviation_hz", "frequency_hz", "flow_mva", "load_mw")
"""The quantities whose columns are names. The others have a column for each bus or control area."""


def to_csv(frame: pd.DataFrame) -> str:
    """Return a trajectory as CSV. The quantity leads each header, so no user's name can start a formula."""
    header = io.StringIO()
    names = [f"{quantity}:{name}" for quantity, name in frame.columns]
    csv.writer(header, lineterminator="\n").writerow(["time_s", *names])
    body = io.StringIO()
    formats = ["%.10g"] + ["%.7g"] * len(names)
    np.savetxt(body, np.column_stack([frame.index, frame.to_numpy()]), fmt=formats, delimiter=",")
    return header.getvalue() + body.getvalue().replace("nan", "")


def from_csv(path: Path, *, end_s: float | None = None) -> pd.DataFrame:
    """Read a trajectory, and refuse one that is cut short. `end_s` is where its report says that it ends."""
    text = read_text(path, max_mb=_MAX_MB)
    try:
        frame = pd.read_csv(io.StringIO(text), index_col="time_s", dtype=float)
        _require_whole(text, frame, end_s)
        pairs = [header.split(":", 1) for header in frame.columns]
        columns = [(quantity, name if quantity in _NAMED else bus_id(name)) for quantity, name in pairs]
    except ValueError as error:
        raise InputError(
            f"{path} is not a trajectory as cosim wrote it ({error}). Restore or delete it.",
            kind="unreadable",
            file=path,
        ) from None
    frame.columns = pd.MultiIndex.from_tuples(columns, names=["quantity", "name"])
    return frame


def _require_whole(text: str, frame: pd.DataFrame, end_s: float | None) -> None:
    if frame.empty:
        raise ValueError("it has no values")
    if not text.endswith("\n"):
        raise ValueError("its last line is cut short")
    last_s = frame.index[-1]
    # The file has ten digits.
    if end_s is not None and not math.isclose(last_s, end_s, rel_tol=1e-8, abs_tol=1e-8):
        raise ValueError(f"it ends at {last_s:.9g} s, and the report's run at {end_s:.9g} s")
