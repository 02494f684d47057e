"""What every kind of controller is tuned against: one surrogate, one loss and one damping floor."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cosim.linear.plant import Plant, for_load, full_plants
from cosim.linear.reduction import reduce_plant
from cosim.study.study import Study
from cosim.surrogates.interface import Surrogate
from cosim.surrogates.linearized import LinearizedSurrogate, TwoSidedSurrogate
from cosim.surrogates.network import AlignedReLU, MonotoneNetwork
from cosim.surrogates.stepping import discretize, integral_law
from cosim.surrogates.swing import SwingSurrogate
from cosim.train.disturbances import Stream, draw_steps_pu
from cosim.train.floor import DampingFloor
from cosim.train.levels import knot_commands_pu
from cosim.types import Array

_HELD_OUT = 128


class Problem:
    def __init__(self, study: Study, seed: int) -> None:
        self.study, self.seed, self.settings = study, seed, study.settings.training
        self.has_floor = self.settings.surrogate == "linearized"
        """The swing model has no lags and heavy damping, so its modes say nothing of the real grid's."""
        self._held_out_pu = self._steps_pu(_HELD_OUT, "held_out")

    @cached_property
    def full_plants(self) -> list[Plant]:
        """One for each side of the grid's deadbands and its governors' limits."""
        return full_plants(self.study)

    @cached_property
    def plants(self) -> list[Plant]:
        return [reduce_plant(plant) for plant in self.full_plants]

    @cached_property
    def surrogate(self) -> Surrogate:
        if self.settings.surrogate == "swing":
            return SwingSurrogate.from_study(self.study)
        steps = round(self.settings.horizon_s / self.settings.step_s)
        rising, *falling = (
            LinearizedSurrogate(discretize(self.study, plant), integral_law(self.study), steps)
            for plant in dict.fromkeys(for_load(self.plants, sign) for sign in (1, -1))
        )
        return TwoSidedSurrogate(rising, falling[0]) if falling else rising

    def damping_floor(self, segments: int, *, full: bool, in_deadbands: bool = True) -> DampingFloor:
        plants = self.full_plants if full else self.plants
        return DampingFloor(
            self.study, [plant for plant in plants if in_deadbands or plant.load_signs], segments
        )

    def network(self, slopes: Array | float, segments: int) -> AlignedReLU:
        study = self.study
        rises_pu = torch.from_numpy(np.diff(knot_commands_pu(study, segments), prepend=0))
        start = torch.from_numpy(slopes * np.ones((len(study.units), segments)))
        return AlignedReLU(start, rises_pu, study.slope_floor, study.slope_cap)

    def training_loss(self, network: MonotoneNetwork, epoch: int) -> Tensor:
        return self._loss(network, self._steps_pu(self.settings.batch, "training", epoch))

    def held_out_loss(self, network: MonotoneNetwork) -> float:
        with torch.no_grad():
            return float(self._loss(network, self._held_out_pu).nan_to_num(nan=np.inf, posinf=np.inf))

    def _steps_pu(self, count: int, stream: Stream, index: int = 0) -> Tensor:
        return torch.from_numpy(draw_steps_pu(self.study, count, seed=self.seed, stream=stream, index=index))

    def _loss(self, network: MonotoneNetwork, load_pu: Tensor) -> Tensor:
        terms = self.surrogate.rollout(network, load_pu)
        return terms.loss(self.study.cost_weight, self.settings.settling_weight).mean()
