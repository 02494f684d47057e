"""The parts of an attached controller that a script must not change, since a report could not follow them."""

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.simulate.andes.models.rldai import RLDAI


class Design:
    """The controller as it is when this is made."""

    def __init__(self, model: RLDAI) -> None:
        self._model = model
        self._attached = _parts(model)

    def refusal(self) -> InputError | None:
        """Return the error for a controller that has been edited since, or None if it is the same."""
        parts = _parts(self._model)
        if parts == self._attached:
            return None
        edited = [name for name in parts if parts[name] != self._attached[name]]
        return InputError(
            f"The controller's {listing(edited)} changed after cosim.attach, so the run is not that of its "
            "study and policy. Load the case again, and give cosim.attach the study and the policy to run.",
            kind="unsupported",
            field="RLDAI",
        )


def _parts(model: RLDAI) -> dict[str, object]:
    """Return each part by its name in a message. Arrays are copied as bytes, to show an edit in place."""
    study = model.study
    units = study.units
    limits = [units.min_pu, units.max_pu, *vars(units.hardware).values()]
    hold = model.session.control.hold
    sampler = hold.sampler if hold else None
    return {
        "curves": [sampler, *(table.tobytes() for table in model.policy.tables().values())],
        "study": study,
        "law or weight": model.law,
        "graph": (study.graph.links.tobytes(), study.graph.weights.tobytes()),
        "costs": (units.costs.zeta.tobytes(), units.costs.offset.tobytes()),
        "limits": [column.tobytes() for column in limits],
        "areas": model.area_gains.tobytes(),
        "meter errors": model.meter_errors,
        "buses (RLDAI.bus)": list(model.bus.v),
        "actuators (RLDAI.direct)": np.asarray(model.direct.v, dtype=float).tobytes(),
        "MVA base": model.system.config.mva,
    }
