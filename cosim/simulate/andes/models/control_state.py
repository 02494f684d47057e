"""The part of a run's state that the controller's equations read, beside ANDES's own variables."""

import numpy as np

from cosim.control.sampled import Sampler
from cosim.core.types import Array
from cosim.simulate.andes.models.actuators import StepLimits
from cosim.simulate.andes.models.hold import Hold
from cosim.simulate.imperfections import Channel
from cosim.study.study import Study


class ControlState:
    """The controller's inputs in one run. They change between steps, and never within one.

    It refers to no ANDES object.

    Attributes:
        hold: The commands of a sampled controller, which then take the place of the law.
        limits: The range of commands that each unit can follow.
        link_up: False for each link of the study's graph that has failed.
        shared_offset: The mean of the units' offsets. `RLDAI.msg` leaves it out, since no unit acts on it.
        relative_offset: Each unit's offset less that mean.
        state_range_rad: (2, units): the minimum and maximum state, beyond which it would only wind up.
    """

    def __init__(self, study: Study, sampler: Sampler | None) -> None:
        unit_count = len(study.units)
        self.hold = Hold(sampler, study.grid.base_mva) if sampler else None
        self.limits = StepLimits(study)
        self.link_up = np.ones(len(study.graph.links), dtype=bool)
        self.shared_offset = 0.0
        self.relative_offset: Array = np.zeros(unit_count)
        self.state_range_rad: Array = np.outer([-np.inf, np.inf], np.ones(unit_count))
        self._channel = Channel(study.settings.communication)

    @property
    def channel(self) -> Channel:
        """The messages sent so far. It cannot be replaced, since the study describes its delay."""
        return self._channel

    def set_offsets(self, offsets: Array) -> None:
        """Take the units' offsets from the dispatch."""
        self.shared_offset = offsets.mean()
        self.relative_offset = offsets - self.shared_offset
