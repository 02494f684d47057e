"""Low-inertia variants of a case: grid-following inverters in place of machines."""

from collections.abc import Sequence
from typing import Any

from cosim.core.errors import InputError
from cosim.core.types import BusId
from cosim.simulate.andes.devices import Device, find, in_groups

_CONVERTER = {"Tg": 0.02, "Tfltr": 0.02, "Lvplsw": 0, "Iqrmax": 999, "Iqrmin": -999}
"""REGCA1 with short lags, and without its low-voltage power logic or a limit on the reactive rate."""
_CONTROL = {"PFFLAG": 0, "VFLAG": 0, "QFLAG": 1, "PFLAG": 0, "PQFLAG": 0, "Vref0": 0}
"""REECA1 with constant active power, and PI control of the terminal voltage."""
_GAINS_PU = {"Kqv": 2.0, "Kvp": 4.0, "Kvi": 20.0}
"""REECA1's gains, on the inverter's rating."""
_CURRENT_LIMITS_PU = dict.fromkeys(("Ip1", "Ip2", "Ip3", "Ip4", "Iq1", "Iq2", "Iq3", "Iq4"), 1.3)
"""REECA1's limits on active and reactive current, which are the same at every voltage."""


def replace_machines(system: Any, buses: Sequence[BusId], path: str) -> None:
    """Take the machines at these buses out of service, and add REGCA1 and REECA1 for the same power.

    The system must not be set up yet. `path` names the case in a refusal.
    """
    for bus in buses:
        machines = [
            machine for machine in in_groups(system, "SynGen") if machine.bus() == bus and machine.value("u")
        ]
        if not machines:
            raise InputError(
                f"case.inverter_buses: {path} has no machine in service at bus {bus}. Remove that bus.",
                kind="unknown",
                file=path,
                field="case.inverter_buses",
            )
        for machine in machines:
            _replace_machine(system, machine)


def _replace_machine(system: Any, machine: Device) -> None:
    machine.model.u.v[machine.uid] = 0
    inherited = {name: machine.value(name) for name in ("bus", "gen", "Sn", "gammap", "gammaq")}
    converter_idx = system.add("REGCA1", inherited | _CONVERTER)

    # ANDES converts REECA1's currents to the system base, but not its gains.
    gains = {name: gain * machine.value("Sn") / system.config.mva for name, gain in _GAINS_PU.items()}
    voltage_pu = find(system, "StaticGen", machine.value("gen")).value("v0")
    system.add(
        "REECA1", {"reg": converter_idx, "Vref1": voltage_pu, **gains, **_CURRENT_LIMITS_PU, **_CONTROL}
    )
