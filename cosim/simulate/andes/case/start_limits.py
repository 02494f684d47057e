"""Limits that the power flow starts a device beyond. Each is moved to that point, and a note names it.

ANDES itself moves a fixed limit on a state. It does not move a gate or a limit that follows other variables,
and it moves a limit on some algebraic signals too late. `_START_VALUES` lists those.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from andes.core import Algeb, Limiter, NumParam
from andes.core.discrete import DeadBand
from andes.core.service import VarService

from cosim.core.errors import listing
from cosim.core.types import Array
from cosim.simulate.andes.devices import Device
from cosim.simulate.andes.names import qualified_name

_MARGIN_PU = 1e-7
"""Keeps the start just inside a moved limit, so that rounding does not decide whether the limit acts."""
_StartValues = dict[str, Array]
"""For each limit's parameter, the value that puts the limit exactly at the start."""


def _both(prefix: str, value: Array) -> _StartValues:
    return {f"{prefix}MAX": value, f"{prefix}MIN": value}


def _ac4(model: Any) -> _StartValues:
    field = model.vf0.v
    return _both("VI", field / model.KA.v) | _both("VR", field + model.KC.v * model.XadIfd.v)


def _st1(model: Any) -> _StartValues:
    field = model.vf0.v
    ceiling = (field + model.KC.v * model.XadIfd.v) / model.vbus.v
    return _both("VI", field / model.KA.v) | _both("VR", ceiling)


def _st1a(model: Any) -> _StartValues:
    regulator = model.vf0.v + np.maximum(model.KLR.v * (model.XadIfd.v - model.ILR.v), 0)
    return _st1(model) | _both("VI", regulator / model.KA.v) | {"VRMIN": model.vf0.v / model.vbus.v}


def _st3a(model: Any) -> _StartValues:
    """VBMAX and VGMAX may act at the initial operating point, so the regulators work against them."""
    source = np.minimum(model.VB_x.v, model.VBMAX.v)
    inner = model.vf0.v / np.where(source > 0, source, np.inf)
    outer = inner / model.KM.v + np.minimum(model.KG.v * model.vf0.v, model.VGMAX.v)
    return _both("VM", inner) | _both("VR", outer) | _both("VI", outer / model.KA.v)


def _reactive_reference(model: Any) -> _StartValues:
    return {"QMax": model.q0.v, "QMin": model.q0.v}


_START_VALUES: dict[str, Callable[[Any], _StartValues]] = {
    "GAST": lambda model: {"AT": model.tm0.v},
    "IEESGO": lambda model: _both("P", model.tm0.v),
    "ESDC2A": lambda model: _both("VR", model.vfe0.v / model.vbus.v),
    "EXDC2": lambda model: _both("VR", model.vr0.v / model.vbus.v),
    "EXAC2": lambda model: {"VLR": model.VLRx.v},
    "EXAC4": _ac4,
    "EXST1": _st1,
    "ESST1A": _st1a,
    "ESST3A": _st3a,
    "IEEET3": lambda model: {"VBMAX": model.KE.v * model.vf0.v},
    "REECA1": _reactive_reference,
    "REECB1": _reactive_reference,
}
# ANDES's working copies of a limit, such as VRMAXc, get the name of the parameter that the user wrote.
_COPY_SUFFIX = re.compile(r"(?<=MAX|MIN)[cu]$|Change$")
_COPIES = {"VRU": "VRMAX", "VRL": "VRMIN"}


def move_limits_at_start(model: Any) -> None:
    """Have one system's model move each limit that its devices start beyond, whenever it is initialised."""
    model.config.adjust_lower = 1
    if model.class_name not in _START_VALUES:
        return
    # ANDES calls this between its pass without limits, which finds the start, and its pass with them.
    set_limit_flags = model._pre_eval_discrete

    def move_limits_and_set_flags() -> None:
        _move_limits(model)
        set_limit_flags()

    model._pre_eval_discrete = move_limits_and_set_flags


def _outwards(name: str) -> int:
    return -1 if name.upper().endswith("MIN") else 1


def _passed_limits(model: Any) -> Iterator[tuple[str, Array, Array]]:
    """Yield each limit in `_START_VALUES`, its value at the start, and a mask of the devices beyond it."""
    if model.class_name not in _START_VALUES or not model.n:
        return
    for name, start in _START_VALUES[model.class_name](model).items():
        # ESDC2A's equations use a copy, in which a VRMAX of zero has become no limit.
        limit = model.services.get(f"{name}c", model.params[name]).v
        yield name, start, (_outwards(name) * (start - limit) > 0) & (model.ue.v > 0)


def _move_limits(model: Any) -> None:
    for name, start, beyond in _passed_limits(model):
        moved = start[beyond] + _outwards(name) * _MARGIN_PU
        model.params[name].v[beyond] = moved
        if f"{name}c" in model.services:
            model.services[f"{name}c"].v[beyond] = moved
    model.s_update_var()


def unmoved_limit_notes(system: Any) -> list[str]:
    """Return a note on ANDES's own ESDC2A, the one model that initialises beyond a limit and then leaves."""
    model = system.ESDC2A
    passed = [
        f"{name} of {qualified_name(model, uid)}"
        for name, _, beyond in _passed_limits(model)
        for uid in np.flatnonzero(beyond).tolist()
    ]
    if not passed:
        return []
    return [
        "The power flow starts these exciters beyond a limit that ANDES's model does not move, so their "
        f"field changes with no event: {listing(passed)}. Widen the limit."
    ]


def moved_limit_notes(system: Any) -> list[str]:
    """Return a note that names each limit that was moved to let a device start, if there are any."""
    moved: dict[str, dict[str, None]] = defaultdict(dict)
    for model in (model for model in system.exist.tds.values() if model.n):
        for name, mask in _moved_limits(model):
            for uid in np.flatnonzero(mask).tolist():
                moved[_parameter_name(name)][qualified_name(model, uid)] = None
    if not moved:
        return []
    listed = "; ".join(f"{name} of {listing(devices, 4)}" for name, devices in moved.items())
    return [f"The power flow starts these devices beyond a limit, which is moved to that point: {listed}."]


def _moved_limits(model: Any) -> Iterator[tuple[str, Array]]:
    """Yield the name of each limit, and a mask of the devices for which it has moved."""

    def differs_from_file(limit: Any) -> Array:
        return np.abs(limit.v - limit.vin * limit.pu_coeff) > 1e-6

    for limiter in _limiters(model):
        for limit, mask in ((limiter.lower, limiter.mask_lower), (limiter.upper, limiter.mask_upper)):
            # A limit that follows other variables does not stay moved.
            if mask is not None and not isinstance(limit, VarService | Algeb):
                yield limit.name, differs_from_file(limit) if isinstance(limit, NumParam) else mask
    for name, _, _ in _passed_limits(model):
        yield name, differs_from_file(model.params[name])


def limits_reached(device: Device) -> list[str]:
    """Return the names of the limits that hold one of a device's signals at the moment."""
    names = [name for name, _, beyond in _passed_limits(device.model) if beyond[device.uid]]
    if names:  # Any other limit is reached only as a result of these.
        return names
    for limiter in _limiters(device.model):
        for limit, flag in ((limiter.lower, limiter.zl), (limiter.upper, limiter.zu)):
            name = _parameter_name(str(limit.name))
            if np.broadcast_to(flag, device.model.n)[device.uid] and re.search("max|min", name.lower()):
                names.append(name)
    return list(dict.fromkeys(names))


def _limiters(model: Any) -> list[Any]:
    discretes = model.discrete.values()
    return [item for item in discretes if isinstance(item, Limiter) and not isinstance(item, DeadBand)]


def _parameter_name(limit_name: str) -> str:
    return _COPIES.get(limit_name, _COPY_SUFFIX.sub("", limit_name))
