"""The `swing` surrogate: the paper's nonlinear model under the paper's Euler scheme."""

import math
from collections.abc import Iterator
from itertools import product

import torch
from torch import Tensor

from cosim.control.euler import EulerLaw
from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.simulate.swing.model import SwingModel
from cosim.study.study import Study
from cosim.train.kernels import swing
from cosim.train.kernels.driver import Kernel
from cosim.train.networks.monotone import MonotoneNetwork, StackedReLU
from cosim.train.networks.table import SegmentTable
from cosim.train.steppers.base import Curves, Step, Stepper

_ROUNDING_STEPS = 1e-9
_SUGGESTED_SHARE = 0.9
"""The step that a refusal suggests, as a share of the longest stable one."""
_NEARLY_AS_SHORT = 1.1
"""The grid is blamed unless its longest stable step is this many times that of the closed loop."""


class SwingStepper(Stepper):
    """Rolls out load steps on the swing model. Machines that share a bus count as one in the loss."""

    def __init__(self, model: SwingModel, step_s: float, steps: int) -> None:
        super().__init__(model.law, step_s, steps, len(model.damping_pu))
        self.model = model

    @classmethod
    def from_study(cls, study: Study) -> "SwingStepper":
        """Return the stepper for a study's training, or refuse a step at which it would be unstable."""
        training = study.settings.training
        model = SwingModel.from_study(study)
        _require_stable_step(study, model)
        return cls(model, training.step_s, math.floor(training.horizon_s / training.step_s + _ROUNDING_STEPS))

    def march(
        self, law: EulerLaw, curves: Curves, load_pu: Tensor, path: SegmentTable | None = None
    ) -> Iterator[Step]:
        model = self.model

        def indices(positions: Array) -> Tensor:
            return torch.tensor(positions, device=load_pu.device)

        machine_buses = indices(model.machine_buses)
        unit_buses = indices(model.unit_buses)
        unit_machines = indices(model.unit_machines)
        starts = indices(model.lines[:, 0])
        ends = indices(model.lines[:, 1])
        coupling_pu = load_pu.new_tensor(model.coupling_pu)
        shift_rad = load_pu.new_tensor(model.shift_rad)
        damping_pu = load_pu.new_tensor(model.damping_pu)
        inertia_s = load_pu.new_tensor(model.inertia_s)

        forcing_pu = self.forcing(load_pu)
        angle_rad = load_pu.new_tensor(model.rest_angle_rad).expand_as(load_pu)
        speed_pu = torch.zeros_like(load_pu[:, machine_buses])
        state_rad = torch.zeros_like(load_pu[:, unit_buses])
        received = law.message(state_rad)
        for _ in range(self.steps):
            flow_pu = coupling_pu * torch.sin(angle_rad[:, starts] - angle_rad[:, ends] - shift_rad)
            surplus_pu = forcing_pu.index_add(1, starts, -flow_pu).index_add(1, ends, flow_pu)

            command_pu = curves(state_rad)
            asked_pu = command_pu
            if path:
                error_hz = -model.frequency_hz * speed_pu[:, unit_machines]
                shortfall_pu = law.rest_pu - surplus_pu[:, unit_buses] - command_pu
                asked_pu = command_pu + path(torch.where(unit_machines >= 0, error_hz, shortfall_pu))
            injection_pu = law.injection(asked_pu)
            surplus_pu = surplus_pu.index_add(1, unit_buses, injection_pu)

            frequency_pu = (surplus_pu / damping_pu).index_copy(1, machine_buses, speed_pu)
            frequency_rad_s = model.nominal_rad_s * frequency_pu
            accelerating_pu = surplus_pu[:, machine_buses] - damping_pu[machine_buses] * speed_pu
            speed_pu = speed_pu + law.step_s * accelerating_pu / inertia_s
            angle_rad = angle_rad + law.step_s * frequency_rad_s
            state_rad, received = law.step(frequency_rad_s[:, unit_buses], state_rad, command_pu, received)
            yield Step(state_rad, injection_pu, speed_pu)

    def proportional_table(self, network: MonotoneNetwork) -> SegmentTable | None:
        """Return the network's proportional path, if any, with the loops at buses without a machine solved.

        At such a bus the path moves its own frequency at once. Its row then leads from the power that the
        bus lacks, and not from the frequency error.
        """
        path = network.proportional_table()
        if path is None:
            return None
        model = self.model
        load_pu_per_hz = path.slopes.new_tensor(model.damping_pu[model.unit_buses, None] / model.frequency_hz)
        total_pu_per_hz = load_pu_per_hz + path.slopes
        has_machine = torch.tensor(model.unit_machines[:, None] >= 0, device=path.slopes.device)
        return SegmentTable(
            knots=torch.where(has_machine, path.knots, load_pu_per_hz * path.knots + path.at_knots),
            slopes=torch.where(has_machine, path.slopes, path.slopes / total_pu_per_hz),
            intercepts=torch.where(
                has_machine, path.intercepts, path.intercepts * load_pu_per_hz / total_pu_per_hz
            ),
        )

    def build_kernel(self) -> Kernel:
        return swing.build(self.model, self.euler_step_s, self.steps)

    def forcing(self, load_pu: Tensor) -> Tensor:
        """Return the net power into each bus, apart from what the units add to their initial dispatch."""
        return load_pu.new_tensor(self.model.outflow_pu(self.model.rest_angle_rad)) - load_pu


def _require_stable_step(study: Study, model: SwingModel) -> None:
    """Refuse a step at which Euler's scheme is unstable, before or after a large load step."""
    training = study.settings.training
    demand_pu = study.max_step_mw / study.grid.base_mva
    if training.disturbance == "every_bus":
        # Three standard deviations of a sum of uniform steps.
        demand_pu *= math.sqrt(3 * len(study.grid.buses))
    commands_pu = [study.units.equilibrium_command_pu(sign * demand_pu) for sign in (-1, 0, 1)]
    models = [model]
    droop_caps = study.droop_caps_pu_per_hz
    if droop_caps is not None:
        models.append(model.with_droops(droop_caps))
    grid_s = model.longest_step_s(None, study.units.equilibrium_command_pu(0.0))
    loop_s = min(
        variant.longest_step_s(study.slope_cap, command_pu)
        for variant, command_pu in product(models, commands_pu)
    )
    longest_s = min(grid_s, loop_s)
    if training.step_s < longest_s:
        return

    remedy = f"Set it to {_SUGGESTED_SHARE * longest_s:.2g} or less"
    if training.step_s >= grid_s and grid_s < _NEARLY_AS_SHORT * loop_s:
        cause = f"the grid's own modes need less than {grid_s:.3g} s"
    else:
        cause = f"the controllers, with their consensus term, need less than {loop_s:.3g} s at the slope cap"
        remedy += ", or lower control.weight or control.slope_cap"
        if droop_caps is not None:
            remedy += " or the droops"
    raise InputError(
        f"{study.name}: training.step_s = {training.step_s:g} is too long for the Euler scheme of the swing "
        f"surrogate: {cause}. {remedy}.",
        kind="conflict",
        file=study.name,
        field="training.step_s",
    )


def initial_network(study: Study, generator: torch.Generator) -> StackedReLU:
    """Return a network with random slopes in the middle half of their range.

    Its knots span the states that the largest load step leads to.
    """
    floor = study.slope_floor
    cap = study.slope_cap
    segments = study.settings.training.segments

    def random_about_one(count: int) -> Tensor:
        return 0.5 + torch.rand(len(study.units), 2, count, generator=generator, dtype=torch.float64)

    slopes = floor + (cap - floor) / 2 * random_about_one(segments)
    span_rad = study.max_step_mw / study.grid.base_mva / ((floor + cap) / 2)
    return StackedReLU(slopes, span_rad / segments * random_about_one(segments - 1), floor, cap)
