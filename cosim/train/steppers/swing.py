"""The `swing` surrogate: the paper's nonlinear model under the paper's Euler scheme."""

import math

import torch
from torch import Tensor

from cosim.control.euler import EulerLaw
from cosim.core.errors import InputError
from cosim.simulate.swing.model import SwingModel
from cosim.study.study import Study
from cosim.train.kernels import swing
from cosim.train.kernels.driver import Kernel
from cosim.train.networks.monotone import MonotoneNetwork, StackedReLU
from cosim.train.networks.table import SegmentTable
from cosim.train.steppers.base import Curves, Stepper, Steps


class SwingStepper(Stepper):
    """Machines that share a bus are one machine, and count once in the loss."""

    def __init__(self, model: SwingModel, step_s: float, steps: int) -> None:
        super().__init__(model.law, step_s, steps, len(model.damping_pu))
        self.model = model

    @classmethod
    def from_study(cls, study: Study) -> "SwingStepper":
        training = study.settings.training
        model = SwingModel.from_study(study)
        _check_step(study, model)
        return cls(model, training.step_s, math.floor(training.horizon_s / training.step_s + 1e-9))

    def march(
        self, law: EulerLaw, curves: Curves, load_pu: Tensor, path: SegmentTable | None = None
    ) -> Steps:
        model = self.model
        h = law.step_s
        tensor = load_pu.new_tensor
        machines, units, own_machine, start, end = (
            torch.tensor(positions, device=load_pu.device)
            for positions in (model.machine_buses, model.unit_buses, model.unit_machines, *model.lines.T)
        )
        coupling = tensor(model.coupling_pu)
        shift = tensor(model.shift_rad)
        damping = tensor(model.damping_pu)
        inertia = tensor(model.inertia_s)

        forcing = self.forcing(load_pu)
        angle = tensor(model.rest_angle_rad).expand_as(load_pu)
        speed = torch.zeros_like(load_pu[:, machines])
        state = torch.zeros_like(load_pu[:, units])
        received = law.message(state)
        for _ in range(self.steps):
            asked = command = curves(state)
            flow = coupling * torch.sin(angle[:, start] - angle[:, end] - shift)
            power = forcing.index_add(1, start, -flow).index_add(1, end, flow)
            if path:
                error_hz = -model.frequency_hz * speed[:, own_machine]
                shortfall = law.rest_pu - power[:, units] - command
                asked = command + path(torch.where(own_machine >= 0, error_hz, shortfall))
            injection = law.injection(asked)
            power = power.index_add(1, units, injection)
            rate = model.nominal_rad_s * (power / damping).index_copy(1, machines, speed)
            speed = speed + h * (power[:, machines] - damping[machines] * speed) / inertia
            angle = angle + h * rate
            state, received = law.step(rate[:, units], state, command, received)
            yield state, injection, speed

    def path_table(self, network: MonotoneNetwork) -> SegmentTable | None:
        """At a bus with no machine, the path moves its own frequency at once. There the table has that loop
        solved, and leads from the power that the bus lacks.
        """
        if (path := network.path_table()) is None:
            return None
        model = self.model
        stiffness = path.slopes.new_tensor(model.damping_pu[model.unit_buses, None] / model.frequency_hz)
        total = stiffness + path.slopes
        solved = (
            stiffness * path.knots + path.at_knots,
            path.slopes / total,
            path.intercepts * stiffness / total,
        )
        has_machine = torch.tensor(model.unit_machines[:, None] >= 0, device=total.device)
        return SegmentTable(*(torch.where(has_machine, *pair) for pair in zip(path, solved, strict=True)))

    def build_kernel(self) -> Kernel:
        return swing.build(self.model, self.euler_step_s, self.steps)

    def forcing(self, load_pu: Tensor) -> Tensor:
        """The net power into each bus, apart from what the units add to their dispatch at rest."""
        return load_pu.new_tensor(self.model.outflow_pu(self.model.rest_angle_rad)) - load_pu


def _check_step(study: Study, model: SwingModel) -> None:
    """Refuse a step at which Euler's scheme is unstable at rest, or at the dispatch for a large step."""
    training = study.settings.training
    demand_pu = study.max_step_mw / study.grid.base_mva
    if training.disturbance == "every_bus":
        # Three standard deviations of a sum of uniform steps.
        demand_pu *= math.sqrt(3 * len(study.grid.buses))
    commands_pu = [study.units.equilibrium_command_pu(sign * demand_pu) for sign in (-1, 0, 1)]
    grid_s = model.longest_step_s(None, commands_pu[1])
    models = [model] if (caps := study.droop_caps_pu_per_hz) is None else [model, model.with_droops(caps)]
    loop_s = min(each.longest_step_s(study.slope_cap, at_pu) for each in models for at_pu in commands_pu)
    if training.step_s < min(grid_s, loop_s):
        return
    cause = f"the controllers, with their consensus term, need less than {loop_s:.3g} s at the slope cap"
    remedy = ", or lower control.weight or control.slope_cap" + " or the droops" * (caps is not None)
    if training.step_s >= grid_s and grid_s < 1.1 * loop_s:
        cause = f"the grid's own modes need less than {grid_s:.3g} s"
        remedy = ""
    raise InputError(
        f"{study.name}: training.step_s = {training.step_s:g} is too long for the Euler scheme of the swing "
        f"surrogate: {cause}. Set it to {0.9 * min(grid_s, loop_s):.2g} or less{remedy}.",
        kind="conflict",
        file=study.name,
        field="training.step_s",
    )


def initial_network(study: Study, generator: torch.Generator) -> StackedReLU:
    """Random slopes in the middle half of their range, with knots that span the largest load step."""
    floor = study.slope_floor
    cap = study.slope_cap
    segments = study.settings.training.segments

    def about_one(count: int) -> Tensor:
        return 0.5 + torch.rand(len(study.units), 2, count, generator=generator, dtype=torch.float64)

    slopes = floor + (cap - floor) / 2 * about_one(segments)
    span_rad = study.max_step_mw / study.grid.base_mva / ((floor + cap) / 2)
    return StackedReLU(slopes, span_rad / segments * about_one(segments - 1), floor, cap)
