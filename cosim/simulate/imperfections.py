"""Late messages and wrong meter readings, as functions of time alone."""

import math
from bisect import bisect_left

import numpy as np

from cosim.core.types import Array, BusId, bus_id
from cosim.study.settings import CommunicationSettings, MeterSettings

NOISE_PERIOD_S = 0.1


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
        """The messages received now, and their derivative with respect to the present `message`."""
        if not self._times_s or time_s <= 0:
            return message, 1.0
        sent_s = max(time_s - self._delay_s, 0.0)
        if self._sample_s:
            sent_s = math.floor(sent_s / self._sample_s + 1e-9) * self._sample_s
        after = bisect_left(self._times_s, sent_s)
        if after == 0:
            return self._messages[0], 0.0
        pending = after == len(self._times_s)
        later_s, later = (time_s, message) if pending else (self._times_s[after], self._messages[after])
        earlier_s = self._times_s[after - 1]
        earlier = self._messages[after - 1]
        share = (sent_s - earlier_s) / max(later_s - earlier_s, 1e-12)
        return earlier + share * (later - earlier), share if pending else 0.0


class MeterErrors:
    """Each meter's bias and noise. A reading's error depends on the seed and the time, not on the steps."""

    def __init__(self, settings: MeterSettings, buses: tuple[BusId, ...]) -> None:
        known = {bus_id(bus): bias for bus, bias in settings.bias_hz.items()}
        drawn = np.random.default_rng([settings.seed, 0]).normal(0, settings.bias_spread_hz, len(buses))
        self.bias_hz = drawn + [known.get(bus, 0.0) for bus in buses]
        self._settings = settings
        self._latest = 0, self.bias_hz

    def error_hz(self, time_s: float) -> Array:
        if time_s <= 0:  # The system initialises at rest.
            return 0 * self.bias_hz
        period = 1 + int(time_s / NOISE_PERIOD_S + 1e-9)
        if self._settings.noise_hz and period != self._latest[0]:
            generator = np.random.default_rng([self._settings.seed, period])
            self._latest = period, generator.normal(self.bias_hz, self._settings.noise_hz)
        return self._latest[1]
