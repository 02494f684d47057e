"""The damping floor and the pace of the consensus, as constraints on a policy's slopes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cosim.control.law import Law
from cosim.core.types import Array
from cosim.linear.loop import Loop
from cosim.linear.modal.modes import Eigenmodes, damping_change
from cosim.linear.plant import Plant, is_large
from cosim.linear.slopes import Slopes
from cosim.study.study import Study
from cosim.train.knots import equilibria

# Modes are computed again once a slope has changed by this factor; in between they are extrapolated.
_TRUSTED_LOG_CHANGE = 0.15
# Among hundreds of slopes one has always changed that much, so a large grid renews only the stalest sets.
_RENEWED_IF_LARGE = 2
# A droop may be zero, so it counts by its share of the cap, times this, in place of a logarithm.
_SHARE_SCALE = 2.0
# Shortfalls are shares of the allowance: 1 is the floor of the check. Past this, the weight grows.
_TOLERATED = 0.2
_GROWTH = 1.15
_DECAY = 0.98
_HEAVIEST = 1e3


@dataclass(frozen=True, eq=False)
class _Tangent:
    """How much of its allowance each weak mode has lost, to first order."""

    slopes: Array
    """The units' integral slopes, and then the shares of any proportional path."""
    shortfall: Array
    by_change: Array


class DampingFloor:
    """Slopes are (units, segments), as are a proportional path's `shares` of its caps.

    `strictness` is the share of the allowance that is asked for.
    """

    def __init__(self, study: Study, plants: Sequence[Plant], segments: int) -> None:
        self._study = study
        self._caps = study.droop_caps_pu_per_hz
        points = equilibria(study, segments)
        active = np.ones(len(study.units), dtype=bool)
        self._loops = [
            (Loop(study, plant, point.command_pu, study.graph, active), point.segment)
            for plant in plants
            for point in points
        ]
        ends = {0, int(np.argmax([point.segment.sum() for point in points]))}
        self._ends = [place for place in range(len(self._loops)) if place % len(points) in ends]
        self._tangents: dict[int, _Tangent] = {}
        self._weights: list[float] = []
        self._last_failed: tuple[int, int] | None = None
        self._most_renewed = _RENEWED_IF_LARGE if is_large(study) else None

    def _cases(self, shares: Array | Tensor | None) -> list[tuple[int, int]]:
        """Each a loop and a segment of the path.

        The path rests on its first segment. A swing reaches the others, so those must keep the floor too, at
        the smallest equilibrium and the largest.
        """
        further = range(1, 1 if shares is None else shares.shape[1])
        return [(place, 0) for place in range(len(self._loops))] + list(product(self._ends, further))

    def _own(self, case: tuple[int, int], slopes: Any, shares: Any) -> list[Any]:
        own = slopes[range(len(slopes)), self._loops[case[0]][1]]
        return [own] if shares is None else [own, shares[:, case[1]]]

    def _modes(self, loop: Loop, own: Array, strictness: float = 1.0) -> tuple[Eigenmodes, Array, Array]:
        """With their floors and allowances."""
        count = len(loop.active)
        settings = self._study.settings
        floor = settings.tolerances.damping
        reserve = settings.training.damping_reserve
        slopes = Slopes(own[:count], self._caps * own[count:] if len(own) > count else None)
        modes = loop.modes(slopes, below=floor + strictness * reserve)
        return modes, *loop.plant.floors(modes, floor, reserve)

    def holds(self, slopes: Array, strictness: float, shares: Array | None = None) -> bool:
        # The case that failed last is the likeliest to fail again.
        for case in sorted(self._cases(shares), key=lambda case: case != self._last_failed):
            own = np.concatenate(self._own(case, slopes, shares))
            modes, floors, allowances = self._modes(self._loops[case[0]][0], own, strictness)
            if (modes.damping < floors + strictness * allowances).any():
                self._last_failed = case
                return False
        return True

    def penalty(self, slopes: Tensor, shares: Tensor | None = None) -> Tensor:
        """One epoch's. The weights adapt, because what the loss gains by a breach differs between grids."""
        total = slopes.new_zeros(())
        shortfalls = self._shortfalls(slopes, shares)
        self._weights += [1.0] * (len(shortfalls) - len(self._weights))
        for index, shortfall in enumerate(shortfalls):
            change = _GROWTH if (shortfall > _TOLERATED).any() else _DECAY
            self._weights[index] = min(max(change * self._weights[index], 1.0), _HEAVIEST)
            total = total + self._weights[index] * ((shortfall**2 + 0.25).sqrt() - 0.5).sum()
        return total / (2 * len(shortfalls))

    def miss(self, slopes: Tensor, shares: Tensor | None = None) -> float:
        """Zero while every mode keeps most of its allowance."""
        return float((torch.cat(self._shortfalls(slopes, shares)) - 2 * _TOLERATED).relu().sum())

    def _shortfalls(self, slopes: Tensor, shares: Tensor | None) -> list[Tensor]:
        cases = self._cases(shares)
        owns = [torch.cat(self._own(case, slopes, shares)) for case in cases]
        moved = {
            index: float(_change(owns[index].detach(), tangent, len(slopes)).abs().max())
            for index, tangent in self._tangents.items()
            if index < len(owns)
        }
        stale = [index for index in moved if moved[index] > _TRUSTED_LOG_CHANGE]
        renewed = sorted(stale, key=lambda index: -moved[index])[: self._most_renewed]
        found = []
        for index, (case, own) in enumerate(zip(cases, owns, strict=True)):
            if index in renewed or index not in moved:
                self._tangents[index] = self._tangent(case[0], own.numpy(force=True).copy())
            tangent = self._tangents[index]
            change = own.new_tensor(tangent.by_change) @ _change(own, tangent, len(slopes))
            found.append((own.new_tensor(tangent.shortfall) + change).relu())
        return found

    def _tangent(self, place: int, own: Array) -> _Tangent:
        loop = self._loops[place][0]
        count = len(self._study.units)
        modes, floors, allowances = self._modes(loop, own)
        kept = np.flatnonzero(floors[: len(modes.left)] > 0)
        # Some allowance is always kept, or a penalty would leave the modes just short of the floor.
        values = modes.eigenvalues[kept, None]
        allowances = np.maximum(allowances, 0.05 * floors)[kept]
        floors = floors[kept] + allowances
        moves = loop.integral_sensitivity(modes, kept) * own[:count]
        if len(own) > count:
            moves = np.hstack([moves, loop.proportional_sensitivity(modes, kept) * self._caps / _SHARE_SCALE])
        losses = -damping_change(values, moves)
        return _Tangent(own, (floors - modes.damping[kept]) / allowances, losses / allowances[:, None])

    def state(self) -> dict[str, Any]:
        """The weights, and where the modes were last computed: all that a resumed run needs."""
        slopes = [self._tangents[index].slopes.tolist() for index in range(len(self._tangents))]
        return {"weights": list(self._weights), "slopes": slopes}

    def restore(self, state: dict[str, Any], shares: Tensor | None = None) -> None:
        if state:
            # An earlier release kept the floor on the first side alone, and saved fewer.
            self._weights = list(state["weights"])
            saved = enumerate(zip(self._cases(shares), state["slopes"], strict=False))
            self._tangents = {index: self._tangent(case[0], np.array(own)) for index, (case, own) in saved}


def _change(own: Tensor, tangent: _Tangent, count: int) -> Tensor:
    there = own.new_tensor(tangent.slopes)
    return torch.cat([torch.log(own[:count] / there[:count]), _SHARE_SCALE * (own - there)[count:]])


class ConsensusPace:
    """The loss ends before marginal costs agree, so it would trade that away for a smaller nadir."""

    def __init__(self, study: Study, single_gain: float) -> None:
        self._laplacian = torch.from_numpy(study.weight * study.graph.laplacian().toarray())
        costs = study.units.costs
        command_pu = study.units.equilibrium_command_pu(study.max_step_mw / study.grid.base_mva)
        stiffness = costs.zeta * Law.of(study).message_slope(command_pu)
        self._stiffness = torch.from_numpy(stiffness)
        self._least_per_s = 0.0
        self._zeros = len(study.units.members)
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
