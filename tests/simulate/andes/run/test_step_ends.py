"""Steps end on samples and events, whatever rounding leaves between them."""

import numpy as np
import pytest

import cosim
from cosim.loading.study import with_events
from cosim.study.events.catalog import LoadStep
from tests.support.four_buses import started
from tests.support.scripts import advance, stock_system

pytestmark = pytest.mark.slow


class Idle:
    """A sampled controller that commands nothing, and notes when it was called."""

    period_s = 0.1

    def __init__(self):
        self.times_s = []

    def reset(self):
        self.times_s.clear()

    def __call__(self, reading):
        self.times_s.append(reading.time_s)
        return np.zeros(len(reading.buses))


def test_a_run_in_legs_reaches_its_end_whatever_rounding_leaves():
    """On this case ANDES's solver fails in the step of 3e-17 s that would end the second leg."""
    close_times_s = (0.3, 0.1 + 0.2, 0.3002, 0.3 + 1e-7)
    events = [LoadStep(bus=3, power_mw=50.0, time_s=time_s) for time_s in close_times_s]
    study = with_events(cosim.load_study("ieee39"), events, "test")
    controller = Idle()
    system = started(stock_system("ieee39/ieee39_full.xlsx"), study, policy=controller, events=True)
    for leg in range(1, 11):
        assert advance(system, leg * 0.1)
    assert system.dae.t == 1
    assert controller.times_s == pytest.approx(0.1 * np.arange(11))
    assert system.Schedule.load.v.sum() == pytest.approx(2)
