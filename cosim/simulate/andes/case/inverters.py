"""Low-inertia variants of a case: grid-following inverters in place of machines."""

from collections.abc import Sequence
from typing import Any

from cosim.core.errors import InputError
from cosim.core.types import BusId, bus_id

_CONVERTER = {"Tg": 0.02, "Tfltr": 0.02, "Lvplsw": 0, "Iqrmax": 999, "Iqrmin": -999}
# Constant active power, and PI control of the terminal voltage.
_CONTROL = {"PFFLAG": 0, "VFLAG": 0, "QFLAG": 1, "PFLAG": 0, "PQFLAG": 0, "Vref0": 0}
_GAINS_PU = {"Kqv": 2.0, "Kvp": 4.0, "Kvi": 20.0}
_CURRENT_LIMIT_PU = 1.3


def replace_machines(system: Any, buses: Sequence[BusId], source: str) -> None:
    """Take the machines at these buses out of service, and add REGCA1 and REECA1 for the same power."""
    for bus in buses:
        found = [
            (model, uid)
            for model in system.SynGen.models.values()
            for uid in range(model.n)
            if bus_id(model.bus.v[uid]) == bus and model.u.v[uid]
        ]
        if not found:
            raise InputError(
                f"case.inverter_buses: {source} has no machine in service at bus {bus}. Remove that bus.",
                kind="unknown",
                file=source,
                field="case.inverter_buses",
            )
        for model, uid in found:
            model.u.v[uid] = 0
            shared = {name: getattr(model, name).v[uid] for name in ("bus", "gen", "Sn", "gammap", "gammaq")}
            converter = system.add("REGCA1", {**shared, **_CONVERTER})
            # ANDES converts REECA1's currents to the system base, but not its gains.
            gains = {name: gain * shared["Sn"] / system.config.mva for name, gain in _GAINS_PU.items()}
            curves = {f"I{axis}{point}": _CURRENT_LIMIT_PU for axis in "pq" for point in range(1, 5)}
            static = system.StaticGen.idx2model(shared["gen"])
            voltage_pu = static.v0.v[static.idx2uid(shared["gen"])]
            system.add("REECA1", {"reg": converter, "Vref1": voltage_pu, **gains, **curves, **_CONTROL})
