"""What every kind of controller is tuned against: one surrogate, one loss and one minimum damping."""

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
from cosim.linear.plant import DensePlant, Plant, full_plants, is_large, plant_for_load, plant_states
from cosim.linear.reduction import reduce_plant
from cosim.simulate.linearized.discrete_plant import discretize
from cosim.study.features import features
from cosim.study.study import Study
from cosim.study.support import LINEARIZED_TRAINER, SWING_TRAINER, require
from cosim.train.constraints.certificate import require_certifiable
from cosim.train.constraints.damping import DampingConstraint
from cosim.train.contingencies import Contingencies
from cosim.train.disturbances import HELD_OUT_STEPS, Stream, draw_steps_pu
from cosim.train.knots import knot_commands_pu
from cosim.train.loss import LossTerms
from cosim.train.networks.monotone import AlignedReLU, MonotoneNetwork
from cosim.train.ordinary import Duty, Ordinary, require_noise
from cosim.train.steppers.base import Stepper
from cosim.train.steppers.linearized import LinearizedStepper
from cosim.train.steppers.swing import SwingStepper

# The generator trips' part of the loss.
_TRIPS_WEIGHT = 0.25
_TRIPS_PER_EPOCH = 2
_HELD_OUT_IF_LARGE = 32


class Losses(NamedTuple):
    """The loss of one batch, with gradients."""

    loss: Tensor
    duty: Duty | None = None
    """The mileage and the rms frequency, where training sees noise."""


class HeldOut(NamedTuple):
    """A controller's scores on the held-out disturbances. They are infinite if it diverges."""

    loss: float
    mileage_pu_per_min: float
    """Zero where training sees no noise."""


class _TripModel(NamedTuple):
    """The grid after a generator trip, and the lost power as a batch of one load step."""

    stepper: Stepper
    load_pu: Tensor


class Problem:
    """A study's surrogate, its random disturbances, and the loss of a network on them.

    Raises:
        InputError: If the study asks for training that its surrogate or its size rules out.
    """

    def __init__(self, study: Study, seed: int) -> None:
        self.study = study
        self.seed = seed
        self.settings = study.settings.training
        self.enforces_damping = self.settings.surrogate == "linearized"
        """Whether the minimum damping is enforced.

        The swing model has no lags and heavy damping, so its modes say nothing of the real grid's.
        """
        self._require_trainable()
        self.contingencies = Contingencies()
        self._trips: list[_TripModel] = []
        self._full_outage_plants: list[Plant] = []
        self._reduced_outage_plants: list[Plant] = []
        held_out_count = _HELD_OUT_IF_LARGE if is_large(study) else HELD_OUT_STEPS
        self._held_out_pu = self._draw_steps_pu(held_out_count, "held_out")

    @property
    def has_contingencies(self) -> bool:
        """Whether the study asks for generator trips or line outages in training."""
        return bool(self.settings.generator_trips or self.settings.line_outages)

    @property
    def budget_pu_per_min(self) -> float:
        """The mileage budget, which is infinite if the study sets none."""
        return (self.settings.mileage_budget_mw_per_min or np.inf) / self.study.grid.base_mva

    @cached_property
    def full_plants(self) -> list[Plant]:
        """The grid's linearisations: inside and outside deadbands, and on and off governors' limits."""
        return full_plants(self.study)

    @cached_property
    def plants(self) -> list[DensePlant]:
        """The reduced-order model of each linearisation."""
        return [reduce_plant(plant) for plant in self.full_plants]

    @cached_property
    def steppers(self) -> list[Stepper]:
        """The surrogate for a rise in load, and a second for a fall if governors start on a limit."""
        if self.settings.surrogate == "swing":
            return [SwingStepper.from_study(self.study)]
        for_rise = plant_for_load(self.plants, 1)
        for_fall = plant_for_load(self.plants, -1)
        plants = [for_rise] if for_fall is for_rise else [for_rise, for_fall]
        return [self._make_stepper(plant) for plant in plants]

    @cached_property
    def ordinary(self) -> Ordinary | None:
        """The runs under noise, if the loss or a budget depends on them."""
        if not self.settings.sees_noise:
            return None
        return Ordinary(self.study, discretize(self.study, plant_for_load(self.plants, 1)), self.seed)

    def add_contingencies(self, contingencies: Contingencies) -> None:
        """Put these trips into the loss, and require the minimum damping after these outages."""
        self.contingencies = contingencies
        self._trips = []
        for trip in contingencies.trips:
            stepper = self._make_stepper(reduce_plant(trip.plant))
            self._trips.append(_TripModel(stepper, torch.from_numpy(trip.load_pu[None])))
        self._full_outage_plants = [plant for plants in contingencies.outages.values() for plant in plants]
        self._reduced_outage_plants = [reduce_plant(plant) for plant in self._full_outage_plants]

    def network(self, slopes: Array | float, segments: int) -> AlignedReLU:
        """Return a network with the study's knots and these slopes, which broadcast to (units, segments)."""
        study = self.study
        rises_pu = torch.from_numpy(np.diff(knot_commands_pu(study, segments), prepend=0))
        all_slopes = torch.from_numpy(slopes * np.ones((len(study.units), segments)))
        return AlignedReLU(all_slopes, rises_pu, study.slope_floor, study.slope_cap)

    def damping_floor(self, segments: int, *, full: bool, in_deadbands: bool = True) -> DampingConstraint:
        """Return the constraint on the damping of a network with so many segments.

        Args:
            segments: The number of segments on each side of zero.
            full: Use the full-order models, and not the reduced ones.
            in_deadbands: Include the linearisations inside the governors' deadbands.
        """
        if full:
            plants = [*self.full_plants, *self._full_outage_plants]
        else:
            plants = [*self.plants, *self._reduced_outage_plants]
        if not in_deadbands:
            plants = [plant for plant in plants if plant.load_signs]
        return DampingConstraint(self.study, plants, segments)

    def run_by_sign(
        self, run: Callable[[Stepper, Tensor], Sequence[Tensor]], load_pu: Tensor
    ) -> list[Tensor]:
        """Call `run` for the rises and the falls of a batch, each with its stepper, and join the results.

        `run` returns tensors with the batch along their first axis. They are joined in the batch's order.
        """
        is_fall = load_pu.sum(dim=1) < 0
        stepper_indices = torch.where(is_fall, len(self.steppers) - 1, 0)
        results = [
            run(self.steppers[index], load_pu[stepper_indices == index])
            for index in stepper_indices.unique().tolist()
        ]
        grouped_order = stepper_indices.argsort(stable=True)
        original_order = grouped_order.argsort()
        return [torch.cat(parts)[original_order] for parts in zip(*results, strict=True)]

    def rollout(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        """Return the terms of the loss for load steps of shape (batch, buses)."""
        terms = self.run_by_sign(lambda stepper, steps_pu: stepper.rollout(network, steps_pu), load_pu)
        return LossTerms(*terms)

    def losses(self, network: MonotoneNetwork, load_pu: Tensor, stream: Stream, index: int = 0) -> Losses:
        """Return the mean loss on these load steps, with the trips and the noise of a stream's batch."""
        settings = self.settings
        loss = self._weighted(self.rollout(network, load_pu)).mean()
        trip_losses = [
            self._weighted(trip.stepper.rollout(network, trip.load_pu))
            for trip in self._trips_of_batch(stream, index)
        ]
        if trip_losses:
            loss = loss.lerp(torch.cat(trip_losses).mean(), _TRIPS_WEIGHT)
        if self.ordinary is None:
            return Losses(loss)
        duty = self.ordinary.duty(network, stream, index)
        loss = loss + settings.mileage_weight * duty.mileage_pu_per_min + settings.rms_weight * duty.rms_pu
        return Losses(loss, duty)

    def training(self, network: MonotoneNetwork, epoch: int) -> Losses:
        """Return the losses on an epoch's batch."""
        load_pu = self._draw_steps_pu(self.settings.batch, "training", epoch)
        if is_large(self.study) and len(self.steppers) > 1:
            # Half a batch costs as much as a whole one, so rises and falls take turns.
            rises_pu = load_pu * load_pu.sum(dim=1, keepdim=True).sign()
            load_pu = -rises_pu if epoch % 2 else rises_pu
        return self.losses(network, load_pu, "training", epoch)

    def training_loss(self, network: MonotoneNetwork, epoch: int) -> Tensor:
        """Return the loss on an epoch's batch."""
        return self.training(network, epoch).loss

    def held_out(self, network: MonotoneNetwork) -> HeldOut:
        """Return the loss and the mileage on the disturbances that no epoch trains on."""
        with torch.no_grad():
            losses = self.losses(network, self._held_out_pu, "held_out")
        mileage_pu_per_min = _infinite_if_nan(losses.duty.mileage_pu_per_min) if losses.duty else 0.0
        return HeldOut(_infinite_if_nan(losses.loss), mileage_pu_per_min)

    def held_out_loss(self, network: MonotoneNetwork) -> float:
        """Return the loss on the disturbances that no epoch trains on."""
        return self.held_out(network).loss

    def _require_trainable(self) -> None:
        study = self.study
        require(LINEARIZED_TRAINER if self.enforces_damping else SWING_TRAINER, features(study), study.name)
        if study.settings.certificate.is_trained_for:
            require_certifiable(study, self.full_plants)
        if self.settings.line_outages:
            too_large = too_large_for("training.line_outages", plant_states(study))
            if too_large:
                raise InputError(
                    f"{study.name}: {too_large}, since it ranks every line by the modes. Remove that key.",
                    kind="too_large",
                    file=study.name,
                    field="training.line_outages",
                )
        if self.settings.sees_noise:
            require_noise(study)

    def _make_stepper(self, plant: DensePlant) -> LinearizedStepper:
        steps = round(self.settings.horizon_s / self.settings.step_s)
        return LinearizedStepper(discretize(self.study, plant), Law.of(self.study), steps)

    def _draw_steps_pu(self, count: int, stream: Stream, index: int = 0) -> Tensor:
        return torch.from_numpy(draw_steps_pu(self.study, count, seed=self.seed, stream=stream, index=index))

    def _trips_of_batch(self, stream: Stream, index: int) -> list[_TripModel]:
        """Return all the trips, except that training's batches take a few each, in rotation."""
        if stream != "training" or len(self._trips) <= _TRIPS_PER_EPOCH:
            return self._trips
        first = _TRIPS_PER_EPOCH * index
        return [self._trips[(first + offset) % len(self._trips)] for offset in range(_TRIPS_PER_EPOCH)]

    def _weighted(self, terms: LossTerms) -> Tensor:
        return terms.loss(self.study.cost_weight, self.settings.settling_weight)


def _infinite_if_nan(value: Tensor) -> float:
    return float(value.nan_to_num(nan=np.inf, posinf=np.inf))
