"""The damping floor and the pace of the consensus, as constraints on a policy's slopes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cosim.control.law import Law
from cosim.core.types import Array
from cosim.linear.loop import Loop
from cosim.linear.modes import Eigenmodes, damping_change, damping_floors
from cosim.linear.plant import Plant
from cosim.study.study import Study
from cosim.train.knots import equilibria

# Modes are computed again once a slope has changed by this factor; in between they are extrapolated.
_TRUSTED_LOG_CHANGE = 0.15
# Shortfalls are shares of the allowance: 1 is the floor of the check. Past this, the weight grows.
_TOLERATED = 0.2
_GROWTH, _DECAY, _HEAVIEST = 1.15, 0.98, 1e3


@dataclass(frozen=True, eq=False)
class _Tangent:
    """How much of its allowance each weak mode has lost, to first order."""

    slopes: Array
    shortfall: Array
    by_log_slope: Array


class DampingFloor:
    """Slopes are (units, segments). `strictness` is the share of the allowance that is asked for."""

    def __init__(self, study: Study, plants: Sequence[Plant], segments: int) -> None:
        self._study = study
        points, active = equilibria(study, segments), np.ones(len(study.units), dtype=bool)
        self._points = points * len(plants)
        self._loops = [
            Loop(study, plant, point.command_pu, study.graph, active) for plant in plants for point in points
        ]
        self._tangents: dict[int, _Tangent] = {}
        self._weights = [1.0] * len(self._points)

    def _floors(self, loop: Loop, modes: Eigenmodes) -> tuple[Array, Array]:
        settings = self._study.settings
        return damping_floors(
            modes, loop.plant.modes, settings.tolerances.damping, settings.training.damping_reserve
        )

    def holds(self, slopes: Array, strictness: float) -> bool:
        for point, loop in zip(self._points, self._loops, strict=True):
            modes = Eigenmodes.of(loop.matrix(slopes[range(len(slopes)), point.segment]))
            floors, allowances = self._floors(loop, modes)
            if (modes.damping < floors + strictness * allowances).any():
                return False
        return True

    def penalty(self, slopes: Tensor) -> Tensor:
        """One epoch's. The weights adapt, because what the loss gains by a breach differs between grids."""
        total = slopes.new_zeros(())
        for index in range(len(self._points)):
            shortfall = self._shortfall(index, slopes)
            change = _GROWTH if (shortfall > _TOLERATED).any() else _DECAY
            self._weights[index] = min(max(change * self._weights[index], 1.0), _HEAVIEST)
            total = total + self._weights[index] * ((shortfall**2 + 0.25).sqrt() - 0.5).sum()
        return total / (2 * len(self._points))

    def miss(self, slopes: Tensor) -> float:
        """Zero while every mode keeps most of its allowance."""
        shortfalls = torch.cat([self._shortfall(index, slopes) for index in range(len(self._points))])
        return float((shortfalls - 2 * _TOLERATED).relu().sum())

    def _shortfall(self, index: int, slopes: Tensor) -> Tensor:
        own = slopes[range(len(slopes)), self._points[index].segment]
        tangent, now = self._tangents.get(index), own.numpy(force=True)
        if tangent is None or np.abs(np.log(now / tangent.slopes)).max() > _TRUSTED_LOG_CHANGE:
            tangent = self._tangents[index] = self._tangent(index, now.copy())
        change = torch.log(own / own.new_tensor(tangent.slopes))
        return (own.new_tensor(tangent.shortfall) + own.new_tensor(tangent.by_log_slope) @ change).relu()

    def _tangent(self, index: int, slopes: Array) -> _Tangent:
        loop = self._loops[index]
        modes = Eigenmodes.of(loop.matrix(slopes))
        floors, allowances = self._floors(loop, modes)
        kept = np.flatnonzero(floors[: len(modes.left)] > 0)
        # Some allowance is always kept, or a penalty would leave the modes just short of the floor.
        values, allowances = modes.eigenvalues[kept, None], np.maximum(allowances, 0.05 * floors)[kept]
        floors = floors[kept] + allowances
        moves = loop.slope_sensitivity(modes.left[kept], modes.right[:, kept]) * slopes
        losses = -damping_change(values, moves)
        return _Tangent(slopes, (floors - modes.damping[kept]) / allowances, losses / allowances[:, None])

    def state(self) -> dict[str, Any]:
        """The weights, and where the modes were last computed: all that a resumed run needs."""
        slopes = [self._tangents[index].slopes.tolist() for index in range(len(self._points))]
        return {"weights": list(self._weights), "slopes": slopes}

    def restore(self, state: dict[str, Any]) -> None:
        if state:
            # An earlier release kept the floor on the first side alone.
            self._weights[: len(state["weights"])] = state["weights"]
            self._tangents = {
                index: self._tangent(index, np.array(own)) for index, own in enumerate(state["slopes"])
            }


class ConsensusPace:
    """The loss ends before marginal costs agree, so it would trade that away for a smaller nadir."""

    def __init__(self, study: Study, single_gain: float) -> None:
        self._laplacian = torch.from_numpy(study.weight * study.graph.laplacian().toarray())
        costs = study.units.costs
        command_pu = study.units.equilibrium_command_pu(study.max_step_mw / study.grid.base_mva)
        stiffness = costs.zeta * Law.of(study).message_slope(command_pu)
        self._stiffness = torch.from_numpy(stiffness)
        self._least_per_s, self._zeros = 0.0, len(study.units.members)
        if len(study.units) > self._zeros:
            reachable = self._rates_per_s(torch.full((len(study.units), 1), single_gain, dtype=torch.float64))
            self._least_per_s = min(1 / study.settings.training.consensus_time_s, float(reachable))

    def _rates_per_s(self, slopes: Tensor) -> Tensor:
        root = (slopes.T * self._stiffness).sqrt()
        return torch.linalg.eigvalsh(root[:, :, None] * self._laplacian * root[:, None])[:, self._zeros]

    def penalty(self, slopes: Tensor) -> Tensor:
        if self._least_per_s <= 0:
            return slopes.new_zeros(())
        return torch.log(self._least_per_s / self._rates_per_s(slopes)).relu().square().mean()
