"""The `linearized` surrogate in ordinary operation: at an equilibrium, under load and meter noise."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cosim.control.euler import EulerLaw
from cosim.control.law import Law
from cosim.simulate.imperfections import NOISE_PERIOD_S
from cosim.simulate.linearized.stepping import DiscretePlant, march
from cosim.study.events.moving import MINUTE_S
from cosim.train.kernels import linearized
from cosim.train.kernels.driver import Kernel
from cosim.train.kernels.parts import MILEAGE, SQUARE
from cosim.train.loss import NoiseTerms
from cosim.train.networks.monotone import MonotoneNetwork
from cosim.train.steppers.base import has_kernel


class Noise(NamedTuple):
    """A batch of runs."""

    command_pu: Tensor
    """(batch, units): of the equilibrium that each starts from, as changes from the dispatch at rest."""
    load_pu: Tensor
    """(batch, samples, buses), joined by straight lines."""
    misread_hz: Tensor
    """(batch, readings, units), each held for `NOISE_PERIOD_S`."""


class NoiseStepper:
    def __init__(
        self,
        plant: DiscretePlant,
        law: Law,
        *,
        load_s: float,
        sample_s: float,
        warm_up_s: float,
        counted_s: float,
    ) -> None:
        """The load has a sample in each `load_s`, and mileage one in each `sample_s` after the warm-up."""
        self.plant = plant
        self.law = law
        step_s = plant.step_s
        apart = max(round(sample_s / step_s), 1)
        first = max(round(warm_up_s / step_s), 1)
        counted = apart * math.ceil(counted_s / step_s / apart - 1e-9)
        since = np.arange(1 - first, counted + 1)
        starts_s = step_s * np.arange(first + counted)
        self._load_share, sample = np.modf((starts_s + step_s / 2) / load_s)
        self._sample = sample.astype(int)
        self._reading = (starts_s / NOISE_PERIOD_S + 1e-9).astype(int)
        self.samples = int(self._sample[-1]) + 2
        self.readings = int(self._reading[-1]) + 1
        taken = (since >= 0) & (since % apart == 0)
        self._mileage_weight = np.where(taken, (since > 0) * MINUTE_S / (counted * step_s), -1.0)
        self._square_weight = (since > 0) / counted

    def reference(self, network: MonotoneNetwork, noise: Noise) -> NoiseTerms:
        """The definition, in plain torch."""
        like = noise.load_pu
        plant = self.plant.to(like)
        law = EulerLaw(self.law, self.plant.substep_s, torch, like.new_tensor)
        loads_pu = (
            torch.lerp(like[:, sample], like[:, sample + 1], share)
            for sample, share in zip(self._sample, self._load_share, strict=True)
        )
        start = network.table().inverse(noise.command_pu), noise.command_pu
        misread_hz = (noise.misread_hz[:, reading] for reading in self._reading)
        steps = march(
            plant, law, network.curves(), loads_pu, network.path_table(), noise_hz=misread_hz, start=start
        )
        output_pu = sampled_pu = law.injection(noise.command_pu)
        mileage = square = like.new_zeros(len(like))
        for (_, injection_pu, speed_pu), weight, square_weight in zip(
            steps, self._mileage_weight, self._square_weight, strict=True
        ):
            output_pu = output_pu + plant.step_s / plant.lead_s * (injection_pu - output_pu)
            square = square + square_weight * speed_pu.mean(-1) ** 2
            if weight >= 0:
                mileage = mileage + weight * (output_pu - sampled_pu).abs().sum(-1)
                sampled_pu = output_pu
        return NoiseTerms(mileage, square)

    def rollout(self, network: MonotoneNetwork, noise: Noise) -> NoiseTerms:
        """The same values and gradients from the compiled kernel, where there is one for this case."""
        if not has_kernel(self.law, noise.load_pu):
            return self.reference(network, noise)
        plant = self.plant.to(noise.load_pu)
        table = network.table()
        law = EulerLaw(self.law, plant.substep_s, torch, noise.load_pu.new_tensor)
        first_pu = law.injection(noise.command_pu)
        loads = noise.load_pu @ plant.load_input.T - (first_pu @ plant.unit_input.T)[:, None]
        forcing = torch.cat([loads.flatten(1), noise.misread_hz.flatten(1)], dim=1)
        rows = table.inverse(noise.command_pu), law.message(noise.command_pu), 0 * loads[:, 0], first_pu
        start = torch.cat([*rows, 0 * first_pu, first_pu], dim=1)
        terms = self._kernel.rollout(table, network.path_table(), forcing, start)
        return NoiseTerms(terms[MILEAGE], terms[SQUARE])

    @cached_property
    def _kernel(self) -> Kernel:
        states, units = self.plant.unit_input.shape
        clock = linearized.Clock(
            self._sample * states,
            self._load_share,
            self.samples * states + self._reading * units,
            self._mileage_weight,
            self._square_weight,
        )
        return linearized.build(self.plant, self.law, len(self._sample), clock)
