"""Variants of a loaded study, which spare a test the ANDES system that loading builds."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from cosim.loading.study import with_events as with_checked_events
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.tables.units import read_units


def with_unit_columns(study, **columns):
    """Return the study with the unit table that has these columns. Its buses stay, as does all it derived."""
    table = pd.DataFrame({"bus": study.buses} | columns)
    return replace(
        study, units=read_units(table, study.grid.buses, study.grid.base_mva, study.settings.units)
    )


def with_events(study, *events, folder=Path()):
    """Return the study with these events. The file of a load profile is looked for in `folder`."""
    ready = [
        event.with_series(study.grid, folder) if isinstance(event, MovingLoad) else event for event in events
    ]
    return with_checked_events(study, ready, "the test")
