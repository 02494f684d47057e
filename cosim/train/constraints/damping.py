"""The minimum damping of the closed loop's modes, as a constraint on a policy's slopes.

Training aims at each mode's minimum damping plus an allowance. A mode's *shortfall* is how far it is below
that aim, as a share of the allowance: at 1 it is at the minimum that the damping check asks for.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cosim.core.types import Array
from cosim.linear.loop import Loop
from cosim.linear.modal.modes import DampingLimits, Eigenmodes, damping_change
from cosim.linear.plant import Plant, is_large
from cosim.linear.slopes import Slopes
from cosim.study.study import Study
from cosim.train.knots import equilibria

_TRUSTED_LOG_CHANGE = 0.15
"""Modes are computed again once the logarithm of a slope has changed by this. Until then, a tangent does."""
_RENEWED_IF_LARGE = 2
"""Among hundreds of slopes one has always changed that much, so a large grid renews only the stalest."""
_SHARE_SCALE = 2.0
"""A proportional slope may be zero, so its share of the cap, times this, stands for its logarithm."""
_MIN_ALLOWANCE_SHARE = 0.05
"""The allowance is at least this share of the minimum, or a penalty would leave modes just short of that."""

_TOLERATED_SHORTFALL = 0.2
"""Past this shortfall a case's weight grows, and past twice this a policy ranks lower."""
_WEIGHT_GROWTH = 1.15
_WEIGHT_DECAY = 0.98
_MAX_WEIGHT = 1e3
_LINEAR_FROM = 0.5
"""The penalty is quadratic in a smaller shortfall than this, and linear in a larger one."""


@dataclass(frozen=True, eq=False)
class _Case:
    """One linear loop that the policy can be in.

    Attributes:
        loop: The loop on one plant, about one equilibrium.
        integral_segments: The segment of the integral curve that each unit is on there.
        proportional_segment: The segment of the proportional curves that all units are on.
    """

    loop: Loop
    integral_segments: Array
    proportional_segment: int = 0


class _CaseSlopes(NamedTuple):
    """Each unit's integral slope in one case, and its proportional slope as a share of the cap, if any."""

    integral: Tensor
    shares: Tensor | None

    @classmethod
    def of(cls, case: _Case, slopes: Tensor, shares: Tensor | None) -> "_CaseSlopes":
        integral = slopes[range(len(slopes)), case.integral_segments]
        return cls(integral, None if shares is None else shares[:, case.proportional_segment])

    def as_arrays(self) -> Slopes:
        """Return a copy outside torch. Its proportional slopes are still shares of their caps."""
        shares = None if self.shares is None else self.shares.numpy(force=True).copy()
        return Slopes(self.integral.numpy(force=True).copy(), shares)

    def change_from(self, origin: Slopes) -> Tensor:
        """Return the vector that a tangent acts on: the integral slopes' log changes, then the shares'."""
        integral = torch.log(self.integral / self.integral.new_tensor(origin.integral))
        if self.shares is None:
            return integral
        shares = _SHARE_SCALE * (self.shares - self.shares.new_tensor(origin.proportional))
        return torch.cat([integral, shares])


@dataclass(frozen=True, eq=False)
class _Tangent:
    """The shortfalls of one case's weak modes, to first order in the slopes.

    Attributes:
        origin: The slopes at which the modes were computed, with the proportional ones as shares.
        shortfalls: Each mode's shortfall there. It is negative for a mode with damping to spare.
        by_change: Their derivatives by `_CaseSlopes.change_from(origin)`.
    """

    origin: Slopes
    shortfalls: Array
    by_change: Array

    def shortfalls_at(self, slopes: _CaseSlopes) -> Tensor:
        as_tensor = slopes.integral.new_tensor
        change = as_tensor(self.by_change) @ slopes.change_from(self.origin)
        return (as_tensor(self.shortfalls) + change).relu()

    @torch.no_grad()
    def distance_to(self, slopes: _CaseSlopes) -> float:
        return float(slopes.change_from(self.origin).abs().max())


class DampingConstraint:
    """Keeps the minimum damping on each plant, at each equilibrium that the policy can settle in.

    The methods take the integral path's `slopes` in p.u./rad, and any proportional path's slopes as `shares`
    of their caps. Both are (units, segments).
    """

    def __init__(self, study: Study, plants: Sequence[Plant], segments: int) -> None:
        self._study = study
        self._caps_pu_per_hz = study.droop_caps_pu_per_hz
        points = equilibria(study, segments)
        largest = int(np.argmax([point.segment.sum() for point in points]))
        self._steady_cases: list[_Case] = []
        self._extreme_cases: list[_Case] = []
        for plant, (index, point) in product(plants, enumerate(points)):
            case = _Case(Loop.intact(study, plant, point.command_pu), point.segment)
            self._steady_cases.append(case)
            if index in (0, largest):
                self._extreme_cases.append(case)

        # These three go by the index of a case in `_cases`.
        self._tangents: dict[int, _Tangent] = {}
        self._weights: list[float] = []
        self._last_failed: int | None = None
        self._max_renewed = _RENEWED_IF_LARGE if is_large(study) else None

    def holds(self, slopes: Array, strictness: float, shares: Array | None = None) -> bool:
        """Return whether every mode has its minimum damping, plus the share `strictness` of its allowance."""
        cases = self._cases(shares)
        # The case that failed last is the likeliest to fail again.
        for index in sorted(range(len(cases)), key=lambda index: index != self._last_failed):
            case = cases[index]
            integral = slopes[range(len(slopes)), case.integral_segments]
            case_shares = None if shares is None else shares[:, case.proportional_segment]
            modes, limits = self._modes(case.loop, Slopes(integral, case_shares), strictness)
            if (modes.damping < limits.minimum + strictness * limits.allowance).any():
                self._last_failed = index
                return False
        return True

    def penalty(self, slopes: Tensor, shares: Tensor | None = None) -> Tensor:
        """Return one epoch's penalty on the shortfalls, and adapt each case's weight.

        The weights adapt because what the loss gains from a shortfall differs between grids.
        """
        by_case = self._shortfalls(slopes, shares)
        self._weights += [1.0] * (len(by_case) - len(self._weights))
        total = slopes.new_zeros(())
        for index, shortfalls in enumerate(by_case):
            factor = _WEIGHT_GROWTH if (shortfalls > _TOLERATED_SHORTFALL).any() else _WEIGHT_DECAY
            self._weights[index] = min(max(factor * self._weights[index], 1.0), _MAX_WEIGHT)
            pseudo_huber = (shortfalls**2 + _LINEAR_FROM**2).sqrt() - _LINEAR_FROM
            total = total + self._weights[index] * pseudo_huber.sum()
        return total / (2 * len(by_case))

    def miss(self, slopes: Tensor, shares: Tensor | None = None) -> float:
        """Return the sum of the large shortfalls. It is zero while modes keep most of their allowance."""
        shortfalls = torch.cat(self._shortfalls(slopes, shares))
        return float((shortfalls - 2 * _TOLERATED_SHORTFALL).relu().sum())

    def state(self) -> dict[str, Any]:
        """Return the weights, and where the modes were last computed: all that a resumed run needs."""
        origins = [self._tangents[index].origin for index in range(len(self._tangents))]
        return {"weights": list(self._weights), "slopes": [origin.stacked().tolist() for origin in origins]}

    def restore(self, state: dict[str, Any], shares: Tensor | None = None) -> None:
        """Take up what `state` returned. Only the shape of `shares` counts."""
        if not state:
            return
        self._weights = list(state["weights"])
        self._tangents = {}
        # An earlier release kept the minimum damping on the first plant alone, and saved fewer cases.
        for index, (case, saved) in enumerate(zip(self._cases(shares), state["slopes"], strict=False)):
            origin = Slopes.from_stacked(np.array(saved), len(self._study.units))
            self._tangents[index] = self._tangent(case.loop, origin)

    def _cases(self, shares: Array | Tensor | None) -> list[_Case]:
        """Return the cases for a policy with this proportional path.

        In steady state that path is on its first segment. A swing reaches the others, so those must keep the
        minimum damping too, at the smallest equilibrium and at the largest.
        """
        if shares is None:
            return self._steady_cases
        in_swing = [
            _Case(case.loop, case.integral_segments, segment)
            for case, segment in product(self._extreme_cases, range(1, shares.shape[1]))
        ]
        return self._steady_cases + in_swing

    def _modes(self, loop: Loop, slopes: Slopes, strictness: float = 1.0) -> tuple[Eigenmodes, DampingLimits]:
        """Return the loop's modes and what is asked of them. The proportional slopes are given as shares."""
        if slopes.proportional is not None:
            slopes = Slopes(slopes.integral, self._caps_pu_per_hz * slopes.proportional)
        min_damping = self._study.settings.tolerances.damping
        allowance = self._study.settings.training.damping_reserve
        modes = loop.modes(slopes, below=min_damping + strictness * allowance)
        return modes, loop.plant.floors(modes, min_damping, allowance)

    def _shortfalls(self, slopes: Tensor, shares: Tensor | None) -> list[Tensor]:
        """Return the modes' shortfalls in each case, from tangents that are renewed where they are stale."""
        cases = self._cases(shares)
        by_case = [_CaseSlopes.of(case, slopes, shares) for case in cases]
        for index in self._to_renew(by_case):
            self._tangents[index] = self._tangent(cases[index].loop, by_case[index].as_arrays())
        return [self._tangents[index].shortfalls_at(each) for index, each in enumerate(by_case)]

    def _to_renew(self, by_case: list[_CaseSlopes]) -> list[int]:
        """Return the indices of the cases that have no tangent yet, or whose slopes have moved too far."""
        missing = []
        stale_by = {}
        for index, slopes in enumerate(by_case):
            if index not in self._tangents:
                missing.append(index)
                continue
            distance = self._tangents[index].distance_to(slopes)
            if distance > _TRUSTED_LOG_CHANGE:
                stale_by[index] = distance
        stalest_first = sorted(stale_by, key=lambda index: -stale_by[index])
        return sorted(missing + stalest_first[: self._max_renewed])

    def _tangent(self, loop: Loop, origin: Slopes) -> _Tangent:
        modes, limits = self._modes(loop, origin)
        constrained = np.flatnonzero(limits.minimum[: modes.weak_count] > 0)
        allowances = np.maximum(limits.allowance, _MIN_ALLOWANCE_SHARE * limits.minimum)[constrained]
        aims = limits.minimum[constrained] + allowances
        shortfalls = (aims - modes.damping[constrained]) / allowances

        # How the eigenvalues move with each entry of `_CaseSlopes.change_from`.
        moves = loop.integral_sensitivity(modes, constrained) * origin.integral
        if origin.proportional is not None:
            by_shares = loop.proportional_sensitivity(modes, constrained) * self._caps_pu_per_hz
            moves = np.hstack([moves, by_shares / _SHARE_SCALE])
        damping_losses = -damping_change(modes.eigenvalues[constrained, None], moves)
        return _Tangent(origin, shortfalls, damping_losses / allowances[:, None])
