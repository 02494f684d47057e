"""What every kind of controller is tuned against: one surrogate, one loss and one damping floor."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cosim.control.law import Law
from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.linear.algebra.size import too_large_for
from cosim.linear.plant import DensePlant, Plant, for_load, full_plants, is_large, plant_states
from cosim.linear.reduction import reduce_plant
from cosim.simulate.linearized.stepping import discretize
from cosim.study.features import features
from cosim.study.study import Study
from cosim.study.support import LINEARIZED_TRAINER, SWING_TRAINER, require
from cosim.train.constraints.certificate import require_certifiable
from cosim.train.constraints.damping import DampingFloor
from cosim.train.contingencies import Contingencies
from cosim.train.disturbances import HELD_OUT, Stream, draw_steps_pu
from cosim.train.knots import knot_commands_pu
from cosim.train.loss import LossTerms
from cosim.train.networks.monotone import AlignedReLU, MonotoneNetwork
from cosim.train.ordinary import Duty, Ordinary, require_noise
from cosim.train.steppers.base import Stepper
from cosim.train.steppers.linearized import LinearizedStepper
from cosim.train.steppers.swing import SwingStepper

# Of the loss, and how many of them one epoch rolls out.
_TRIPS_SHARE = 0.25
_TRIPS_AT_ONCE = 2
_HELD_OUT_IF_LARGE = 32


class Losses(NamedTuple):
    loss: Tensor
    duty: Duty | None = None
    """Where training sees noise."""


class Problem:
    def __init__(self, study: Study, seed: int) -> None:
        self.study = study
        self.seed = seed
        self.settings = study.settings.training
        self.has_floor = self.settings.surrogate == "linearized"
        """The swing model has no lags and heavy damping, so its modes say nothing of the real grid's."""
        require(LINEARIZED_TRAINER if self.has_floor else SWING_TRAINER, features(study), study.name)
        self._held_out_pu = self._steps_pu(_HELD_OUT_IF_LARGE if is_large(study) else HELD_OUT, "held_out")
        if study.settings.certificate.is_trained_for:
            require_certifiable(study, self.full_plants)
        if self.settings.line_outages and (
            size := too_large_for("training.line_outages", plant_states(study))
        ):
            raise InputError(
                f"{study.name}: {size}, since it ranks every line by the modes. Remove that key.",
                kind="too_large",
                file=study.name,
                field="training.line_outages",
            )
        if self.settings.sees_noise:
            require_noise(study)
        self.contingencies = Contingencies()
        self._trips: list[tuple[Stepper, Tensor]] = []
        self._outage_plants: dict[bool, list[Plant]] = {True: [], False: []}
        """Full, and reduced."""

    @property
    def has_contingencies(self) -> bool:
        return bool(self.settings.generator_trips or self.settings.line_outages)

    def take_in(self, contingencies: Contingencies) -> None:
        """From now on, the loss has these trips and the floor these outages."""
        self.contingencies = contingencies
        self._trips = [
            (self._stepper(reduce_plant(trip.plant)), torch.from_numpy(trip.load_pu[None]))
            for trip in contingencies.trips
        ]
        full = [plant for plants in contingencies.outages.values() for plant in plants]
        self._outage_plants = {True: full, False: [*map(reduce_plant, full)]}

    def _stepper(self, plant: DensePlant) -> LinearizedStepper:
        steps = round(self.settings.horizon_s / self.settings.step_s)
        return LinearizedStepper(discretize(self.study, plant), Law.of(self.study), steps)

    @cached_property
    def ordinary(self) -> Ordinary | None:
        if not self.settings.sees_noise:
            return None
        return Ordinary(self.study, discretize(self.study, for_load(self.plants, 1)), self.seed)

    @property
    def budget_pu_per_min(self) -> float:
        return (self.settings.mileage_budget_mw_per_min or np.inf) / self.study.grid.base_mva

    @cached_property
    def full_plants(self) -> list[Plant]:
        """One for each side of the grid's deadbands and its governors' limits."""
        return full_plants(self.study)

    @cached_property
    def plants(self) -> list[DensePlant]:
        return [*map(reduce_plant, self.full_plants)]

    @cached_property
    def steppers(self) -> list[Stepper]:
        """The one that a rise in load meets, and another for a fall where governors rest on a limit."""
        if self.settings.surrogate == "swing":
            return [SwingStepper.from_study(self.study)]
        return [*map(self._stepper, dict.fromkeys(for_load(self.plants, sign) for sign in (1, -1)))]

    def by_side(self, run: Callable[[Stepper, Tensor], Sequence[Tensor]], load_pu: Tensor) -> list[Tensor]:
        """Run each step of a batch on the side that it meets."""
        sides = (load_pu.sum(dim=1) < 0) * (len(self.steppers) - 1)
        parts = [run(self.steppers[side], load_pu[sides == side]) for side in sides.unique().tolist()]
        return [torch.cat(part)[sides.argsort(stable=True).argsort()] for part in zip(*parts, strict=True)]

    def rollout(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        return LossTerms(*self.by_side(lambda stepper, steps_pu: stepper.rollout(network, steps_pu), load_pu))

    def damping_floor(self, segments: int, *, full: bool, in_deadbands: bool = True) -> DampingFloor:
        plants = [*(self.full_plants if full else self.plants), *self._outage_plants[full]]
        return DampingFloor(
            self.study, [plant for plant in plants if in_deadbands or plant.load_signs], segments
        )

    def network(self, slopes: Array | float, segments: int) -> AlignedReLU:
        study = self.study
        rises_pu = torch.from_numpy(np.diff(knot_commands_pu(study, segments), prepend=0))
        start = torch.from_numpy(slopes * np.ones((len(study.units), segments)))
        return AlignedReLU(start, rises_pu, study.slope_floor, study.slope_cap)

    def training_loss(self, network: MonotoneNetwork, epoch: int) -> Tensor:
        return self.training(network, epoch).loss

    def training(self, network: MonotoneNetwork, epoch: int) -> Losses:
        load_pu = self._steps_pu(self.settings.batch, "training", epoch)
        if is_large(self.study) and len(self.steppers) > 1:
            # A small batch costs as much on each side as on one, so rises and falls take turns.
            load_pu = load_pu * load_pu.sum(dim=1, keepdim=True).sign() * (-1) ** epoch
        return self.losses(network, load_pu, "training", epoch)

    def held_out_loss(self, network: MonotoneNetwork) -> float:
        return self.held_out(network)[0]

    def held_out(self, network: MonotoneNetwork) -> tuple[float, float]:
        """The loss, and the mileage in p.u./min, which is zero where training sees no noise."""
        with torch.no_grad():
            loss, duty = self.losses(network, self._held_out_pu, "held_out")
        mileage = float(duty.mileage_pu_per_min.nan_to_num(nan=np.inf, posinf=np.inf)) if duty else 0.0
        return float(loss.nan_to_num(nan=np.inf, posinf=np.inf)), mileage

    def _steps_pu(self, count: int, stream: Stream, index: int = 0) -> Tensor:
        return torch.from_numpy(draw_steps_pu(self.study, count, seed=self.seed, stream=stream, index=index))

    def losses(self, network: MonotoneNetwork, load_pu: Tensor, stream: Stream, index: int = 0) -> Losses:
        """On these load steps. The stream and the index choose the trips and the noise."""
        settings = self.settings
        trips = self._trips
        weights = self.study.cost_weight, settings.settling_weight
        loss = self.rollout(network, load_pu).loss(*weights).mean()
        if trips:
            if stream == "training" and len(trips) > _TRIPS_AT_ONCE:
                trips = [trips[(_TRIPS_AT_ONCE * index + k) % len(trips)] for k in range(_TRIPS_AT_ONCE)]
            by_trip = torch.cat(
                [stepper.rollout(network, lost_pu).loss(*weights) for stepper, lost_pu in trips]
            )
            loss = loss.lerp(by_trip.mean(), _TRIPS_SHARE)
        if self.ordinary is None:
            return Losses(loss)
        duty = self.ordinary.duty(network, stream, index)
        return Losses(
            loss + settings.mileage_weight * duty.mileage_pu_per_min + settings.rms_weight * duty.rms_pu, duty
        )
