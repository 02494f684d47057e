"""Central automatic generation control (AGC): a PI controller for each control area, once in a cycle."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cosim.control.sampled import Reading, Sampler
from cosim.core.types import Array
from cosim.study.study import Study


@dataclass(frozen=True)
class AgcLaw:
    """From each area's control error (ACE) to the total that its units are to give."""

    period_s: float
    filter_s: float
    deadband_mw: float
    proportional: float
    integral_per_s: float

    def step(self, filtered_mw: Array, integral_mw: Array, ace_mw: Array) -> tuple[Array, Array, Array]:
        """The filtered ACE, the integral and the total, one cycle on."""
        kept = math.exp(-self.period_s / self.filter_s) if self.filter_s else 0.0
        filtered_mw = ace_mw + kept * (filtered_mw - ace_mw)
        error_mw = filtered_mw - filtered_mw.clip(-self.deadband_mw, self.deadband_mw)
        integral_mw = integral_mw - self.integral_per_s * self.period_s * error_mw
        return filtered_mw, integral_mw, integral_mw - self.proportional * error_mw


class CentralAgc:
    """A sampled controller. It shares each area's total at equal marginal cost, within the units' reach."""

    def __init__(self, study: Study, law: AgcLaw, bias_mw_per_hz: Array) -> None:
        self.law = law
        self.period_s = law.period_s
        self._units = study.units
        self._bias_mw_per_hz = bias_mw_per_hz
        self._move_mw_per_s = (study.settings.dispatch.ramp_mw_per_min or np.inf) / 60
        self.reset()

    def reset(self) -> None:
        self._filtered_mw = self._integral_mw = np.zeros(len(self._bias_mw_per_hz))
        self._move_mw: Array | None = None

    def __call__(self, reading: Reading) -> Array:
        base_mva = self._units.base_mva
        working = self._units.members & reading.in_service
        errors_mw = reading.interchange_mw + self._bias_mw_per_hz[self._units.area] * reading.deviation_hz
        ace_mw = working @ errors_mw / np.maximum(working.sum(axis=1), 1)
        self._filtered_mw, integral_mw, total_mw = self.law.step(self._filtered_mw, self._integral_mw, ace_mw)

        ahead_mw = self._left_to_move_mw(reading)
        low_pu = (reading.min_mw + ahead_mw) / base_mva
        high_pu = (reading.max_mw + ahead_mw) / base_mva
        units = replace(self._units, min_pu=low_pu, max_pu=high_pu)
        # What the units cannot reach in this cycle leaves the integral, which so does not wind up.
        self._integral_mw = integral_mw - units.shortfall_pu(total_mw / base_mva) * base_mva
        return units.clip(units.equilibrium_command_pu(total_mw / base_mva)) * base_mva - ahead_mw

    def _left_to_move_mw(self, reading: Reading) -> Array:
        """Of the way to the cheapest schedule, which is ramped."""
        if self._move_mw is None:
            cheapest_pu = self._units.clip(self._units.equilibrium_command_pu(0.0))
            self._move_mw = cheapest_pu * self._units.base_mva - reading.injection_mw
        duration_s = max(np.abs(self._move_mw).sum() / 2 / self._move_mw_per_s, 1e-9)
        return self._move_mw * max(1 - reading.time_s / duration_s, 0.0)


class AgcSampler(Sampler):
    """cosim's own, so that all it depends on is known."""

    def __init__(self, study: Study, law: AgcLaw, bias_mw_per_hz: Array) -> None:
        super().__init__(CentralAgc(study, law, bias_mw_per_hz), study.buses)
        self.law = law
        self.name = "central AGC"


def is_users_own(controller: object) -> bool:
    """Whether it is a sampled controller that a user wrote."""
    return isinstance(controller, Sampler) and not isinstance(controller, AgcSampler)
