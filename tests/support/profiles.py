"""Profiles read on the four-bus grid, which has 200 MW of load at bus 3 and 50 MW at bus 4."""

from pathlib import Path

from cosim.study.events.moving_loads import LoadProfile
from tests.support.four_buses import base_study
from tests.support.paths import FAULTS


def series_of(source, **keys):
    """Return the series of a file in tests/faults, or of content saved as load.csv in the working folder."""
    if isinstance(source, str) and "\n" not in source:
        path = FAULTS / source
    else:
        path = Path("load.csv")
        path.write_bytes(source.encode() if isinstance(source, str) else source)
    return LoadProfile(file=str(path), **keys).with_series(base_study().grid, Path()).series


def final_mw(series):
    """Return the load that a series has added at each bus by its end."""
    return dict(zip(series.buses, series.power_mw[-1], strict=True))


def notes_text(series):
    return " ".join(series.notes)
