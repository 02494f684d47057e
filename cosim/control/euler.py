"""The law in Euler steps, as the surrogates take it, for NumPy arrays and torch tensors alike."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cosim.control.law import Law, Signals


class EulerLaw:
    """Signals are changes from the dispatch at rest, so the offsets of costs in money drop out.

    A late message is a first-order lag of its mean age. For tensors, give `torch` and a way to make one.
    """

    def __init__(
        self, law: Law, step_s: float, module: Any = "numpy", array: Callable[[Any], Any] = np.asarray
    ) -> None:
        units = law.units
        rest_pu = law.units.equilibrium_command_pu(0.0)
        self.step_s = step_s
        self.zeta = array(units.costs.zeta)
        self.min_pu = array(units.min_pu - rest_pu)
        self.max_pu = array(units.max_pu - rest_pu)
        self.rest_pu = array(units.clip(rest_pu) - rest_pu)
        """Not zero only for a unit that is already at a limit before the event."""
        self._constant_cost = float(units.costs.constant.sum())
        self.heard_share = step_s / (law.communication.mean_age_s + step_s)
        """Of its gap to the message, what a received value closes in a step."""
        self._cost = units.costs.base.derivative(0, module)
        self._message = law.message_cost.derivative(1, module)
        terms = law.terms
        if self.heard_share == 1:  # Then one product serves for both.
            terms = terms._replace(message=terms.message + terms.received, received=0 * terms.received)
        self._terms = [
            (at, array(step_s * _compact(term))) for at, term in enumerate(terms) if term.count_nonzero()
        ]

    def injection(self, command_pu: Any) -> Any:
        return command_pu.clip(self.min_pu, self.max_pu) - self.rest_pu

    def cost(self, injection_pu: Any) -> Any:
        return (self._cost(self.zeta * injection_pu) / self.zeta).sum(-1) + self._constant_cost

    def message(self, command_pu: Any) -> Any:
        return self._message(self.zeta * command_pu)

    def step(self, frequency_rad_s: Any, state_rad: Any, command_pu: Any, received: Any) -> tuple[Any, Any]:
        """The states and the received messages one step later."""
        message = self.message(command_pu)
        received = message if self.heard_share == 1 else received + self.heard_share * (message - received)
        signals = Signals(frequency_rad_s, state_rad, command_pu, message, received)
        for at, term in self._terms:
            state_rad = state_rad + (signals[at] * term if term.ndim == 1 else signals[at] @ term)
        return state_rad, received


def _compact(term: Any) -> Any:
    """For signals in rows. A diagonal is kept as a vector, which spares a product of matrices."""
    return term.toarray().T if term.nnz > np.count_nonzero(term.diagonal()) else term.diagonal()
