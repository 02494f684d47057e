"""Low-inertia variants of a case: grid-following inverters in place of machines."""

from collections.abc import Sequence
from typing import Any

from cosim.errors import InputError
from cosim.types import BusId, bus_id

_CONVERTER = {"Tg": 0.02, "Tfltr": 0.02, "Lvplsw": 0, "Iqrmax": 999, "Iqrmin": -999}
# Constant active power, with reactive current in proportion to the voltage error.
_CONTROL = {"PFFLAG": 0, "VFLAG": 0, "QFLAG": 0, "PFLAG": 0, "PQFLAG": 0, "dbd1": 0, "dbd2": 0, "Vref0": 0}
_REACTIVE_GAIN = 4.0
_CURRENT_LIMIT = 1.3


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
                f"case.inverter_buses: {source} has no machine in service at bus {bus}. Remove that bus."
            )
        for model, uid in found:
            model.u.v[uid] = 0
            shared = {name: getattr(model, name).v[uid] for name in ("bus", "gen", "Sn", "gammap", "gammaq")}
            converter = system.add("REGCA1", {**shared, **_CONVERTER})
            # REECA1 has no rating of its own here, so its values are on the system base.
            size = shared["Sn"] / system.config.mva
            curves = {f"I{axis}{point}": _CURRENT_LIMIT for axis in "pq" for point in range(1, 5)}
            system.add("REECA1", {"reg": converter, "Kqv": _REACTIVE_GAIN * size, **curves, **_CONTROL})
