"""The `linearized` surrogate: the linearised grid, reduced, under the law."""

from collections.abc import Iterator

import torch
from torch import Tensor

from cosim.control.euler import EulerLaw
from cosim.control.law import Law
from cosim.simulate.linearized.closed_loop import Actuators, ClosedLoop, IntegralControl
from cosim.simulate.linearized.discrete_plant import DiscretePlant
from cosim.train.kernels import linearized
from cosim.train.kernels.driver import Kernel
from cosim.train.networks.table import SegmentTable
from cosim.train.steppers.base import Curves, Step, Stepper


class LinearizedStepper(Stepper):
    """Rolls out load steps on a linearised plant, for this many of its steps."""

    def __init__(self, plant: DiscretePlant, law: Law, steps: int) -> None:
        super().__init__(law, plant.substep_s, steps, plant.load_input.shape[1])
        self.plant = plant

    def march(
        self, law: EulerLaw, curves: Curves, load_pu: Tensor, path: SegmentTable | None = None
    ) -> Iterator[Step]:
        plant = self.plant.to(load_pu)
        forcing = self.forcing(load_pu)
        no_change = load_pu.new_zeros(len(load_pu), len(self.law.units))
        control = IntegralControl(plant, law, curves, path, state_rad=no_change, command_pu=no_change)
        actuators = Actuators(plant, law.min_pu, law.max_pu, no_change)
        loop = ClosedLoop(plant, control, actuators, x=torch.zeros_like(forcing))
        for _ in range(self.steps):
            speed_pu = loop.step(forcing)
            yield Step(control.state_rad, loop.injection_pu, speed_pu)

    def build_kernel(self) -> Kernel:
        return linearized.build(self.plant, self.law, self.steps)

    def forcing(self, load_pu: Tensor) -> Tensor:
        return load_pu @ load_pu.new_tensor(self.plant.load_input).T
