"""The simulators by name."""

from collections.abc import Callable

from cosim.core.errors import InputError, suggestion
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.base import Simulator
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.simulate.surrogate import Surrogate
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.study.study import Study

SIMULATORS: dict[str, Callable[[Study], Simulator]] = {
    "andes": AndesSimulator,
    "surrogate": lambda study: surrogate_of(study)(study),
}


def surrogate_of(study: Study) -> type[Surrogate]:
    """Return the class that simulates the model which the study trains on."""
    return SwingSimulator if study.settings.training.surrogate == "swing" else LinearizedSimulator


def make_simulator(study: Study, name: str) -> Simulator:
    """Return the simulator of this name for a study."""
    if name not in SIMULATORS:
        raise InputError(
            f"simulator is '{name}'. {suggestion(str(name), SIMULATORS)}", kind="unknown", field="simulator"
        )
    return SIMULATORS[name](study)
