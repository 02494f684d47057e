"""The linearised plant over one time step, and how many substeps the law needs within it."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cosim.control.law import Law
from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.linear.plant import DensePlant, error_output, is_large
from cosim.study.study import Study

# Euler's method is stable while step × rate is below 2.
_STEP_TIMES_RATE = 1.5
_MAX_SUBSTEPS = 500
# With this, the consensus's fast modes lose three quarters in each step.
_CHEBYSHEV_DAMPING = 2.0
# Commands overshoot their share of the demand, which stiffens the `marginal` law.
_OVERSHOOT = 2


@dataclass(frozen=True, eq=False)
class DiscretePlant:
    """Actuators, grid and meters over one step, with the injection held at its midpoint value.

        x⁺ = transition·x + unit_input·injection + load_input·load + schedule_input·schedule

    Matrices are (outputs, inputs), as NumPy arrays or, after `to`, as torch tensors. Inputs are in p.u.

    Attributes:
        meter_output: From x to what the units integrate, in rad/s.
        error_output: From x to each unit's own frequency error in Hz, without its area's interchange.
        speed_output: From x to the machines' speed deviations, in p.u.
        step_s: The length of a step.
        substeps: The Euler steps of the integral law within one step; enough to keep the consensus stable.
        lead_s: Over a step, each actuator closes step_s / lead_s of the gap to its input.
        ramp_pu: The gap at which each actuator moves at its ramp rate. None if no unit has one.
        accelerated: Whether the substeps are the stages of a Chebyshev method, which needs far fewer.
    """

    transition: Any
    unit_input: Any
    load_input: Any
    schedule_input: Any
    meter_output: Any
    error_output: Any
    speed_output: Any
    step_s: float
    substeps: int
    lead_s: Any
    ramp_pu: Any = None
    accelerated: bool = False

    @property
    def substep_s(self) -> float:
        """The length of each of the law's Euler steps."""
        if self.accelerated:
            return self.step_s * _chebyshev(self.substeps).euler_share
        return self.step_s / self.substeps

    @property
    def momenta(self) -> list[float]:
        """Each substep's momentum: the share of the last two substeps' change that is added to its result."""
        return _chebyshev(self.substeps).momenta if self.accelerated else [0.0] * self.substeps

    def to(self, like: Any) -> "DiscretePlant":
        """Return the same plant for tensors of the type and device of `like`."""
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **{name: like.new_tensor(array) for name, array in arrays.items()})


class _Chebyshev(NamedTuple):
    euler_share: float
    """One Euler step's share of the whole step. It falls as the square of the number of stages."""
    momenta: list[float]


@cache
def _chebyshev(stages: int) -> _Chebyshev:
    """Return the damped first-order Runge-Kutta-Chebyshev method, as Euler steps with momentum."""
    angle = math.acosh(1 + _CHEBYSHEV_DAMPING / stages**2)
    euler_share = math.tanh(angle) / (stages * math.tanh(stages * angle))
    polynomials = np.cosh(angle * np.arange(stages + 1))
    later_momenta = polynomials[:-2] / polynomials[2:]
    return _Chebyshev(euler_share, momenta=[0.0, *later_momenta.tolist()])


def discretize(
    study: Study, plant: DensePlant, slopes: Array | float | None = None, demand_mw: float | None = None
) -> DiscretePlant:
    """Return the plant over one training step, for slopes and demands up to these (the study's by default).

    The trapezoid rule keeps the integral of a meter's reading exact, however fast the meter is.
    """
    step_s = study.settings.training.step_s
    # Chebyshev's stages are stable for real modes alone, and late messages can give the consensus others.
    accelerated = is_large(study) and not study.settings.communication.mean_age_s
    rate_per_s = _consensus_rate_per_s(study, slopes, demand_mw)
    substeps = _substeps(study, rate_per_s, accelerated=accelerated)

    identity = np.eye(plant.order)
    implicit = np.linalg.inv(identity - step_s / 2 * plant.a)
    hardware = study.units.hardware
    # An actuator that closed more than its whole gap in a step would ring, and that would count as mileage.
    lead_s = np.maximum(study.lag_s + step_s / 2, step_s)
    return DiscretePlant(
        transition=2 * implicit - identity,
        unit_input=step_s * implicit @ plant.unit_input,
        load_input=step_s * implicit @ plant.load_input,
        schedule_input=step_s * implicit @ plant.schedule_input,
        meter_output=plant.meter_output,
        error_output=error_output(study, plant),
        speed_output=plant.speed_output,
        step_s=step_s,
        substeps=substeps,
        lead_s=lead_s,
        ramp_pu=hardware.ramp_pu_per_s * lead_s if hardware.ramped.any() else None,
        accelerated=accelerated,
    )


def _consensus_rate_per_s(study: Study, slopes: Array | float | None, demand_mw: float | None) -> float:
    """Return the rate of the law's fastest mode at the largest demand."""
    demand_pu = max(study.max_step_mw, abs(demand_mw or 0.0)) / study.grid.base_mva
    command_pu = _OVERSHOOT * study.units.equilibrium_command_pu(demand_pu)
    return Law.of(study).fastest_rate_per_s(study.slope_cap if slopes is None else slopes, command_pu)


def _substeps(study: Study, rate_per_s: float, *, accelerated: bool) -> int:
    """Return the smallest number of substeps that keeps a mode of this rate stable."""
    needed_divisor = rate_per_s * study.settings.training.step_s / _STEP_TIMES_RATE
    for count in range(1, _MAX_SUBSTEPS + 1):
        divisor = 1 / _chebyshev(count).euler_share if accelerated else count
        if divisor >= needed_divisor:
            return count
    raise InputError(
        f"{study.name}: the consensus runs at {rate_per_s:.3g}/s, too fast for the surrogate's step. Lower "
        "control.weight or the slopes; the rate also grows with the square of each unit's ζ.",
        kind="too_large",
        file=study.name,
        field="control.weight",
    )
