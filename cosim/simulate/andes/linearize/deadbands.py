"""The deadbands of an ANDES system, and which of them act on frequency."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cosim.core.types import Array
from cosim.simulate.andes.devices import models_in_use
from cosim.simulate.andes.limiters import is_deadband

WIDEST_DEADBAND_PU = 0.01
"""No step of load takes the frequency out of a wider deadband, so such a one only switches a control off."""


class FrequencyDeadband(NamedTuple):
    """A deadband of a model, whose input is proportional to the frequency's deviation."""

    band: Any
    input_per_pu: Array
    """For each device, the input for 1 p.u. more frequency. It is zero where the output goes nowhere."""


def deadbands(system: Any) -> Iterator[Any]:
    """Yield the deadbands of all dynamic models that have devices."""
    for model in models_in_use(system.exist.tds):
        yield from filter(is_deadband, model.discrete.values())


def frequency_deadbands(system: Any) -> Iterator[FrequencyDeadband]:
    """Yield the deadbands on frequency of governors, plant controllers and distributed generators."""
    for band in deadbands(system):
        model = band.owner
        signal = band.u.name
        if signal == "ferr":  # A plant controller's error, in p.u.
            yield FrequencyDeadband(band, np.where(model.Fflag.v != 0, -1.0, 0.0))
        elif signal == "Fdev":  # A distributed generator's error, in Hz.
            yield FrequencyDeadband(band, np.where(model.ddn.v != 0, -model.fn.v, 0.0))
        elif model.group == "TurbineGov":
            # TG2's w_d is the reference less the speed. The others have it the other way round.
            sign = -1.0 if signal == "w_d" else 1.0
            yield FrequencyDeadband(band, np.full(model.n, sign))
