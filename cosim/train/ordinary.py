"""Ordinary operation in training: fresh noise, and what it does to the units and to frequency."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cosim.control.law import Law
from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.simulate.linearized.discrete_plant import DiscretePlant
from cosim.study.events.series import noise_series
from cosim.study.study import Study
from cosim.train.disturbances import Stream, stream_generator
from cosim.train.networks.monotone import MonotoneNetwork
from cosim.train.steppers.noise import Noise, NoiseStepper

_WARM_UP_S = 10.0
_COUNTED_S = 40.0
_MIN_COUNTED_SAMPLES = 5
_DEFAULT_LOAD_SAMPLE_S = 1.0
_TRAINING_RUNS = 8
_HELD_OUT_RUNS = 48
# Keeps the random numbers of the noise apart from those of the load steps.
_NOISE_SUBSTREAM = 1
_SEED_LIMIT = 2**62


class Duty(NamedTuple):
    """What noise does to the units and to frequency, over a batch of runs."""

    mileage_pu_per_min: Tensor
    """The mean over the runs of the units' total mileage."""
    rms_pu: Tensor
    """The rms deviation of the machines' mean speed."""


def require_noise(study: Study) -> None:
    """Raise an `InputError` if the study has neither load noise nor meter noise to train under."""
    load_noises, meter_noise_hz = study.training_noise
    if not (load_noises or meter_noise_hz):
        raise InputError(
            f"{study.name}: training is to weigh mileage or rms, and the study has no noise to measure them "
            "under. Set training.load_noise_mw or training.meter_noise_hz, or add a load_noise event.",
            kind="missing",
            file=study.name,
            field="training.load_noise_mw",
        )


class Ordinary:
    """Ordinary operation: runs of the linearised grid under random load noise and meter noise."""

    def __init__(self, study: Study, plant: DiscretePlant, seed: int) -> None:
        self._study = study
        self._seed = seed
        self._load_noises, self._meter_noise_hz = study.training_noise
        fastest_s = min((noise.sample_s for noise in self._load_noises), default=_DEFAULT_LOAD_SAMPLE_S)
        self._load_sample_s = max(fastest_s, plant.step_s)
        sample_s = study.settings.quality.sample_s
        self.stepper = NoiseStepper(
            plant,
            Law.of(study),
            load_s=self._load_sample_s,
            sample_s=sample_s,
            warm_up_s=_WARM_UP_S,
            counted_s=max(_COUNTED_S, _MIN_COUNTED_SAMPLES * sample_s),
        )
        self._held_out_noise = self.draw(_HELD_OUT_RUNS, "held_out")

    def duty(self, network: MonotoneNetwork, stream: Stream, index: int = 0) -> Duty:
        """Return the network's mileage and rms frequency under batch `index` of a stream of noise."""
        noise = self._held_out_noise if stream == "held_out" else self.draw(_TRAINING_RUNS, stream, index)
        terms = self.stepper.rollout(network, noise)
        return Duty(terms.mileage.mean(), terms.square.mean().sqrt())

    def draw(self, count: int, stream: Stream, index: int = 0) -> Noise:
        """Return batch `index` of a stream: the starting commands, loads and meter errors of `count` runs."""
        generator = stream_generator(self._seed, stream, index, _NOISE_SUBSTREAM)
        command_pu = self._draw_commands_pu(generator, count)
        load_pu = self._draw_loads_pu(generator, count)
        readings_shape = (count, self.stepper.readings, len(self._study.units))
        meter_error_hz = generator.normal(0, self._meter_noise_hz, readings_shape)
        return Noise(
            torch.from_numpy(command_pu), torch.from_numpy(load_pu), torch.from_numpy(meter_error_hz)
        )

    def _draw_commands_pu(self, generator: np.random.Generator, count: int) -> Array:
        """Return each run's equilibrium as a change from the initial dispatch, of shape (count, units).

        They are spread over `load_range_mw`, so that a curve gains nothing by being flat at zero alone.
        """
        study = self._study
        units = study.units
        range_mw = study.settings.training.load_range_mw or 0.0
        area_range_pu = range_mw / study.grid.base_mva / len(units.members)
        # One draw from each of `count` equal parts of [-1, 1].
        positions = 2 * (np.arange(count) + generator.random(count)) / count - 1
        commands_pu = [units.equilibrium_command_pu(demand_pu) for demand_pu in area_range_pu * positions]
        return np.array(commands_pu) - units.equilibrium_command_pu(0.0)

    def _draw_loads_pu(self, generator: np.random.Generator, count: int) -> Array:
        """Return the sum of the study's load noises, of shape (count, samples, buses)."""
        grid = self._study.grid
        time_s = self._load_sample_s * np.arange(self.stepper.samples)
        load_mw = np.zeros((count, len(time_s), len(grid.buses)))
        for noise in self._load_noises:
            # From zero to the first of its samples after the run's end.
            noise_time_s = noise.sample_s * np.arange(time_s[-1] // noise.sample_s + 2)
            sizes = noise.model_dump(include={"power_mw", "correlation_s"})
            for run_mw in load_mw:
                seed = int(generator.integers(_SEED_LIMIT))
                series = noise_series(grid, noise.buses, noise_time_s, **sizes, seed=seed)
                columns = [grid.position[bus] for bus in series.buses]
                run_mw[:, columns] += series.at(time_s)
        return load_mw / grid.base_mva
