"""Checks on how the devices of a case in ANDES's own format share a generator or a machine."""

from collections import defaultdict
from typing import Any

from cosim.core.errors import listing
from cosim.simulate.andes.devices import GENERATOR_GROUPS, Device, find, online


def unshared_generators(system: Any) -> str | None:
    """Return a message on the first generator whose devices' shares do not add up to one, if any."""
    devices_by_generator = defaultdict(list)
    for device in online(system, *GENERATOR_GROUPS):
        devices_by_generator[device.value("gen")].append(device)
    for idx, devices in devices_by_generator.items():
        generator = find(system, "StaticGen", idx)
        active = _share_problem(generator, devices, "gammap", generator.value("p"), "active power")
        reactive = _share_problem(generator, devices, "gammaq", generator.value("q"), "reactive power")
        if active or reactive:
            return active or reactive
    return None


def _share_problem(
    generator: Device, devices: list[Device], parameter: str, power_pu: float, quantity: str
) -> str | None:
    """Return a message if the devices' shares in this parameter leave a mismatch in the generator's power."""
    shares = [device.share(parameter) for device in devices]
    mismatch_pu = (sum(shares) - 1) * power_pu
    if abs(mismatch_pu) < generator.model.system.TDS.config.tol:
        return None
    names = listing(device.name for device in devices)
    where = f"generator {devices[0].value('gen')} at bus {devices[0].bus()}"
    if set(shares) == {1.0}:
        return (
            f"{len(devices)} devices each take all of {where}: {names}. Keep one in service, or "
            "give them shares in gammap and gammaq that add up to 1."
        )
    return (
        f"the shares of the {quantity} of {where} add up to {sum(shares):g} ({parameter} of "
        f"{names}). Make them add up to 1."
    )


def doubled_controls(system: Any) -> list[str]:
    """Return a note on the machines that have more than one governor, or more than one exciter."""
    names_by_control = defaultdict(list)
    for device in online(system, "TurbineGov", "Exciter"):
        names_by_control[device.model.group, device.value("syn")].append(device.name)
    doubled = [" and ".join(names) for names in names_by_control.values() if len(names) > 1]
    if not doubled:
        return []
    return [f"These controls act on the same machine, and ANDES adds their responses: {listing(doubled)}."]
