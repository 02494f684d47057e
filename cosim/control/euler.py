"""The law in Euler steps, as the surrogates take it, for NumPy arrays and torch tensors alike."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cosim.control.blocks import lag, limit
from cosim.control.law import Integrator, Law, Signals


class EulerLaw:
    """The law over one Euler step. A late message is a first-order lag of its mean age.

    Signals are changes from the initial dispatch, so the offsets of costs in money drop out.

    Args:
        law: The law in continuous time.
        step_s: The length of a step.
        module: `torch` for tensors.
        array: Makes an array or a tensor from a NumPy array.

    Attributes:
        min_pu: The lowest command that acts, as a change from the initial command. `max_pu` is the highest.
        rest_pu: The initial injection less the initial command. It is zero unless a unit starts on a limit.
        received_share: The share of its gap to the message that a received value closes in a step.
    """

    def __init__(
        self, law: Law, step_s: float, module: Any = "numpy", array: Callable[[Any], Any] = np.asarray
    ) -> None:
        units = law.units
        initial_pu = units.equilibrium_command_pu(0.0)
        self.step_s = step_s
        self.zeta = array(units.costs.zeta)
        self.min_pu = array(units.min_pu - initial_pu)
        self.max_pu = array(units.max_pu - initial_pu)
        self.rest_pu = array(units.clip(initial_pu) - initial_pu)
        self.received_share = step_s / (law.communication.mean_age_s + step_s)
        self._constant_cost = float(units.costs.constant.sum())
        self._cost = units.costs.base.derivative(0, module)
        self._message = law.message_cost.derivative(1, module)

        terms = law.terms
        self._is_instant = self.received_share == 1
        if self._is_instant:  # Then one product serves for the messages sent and received.
            terms = terms._replace(message=terms.message + terms.received, received=0 * terms.received)
        self._integrator = Integrator(terms, step_s, array)

    def injection(self, command_pu: Any) -> Any:
        """Return the change of injection that these commands give within the units' limits, in p.u."""
        return limit(command_pu, self.min_pu, self.max_pu) - self.rest_pu

    def cost(self, injection_pu: Any) -> Any:
        """Return the total cost of all units at these injections."""
        return (self._cost(self.zeta * injection_pu) / self.zeta).sum(-1) + self._constant_cost

    def message(self, command_pu: Any) -> Any:
        """Return the message that each unit sends at these commands."""
        return self._message(self.zeta * command_pu)

    def step(self, frequency_rad_s: Any, state_rad: Any, command_pu: Any, received: Any) -> tuple[Any, Any]:
        """Return the integral states and the received messages one step later."""
        message = self.message(command_pu)
        received = message if self._is_instant else lag(received, message, self.received_share)
        signals = Signals(frequency_rad_s, state_rad, command_pu, message, received)
        return self._integrator.step(state_rad, signals), received
