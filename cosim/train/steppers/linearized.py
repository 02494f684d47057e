"""The `linearized` surrogate: the linearised grid, reduced, under the law."""

from torch import Tensor

from cosim.control.euler import EulerLaw
from cosim.control.law import Law
from cosim.simulate.linearized.stepping import DiscretePlant, march
from cosim.train.kernels import linearized
from cosim.train.kernels.driver import Kernel
from cosim.train.networks.table import SegmentTable
from cosim.train.steppers.base import Curves, Stepper, Steps


class LinearizedStepper(Stepper):
    def __init__(self, plant: DiscretePlant, law: Law, steps: int) -> None:
        super().__init__(law, plant.substep_s, steps, plant.load_input.shape[1])
        self.plant = plant

    def march(
        self, law: EulerLaw, curves: Curves, load_pu: Tensor, path: SegmentTable | None = None
    ) -> Steps:
        return march(self.plant.to(load_pu), law, curves, [load_pu] * self.steps, path)

    def build_kernel(self) -> Kernel:
        return linearized.build(self.plant, self.law, self.steps)

    def forcing(self, load_pu: Tensor) -> Tensor:
        return load_pu @ load_pu.new_tensor(self.plant.load_input).T
