"""Notes on what ANDES changes or assumes, without a word, on its way to an initialised system."""

from pathlib import Path
from typing import Any

import numpy as np

from cosim.core.errors import listing
from cosim.io.grids.network import DEFAULT_FREQUENCY_HZ
from cosim.io.grids.solution import Match
from cosim.simulate.andes.case.generator_shares import doubled_controls
from cosim.simulate.andes.case.inventory import InventoryEntry, inventory
from cosim.simulate.andes.case.loading import Case
from cosim.simulate.andes.case.start_limits import moved_limit_notes, unmoved_limit_notes
from cosim.simulate.andes.devices import machine_frequencies_hz
from cosim.study.studyfile import stock_path

_NEEDS_NO_FREQUENCY = ("ACLine", "StaticShunt")
"""The groups that have a parameter fn, and no use for it."""
_PLAUSIBLE_LOADING = 1.25
"""The maximum output of a generator that passes without a note, as a multiple of its MVA base."""


def notes_before_set_up(case: Case) -> list[str]:
    """Return a note on the values that ANDES has replaced by defaults. Setting up erases its list of them."""
    replaced = []
    for model in case.system.models.values():
        if model.group == "Calculation":
            continue
        for (name, fault), devices in model._param_corrections.items():
            is_infinite_bus = (model.group, name, fault) == ("SynGen", "M", "non_zero")
            if not is_infinite_bus:  # That has a refusal of its own.
                replaced.append(
                    f"{model.class_name}.{name} = {model.params[name].default:g} ({len(devices)})"
                )
    if not replaced:
        return []
    return [f"ANDES does not accept the values given for these parameters, and sets {listing(replaced, 20)}."]


def notes_after_set_up(case: Case, match: Match | None) -> list[str]:
    """Return the notes on a solved power flow, given how it compares with the voltages in the file."""
    notes = []
    is_andes_format = case.reading is None
    # In the cases that ANDES ships in its own formats, the voltages are only where the solver starts, and
    # the machines that stand for whole regions have their data on the system base.
    is_stock = is_andes_format and Path(case.path).is_relative_to(stock_path(""))
    if match and not match.agrees and not is_stock:
        notes.append(f"The power flow differs from the voltages that the file holds, by up to {match}.")
    if is_andes_format:
        notes += _other_frequency_notes(case.system) + doubled_controls(case.system)
    if not is_stock:
        notes += _overload_notes(case)
    return notes


def _loading(generator: InventoryEntry) -> float:
    return abs(generator.power_mva) / generator.rating_mva


def _overload_notes(case: Case) -> list[str]:
    """Return a note on generators whose output suggests that their MVA base is wrong."""
    overloaded = [
        f"{generator.name} at bus {generator.bus} gives {abs(generator.power_mva):,.0f} MVA, "
        f"{_loading(generator):.1f} times its base of {generator.rating_mva:g}"
        for generator in sorted(inventory(case), key=_loading, reverse=True)
        if generator.models and _loading(generator) > _PLAUSIBLE_LOADING
    ]
    if not overloaded:
        return []
    column = "MBASE" if case.reading else "Sn"
    return [
        f"A generator's inertia, droop, reactances and limits are on its own MVA base ({column}). "
        f"Check it where the output is far above it: {listing(overloaded, 4)}."
    ]


def _other_frequency_notes(system: Any) -> list[str]:
    """Return a note on the devices whose nominal frequency is not the machines'."""
    machine_frequencies = set(machine_frequencies_hz(system))
    if len(machine_frequencies) != 1:
        return []
    grid_hz = machine_frequencies.pop()
    others = []
    for name, model in system.models.items():
        if "fn" not in model.params or model.group in _NEEDS_NO_FREQUENCY:
            continue
        others_hz = sorted(set(model.fn.v) - {grid_hz})
        if others_hz:
            others.append(f"{name} ({listing(f'{value:g}' for value in others_hz)} Hz)")
    # The system's setting is often only left at its default.
    if system.config.freq not in (DEFAULT_FREQUENCY_HZ, grid_hz):
        others.append(f"the system's setting ({system.config.freq:g} Hz)")
    if not others:
        return []
    return [
        f"The grid runs at the machines' fn of {grid_hz:g} Hz, and these have another: {listing(others)}."
    ]


def notes_after_start(case: Case) -> list[str]:
    """Return the notes on initialised dynamics: limits that were passed, and generators without a model."""
    system = case.system
    return moved_limit_notes(system) + unmoved_limit_notes(system) + _ideal_source_notes(system)


def _ideal_source_notes(system: Any) -> list[str]:
    # A dynamic model switches off the generator of the power flow that it replaces.
    generators = system.PV
    uids = np.flatnonzero(generators.ue.v)
    if not uids.size:
        return []
    power_mw = np.abs(generators.p0.v[uids]).sum() * system.config.mva
    return [
        f"Generators with no dynamic model ({len(uids)}, {power_mw:,.1f} MW) keep their power and hold their "
        f"voltage exactly, as in ANDES: at bus {listing(generators.bus.v[uid] for uid in uids)}."
    ]
