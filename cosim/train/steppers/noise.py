"""The `linearized` surrogate in ordinary operation: at an equilibrium, under load and meter noise."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cosim.control.law import Law
from cosim.simulate.imperfections import NOISE_PERIOD_S
from cosim.simulate.linearized.closed_loop import Actuators, ClosedLoop, IntegralControl
from cosim.simulate.linearized.discrete_plant import DiscretePlant
from cosim.study.events.moving import MINUTE_S
from cosim.train.kernels import linearized
from cosim.train.kernels.driver import Kernel
from cosim.train.kernels.parts import MILEAGE, SQUARE
from cosim.train.loss import NoiseTerms
from cosim.train.networks.monotone import MonotoneNetwork
from cosim.train.steppers.base import euler_law_like, has_kernel

_ROUNDING = 1e-9
_NO_SAMPLE = -1.0
"""The weight of mileage in a step where the outputs are not sampled."""


class Noise(NamedTuple):
    """The inputs of a batch of runs.

    Attributes:
        command_pu: (batch, units): the equilibrium that each starts from, less the initial dispatch.
        load_pu: (batch, samples, buses): the loads, which are joined by straight lines.
        misread_hz: (batch, readings, units): the meters' errors, each held for `NOISE_PERIOD_S`.
    """

    command_pu: Tensor
    load_pu: Tensor
    misread_hz: Tensor


class NoiseStepper:
    """Rolls out runs under noise, and measures the units' mileage and the mean square of frequency.

    Args:
        plant: The plant over one step.
        law: The units' law.
        load_s: The time between two samples of the load.
        sample_s: The time between the samples of the outputs from which mileage is counted.
        warm_up_s: The time before anything is counted.
        counted_s: The time that is counted after that, rounded up to whole samples.

    Attributes:
        samples: How many samples of the load a `Noise` must have.
        readings: How many errors of each meter it must have.
    """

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
        self.plant = plant
        self.law = law
        step_s = plant.step_s
        steps_per_sample = max(round(sample_s / step_s), 1)
        warm_up_steps = max(round(warm_up_s / step_s), 1)
        counted_steps = steps_per_sample * math.ceil(counted_s / step_s / steps_per_sample - _ROUNDING)

        # Each of these arrays has an entry for each step.
        starts_s = step_s * np.arange(warm_up_steps + counted_steps)
        self._load_share, load_sample = np.modf((starts_s + step_s / 2) / load_s)
        self._load_sample = load_sample.astype(int)
        self._reading = (starts_s / NOISE_PERIOD_S + _ROUNDING).astype(int)
        since_warm_up = np.arange(1 - warm_up_steps, counted_steps + 1)
        is_counted = since_warm_up > 0
        is_sampled = (since_warm_up >= 0) & (since_warm_up % steps_per_sample == 0)
        # The sample at the end of the warm-up has no weight: the first move is measured from it.
        per_minute = np.where(is_counted, MINUTE_S / (counted_steps * step_s), 0.0)
        self._mileage_weight = np.where(is_sampled, per_minute, _NO_SAMPLE)
        self._square_weight = np.where(is_counted, 1 / counted_steps, 0.0)

        self.samples = int(self._load_sample[-1]) + 2
        self.readings = int(self._reading[-1]) + 1

    def reference(self, network: MonotoneNetwork, noise: Noise) -> NoiseTerms:
        """Return each run's mileage and mean square from plain torch, which defines them."""
        load_pu = noise.load_pu
        plant = self.plant.to(load_pu)
        law = euler_law_like(self.law, plant.substep_s, load_pu)
        control = IntegralControl(
            plant,
            law,
            network.curves(),
            network.proportional_table(),
            state_rad=network.table().inverse(noise.command_pu),
            command_pu=noise.command_pu,
        )
        actuators = Actuators(plant, law.min_pu, law.max_pu, noise.command_pu)
        loop = ClosedLoop(plant, control, actuators, x=load_pu.new_zeros(len(load_pu), len(plant.transition)))

        sampled_pu = actuators.output_pu
        mileage = load_pu.new_zeros(len(load_pu))
        square = load_pu.new_zeros(len(load_pu))
        for step, sample in enumerate(self._load_sample):
            midpoint_pu = torch.lerp(load_pu[:, sample], load_pu[:, sample + 1], self._load_share[step])
            speed_pu = loop.step(midpoint_pu @ plant.load_input.T, noise.misread_hz[:, self._reading[step]])
            square = square + self._square_weight[step] * speed_pu.mean(-1) ** 2
            if self._mileage_weight[step] != _NO_SAMPLE:
                moved_pu = (actuators.output_pu - sampled_pu).abs().sum(-1)
                mileage = mileage + self._mileage_weight[step] * moved_pu
                sampled_pu = actuators.output_pu
        return NoiseTerms(mileage, square)

    def rollout(self, network: MonotoneNetwork, noise: Noise) -> NoiseTerms:
        """Return the same values and gradients as `reference`, from the kernel where that can be used."""
        if not has_kernel(self.law, noise.load_pu):
            return self.reference(network, noise)
        plant = self.plant.to(noise.load_pu)
        law = euler_law_like(self.law, plant.substep_s, noise.load_pu)
        integral_path = network.table()
        output_pu = law.injection(noise.command_pu)

        # The kernel feeds the whole injection to the plant, so that of the equilibrium is taken off here.
        by_loads = noise.load_pu @ plant.load_input.T - (output_pu @ plant.unit_input.T)[:, None]
        forcing = torch.cat([by_loads.flatten(1), noise.misread_hz.flatten(1)], dim=1)
        start = _KernelState(
            state_rad=integral_path.inverse(noise.command_pu),
            received=law.message(noise.command_pu),
            x=torch.zeros_like(by_loads[:, 0]),
            output_pu=output_pu,
            last_error_hz=torch.zeros_like(output_pu),
            sampled_pu=output_pu,
        )
        terms = self._kernel.rollout(
            integral_path, network.proportional_table(), forcing, torch.cat(start, dim=1)
        )
        return NoiseTerms(terms[MILEAGE], terms[SQUARE])

    @cached_property
    def _kernel(self) -> Kernel:
        states, units = self.plant.unit_input.shape
        clock = linearized.Clock(
            load_row=self._load_sample * states,
            load_share=self._load_share,
            noise_row=self.samples * states + self._reading * units,
            mileage_weight=self._mileage_weight,
            square_weight=self._square_weight,
        )
        return linearized.build(self.plant, self.law, len(self._load_sample), clock)


class _KernelState(NamedTuple):
    """The parts of the kernel's state, in its order."""

    state_rad: Tensor
    received: Tensor
    x: Tensor
    output_pu: Tensor
    last_error_hz: Tensor
    sampled_pu: Tensor
