"""What every kind of controller is tuned against: one surrogate, one loss and one damping floor."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cosim.control.law import Law
from cosim.core.types import Array
from cosim.linear.plant import Plant, for_load, full_plants
from cosim.linear.reduction import reduce_plant
from cosim.simulate.linearized.stepping import discretize
from cosim.study.study import Study
from cosim.train.certified import require_certifiable
from cosim.train.disturbances import HELD_OUT, Stream, draw_steps_pu
from cosim.train.floor import DampingFloor
from cosim.train.knots import knot_commands_pu
from cosim.train.loss import LossTerms
from cosim.train.network import AlignedReLU, MonotoneNetwork
from cosim.train.steppers.base import Stepper
from cosim.train.steppers.linearized import LinearizedStepper
from cosim.train.steppers.swing import SwingStepper


class Problem:
    def __init__(self, study: Study, seed: int) -> None:
        self.study, self.seed, self.settings = study, seed, study.settings.training
        self.has_floor = self.settings.surrogate == "linearized"
        """The swing model has no lags and heavy damping, so its modes say nothing of the real grid's."""
        self._held_out_pu = self._steps_pu(HELD_OUT, "held_out")
        if study.settings.certificate.is_trained_for:
            require_certifiable(study, self.full_plants)

    @cached_property
    def full_plants(self) -> list[Plant]:
        """One for each side of the grid's deadbands and its governors' limits."""
        return full_plants(self.study)

    @cached_property
    def plants(self) -> list[Plant]:
        return [reduce_plant(plant) for plant in self.full_plants]

    @cached_property
    def steppers(self) -> list[Stepper]:
        """The one that a rise in load meets, and another for a fall where governors rest on a limit."""
        if self.settings.surrogate == "swing":
            return [SwingStepper.from_study(self.study)]
        steps, law = round(self.settings.horizon_s / self.settings.step_s), Law.of(self.study)
        sides = dict.fromkeys(for_load(self.plants, sign) for sign in (1, -1))
        return [LinearizedStepper(discretize(self.study, plant), law, steps) for plant in sides]

    def by_side(self, run: Callable[[Stepper, Tensor], Sequence[Tensor]], load_pu: Tensor) -> list[Tensor]:
        """Run each step of a batch on the side that it meets."""
        sides = (load_pu.sum(dim=1) < 0) * (len(self.steppers) - 1)
        parts = [run(self.steppers[side], load_pu[sides == side]) for side in sides.unique().tolist()]
        return [torch.cat(part)[sides.argsort(stable=True).argsort()] for part in zip(*parts, strict=True)]

    def rollout(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        return LossTerms(*self.by_side(lambda stepper, steps_pu: stepper.rollout(network, steps_pu), load_pu))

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
        return self.loss(network, self._steps_pu(self.settings.batch, "training", epoch))

    def held_out_loss(self, network: MonotoneNetwork) -> float:
        with torch.no_grad():
            return float(self.loss(network, self._held_out_pu).nan_to_num(nan=np.inf, posinf=np.inf))

    def _steps_pu(self, count: int, stream: Stream, index: int = 0) -> Tensor:
        return torch.from_numpy(draw_steps_pu(self.study, count, seed=self.seed, stream=stream, index=index))

    def loss(self, network: MonotoneNetwork, load_pu: Tensor) -> Tensor:
        terms = self.rollout(network, load_pu)
        return terms.loss(self.study.cost_weight, self.settings.settling_weight).mean()
