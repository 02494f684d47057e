"""Notes on what ANDES changes or assumes, without a word, on its way to an initialised system."""

from pathlib import Path
from typing import Any

import numpy as np

from cosim.core.errors import listing
from cosim.io.grids.solution import Match
from cosim.simulate.andes.case.generator_shares import doubled_controls
from cosim.simulate.andes.case.inventory import inventory
from cosim.simulate.andes.case.loading import Case
from cosim.simulate.andes.case.start_limits import moved_limit_notes, unmoved_limit_notes
from cosim.simulate.andes.devices import machine_frequencies_hz
from cosim.study.studyfile import stock_path

_NEEDS_NO_FREQUENCY = ("ACLine", "StaticShunt")
_PLAUSIBLE_LOADING = 1.25
"""Of a generator's MVA base."""


def notes_before_set_up(case: Case) -> list[str]:
    """Setting up erases ANDES's list of the values that it replaced."""
    replaced = [
        f"{model.class_name}.{name} = {model.params[name].default:g} ({len(devices)})"
        for model in case.system.models.values()
        for (name, fault), devices in model._param_corrections.items()
        if (model.group, name, fault) != ("SynGen", "M", "non_zero") and model.group != "Calculation"
    ]
    if not replaced:
        return []
    return [f"ANDES does not accept the values given for these parameters, and sets {listing(replaced, 20)}."]


def notes_after_set_up(case: Case, match: Match | None) -> list[str]:
    notes = []
    # In the cases that ANDES ships in its own formats, the voltages are only where the solver starts, and
    # the machines that stand for whole regions have their data on the system base.
    is_stock = case.reading is None and Path(case.path).is_relative_to(stock_path(""))
    if match and not match.agrees and not is_stock:
        notes.append(f"The power flow differs from the voltages that the file holds, by up to {match}.")
    if case.reading is None:
        notes += _other_frequencies(case.system) + doubled_controls(case.system)
    if not is_stock:
        notes += _beyond_their_base(case)
    return notes


def _beyond_their_base(case: Case) -> list[str]:
    """Return a note on generators whose output suggests that their MVA base is wrong."""
    overloaded = [
        f"{entry.name} at bus {entry.bus} gives {abs(entry.power_mva):,.0f} MVA, "
        f"{abs(entry.power_mva) / entry.rating_mva:.1f} times its base of {entry.rating_mva:g}"
        for entry in sorted(inventory(case), key=lambda entry: -abs(entry.power_mva) / entry.rating_mva)
        if entry.models and abs(entry.power_mva) > _PLAUSIBLE_LOADING * entry.rating_mva
    ]
    if not overloaded:
        return []
    rating = "MBASE" if case.reading else "Sn"
    return [
        f"A generator's inertia, droop, reactances and limits are on its own MVA base ({rating}). "
        f"Check it where the output is far above it: {listing(overloaded, 4)}."
    ]


def _other_frequencies(system: Any) -> list[str]:
    machines_hz = set(machine_frequencies_hz(system))
    others = [
        f"{name} ({listing(f'{value:g}' for value in sorted(found))} Hz)"
        for name, model in system.models.items()
        if "fn" in model.params and model.group not in _NEEDS_NO_FREQUENCY
        if (found := set(model.fn.v) - machines_hz)
    ]
    # 60 Hz is only the setting's default.
    if system.config.freq not in (60, *machines_hz):
        others.append(f"the system's setting ({system.config.freq:g} Hz)")
    if len(machines_hz) != 1 or not others:
        return []
    return [
        f"The grid runs at the machines' fn of {machines_hz.pop():g} Hz, and these have another: "
        f"{listing(others)}."
    ]


def notes_after_start(case: Case) -> list[str]:
    system = case.system
    return moved_limit_notes(system) + unmoved_limit_notes(system) + _ideal_sources(system)


def _ideal_sources(system: Any) -> list[str]:
    static = system.PV
    if not (left := np.flatnonzero(static.ue.v)).size:
        return []
    power_mw = np.abs(static.p0.v[left]).sum() * system.config.mva
    return [
        f"Generators with no dynamic model ({len(left)}, {power_mw:,.1f} MW) keep their power and hold their "
        f"voltage exactly, as in ANDES: at bus {listing(static.bus.v[uid] for uid in left)}."
    ]
