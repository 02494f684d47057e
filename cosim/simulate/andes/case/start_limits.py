"""Limits that the power flow starts a device beyond. Each is moved to that point, and a note names it.

ANDES itself moves a fixed limit on a state. It does not move a gate or a limit that follows other variables,
and it moves a limit on some algebraic signals too late. `_START_VALUES` lists those.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from andes.core import Algeb, NumParam
from andes.core.service import VarService

from cosim.core.errors import listing
from cosim.core.types import Array
from cosim.simulate.andes import hooks
from cosim.simulate.andes.devices import Device, devices_where, models_in_use
from cosim.simulate.andes.limiters import is_limiter

_MARGIN_PU = 1e-7
"""Keeps the start just inside a moved limit, so that rounding does not decide whether the limit acts."""
_MOVED_PU = 1e-6
"""How far a limit must be from the file's value to count as moved."""

_StartValues = dict[str, Array]
"""For each limit's parameter, the value that puts the limit exactly at the start."""


def _max_and_min(signal: str, value: Array) -> _StartValues:
    return {f"{signal}MAX": value, f"{signal}MIN": value}


def _exac4(model: Any) -> _StartValues:
    """Efd = KA·VI, and Efd is limited to VR - KC·Ifd."""
    field = model.vf0.v
    regulator = field + model.KC.v * model.XadIfd.v
    return _max_and_min("VI", field / model.KA.v) | _max_and_min("VR", regulator)


def _exst1(model: Any) -> _StartValues:
    """Efd = KA·VI, and Efd is limited to Vt·VR - KC·Ifd."""
    field = model.vf0.v
    regulator = (field + model.KC.v * model.XadIfd.v) / model.vbus.v
    return _max_and_min("VI", field / model.KA.v) | _max_and_min("VR", regulator)


def _esst1a(model: Any) -> _StartValues:
    """Efd = KA·VI less the field current limiter, and Efd is limited to Vt·VRMIN and Vt·VRMAX - KC·Ifd."""
    field = model.vf0.v
    current_limiter = np.maximum(model.KLR.v * (model.XadIfd.v - model.ILR.v), 0)
    error = (field + current_limiter) / model.KA.v
    return _exst1(model) | _max_and_min("VI", error) | {"VRMIN": field / model.vbus.v}


def _esst3a(model: Any) -> _StartValues:
    """Efd = VB·VM, VM = KM·(VR - VG) and VR = KA·VI. VBMAX and VGMAX may act at the start, and stay."""
    field = model.vf0.v
    source = np.minimum(model.VB_x.v, model.VBMAX.v)
    feedback = np.minimum(model.KG.v * field, model.VGMAX.v)
    inner = field / np.where(source > 0, source, np.inf)
    outer = inner / model.KM.v + feedback
    return _max_and_min("VM", inner) | _max_and_min("VR", outer) | _max_and_min("VI", outer / model.KA.v)


def _reactive_reference(model: Any) -> _StartValues:
    return {"QMax": model.q0.v, "QMin": model.q0.v}


_START_VALUES: dict[str, Callable[[Any], _StartValues]] = {
    "GAST": lambda model: {"AT": model.tm0.v},
    "IEESGO": lambda model: _max_and_min("P", model.tm0.v),
    "ESDC2A": lambda model: _max_and_min("VR", model.vfe0.v / model.vbus.v),
    "EXDC2": lambda model: _max_and_min("VR", model.vr0.v / model.vbus.v),
    "EXAC2": lambda model: {"VLR": model.VLRx.v},
    "EXAC4": _exac4,
    "EXST1": _exst1,
    "ESST1A": _esst1a,
    "ESST3A": _esst3a,
    "IEEET3": lambda model: {"VBMAX": model.KE.v * model.vf0.v},
    "REECA1": _reactive_reference,
    "REECB1": _reactive_reference,
}
# ANDES's working copies of a limit, such as VRMAXc, get the name of the parameter that the user wrote.
_COPY_SUFFIX = re.compile(r"(?<=MAX|MIN)[cu]$|Change$")
_COPIES = {"VRU": "VRMAX", "VRL": "VRMIN"}


class _StartLimit(NamedTuple):
    """One of a model's limits in `_START_VALUES`."""

    name: str
    start: Array
    """For each device, the value that puts the limit exactly at the start."""
    is_passed: Array
    """A mask of the devices in service that start beyond the limit."""


def move_limits_at_start(model: Any) -> None:
    """Have one system's model move each limit that its devices start beyond, whenever it is initialised."""
    model.config.adjust_lower = 1
    if model.class_name in _START_VALUES:
        hooks.call_before_limits_act(model, partial(_move_limits, model))


def _outward_sign(limit_name: str) -> int:
    return -1 if limit_name.upper().endswith("MIN") else 1


def _working_copy(model: Any, limit_name: str) -> Any:
    """Return what the equations read for a limit. ESDC2A has a copy, in which a VRMAX of zero is no limit."""
    return model.services.get(f"{limit_name}c", model.params[limit_name])


def _start_limits(model: Any) -> Iterator[_StartLimit]:
    if model.class_name not in _START_VALUES or not model.n:
        return
    for name, start in _START_VALUES[model.class_name](model).items():
        excess = _outward_sign(name) * (start - _working_copy(model, name).v)
        yield _StartLimit(name, start, (excess > 0) & (model.ue.v > 0))


def _move_limits(model: Any) -> None:
    for limit in _start_limits(model):
        moved = limit.start[limit.is_passed] + _outward_sign(limit.name) * _MARGIN_PU
        model.params[limit.name].v[limit.is_passed] = moved
        _working_copy(model, limit.name).v[limit.is_passed] = moved
    model.s_update_var()


def unmoved_limit_notes(system: Any) -> list[str]:
    """Return a note on ANDES's own ESDC2A, the one model that initialises beyond a limit and then leaves."""
    model = system.ESDC2A
    passed = []
    for limit in _start_limits(model):
        passed += [f"{limit.name} of {exciter.name}" for exciter in devices_where(model, limit.is_passed)]
    if not passed:
        return []
    return [
        "The power flow starts these exciters beyond a limit that ANDES's model does not move, so their "
        f"field changes with no event: {listing(passed)}. Widen the limit."
    ]


def moved_limit_notes(system: Any) -> list[str]:
    """Return a note that names each limit that was moved to let a device start, if there are any."""
    devices_by_limit = defaultdict(list)
    for model in models_in_use(system.exist.tds):
        for name, has_moved in _moved_limits(model):
            for device in devices_where(model, has_moved):
                devices_by_limit[_parameter_name(name)].append(device.name)
    if not devices_by_limit:
        return []
    listed = "; ".join(
        f"{limit} of {listing(dict.fromkeys(names), 4)}" for limit, names in devices_by_limit.items()
    )
    return [f"The power flow starts these devices beyond a limit, which is moved to that point: {listed}."]


def _moved_limits(model: Any) -> Iterator[tuple[str, Array]]:
    """Yield the name of each limit, and a mask of the devices for which ANDES or cosim has moved it."""
    for limiter in filter(is_limiter, model.discrete.values()):
        ends = [(limiter.lower, limiter.mask_lower), (limiter.upper, limiter.mask_upper)]
        for limit, was_adjusted in ends:
            # A limit that follows other variables does not stay moved.
            if was_adjusted is None or isinstance(limit, VarService | Algeb):
                continue
            has_moved = _differs_from_file(limit) if isinstance(limit, NumParam) else was_adjusted
            yield limit.name, has_moved
    for start_limit in _start_limits(model):
        yield start_limit.name, _differs_from_file(model.params[start_limit.name])


def _differs_from_file(parameter: Any) -> Array:
    return np.abs(parameter.v - parameter.vin * parameter.pu_coeff) > _MOVED_PU


def limits_reached(device: Device) -> list[str]:
    """Return the names of the limits that hold one of a device's signals at the moment."""
    model = device.model
    names = [limit.name for limit in _start_limits(model) if limit.is_passed[device.uid]]
    if names:  # Any other limit is reached only as a result of these.
        return names
    for limiter in filter(is_limiter, model.discrete.values()):
        for limit, flag in ((limiter.lower, limiter.zl), (limiter.upper, limiter.zu)):
            name = _parameter_name(str(limit.name))
            is_reached = np.broadcast_to(flag, model.n)[device.uid]
            if is_reached and re.search("max|min", name.lower()):
                names.append(name)
    return list(dict.fromkeys(names))


def _parameter_name(limit_name: str) -> str:
    return _COPIES.get(limit_name, _COPY_SUFFIX.sub("", limit_name))
