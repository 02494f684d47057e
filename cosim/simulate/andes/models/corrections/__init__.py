"""Where ANDES's models differ from PSS/E's of the same name, and how cosim makes up for it.

A system that cosim builds from PSS/E or MATPOWER data is corrected, and no other. The tests run each
correction's probe without it, and so fail once ANDES has mended the fault.
"""

from collections import defaultdict
from typing import Any, NamedTuple

from cosim.simulate.andes.devices import Device, devices_of, models_in_use
from cosim.simulate.andes.generated_code import generate_code
from cosim.simulate.andes.models.corrections import (
    exciters,
    governors,
    network,
    renewables,
    stabilisers,
    wind_turbines,
)
from cosim.simulate.andes.models.corrections.base import Correction, Parameters

CORRECTIONS: list[Correction] = [
    *network.CORRECTIONS,
    *governors.CORRECTIONS,
    *exciters.CORRECTIONS,
    *stabilisers.CORRECTIONS,
    *renewables.CORRECTIONS,
    *wind_turbines.CORRECTIONS,
]
"""All corrections, in the order in which they are applied."""


def correct(model: Any, rows: list[Parameters]) -> None:
    """Correct a model that has no devices yet and, in place, the rows that it is about to get."""
    is_rewritten = False
    for correction in CORRECTIONS:
        if model.class_name not in correction.models:
            continue
        affected_rows = [row for row in rows if correction.matters(row)]
        if correction.values:
            for row in affected_rows:
                row.update(correction.values(row))
        if correction.equations and affected_rows:
            correction.equations(model)
            is_rewritten = True
    if is_rewritten:
        generate_code(model)


class Difference(NamedTuple):
    """A correction that some devices of one model need and do not have."""

    model: str
    correction: Correction
    devices: list[Device]


def known_differences(system: Any) -> list[Difference]:
    """Return where a system that is set up and not corrected runs otherwise than PSS/E would."""
    in_use = {model.class_name: model for model in models_in_use(system.models)}
    differences = []
    for correction in CORRECTIONS:
        if not correction.noted:
            continue
        for model in (in_use[name] for name in correction.models if name in in_use):
            in_service = [device for device in devices_of(model) if device.value("u")]
            affected = [device for device in in_service if correction.matters(_parameters(device))]
            if affected:
                differences.append(Difference(model.class_name, correction, affected))
    return differences


def differences_note(differences: list[Difference]) -> str:
    """Return the note that tells the user of ANDES's own models how they differ from PSS/E's."""
    faults_by_model = defaultdict(list)
    for difference in differences:
        faults_by_model[difference.model].append(difference.correction.fault)
    listed = "; ".join(f"{model} {', and '.join(faults)}" for model, faults in faults_by_model.items())
    return f"This case keeps ANDES's models, and these differ from PSS/E's: {listed}."


def _parameters(device: Device) -> Parameters:
    model = device.model
    row = {
        name: parameter.v[device.uid]
        for name, parameter in model.num_params.items()
        if len(parameter.v) > device.uid
    }
    return row | {"ratio": _rating_mva(device) / model.system.config.mva}


def _rating_mva(device: Device) -> float:
    """Return a device's own rating, or else that of the device that it acts on, or else the system base."""
    if hasattr(device.model, "Sn"):
        return float(device.value("Sn"))
    parent = device.parent()
    if parent is None:
        return float(device.model.system.config.mva)
    return _rating_mva(parent)
