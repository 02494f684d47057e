"""Where ANDES's models differ from PSS/E's of the same name, and how cosim makes up for it.

A system that cosim builds from PSS/E or MATPOWER data is corrected, and no other. The tests run each
correction's probe without it, and so fail once ANDES has mended the fault.
"""

from collections import defaultdict
from typing import Any, NamedTuple

from cosim.simulate.andes.devices import Device
from cosim.simulate.andes.generated_code import generate_code
from cosim.simulate.andes.models.corrections import exciters, governors, network, renewables, stabilisers
from cosim.simulate.andes.models.corrections.base import Correction, Parameters
from cosim.simulate.andes.names import PARENTS

CORRECTIONS: list[Correction] = [
    correction
    for part in (network, governors, exciters, stabilisers, renewables)
    for correction in part.CORRECTIONS
]


def correct(model: Any, rows: list[Parameters]) -> None:
    """Correct a model that has no devices yet, and the rows that it is about to get."""
    rewritten = False
    for correction in (item for item in CORRECTIONS if model.class_name in item.models):
        affected = [row for row in rows if correction.matters(row)]
        for row in affected:
            row |= correction.values(row) if correction.values else {}
        if affected and correction.equations:
            correction.equations(model)
            rewritten = True
    if rewritten:
        generate_code(model)


class Difference(NamedTuple):
    """A correction that some devices of one model need and do not have."""

    model: str
    correction: Correction
    devices: list[Device]


def known_differences(system: Any) -> list[Difference]:
    """Return where a system that is set up and not corrected runs otherwise than PSS/E would."""
    differences = []
    for correction in (item for item in CORRECTIONS if item.noted):
        for model in (system.models[name] for name in correction.models):
            uids = [uid for uid in range(model.n) if model.u.v[uid] and correction.matters(_row(model, uid))]
            if uids:
                differences.append(
                    Difference(model.class_name, correction, [Device(model, uid) for uid in uids])
                )
    return differences


def differences_note(differences: list[Difference]) -> str:
    faults = defaultdict(list)
    for difference in differences:
        faults[difference.model].append(difference.correction.fault)
    listed = "; ".join(f"{name} {', and '.join(found)}" for name, found in faults.items())
    return f"This case keeps ANDES's models, and these differ from PSS/E's: {listed}."


def _row(model: Any, uid: int) -> Parameters:
    row = {name: parameter.v[uid] for name, parameter in model.num_params.items() if len(parameter.v) > uid}
    return row | {"ratio": _rating_mva(model, uid) / model.system.config.mva}


def _rating_mva(model: Any, uid: int) -> float:
    if hasattr(model, "Sn"):
        return float(model.Sn.v[uid])
    for name, group in PARENTS.items():
        if name in model.params:
            idx = model.params[name].v[uid]
            parent = model.system.groups[group].idx2model(idx)
            return _rating_mva(parent, parent.idx2uid(idx))
    return float(model.system.config.mva)
