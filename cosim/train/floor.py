"""The damping floor and the pace of the consensus, as constraints on a policy's slopes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cosim.linear.loop import Loop
from cosim.linear.modes import KEPT_SHARE, OwnModes, damping_floors
from cosim.linear.plant import Plant
from cosim.study.study import Study
from cosim.train.levels import Equilibrium, equilibria
from cosim.types import Array

# Modes are computed again once a slope has changed by this factor; in between they are extrapolated.
_TRUSTED_LOG_CHANGE = 0.15
_PENALTY_WEIGHT = 10.0


@dataclass(frozen=True, eq=False)
class _Tangent:
    """How far each weak mode is short of its floor, as a share of that floor, to first order."""

    slopes: Array
    shortfall: Array
    by_log_slope: Array


class DampingFloor:
    """Slopes are (units, segments). `strictness` is the share of the reserve that is asked for, from 0 to 1."""

    def __init__(self, study: Study, plant: Plant, segments: int) -> None:
        self._study, self._plant = study, plant
        self._points = equilibria(study, segments)
        active = np.ones(len(study.units), dtype=bool)
        self._loops = [Loop(study, plant, point.command_pu, study.graph, active) for point in self._points]
        self._tangents: dict[int, _Tangent] = {}

    def _floors(self, modes: OwnModes, strictness: float) -> Array:
        settings = self._study.settings
        floor = settings.tolerances.damping + strictness * settings.training.damping_reserve
        kept_share = KEPT_SHARE + strictness * (1 - KEPT_SHARE) / 2
        return damping_floors(modes, self._plant.modes, floor, kept_share)

    def holds(self, slopes: Array, strictness: float) -> bool:
        for point, loop in zip(self._points, self._loops, strict=True):
            modes = OwnModes.of(loop.matrix(slopes[:, point.segment]))
            if (modes.damping < self._floors(modes, strictness)).any():
                return False
        return True

    def penalty(self, slopes: Tensor) -> Tensor:
        total = slopes.new_zeros(())
        for index, point in enumerate(self._points):
            own = slopes[:, point.segment]
            tangent, now = self._tangents.get(index), own.numpy(force=True)
            if tangent is None or np.abs(np.log(now / tangent.slopes)).max() > _TRUSTED_LOG_CHANGE:
                tangent = self._tangents[index] = self._tangent(index, now.copy())
            change = torch.log(own / own.new_tensor(tangent.slopes))
            shortfall = own.new_tensor(tangent.shortfall) + own.new_tensor(tangent.by_log_slope) @ change
            total = total + torch.nn.functional.huber_loss(
                shortfall.relu(), 0 * shortfall.detach(), reduction="sum", delta=0.1
            )
        return _PENALTY_WEIGHT * total / len(self._points)

    def _tangent(self, index: int, slopes: Array) -> _Tangent:
        loop = self._loops[index]
        modes = OwnModes.of(loop.matrix(slopes))
        floors = self._floors(modes, 1.0)[: len(modes.left)]
        kept = np.flatnonzero(floors > 0)
        values, floors = modes.eigenvalues[kept, None], floors[kept]
        moves = loop.slope_sensitivity(modes.left[kept], modes.right[:, kept]) * slopes
        damping_moves = (
            values.imag * (values.real * moves.imag - values.imag * moves.real) / np.abs(values) ** 3
        )
        return _Tangent(slopes, 1 - modes.damping[kept] / floors, -damping_moves / floors[:, None])

    def state(self) -> dict[str, list[float]]:
        """Where the modes were last computed, which is all that a resumed run needs."""
        return {str(index): tangent.slopes.tolist() for index, tangent in self._tangents.items()}

    def restore(self, state: dict[str, list[float]]) -> None:
        self._tangents = {
            int(key): self._tangent(int(key), np.array(slopes)) for key, slopes in state.items()
        }


class ConsensusPace:
    """The loss ends before marginal costs agree, so it would trade that away for a smaller nadir."""

    def __init__(self, study: Study, segments: int, single_gain: float) -> None:
        self._study, self._segments = study, segments
        self._laplacian = torch.from_numpy(study.weight * study.graph.laplacian().toarray())
        costs = study.units.costs
        point = Equilibrium(0, study.units.equilibrium_command_pu(study.max_step_mw / study.grid.base_mva))
        stiffness = costs.zeta * costs.message_slope(point.command_pu, study.settings.control.law)
        self._stiffness = torch.from_numpy(stiffness)
        self._least_per_s = 0.0
        if len(study.units) > 1:
            reachable = self._rates_per_s(torch.full((len(study.units), 1), single_gain, dtype=torch.float64))
            self._least_per_s = min(1 / study.settings.training.consensus_time_s, float(reachable))

    def _rates_per_s(self, slopes: Tensor) -> Tensor:
        root = (slopes.T * self._stiffness).sqrt()
        return torch.linalg.eigvalsh(root[:, :, None] * self._laplacian * root[:, None])[:, 1]

    def penalty(self, slopes: Tensor) -> Tensor:
        if self._least_per_s <= 0:
            return slopes.new_zeros(())
        return torch.log(self._least_per_s / self._rates_per_s(slopes)).relu().square().mean()
