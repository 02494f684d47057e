"""Ordinary operation in training: fresh noise, and what it does to the units and to frequency."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cosim.control.law import Law
from cosim.core.errors import InputError
from cosim.simulate.linearized.stepping import DiscretePlant
from cosim.study.events.series import noise_series
from cosim.study.study import Study
from cosim.train.disturbances import Stream, generator_of
from cosim.train.networks.monotone import MonotoneNetwork
from cosim.train.steppers.noise import Noise, NoiseStepper

_WARM_UP_S = 10.0
_COUNTED_S = 40.0
_LEAST_SAMPLES = 5
_RUNS = 8
_HELD_OUT_RUNS = 48
_PART = 1
"""Of the seed, which keeps the noise apart from the steps."""


class Duty(NamedTuple):
    """Over a batch."""

    mileage_pu_per_min: Tensor
    rms_pu: Tensor


def require_noise(study: Study) -> None:
    loads, noise_hz = study.training_noise
    if not (loads or noise_hz):
        raise InputError(
            f"{study.name}: training is to weigh mileage or rms, and the study has no noise to measure them "
            "under. Set training.load_noise_mw or training.meter_noise_hz, or add a load_noise event.",
            kind="missing",
            file=study.name,
            field="training.load_noise_mw",
        )


class Ordinary:
    def __init__(self, study: Study, plant: DiscretePlant, seed: int) -> None:
        self._study = study
        self._seed = seed
        (self._loads, self._noise_hz) = study.training_noise
        sample_s = study.settings.quality.sample_s
        self._load_s = max(min((load.sample_s for load in self._loads), default=1.0), plant.step_s)
        self.stepper = NoiseStepper(
            plant,
            Law.of(study),
            load_s=self._load_s,
            sample_s=sample_s,
            warm_up_s=_WARM_UP_S,
            counted_s=max(_COUNTED_S, _LEAST_SAMPLES * sample_s),
        )
        self._held_out = self.draw(_HELD_OUT_RUNS, "held_out")

    def duty(self, network: MonotoneNetwork, stream: Stream, index: int = 0) -> Duty:
        noise = self._held_out if stream == "held_out" else self.draw(_RUNS, stream, index)
        terms = self.stepper.rollout(network, noise)
        return Duty(terms.mileage.mean(), terms.square.mean().sqrt())

    def draw(self, count: int, stream: Stream, index: int = 0) -> Noise:
        """The runs' equilibria are spread over `load_range_mw`, so that a flat part at zero is not enough."""
        study = self._study
        generator = generator_of(self._seed, stream, index, _PART)
        units = study.units
        grid = study.grid
        stepper = self.stepper
        range_pu = (study.settings.training.load_range_mw or 0.0) / grid.base_mva / len(units.members)
        demands_pu = range_pu * (2 * (np.arange(count) + generator.random(count)) / count - 1)
        command_pu = np.array(
            [*map(units.equilibrium_command_pu, demands_pu)]
        ) - units.equilibrium_command_pu(0.0)

        time_s = self._load_s * np.arange(stepper.samples)
        load_mw = np.zeros((count, len(time_s), len(grid.buses)))
        for load in self._loads:
            own_s = load.sample_s * np.arange(time_s[-1] // load.sample_s + 2)
            for run in load_mw:
                sizes = load.model_dump(include={"power_mw", "correlation_s"})
                series = noise_series(grid, load.buses, own_s, **sizes, seed=int(generator.integers(2**62)))
                run[:, [grid.position[bus] for bus in series.buses]] += series.at(time_s)
        misread_hz = generator.normal(0, self._noise_hz, (count, stepper.readings, len(units)))
        return Noise(*map(torch.from_numpy, (command_pu, load_mw / grid.base_mva, misread_hz)))
