"""Advice on a grid that is refused: whether its data are at fault, or a model that approximates the file's.

An approximation is named only if it acts where the failure is. Otherwise the advice is about the data.
Advice is appended to a message, so each text starts with a space.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cosim.core.errors import listing
from cosim.core.types import Array, BusId
from cosim.io.grids.dyr.approximations import Approximation, MachineSide, Place
from cosim.linear.bare_modes import BareModes
from cosim.simulate.andes.devices import Device, devices_of, machines
from cosim.simulate.andes.models.corrections import Difference
from cosim.simulate.andes.names import without_bus
from cosim.study.grid import Descriptor

_MINIMUM_PARTICIPATION = 0.02
"""A model is not blamed for a mode if the places where it acts have a smaller share of the participation."""
_EXPLAINED_GROWTH = 0.9
"""Negative damping in the data is blamed if it accounts for this fraction of a mode's growth."""
_NAMED_GROWTH_SHARE = 0.1
"""A machine is named if it drives the growth by more than this fraction of what the worst one does."""
_MECHANICAL_GROUPS = ("TurbineGov", "DynShaft")


def place_of(device: Device) -> Place | None:
    """Return the bus and the side of the generator that a device belongs to, or None if it has no bus."""
    side = MachineSide.MECHANICAL if device.model.group in _MECHANICAL_GROUPS else MachineSide.ELECTRICAL
    while "bus" not in device.model.idx_params:
        parent = device.parent()
        if parent is None:
            return None
        device = parent
    return device.bus(), side


def approximation_of(difference: Difference) -> Approximation:
    """Return where one of ANDES's models differs from PSS/E's, and what that could affect."""
    places = [place_of(device) for device in difference.devices]
    generator_places = frozenset(place for place in places if place is not None)
    return Approximation(
        f"ANDES's {difference.model} {difference.correction.fault}, unlike PSS/E's.",
        generator_places or None,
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

    growth_per_s = modes.eigenvalues[mode].real
    negative_damping = _negative_damping(system, participation[speed_states], growth_per_s)
    if negative_damping:
        return f" The grid's data give negative damping: {listing(negative_damping, 4)}. Correct that first."

    shares = _shares_by_place(system, descriptor, participation, speed_states)

    def takes_part(approximation: Approximation) -> bool:
        if approximation.places is None:
            return True
        return sum(shares[place] for place in approximation.places) >= _MINIMUM_PARTICIPATION

    suspects = [suspect for suspect in approximations if suspect.affects_modes and takes_part(suspect)]
    return _caveat(suspects) or " Correct or retune those devices first."


def caveat_on_start(approximations: Sequence[Approximation], failing: Iterable[Device]) -> str:
    """Return the sentences on the approximations that could keep these devices from initialising, if any."""
    failing_places = {place_of(device) for device in failing}

    def acts_there(approximation: Approximation) -> bool:
        return approximation.places is not None and not failing_places.isdisjoint(approximation.places)

    return _caveat(suspect for suspect in approximations if suspect.affects_start and acts_there(suspect))


def caveat_on_missing_machines(approximations: Sequence[Approximation], buses: Iterable[BusId]) -> str:
    """Return the sentences on the records, left out, that may be the machines of these buses, if any."""
    without_machine = set(buses)
    return _caveat(suspect for suspect in approximations if without_machine & suspect.may_be_generator_at)


def _caveat(suspects: Iterable[Approximation]) -> str:
    texts = " ".join(dict.fromkeys(suspect.text for suspect in suspects))
    if not texts:
        return ""
    return f" The cause may lie in the models that approximate the file's, and not in its data. {texts}"


def _shares_by_place(
    system: Any, descriptor: Descriptor, participation: Array, speed_states: Array
) -> dict[Place | None, float]:
    """Return each place's share of a mode. The shares add up to one."""
    place_by_name: dict[str, Place | None] = {}
    for model in system.exist.tds.values():
        place_by_name |= {device.name: place_of(device) for device in devices_of(model)}
    place_of_state = [place_by_name.get(without_bus(name)) for name in descriptor.state_devices]
    # The speeds count apart: they alone move in a swing of the common frequency, which no exciter can damp.
    for machine, state in zip(machines(system), speed_states, strict=True):
        place_of_state[state] = (machine.bus(), MachineSide.MECHANICAL)

    shares: dict[Place | None, float] = defaultdict(float)
    for place, share in zip(place_of_state, participation / participation.sum(), strict=True):
        shares[place] += share
    return shares


def _negative_damping(system: Any, speed_participation: Array, growth_per_s: float) -> list[str]:
    """Name the machines with a negative D, if that accounts for the mode's growth to first order."""
    all_machines = machines(system)
    rates_per_s = np.array([-machine.value("D") / machine.value("M") for machine in all_machines])
    driven_per_s = np.maximum(rates_per_s, 0) * speed_participation
    if driven_per_s.sum() < _EXPLAINED_GROWTH * growth_per_s:
        return []
    threshold_per_s = _NAMED_GROWTH_SHARE * driven_per_s.max()
    named = []
    for position in np.argsort(-driven_per_s):
        if driven_per_s[position] > threshold_per_s:
            machine = all_machines[position]
            damping_in_file = machine.model.D.vin[machine.uid]
            named.append(f"D = {damping_in_file:g} in {machine.name_with_bus}")
    return named
