"""Central automatic generation control (AGC): a PI controller for each control area, once in a cycle."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.control.blocks import excess, lag
from cosim.control.sampled import Reading, Sampler
from cosim.core.types import Array
from cosim.study.study import Study

_MIN_RAMP_S = 1e-9


class AgcState(NamedTuple):
    """AGC's values for each control area after a cycle.

    Attributes:
        filtered_mw: The area control error (ACE) after the filter.
        integral_mw: The integral part of the total.
        total_mw: What the area's units are to give together.
    """

    filtered_mw: Array
    integral_mw: Array
    total_mw: Array


@dataclass(frozen=True)
class AgcLaw:
    """The law from each area's control error (ACE) to the total that its units are to give.

    Attributes:
        period_s: The length of a cycle.
        filter_s: The time constant of the filter on the ACE; zero for none.
        deadband_mw: The filtered ACE acts only as far as it is beyond this.
        proportional: The proportional gain.
        integral_per_s: The integral gain.
    """

    period_s: float
    filter_s: float
    deadband_mw: float
    proportional: float
    integral_per_s: float

    def step(self, filtered_mw: Array, integral_mw: Array, ace_mw: Array) -> AgcState:
        """Return the state one cycle later, from the last filtered ACE and integral and the new ACE."""
        kept_share = math.exp(-self.period_s / self.filter_s) if self.filter_s else 0.0
        filtered_mw = lag(filtered_mw, ace_mw, 1 - kept_share)
        error_mw = excess(filtered_mw, -self.deadband_mw, self.deadband_mw)
        integral_mw = integral_mw - self.integral_per_s * self.period_s * error_mw
        return AgcState(filtered_mw, integral_mw, total_mw=integral_mw - self.proportional * error_mw)


class CentralAgc:
    """A sampled controller. It shares each area's total at equal marginal cost, within the units' reach."""

    def __init__(self, study: Study, law: AgcLaw, bias_mw_per_hz: Array) -> None:
        self.law = law
        self.period_s = law.period_s
        self._units = study.units
        self._bias_mw_per_hz = bias_mw_per_hz
        self._ramp_mw_per_s = (study.settings.dispatch.ramp_mw_per_min or np.inf) / 60
        self.reset()

    def reset(self) -> None:
        self._filtered_mw = np.zeros(len(self._bias_mw_per_hz))
        self._integral_mw = np.zeros(len(self._bias_mw_per_hz))
        self._initial_move_mw: Array | None = None

    def __call__(self, reading: Reading) -> Array:
        base_mva = self._units.base_mva
        state = self.law.step(self._filtered_mw, self._integral_mw, self._ace_mw(reading))
        total_pu = state.total_mw / base_mva

        # The dispatch is solved as if the ramp to the cheapest schedule were over.
        left_mw = self._left_to_move_mw(reading)
        min_pu = (reading.min_mw + left_mw) / base_mva
        max_pu = (reading.max_mw + left_mw) / base_mva
        units = replace(self._units, min_pu=min_pu, max_pu=max_pu)

        self._filtered_mw = state.filtered_mw
        # What the units cannot reach in this cycle leaves the integral, so that it does not wind up.
        self._integral_mw = state.integral_mw - units.shortfall_pu(total_pu) * base_mva
        return units.clip(units.equilibrium_command_pu(total_pu)) * base_mva - left_mw

    def _ace_mw(self, reading: Reading) -> Array:
        """Return each area's control error, as the mean over the meters of its units in service."""
        working = self._units.members & reading.in_service
        errors_mw = reading.interchange_mw + self._bias_mw_per_hz[self._units.area] * reading.deviation_hz
        return working @ errors_mw / np.maximum(working.sum(axis=1), 1)

    def _left_to_move_mw(self, reading: Reading) -> Array:
        """Return what remains of each unit's ramp from its first injection to the cheapest schedule."""
        if self._initial_move_mw is None:
            cheapest_pu = self._units.clip(self._units.equilibrium_command_pu(0.0))
            self._initial_move_mw = cheapest_pu * self._units.base_mva - reading.injection_mw
        shifted_mw = np.abs(self._initial_move_mw).sum() / 2
        duration_s = max(shifted_mw / self._ramp_mw_per_s, _MIN_RAMP_S)
        return self._initial_move_mw * max(1 - reading.time_s / duration_s, 0.0)


class AgcSampler(Sampler):
    """Central AGC as a controller for a run. Unlike with a user's, `law` says all that it depends on."""

    def __init__(self, study: Study, law: AgcLaw, bias_mw_per_hz: Array) -> None:
        super().__init__(CentralAgc(study, law, bias_mw_per_hz), study.buses)
        self.law = law
        self.name = "central AGC"


def is_users_own(controller: object) -> bool:
    """Return whether this is a sampled controller that a user wrote."""
    return isinstance(controller, Sampler) and not isinstance(controller, AgcSampler)
