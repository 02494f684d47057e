"""Governors: how a unit commands them, how far they can go, and what they are set to give."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from andes.core import BaseVar, LessThan, Limiter
from andes.core.discrete import DeadBand

from cosim.core.types import Array, BusId
from cosim.simulate.andes.devices import Device, machines, online

# The auxiliary input that raises the mechanical power at rest by 1 p.u., from each model's equations.
AUXILIARY_GAIN: dict[str, Callable[[Any, int], float]] = {
    **dict.fromkeys(("TGOV1N", "TGOV1NDB", "IEEEG1", "IEESGO"), lambda model, uid: 1.0),
    **dict.fromkeys(("TGOV1", "TGOV1DB", "GAST"), lambda model, uid: model.R.v[uid]),
    **dict.fromkeys(("HYGOV", "HYGOVDB"), lambda model, uid: model.R.v[uid] / model.At.v[uid]),
    "HYGOV4": lambda model, uid: model.Rperm.v[uid] / (model.At.v[uid] * model.Hdam.v[uid] ** 1.5),
}
# The least and the greatest power at rest, in p.u.
_POWER_RANGE: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("TGOV1", "TGOV1N", "TGOV1DB", "TGOV1NDB"), lambda model: (model.VMIN.v, model.VMAX.v)),
    **dict.fromkeys(("IEEEG1", "IEESGO"), lambda model: (model.PMIN.v, model.PMAX.v)),
    **dict.fromkeys(
        ("HYGOV", "HYGOVDB"),
        lambda model: [model.At.v * (gate.v - model.qNL.v) for gate in (model.GMIN, model.GMAX)],
    ),
    "HYGOV4": lambda model: [
        model.At.v * model.Hdam.v * (gate.v * model.Hdam.v**0.5 - model.qNL.v)
        for gate in (model.PMIN, model.PMAX)
    ],
    "GAST": lambda model: (model.VMIN.v, np.minimum(model.VMAX.v, model.AT.v)),
    "TG2": lambda model: (model.pmin.v, model.pmax.v) if model.plim.enable else None,
}
_NEWTON_STEPS = 6
_NUDGE_PU = 1e-7


def governor_models(system: Any) -> list[Any]:
    return [model for model in system.TurbineGov.models.values() if model.n]


def room_pu(model: Any) -> Array:
    """(2, governors): the furthest that each can move down and up from its power at the start."""
    limits = _POWER_RANGE.get(model.class_name, lambda _: None)(model)
    start_pu = getattr(model, "tm012", model.tm0).v
    low, high = (-np.inf, np.inf) if limits is None else limits
    return np.array([np.minimum(low - start_pu, 0), np.maximum(high - start_pu, 0)])


class GovernorInput(NamedTuple):
    address: int
    """Of the governor's auxiliary input among the algebraic variables."""
    gain: float
    """Its part of the bus's command, in that input's own unit."""
    machines: list[Device]
    command_range_pu: Array
    """The bus's commands at which this governor reaches its limits."""
    share: float
    """Its part of the bus's command."""


def governor_inputs(system: Any) -> dict[BusId, list[GovernorInput]]:
    """For each bus, its usable governors, sharing a command by their machines' ratings."""
    machine_by_idx = {machine.value("idx"): machine for machine in machines(system)}
    found: dict[BusId, list[tuple[Device, list[Device]]]] = {}
    for governor in online(system, "TurbineGov"):
        if governor.model.class_name in AUXILIARY_GAIN and governor.value("syn") in machine_by_idx:
            shafts = [governor.value(name) for name in ("syn", "syn2") if name in governor.model.__dict__]
            driven = [machine_by_idx[idx] for idx in shafts if idx in machine_by_idx]
            found.setdefault(driven[0].bus(), []).append((governor, driven))
    rooms_pu = {model: room_pu(model) for model in governor_models(system) if "tm0" in model.services_ext}
    inputs = {}
    for bus, governors in found.items():
        ratings = np.array([sum(machine.value("Sn") for machine in driven) for _, driven in governors])
        inputs[bus] = [
            GovernorInput(
                governor.address("paux"),
                AUXILIARY_GAIN[governor.model.class_name](*governor) * share,
                driven,
                rooms_pu[governor.model][:, governor.uid] / share,
                share,
            )
            for (governor, driven), share in zip(governors, ratings / ratings.sum(), strict=True)
        ]
    return inputs


def is_limit(discrete: Any) -> bool:
    return isinstance(discrete, Limiter) and not isinstance(discrete, DeadBand) and bool(discrete.enable)


def is_gate(discrete: Any) -> bool:
    """Whether it takes the lower of two signals, as a gas turbine's temperature limit does."""
    return isinstance(discrete, LessThan) and isinstance(discrete.u, BaseVar)


def flags(band: Any, below: Any, above: Any) -> dict[str, Array]:
    """A limiter's or a deadband's flags, by the names in its model's equations."""
    below, above = (np.broadcast_to(side, band.zi.shape) for side in (below, above))
    values = {"zl": below, "zu": above, "zi": ~(below | above)}
    return {f"{band.name}_{name}": value.astype(float) for name, value in values.items()}


class SetPoints:
    """What the machines would give at nominal frequency with no command from a unit, less their start.

    The governors' own equations are solved for it, on copies, so it does not matter which input has moved.
    """

    def __init__(self, system: Any) -> None:
        self._system = system
        self._start = {
            model: {name: np.array(value) for name, value in model.get_inputs().items()}
            for model in governor_models(system)
        }
        self._torque_pu = {model: model.tm0.v.copy() for model in system.SynGen.models.values() if model.n}

    def moves_pu(self) -> dict[Any, float]:
        """By the idx of each machine in service whose set-point has moved."""
        moves = {
            model.idx.v[uid]: float(model.tm0.v[uid] - start_pu[uid])
            for model, start_pu in self._torque_pu.items()
            for uid in np.flatnonzero(model.ue.v * (model.tm0.v - start_pu))
        }
        for model, start in self._start.items():
            settings = {**model.num_params, **model.services}
            moved = [
                np.nan_to_num(item.v) != np.nan_to_num(start[name])
                for name, item in settings.items()
                if name not in model.services_var and np.shape(item.v) == (model.n,)
            ]
            if (uids := np.flatnonzero(np.any(moved, axis=0) * model.ue.v)).size:
                change_pu = np.clip(_change_at_rest_pu(model, start), *room_pu(model))
                for uid in uids:
                    moves[model.syn.v[uid]] = moves.get(model.syn.v[uid], 0.0) + float(change_pu[uid])
        return moves


def _change_at_rest_pu(model: Any, start: dict[str, Array]) -> Array:
    """Newton's method on each governor, with today's parameters, the speed of the start and no limits."""
    unknowns = [*model.states, *model.algebs]
    inputs = model.get_inputs() | {name: start[name] for name in (*model.cache.all_vars, *model._input_z)}
    for item in model.discrete.values():
        inputs |= flags(item, False, False) if is_limit(item) else {}
        inputs |= {f"{item.name}_z1": 1.0, f"{item.name}_z0": 0.0} if is_gate(item) else {}
    bands = [item for item in model.discrete.values() if isinstance(item, DeadBand) and item.enable]

    def equations(values: Array) -> dict[str, Array]:
        given = inputs | dict(zip(unknowns, values, strict=True))
        for band in bands:
            given |= flags(band, given[band.u.name] < band.lower.v, given[band.u.name] > band.upper.v)
        calls = model.calls
        cache = model.cache
        results = [
            *(calls.f(*(given[name] for name in calls.f_args)) if cache.states_and_ext else ()),
            *calls.g(*(given[name] for name in calls.g_args)),
        ]
        names = [*cache.states_and_ext, *cache.algebs_and_ext]
        return {
            name: np.nan_to_num(value + np.zeros(model.n)) for name, value in zip(names, results, strict=True)
        }

    def residual(values: Array) -> Array:
        found = equations(values)
        return np.array([found[name] for name in unknowns]).T

    values = np.array([start[name] for name in unknowns])
    for _ in range(_NEWTON_STEPS):
        now = residual(values)
        nudged = [residual(values + _NUDGE_PU * unit[:, None]) - now for unit in np.eye(len(unknowns))]
        values = values - (np.linalg.pinv(np.stack(nudged, axis=2) / _NUDGE_PU) @ now[..., None])[..., 0].T
    found = equations(values)
    return found["tm"] + found.get("tm2", 0.0)
