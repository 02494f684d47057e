"""Late messages and wrong meter readings, as functions of time alone."""

import math
from bisect import bisect_left

import numpy as np

from cosim.core.types import Array, BusId, bus_id
from cosim.study.settings import CommunicationSettings, MeterSettings

NOISE_PERIOD_S = 0.1
"""A meter's noise is drawn anew this often, and held in between."""
_ROUNDING = 1e-9
_MIN_STEP_S = 1e-12


class Channel:
    """What neighbours have received: messages sampled every `sample_s`, then delayed by `delay_s`."""

    def __init__(self, settings: CommunicationSettings) -> None:
        self._delay_s = settings.delay_s
        self._sample_s = settings.sample_s
        self._times_s: list[float] = []
        self._messages: list[Array] = []

    def record(self, time_s: float, message: Array) -> None:
        """Keep the message of an accepted step. Time zero starts a new history."""
        if self._delay_s or self._sample_s:
            if time_s == 0:
                self._times_s = []
                self._messages = []
            self._times_s.append(time_s)
            self._messages.append(message.copy())

    def received(self, time_s: float, message: Array) -> tuple[Array, float]:
        """Return the messages received now, and their derivative with respect to the present `message`."""
        if not self._times_s or time_s <= 0:
            return message, 1.0
        sent_s = max(time_s - self._delay_s, 0.0)
        if self._sample_s:
            sent_s = math.floor(sent_s / self._sample_s + _ROUNDING) * self._sample_s

        after = bisect_left(self._times_s, sent_s)
        if after == 0:
            return self._messages[0], 0.0
        is_in_present_step = after == len(self._times_s)
        later_s = time_s if is_in_present_step else self._times_s[after]
        later = message if is_in_present_step else self._messages[after]
        earlier_s = self._times_s[after - 1]
        earlier = self._messages[after - 1]
        share = (sent_s - earlier_s) / max(later_s - earlier_s, _MIN_STEP_S)
        derivative = share if is_in_present_step else 0.0
        return earlier + share * (later - earlier), derivative


class MeterErrors:
    """Each meter's bias and noise. A reading's error depends on the seed and the time, not on the steps."""

    def __init__(self, settings: MeterSettings, buses: tuple[BusId, ...]) -> None:
        given_hz = {bus_id(bus): bias_hz for bus, bias_hz in settings.bias_hz.items()}
        drawn_hz = np.random.default_rng([settings.seed, 0]).normal(0, settings.bias_spread_hz, len(buses))
        self.bias_hz = drawn_hz + [given_hz.get(bus, 0.0) for bus in buses]
        self._settings = settings
        self._period = 0
        self._error_hz = self.bias_hz

    def error_hz(self, time_s: float) -> Array:
        """Return what each unit's meter adds to the true frequency at this time."""
        if time_s <= 0:  # The system is initialised in steady state.
            return np.zeros_like(self.bias_hz)
        period = 1 + int(time_s / NOISE_PERIOD_S + _ROUNDING)
        if self._settings.noise_hz and period != self._period:
            generator = np.random.default_rng([self._settings.seed, period])
            self._period = period
            self._error_hz = generator.normal(self.bias_hz, self._settings.noise_hz)
        return self._error_hz
