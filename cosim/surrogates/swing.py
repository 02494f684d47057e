"""The `swing` surrogate: the paper's nonlinear model under the paper's Euler scheme."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cosim.errors import InputError
from cosim.study.study import Study
from cosim.surrogates.eager import loss_terms, policy_of
from cosim.surrogates.interface import LossTerms
from cosim.surrogates.kernels import swing
from cosim.surrogates.kernels.driver import Kernel, check_loads, has_kernel
from cosim.surrogates.law import IntegralLaw
from cosim.surrogates.network import MonotoneNetwork, StackedReLU
from cosim.surrogates.swing_model import SwingModel


@dataclass(frozen=True, eq=False)
class SwingSurrogate:
    """Machines that share a bus are one machine, and count once in the loss."""

    model: SwingModel
    step_s: float
    steps: int
    message_lag_s: float = 0.0
    own_delayed: bool = False

    @classmethod
    def from_study(cls, study: Study) -> "SwingSurrogate":
        training, communication = study.settings.training, study.settings.communication
        model = SwingModel.from_study(study)
        _check_step(study, model)
        return cls(
            model,
            training.step_s,
            steps=math.floor(training.horizon_s / training.step_s + 1e-9),
            message_lag_s=communication.mean_age_s,
            own_delayed=communication.own_message == "delayed",
        )

    @cached_property
    def law(self) -> IntegralLaw:
        model = self.model
        return IntegralLaw.build(
            model.units, model.graph, model.law, model.weight, self.message_lag_s, self.own_delayed
        )

    def reference(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        model, law, h, tensor = self.model, self.law.to(load_pu), self.step_s, load_pu.new_tensor
        machines, units, start, end = (
            torch.tensor(positions, device=load_pu.device)
            for positions in (model.machine_buses, model.unit_buses, *model.lines.T)
        )
        coupling, shift = tensor(model.coupling_pu), tensor(model.shift_rad)
        damping, inertia = tensor(model.damping_pu), tensor(model.inertia_s)
        policy, heard = policy_of(network), h / (self.message_lag_s + h)

        forcing = self._forcing_pu(load_pu)
        angle = tensor(model.rest_angle_rad).expand_as(load_pu)
        speed, state = torch.zeros_like(load_pu[:, machines]), torch.zeros_like(load_pu[:, units])
        received = law.message(state)
        injections, speeds = [], []
        for _ in range(self.steps):
            command = policy(state)
            injection, message = law.injection(command), law.message(command)
            flow = coupling * torch.sin(angle[:, start] - angle[:, end] - shift)
            power = forcing.index_add(1, units, injection).index_add(1, start, -flow).index_add(1, end, flow)
            rate = model.nominal_rad_s * (power / damping).index_copy(1, machines, speed)
            speed = speed + h * (power[:, machines] - damping[machines] * speed) / inertia
            angle = angle + h * rate
            received = received + heard * (message - received)
            state = state - h * (rate[:, units] + law.consensus(message, received))
            injections.append(injection)
            speeds.append(speed)

        return loss_terms(law, injections, speeds)

    def rollout(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        check_loads(load_pu, len(self.model.damping_pu))
        if not has_kernel(self.law, load_pu):
            return self.reference(network, load_pu)
        return self._kernel.rollout(network, self._forcing_pu(load_pu), self.law.constant)

    def _forcing_pu(self, load_pu: Tensor) -> Tensor:
        """The net power into each bus, apart from what the units add to their dispatch at rest."""
        return load_pu.new_tensor(self.model.outflow_pu(self.model.rest_angle_rad)) - load_pu

    @cached_property
    def _kernel(self) -> Kernel:
        return swing.build(self.model, self.law, self.step_s, self.steps)


def _check_step(study: Study, model: SwingModel) -> None:
    """Refuse a step at which Euler's scheme is unstable at rest, or at the dispatch for a large step."""
    training = study.settings.training
    demand_pu = study.max_step_mw / study.grid.base_mva
    if training.disturbance == "every_bus":
        # Three standard deviations of a sum of uniform steps.
        demand_pu *= math.sqrt(3 * len(study.grid.buses))
    commands_pu = [study.units.equilibrium_command_pu(sign * demand_pu) for sign in (-1, 0, 1)]
    grid_s = model.longest_step_s(None, commands_pu[1])
    loop_s = min(model.longest_step_s(study.slope_cap, command_pu) for command_pu in commands_pu)
    if training.step_s < min(grid_s, loop_s):
        return
    cause, remedy = (
        (f"the grid's own modes need less than {grid_s:.3g} s", "")
        if training.step_s >= grid_s and grid_s < 1.1 * loop_s
        else (
            f"the controllers, with their consensus term, need less than {loop_s:.3g} s at the slope cap",
            ", or lower control.weight or control.slope_cap",
        )
    )
    raise InputError(
        f"{study.name}: training.step_s = {training.step_s:g} is too long for the Euler scheme of the swing "
        f"surrogate: {cause}. Set it to {0.9 * min(grid_s, loop_s):.2g} or less{remedy}."
    )


def initial_network(study: Study, generator: torch.Generator) -> StackedReLU:
    """Random slopes in the middle half of their range, with knots that span the largest load step."""
    floor, cap, segments = study.slope_floor, study.slope_cap, study.settings.training.segments

    def about_one(count: int) -> Tensor:
        return 0.5 + torch.rand(len(study.units), 2, count, generator=generator, dtype=torch.float64)

    slopes = floor + (cap - floor) / 2 * about_one(segments)
    reach_rad = study.max_step_mw / study.grid.base_mva / ((floor + cap) / 2)
    return StackedReLU(slopes, reach_rad / segments * about_one(segments - 1), floor, cap)
