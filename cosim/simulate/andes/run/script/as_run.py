"""The study that a user's own system really ran, which may differ from the one that it was given."""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.notes import notes_of
from cosim.core.types import Array
from cosim.simulate.andes.models.rldai import RLDAI
from cosim.study.grid import Grid
from cosim.study.study import Study

# The time constants that a script may set, by their names in ANDES.
LAG = "RLDAI.T"
FILTER = "RLDAI.Tf"
WASHOUT = "RLDAI.Tw"
INTERCHANGE = "Interchange.T"
# A workbook rounds the last digit.
_SAME_VALUE_RTOL = 1e-12


def require_frequency(study: Study, frequencies_hz: list[float]) -> None:
    """Refuse machines with another nominal frequency than the study's, in which all its hertz are given."""
    others_hz = sorted(set(frequencies_hz) - {study.grid.frequency_hz})
    if others_hz:
        raise InputError(
            f"Study '{study.name}' is for {study.grid.frequency_hz:g} Hz, and this ANDES system has machines "
            f"whose fn is {listing(f'{value:g}' for value in others_hz)} Hz. Set fn first, and then make a "
            "study for the system with cosim.load_study(ss).",
            kind="conflict",
            field="fn",
        )


def time_constants_s(model: RLDAI) -> dict[str, Array]:
    """Return the time constants that ANDES integrates with. A parameter's own array can say otherwise."""
    system = model.system
    states = {LAG: model.p, FILTER: model.L_y, WASHOUT: model.WO_x}
    if model.study.control_areas.has_interchange:
        states[INTERCHANGE] = system.Interchange.error
    return {name: system.dae.Tf[state.a] for name, state in states.items()}


def on_grid(study: Study, grid: Grid) -> Study:
    """Return the study on the system's own grid, whose buses may be others or in another order."""
    grid = replace(grid, notes=study.grid.notes, stand_ins=study.grid.stand_ins)
    if not study.control_areas.has_interchange:
        return replace(study, grid=grid)
    without_area = [bus for bus in grid.buses if bus not in study.grid.position]
    if without_area:
        raise InputError(
            f"Study '{study.name}' has no control area for bus {listing(without_area)} of this ANDES system. "
            "Add every bus first, and then make a study with cosim.load_study(ss, areas=...).",
            kind="conflict",
            field="control.areas",
        )
    of_bus = study.control_areas.of_bus[[study.grid.position[bus] for bus in grid.buses]]
    return replace(study, grid=grid, areas=replace(study.control_areas, of_bus=of_bus))


def with_time_constants(study: Study, actual_s: dict[str, Array]) -> Study:
    """Return the study with the values of `time_constants_s`, and a note on those that are not its own."""
    settings = study.settings
    stated_s: dict[str, Array | float] = {
        LAG: study.lag_s,
        FILTER: settings.meters.filter_s,
        WASHOUT: settings.meters.washout_s,
        INTERCHANGE: settings.control.interchange_filter_s,
    }
    differs = {
        name: ~np.isclose(values_s, stated_s[name], rtol=_SAME_VALUE_RTOL, atol=0)
        for name, values_s in actual_s.items()
    }
    changed = [name for name in differs if differs[name].any()]
    if not changed:
        return study
    for name in changed:
        _require_linear_model(name, actual_s[name])

    hardware = study.units.hardware
    if (differs[LAG] & (hardware.ramped | hardware.stores)).any():
        raise InputError(
            f"{LAG} was changed for a unit with a ramp rate or stored energy, whose limits still follow the "
            "study's lag. Give the lag in the study (units.lag_s, or the unit table's lag_s).",
            kind="unsupported",
            field=LAG,
        )
    hardware = replace(hardware, lag_s=np.where(differs[LAG], actual_s[LAG], hardware.lag_s))

    meters = {"filter_s": float(actual_s[FILTER][0]), "washout_s": float(actual_s[WASHOUT][0])}
    sections: dict[str, Any] = {"meters": settings.meters.model_copy(update=meters)}
    if INTERCHANGE in changed:
        control = {"interchange_filter_s": float(actual_s[INTERCHANGE][0])}
        sections["control"] = settings.control.model_copy(update=control)
    note = f"The script set {listing(changed)}. The report takes those values in place of the study's."
    return replace(
        study,
        settings=settings.model_copy(update=sections),
        units=replace(study.units, given_hardware=hardware),
        notes=(*study.notes, *notes_of("units", [note])),
    )


def _require_linear_model(name: str, values_s: Array) -> None:
    """Refuse time constants that a study cannot hold. Only the actuators' lags may differ between units."""
    may_differ = name == LAG
    if (values_s > 0).all() and (may_differ or np.ptp(values_s) == 0):
        return
    wanted = "a positive value" if may_differ else "the same positive value"
    raise InputError(
        f"{name} is {listing(f'{value:g}' for value in values_s)} s, which cosim's linear model "
        f"cannot take. Give every device {wanted}.",
        kind="unsupported",
        field=name,
    )
