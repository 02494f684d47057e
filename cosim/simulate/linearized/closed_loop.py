"""The one stepper of the linearised plant, for the simulator's NumPy arrays and training's torch tensors.

In each step the control asks, the actuators follow as far as they can, and the plant moves. A signal is one
vector, or has a row for each run of a batch. `train/kernels/linearized.py` is the same step, compiled.
"""

import math
from typing import Any, Protocol

from cosim.control.blocks import anti_windup_step, lag, limit, ramp_limit
from cosim.control.euler import EulerLaw
from cosim.simulate.linearized.discrete_plant import DiscretePlant


class Curves(Protocol):
    """One path of a policy."""

    def __call__(self, argument: Any, /) -> Any:
        """Return the commands in p.u."""


class Control(Protocol):
    """What sets the units' commands."""

    def ask(self, x: Any, meter_error_hz: Any) -> Any:
        """Return the commands in p.u. for the step that starts at x, or None to leave the units alone."""


class IntegralControl:
    """The integral law with a policy's two paths. Signals are changes from the initial dispatch.

    The integral states run half a step ahead of the plant, which makes the coupling second-order.

    Args:
        plant: Gives the meters and the substeps.
        law: The law over one substep.
        integral_path: From the integral states in rad.
        proportional_path: From the frequency errors in Hz, if the policy has such a path.
        state_rad: The integral states of the equilibrium to start from.
        command_pu: The commands of that equilibrium.

    Attributes:
        state_range_rad: The minimum and the maximum that anti-windup pulls the states back to, if any.
    """

    def __init__(
        self,
        plant: DiscretePlant,
        law: EulerLaw,
        integral_path: Curves,
        proportional_path: Curves | None,
        *,
        state_rad: Any,
        command_pu: Any,
    ) -> None:
        self.state_rad = state_rad
        self.command_pu = command_pu
        self.state_range_rad: tuple[Any, Any] | None = None
        self._law = law
        self._integral_path = integral_path
        self._proportional_path = proportional_path
        self._momenta = plant.momenta
        self._to_meters = plant.meter_output.T
        self._to_errors = plant.error_output.T
        self._received = law.message(command_pu)
        self._last_error_hz: Any = 0.0

    def ask(self, x: Any, meter_error_hz: Any) -> Any:
        """Integrate over one step, and return the sum of both paths' commands."""
        self._integrate(x @ self._to_meters + 2 * math.pi * meter_error_hz)
        if self._proportional_path is None:
            return self.command_pu
        error_hz = x @ self._to_errors
        # The value at the start of the step would add half a step of delay, so extrapolate to its middle.
        midpoint_hz = 1.5 * error_hz - 0.5 * self._last_error_hz
        self._last_error_hz = error_hz
        return self.command_pu + self._proportional_path(midpoint_hz - meter_error_hz)

    def _integrate(self, measured_rad_s: Any) -> None:
        law = self._law
        earlier_rad = self.state_rad
        for momentum in self._momenta:
            next_rad, self._received = law.step(
                measured_rad_s, self.state_rad, self.command_pu, self._received
            )
            if self.state_range_rad is not None:
                low_rad, high_rad = self.state_range_rad
                next_rad = anti_windup_step(next_rad, low_rad, high_rad, law.step_s)
            if momentum:
                next_rad = next_rad + momentum * (next_rad - earlier_rad)
            earlier_rad = self.state_rad
            self.state_rad = next_rad
            self.command_pu = self._integral_path(next_rad)


class Actuators:
    """The units' limits and ramp rates. They start in steady state at `command_pu`.

    The lag that acts on the grid is part of the plant. It is followed here too, because a ramp rate bounds
    the gap between a command and the output.

    Attributes:
        initial_pu: The outputs at the start.
        output_pu: The outputs after the lags, at the end of the last step.
    """

    def __init__(self, plant: DiscretePlant, min_pu: Any, max_pu: Any, command_pu: Any) -> None:
        self._min_pu = min_pu
        self._max_pu = max_pu
        self._ramp_pu = plant.ramp_pu
        self._lag_share = plant.step_s / plant.lead_s
        self.initial_pu = limit(command_pu, min_pu, max_pu)
        self.output_pu = self.initial_pu

    def follow(self, command_pu: Any) -> Any:
        """Take one step, and return the lags' input during it as a change from the initial outputs."""
        injection_pu = limit(command_pu, self._min_pu, self._max_pu)
        if self._ramp_pu is not None:
            injection_pu = ramp_limit(injection_pu, self.output_pu, self._ramp_pu, self._ramp_pu)
        self.output_pu = lag(self.output_pu, injection_pu, self._lag_share)
        return injection_pu - self.initial_pu


class ClosedLoop:
    """The plant under a control, from the state `x`.

    Attributes:
        x: The plant's state at the end of the last step.
        injection_pu: The change of the units' injections during the last step; None before they act.
    """

    def __init__(self, plant: DiscretePlant, control: Control, actuators: Actuators, x: Any) -> None:
        self.x = x
        self.injection_pu: Any = None
        self._control = control
        self._actuators = actuators
        self._from_states = plant.transition.T
        self._from_units = plant.unit_input.T
        self._to_speeds = plant.speed_output.T

    def step(self, forcing: Any, meter_error_hz: Any = 0.0) -> Any:
        """Take one step, and return the machines' speed deviations after it, in p.u.

        `forcing` is what the loads and the scheduled exports add to the state in this step.
        """
        command_pu = self._control.ask(self.x, meter_error_hz)
        self.x = self.x @ self._from_states + forcing
        if command_pu is not None:
            self.injection_pu = self._actuators.follow(command_pu)
            self.x = self.x + self.injection_pu @ self._from_units
        return self.x @ self._to_speeds
