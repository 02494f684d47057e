"""Checks on how the devices of a case in ANDES's own format share a generator or a machine."""

from collections import defaultdict
from typing import Any

from cosim.core.errors import listing
from cosim.simulate.andes.devices import GENERATOR_GROUPS, Device, online

_SHARES = {"gammap": ("p", "active"), "gammaq": ("q", "reactive")}
"""Each parameter that gives a device's share, with the generator's variable and the power in words."""


def unshared_generators(system: Any) -> str | None:
    """Return a message on the first generator whose devices' shares do not add up to one, if any."""
    sharing: dict[Any, list[Device]] = defaultdict(list)
    for device in online(system, *GENERATOR_GROUPS):
        sharing[device.value("gen")].append(device)
    for idx, devices in sharing.items():
        for name, (variable, power) in _SHARES.items():
            shares = [device.value(name) if name in device.model.params else 1.0 for device in devices]
            mismatch_pu = (sum(shares) - 1) * system.StaticGen.get(variable, idx, "v")
            if abs(mismatch_pu) < system.TDS.config.tol:
                continue
            names = listing(device.name for device in devices)
            generator = f"generator {idx} at bus {devices[0].bus()}"
            if set(shares) == {1.0}:
                return (
                    f"{len(devices)} devices each take all of {generator}: {names}. Keep one in service, or "
                    "give them shares in gammap and gammaq that add up to 1."
                )
            return (
                f"the shares of the {power} power of {generator} add up to {sum(shares):g} ({name} of "
                f"{names}). Make them add up to 1."
            )
    return None


def doubled_controls(system: Any) -> list[str]:
    """Return a note on the machines that have more than one governor, or more than one exciter."""
    controls = defaultdict(list)
    for device in online(system, "TurbineGov", "Exciter"):
        controls[device.model.group, device.value("syn")].append(device.name)
    doubled = [" and ".join(names) for names in controls.values() if len(names) > 1]
    if not doubled:
        return []
    return [f"These controls act on the same machine, and ANDES adds their responses: {listing(doubled)}."]
