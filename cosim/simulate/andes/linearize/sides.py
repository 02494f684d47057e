"""The sides of an operating point that lies in a deadband or on a limit.

The grid has another linearisation on each: frequency may be low or high, and inside or outside the deadbands.
A device other than a governor is held on its limit with frequency low, and free with frequency high.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from andes.core.discrete import AntiWindup, DeadBand

from cosim.core.errors import listing
from cosim.core.types import Array
from cosim.simulate.andes.governors import flags, governor_models, is_gate, is_limit
from cosim.simulate.andes.linearize.resting_limits import RestingLimit, limits_of
from cosim.simulate.andes.names import qualified_name

# Deviations of frequency in p.u. No load step leaves a wider deadband; those only switch a governor off.
_OUTSIDE_PU = 0.01
_INSIDE_PU = 1e-12
# Of its rating or its range, how near a governor must be to count as on a limit.
_ON_LIMIT = 1e-3
_LOW = -1
_HIGH = 1
SIDE_KEYS = tuple(product((True, False), (_LOW, _HIGH)))
_BAND_WORDS = {True: "outside the deadbands", False: "inside the deadbands"}
_DIRECTION_WORDS = {_LOW: "with frequency low", _HIGH: "with frequency high"}


@dataclass(eq=False)
class Side:
    flags: dict[Any, dict[str, Array]] = field(default_factory=dict)
    """For each model, the flags that differ from ANDES's own."""
    held: set[int] = field(default_factory=set)
    """The states that stay on their limit."""
    free: set[int] = field(default_factory=set)
    """Those that leave it."""

    def override(self, model: Any, values: dict[str, Array]) -> None:
        self.flags.setdefault(model, {}).update(values)

    def impose(self) -> None:
        """Write the flags into ANDES's models. Call it inside `undisturbed`."""
        for model, values in self.flags.items():
            inputs = model.get_inputs()
            for name in values.keys() & inputs.keys():
                inputs[name][:] = values[name]

    def hold(self, limit: RestingLimit) -> None:
        """Keep the devices that rest on this limit there."""
        limiter = limit.limiter
        if isinstance(limiter, AntiWindup):
            self.held.update(limiter.state.a[limit.touching].tolist())
            return
        below = np.where(limit.touching, limit.at_lower, limiter.zl > 0)
        above = np.where(limit.touching, limit.at_upper, limiter.zu > 0)
        self.override(limiter.owner, flags(limiter, below, above))

    def release(self, limit: RestingLimit) -> None:
        """Let the devices that rest on this limit move off it."""
        limiter = limit.limiter
        if isinstance(limiter, AntiWindup):
            self.free.update(limiter.state.a[limit.touching].tolist())
            return
        below = (limiter.zl > 0) & ~limit.touching
        above = (limiter.zu > 0) & ~limit.touching
        self.override(limiter.owner, flags(limiter, below, above))

    def decides(self, limiter: Any) -> bool:
        """Whether this side says if some state of an anti-windup limiter is held or free."""
        is_anti_windup = isinstance(limiter, AntiWindup)
        return is_anti_windup and not (self.held | self.free).isdisjoint(limiter.state.a.tolist())


def present_side(system: Any) -> Side:
    """As ANDES has it, except that a deadband of no width passes its input at rest too."""
    side = Side()
    for model, band in _deadbands(system):
        side.override(
            model, flags(band, band.zl > 0, (band.zu > 0) | (band.zi > 0) & (band.lower.v >= band.upper.v))
        )
    return side


def sides(system: Any, resting: Sequence[RestingLimit] = ()) -> dict[tuple[bool, int], Side]:
    """By whether it is outside the deadbands, and by the sign of the frequency's deviation."""
    found = {}
    for outside, direction in SIDE_KEYS:
        found[outside, direction] = side = present_side(system)
        for resting_limit in resting:
            if direction == _LOW:
                side.hold(resting_limit)
            else:
                side.release(resting_limit)
        for model, band, per_pu in _frequency_deadbands(system):
            probe = per_pu * direction * (_OUTSIDE_PU if outside else _INSIDE_PU)
            below = probe < band.lower.v
            above = probe > band.upper.v
            side.override(model, flags(band, below, above))
            if "fdlt0" in model.discrete:  # A plant controller has one droop for each direction.
                side.override(model, {"fdlt0_z1": 1.0 * below, "fdlt0_z0": 1.0 * ~below})
        for model, limit, at_lower, at_upper in _limits_touched(system):
            pressed = at_upper if direction == _LOW else at_lower
            touched = at_lower | at_upper
            if isinstance(limit, AntiWindup):
                side.held.update(limit.state.a[pressed].tolist())
                side.free.update(limit.state.a[touched & ~pressed].tolist())
            elif is_gate(limit):
                open_ = np.where(touched, ~pressed, limit.z1 > 0)
                side.override(model, {f"{limit.name}_z1": 1.0 * open_, f"{limit.name}_z0": 1.0 * ~open_})
            else:
                below = np.where(touched, pressed & at_lower, limit.zl > 0)
                side.override(model, flags(limit, below, np.where(touched, pressed & ~below, limit.zu > 0)))
    return found


def side_name(members: list[tuple[bool, int]]) -> str:
    """In words, the keys of `sides` that share one linearisation; nothing if all do."""
    bands = {outside for outside, _ in members}
    directions = {direction for _, direction in members}
    if len(members) < len(bands) * len(directions):
        return ", or ".join(side_name([member]) for member in members)
    words = [_BAND_WORDS[bands.pop()]] if len(bands) == 1 else []
    return " ".join(words + ([_DIRECTION_WORDS[directions.pop()]] if len(directions) == 1 else []))


def side_notes(system: Any, frequency_hz: float, resting: Sequence[RestingLimit]) -> list[str]:
    notes = []
    edges_pu = {
        qualified_name(model, uid): edge_pu
        for model, band, per_pu in _frequency_deadbands(system)
        for uid in np.flatnonzero(per_pu * model.ue.v).tolist()
        for edge_pu in sorted(
            abs((edge.v + 0 * per_pu)[uid] / per_pu[uid]) for edge in (band.lower, band.upper)
        )
        if 0 < edge_pu < _OUTSIDE_PU
    }
    if edges_pu:
        notes.append(
            f"Deadbands of up to {1000 * frequency_hz * max(edges_pu.values()):.3g} mHz: "
            f"{listing(edges_pu)}. The surrogate has the response outside them, and the modes are judged "
            "inside and outside."
        )
    ends: dict[str, dict[str, None]] = {"lower": {}, "upper": {}}
    for model, _, *touching in _limits_touched(system):
        for names, mask in zip(ends.values(), touching, strict=True):
            names.update(dict.fromkeys(qualified_name(model, uid) for uid in np.flatnonzero(mask).tolist()))
    if listed := [f"{listing(names)} on the {end}" for end, names in ends.items() if names]:
        notes.append(
            f"Governors that rest on a limit act in one direction only: {'; '.join(listed)}. Training and "
            "the modes take the grid both with frequency low and with frequency high."
        )
    others = dict.fromkeys(
        qualified_name(limit.limiter.owner, uid)
        for limit in resting
        for uid in np.flatnonzero(limit.touching).tolist()
    )
    if others:
        notes.append(
            f"Other devices that rest on a limit act in one direction only: {listing(others)}. Training and "
            "the modes hold them there with frequency low, and leave them free with frequency high."
        )
    return notes


def _deadbands(system: Any) -> Iterator[tuple[Any, Any]]:
    for model in system.exist.tds.values():
        for band in model.discrete.values() if model.n else ():
            if isinstance(band, DeadBand) and band.enable:
                yield model, band


def _frequency_deadbands(system: Any) -> Iterator[tuple[Any, Any, Array]]:
    """Each with its input for 1 p.u. more frequency, which is zero where its output goes nowhere."""
    for model, band in _deadbands(system):
        if band.u.name == "ferr":
            yield model, band, -1.0 * (model.Fflag.v != 0)
        elif band.u.name == "Fdev":
            yield model, band, -model.fn.v * (model.ddn.v != 0)
        elif model.group == "TurbineGov":
            yield model, band, np.full(model.n, -1.0 if band.u.name == "w_d" else 1.0)


def _limits_touched(system: Any) -> Iterator[tuple[Any, Any, Array, Array]]:
    """Each limit of a governor's model, with the governors in service on its lower and its upper end."""
    for model in governor_models(system):
        rating_pu = model.Sn.v / system.config.mva
        on = model.ue.v > 0
        for limit in model.discrete.values():
            if is_gate(limit):
                shut = on & (abs(limit.u.v - limit.bound.v) < _ON_LIMIT * rating_pu)
                yield model, limit, np.zeros_like(on), shut
            elif is_limit(limit):
                lower, upper = limits_of(limit)
                near = _ON_LIMIT * np.minimum(rating_pu, upper - lower) + 1e-9
                yield model, limit, on & (abs(limit.u.v - lower) < near), on & (abs(limit.u.v - upper) < near)
