"""Advice on a grid that is refused: whether its data are at fault, or a model that stands for the file's.

An approximation is named only if it acts where the failure is. Otherwise the advice is about the data.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cosim.core.errors import listing
from cosim.core.types import Array, BusId
from cosim.io.grids.dyr.approximations import Approximation, MachineSide, Place
from cosim.linear.bare_modes import BareModes
from cosim.simulate.andes.devices import Device, machines
from cosim.simulate.andes.models.corrections import Difference
from cosim.simulate.andes.names import PARENTS
from cosim.study.grid import Descriptor

_MINIMUM_SHARE = 0.02
"""Of a mode's participation: with less at the places where a model acts, the model is not blamed."""
_MECHANICAL_GROUPS = ("TurbineGov", "DynShaft")


def place_of(device: Device) -> Place | None:
    """Return the bus and the side of the generator that a device belongs to, or None if it has no bus."""
    part = MachineSide.MECHANICAL if device.model.group in _MECHANICAL_GROUPS else MachineSide.ELECTRICAL
    while "bus" not in device.model.idx_params:
        link = next((name for name in PARENTS if name in device.model.idx_params), None)
        if link is None:
            return None
        idx = device.value(link)
        parent = device.model.system.groups[PARENTS[link]].idx2model(idx)
        device = Device(parent, parent.idx2uid(idx))
    return device.bus(), part


def approximation_of(difference: Difference) -> Approximation:
    """Return where one of ANDES's models differs from PSS/E's, and what that could affect."""
    places = filter(None, map(place_of, difference.devices))
    return Approximation(
        f"ANDES's {difference.model} {difference.correction.fault}, unlike PSS/E's.",
        frozenset(places) or None,
        affects_modes=difference.correction.affects_modes,
        affects_start=difference.correction.affects_start,
    )


def advice_on_mode(
    system: Any, approximations: Sequence[Approximation], descriptor: Descriptor, modes: BareModes, mode: int
) -> str:
    """Return the sentences that follow the description of a growing mode."""
    if descriptor.mismatch:
        return f" That is not certain, and the data may not be at fault, since {descriptor.mismatch}."
    participation = modes.participation(mode)
    state_of_row = np.cumsum(descriptor.time_constants > 0) - 1
    speed_states = state_of_row[descriptor.speed_rows]
    shares = _shares_by_place(system, descriptor, participation, speed_states)

    def takes_part(item: Approximation) -> bool:
        return item.places is None or sum(shares[place] for place in item.places) >= _MINIMUM_SHARE

    growth_per_s = modes.eigenvalues[mode].real
    negative = _negative_damping(system, participation[speed_states], growth_per_s)
    if negative:
        return f" The grid's data give negative damping: {listing(negative, 4)}. Correct that first."
    caveat = _caveat(item for item in approximations if item.affects_modes and takes_part(item))
    return caveat or " Correct or retune those devices first."


def caveat_on_start(approximations: Sequence[Approximation], failing: Iterable[Device]) -> str:
    """Return the sentences on the approximations that could keep these devices from initialising, if any."""
    places = set(map(place_of, failing))
    return _caveat(item for item in approximations if item.affects_start and places & (item.places or set()))


def caveat_on_missing_machines(approximations: Sequence[Approximation], buses: Iterable[BusId]) -> str:
    """Return the sentences on the records, left out, that may be the machines of these buses, if any."""
    wanted = set(buses)
    return _caveat(item for item in approximations if wanted & item.may_be_generator_at)


def _caveat(approximations: Iterable[Approximation]) -> str:
    texts = " ".join(dict.fromkeys(item.text for item in approximations))
    if not texts:
        return ""
    return f" The cause may lie in the models that stand for the file's, and not in its data. {texts}"


def _shares_by_place(
    system: Any, descriptor: Descriptor, participation: Array, speed_states: Array
) -> dict[Place | None, float]:
    """Return each place's share of a mode. The shares add up to one."""
    devices = [Device(model, uid) for model in system.exist.tds.values() for uid in range(model.n)]
    place_by_name = {device.name: place_of(device) for device in devices}
    places = [place_by_name.get(name.split(" (bus ")[0]) for name in descriptor.state_devices]
    # The speeds count apart: they alone move in a swing of the common frequency, which no exciter can damp.
    for machine, state in zip(machines(system), speed_states, strict=True):
        places[state] = machine.bus(), MachineSide.MECHANICAL
    shares: dict[Place | None, float] = defaultdict(float)
    for place, share in zip(places, participation / participation.sum(), strict=True):
        shares[place] += share
    return shares


def _negative_damping(system: Any, speed_participation: Array, growth_per_s: float) -> list[str]:
    """Name the machines with a negative D, if that accounts for the mode's growth to first order."""
    online = machines(system)
    rates_per_s = np.array([-machine.value("D") / machine.value("M") for machine in online])
    driven_per_s = np.maximum(rates_per_s, 0) * speed_participation
    if driven_per_s.sum() < 0.9 * growth_per_s:
        return []
    leading = [online[at] for at in np.argsort(-driven_per_s) if driven_per_s[at] > 0.1 * driven_per_s.max()]
    return [f"D = {item.model.D.vin[item.uid]:g} in {item.name} (bus {item.bus()})" for item in leading]
