"""The `linearized` surrogate's time step, for NumPy arrays and torch tensors alike."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from cosim.surrogates.law import IntegralLaw


@dataclass(frozen=True, eq=False)
class DiscretePlant:
    """Actuators, grid and meters over one step, with the injection held at its midpoint value.

    x⁺ = transition·x + unit_input·injection + load_input·load. Matrices are (outputs, inputs).
    """

    transition: Any
    unit_input: Any
    load_input: Any
    meter_output: Any
    """From x to 2π f0 ω as the units measure it, in rad/s."""
    speed_output: Any
    """From x to the machines' speed deviations, in p.u."""
    step_s: float
    substeps: int
    """Euler steps of the integral law within one step; enough to keep the consensus stable."""

    def to(self, like: Any) -> "DiscretePlant":
        """The same plant for tensors of the type and device of `like`."""
        names = ("transition", "unit_input", "load_input", "meter_output", "speed_output")
        return replace(self, **{name: like.new_tensor(getattr(self, name)) for name in names})


def march(
    plant: DiscretePlant, law: IntegralLaw, policy: Callable[[Any], Any], loads_pu: Iterator[Any] | list[Any]
) -> Iterator[tuple[Any, Any, Any]]:
    """For each step's load, yield the states, the injections during it and the speeds after it.

    The integral states run half a step ahead of the plant, which makes the coupling second-order.
    """
    substep_s = plant.step_s / plant.substeps
    heard = substep_s / (law.message_lag_s + substep_s)
    x = state = command = received = last_load = forcing = None
    for load_pu in loads_pu:
        if load_pu is not last_load:
            last_load, forcing = load_pu, load_pu @ plant.load_input.T
        if x is None:
            x = 0 * forcing
            state = command = x @ plant.meter_output.T
            received = law.message(command)
        measured = x @ plant.meter_output.T
        for _ in range(plant.substeps):
            message = law.message(command)
            received = received + heard * (message - received)
            state = state - substep_s * (measured + law.consensus(message, received))
            command = policy(state)
        injection = law.injection(command)
        x = x @ plant.transition.T + injection @ plant.unit_input.T + forcing
        yield state, injection, x @ plant.speed_output.T
