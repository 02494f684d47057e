"""The `linearized` surrogate's time step, for NumPy arrays and torch tensors alike."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import repeat
from typing import Any

import numpy as np

from cosim.control.euler import EulerLaw
from cosim.control.law import Law
from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.linear.plant import DensePlant, error_output, is_large
from cosim.study.study import Study

# Euler's method is stable while step × rate is below 2.
_STEP_TIMES_RATE = 1.5
_MOST_SUBSTEPS = 500
# With this, the consensus's fast modes lose three quarters in each step.
_CHEBYSHEV_DAMPING = 2.0


@dataclass(frozen=True, eq=False)
class DiscretePlant:
    """Actuators, grid and meters over one step, with the injection held at its midpoint value.

    x⁺ = transition·x + unit_input·injection + load_input·load. Matrices are (outputs, inputs).
    """

    transition: Any
    unit_input: Any
    load_input: Any
    meter_output: Any
    """From x to what the units integrate, in rad/s."""
    speed_output: Any
    """From x to the machines' speed deviations, in p.u."""
    step_s: float
    substeps: int
    """Euler steps of the integral law within one step; enough to keep the consensus stable."""
    schedule_input: Any = None
    lead_s: Any = None
    """Over a step, each actuator closes step_s / lead_s of the gap to its input."""
    ramp_pu: Any = None
    """The gap with which that is its ramp rate. None if no unit has one."""
    error_output: Any = None
    """From x to the units' own frequency errors in Hz. None where `meter_output` holds nothing else."""
    accelerated: bool = False
    """Whether the substeps are the stages of a Chebyshev method, of which it takes far fewer."""

    @property
    def substep_s(self) -> float:
        return self.step_s * _chebyshev(self.substeps)[0] if self.accelerated else self.step_s / self.substeps

    @property
    def momenta(self) -> list[float]:
        """For each substep, as `carried_on` takes it."""
        return _chebyshev(self.substeps)[1] if self.accelerated else [0.0] * self.substeps

    def to(self, like: Any) -> "DiscretePlant":
        """The same plant for tensors of the type and device of `like`."""
        names = ("transition", "unit_input", "load_input", "meter_output", "speed_output")
        given = (name for name in ("lead_s", "ramp_pu", "error_output") if getattr(self, name) is not None)
        return replace(self, **{name: like.new_tensor(getattr(self, name)) for name in (*names, *given)})

    def error_hz(self, x: Any) -> Any:
        if self.error_output is None:
            return x @ self.meter_output.T / (-2 * math.pi)
        return x @ self.error_output.T


@cache
def _chebyshev(stages: int) -> tuple[float, list[float]]:
    """The damped first-order Runge-Kutta-Chebyshev method, as Euler steps with momentum.

    Returns an Euler step's share of the whole, which falls as the square of their number, and the momenta.
    """
    point = 1 + _CHEBYSHEV_DAMPING / stages**2
    angle = math.acosh(point)
    share = math.tanh(angle) / (stages * math.tanh(stages * angle))
    values = np.cosh(angle * np.arange(stages + 1))
    return share, [0.0, *(values[:-2] / values[2:]).tolist()]


def carried_on(state: Any, earlier: Any, momentum: float) -> Any:
    """The state after an Euler step, moved on from that of two substeps `earlier`."""
    return state + momentum * (state - earlier) if momentum else state


def at_midpoint(now: Any, before: Any) -> Any:
    """Extrapolated from the last two steps. The value at the start would add half a step of delay."""
    return 1.5 * now - 0.5 * before


def discretize(
    study: Study, plant: DensePlant, slopes: Array | float | None = None, demand_mw: float | None = None
) -> DiscretePlant:
    """The plant over one training step, for slopes and demands up to these (the study's by default).

    The trapezoid rule keeps the integral of a meter's reading exact, however fast the meter is.
    """
    step_s = study.settings.training.step_s
    eye = np.eye(plant.order)
    implicit = np.linalg.inv(eye - step_s / 2 * plant.a)
    demand_pu = max(study.max_step_mw, abs(demand_mw or 0.0)) / study.grid.base_mva
    # Commands overshoot their share of the demand, which stiffens the `marginal` law.
    command_pu = 2 * study.units.equilibrium_command_pu(demand_pu)
    rate = Law.of(study).fastest_rate_per_s(study.slope_cap if slopes is None else slopes, command_pu)
    # Chebyshev's stages are stable for real modes alone, and late messages can give the consensus others.
    accelerated = is_large(study) and not study.settings.communication.mean_age_s
    needed = rate * step_s / _STEP_TIMES_RATE
    enough = (
        count
        for count in range(1, _MOST_SUBSTEPS + 1)
        if needed <= (1 / _chebyshev(count)[0] if accelerated else count)
    )
    if (substeps := next(enough, None)) is None:
        raise InputError(
            f"{study.name}: the consensus runs at {rate:.3g}/s, too fast for the surrogate's step. Lower "
            "control.weight or the slopes; the rate also grows with the square of each unit's ζ.",
            kind="too_large",
            file=study.name,
            field="control.weight",
        )
    hardware = study.units.hardware
    # An actuator that closed more than its whole gap in a step would ring, and that would count as mileage.
    lead_s = np.maximum(study.lag_s + step_s / 2, step_s)
    return DiscretePlant(
        transition=2 * implicit - eye,
        unit_input=step_s * implicit @ plant.unit_input,
        load_input=step_s * implicit @ plant.load_input,
        meter_output=plant.meter_output,
        speed_output=plant.speed_output,
        step_s=step_s,
        substeps=substeps,
        schedule_input=step_s * implicit @ plant.schedule_input,
        lead_s=lead_s,
        ramp_pu=hardware.ramp_pu_per_s * lead_s if hardware.ramped.any() else None,
        error_output=error_output(study, plant) if study.areas.has_interchange else None,
        accelerated=accelerated,
    )


def march(
    plant: DiscretePlant,
    law: EulerLaw,
    policy: Callable[[Any], Any],
    loads_pu: Iterable[Any],
    path: Any = None,
    *,
    noise_hz: Iterable[Any] = repeat(0.0),
    start: tuple[Any, Any] | None = None,
) -> Iterator[tuple[Any, Any, Any]]:
    """For each step's load, yield the states, the injections during it and the speeds after it.

    The integral states run half a step ahead of the plant, which makes the coupling second-order. `path` is
    a proportional one. `start` has the states and commands of an equilibrium to start from.
    """
    forcing: Any = None
    output: Any
    x = state = command = output = received = before = first = last_load = None
    for load_pu, misread_hz in zip(loads_pu, noise_hz, strict=False):
        if load_pu is not last_load:
            last_load = load_pu
            forcing = load_pu @ plant.load_input.T
        if x is None:
            x = 0 * forcing
            before = plant.error_hz(x)
            state, command = start or (before, before)
            output = first = law.injection(command)
            received = law.message(command)
            command = policy(state) if start else command
        measured = x @ plant.meter_output.T + 2 * math.pi * misread_hz
        earlier = state
        for momentum in plant.momenta:
            stepped, received = law.step(measured, state, command, received)
            state, earlier = carried_on(stepped, earlier, momentum), state
            command = policy(state)
        asked = command
        if path:
            error_hz = plant.error_hz(x)
            asked = command + path(at_midpoint(error_hz, before) - misread_hz)
            before = error_hz
        injection = law.injection(asked)
        if plant.ramp_pu is not None:
            injection = output + (injection - output).clip(-plant.ramp_pu, plant.ramp_pu)
            output = output + plant.step_s / plant.lead_s * (injection - output)
        x = x @ plant.transition.T + (injection - first) @ plant.unit_input.T + forcing
        yield state, injection, x @ plant.speed_output.T
