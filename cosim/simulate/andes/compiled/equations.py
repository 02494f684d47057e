"""A whole system's equations as stages of a pipeline, in ANDES's order."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cosim.core.types import Array
from cosim.simulate.andes.compiled.law import CompiledLaw
from cosim.simulate.andes.compiled.models import ModelStages
from cosim.simulate.andes.compiled.pipeline import Stage
from cosim.simulate.andes.compiled.tracing import loop


class Equations:
    """For an initialised system. They work on its own arrays, so ANDES and scripts see all that they do."""

    def __init__(self, system: Any) -> None:
        self._system, self.iteration = system, np.zeros(())
        self.held = np.zeros(system.dae.n, dtype=bool)
        """The states that a limiter holds."""
        self._models = [model for model in system.exist.pflow_tds.values() if model.n]
        controller = system.models.get("RLDAI")
        self.law = CompiledLaw(controller) if controller else None
        for model in self._models:
            model.get_inputs()
        self._stages = [
            ModelStages(model, self.iteration, self.law.hooks if self.law and model is controller else {})
            for model in self._models
        ]
        self._bound = self._bindings()

    def _bindings(self) -> list[Any]:
        dae = self._system.dae
        return [dae.x, dae.y, dae.f, dae.g, dae.tpl["gy"], *[model.f_args for model in self._models]]

    @property
    def are_current(self) -> bool:
        """Not once ANDES has made new arrays, as it does when a script refreshes a model's inputs."""
        return all(map(operator.is_, self._bindings(), self._bound))

    @property
    def left_to_andes(self) -> list[str]:
        names = [name for stages in self._stages for name in stages.left_to_andes]
        if self.law and self.law.fallback_cause:
            names.append(f"RLDAI.law ({self.law.fallback_cause})")
        return list(dict.fromkeys(names))

    def of_models(self, part: Callable[[ModelStages], list[Stage]]) -> list[Stage]:
        return [stage for stages in self._stages for stage in part(stages)]

    def gather(self) -> Iterator[Stage]:
        """From the system's variables to the models' copies of them."""
        for name in "yx":
            whole = getattr(self._system.dae, name)
            for item in self._system._getters[name]:
                if item.n:
                    yield loop(_take, item.n, item.v, whole, _addresses(item, whole))

    def evaluate(self) -> Iterator[Stage]:
        """From those copies to the system's `f` and `g`."""
        system, dae = self._system, self._system.dae
        for array in (dae.f, dae.g, self.held):
            yield loop(clear, len(array), array)
        for part in (
            ModelStages.services,
            ModelStages.flags,
            ModelStages.rates,
            ModelStages.limits,
            ModelStages.residuals,
        ):
            yield from self.of_models(part)
        for name in "fg":
            whole = getattr(dae, name)
            for body, items in ((add_at, system._adders[name]), (_put, system._setters[name])):
                for item in (item for item in items if item.n):
                    yield loop(body, item.n, item.e, whole, _addresses(item, whole))
        yield system.g_islands
        for limiter in system.antiwindups:
            state = limiter.state
            yield loop(_keep, state.n, limiter.zi, state.v, dae.x, self.held, _addresses(state, dae.x))


def _addresses(variable: Any, whole: Array) -> Array:
    return np.asarray(variable.a, dtype=np.int64) % len(whole)


def clear(*arrays: Any) -> None:
    for array in arrays:
        array[:] = 0


def scale(target: Any, source: Any, factor: Any) -> None:
    target[:] = factor * source


def _take(own: Any, whole: Any, addresses: Any) -> None:
    own[:] = whole[addresses]


def _put(own: Any, whole: Any, addresses: Any) -> None:
    whole[addresses] = own


def add_at(own: Any, whole: Any, addresses: Any) -> None:
    whole[addresses] += own


def _keep(inside: Any, state: Any, states: Any, held: Any, addresses: Any) -> None:
    states[addresses] = np.where(inside, states[addresses], state)
    held[addresses] |= np.logical_not(inside)
