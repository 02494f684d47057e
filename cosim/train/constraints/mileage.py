"""A budget for mileage, as a constraint whose price adapts."""

import math

from torch import Tensor

# A fresh batch's mileage is a few per cent off, so training aims below the budget.
_AIM = 0.97
_STIFFNESS = 3.0
_PACE = 0.3
_MISS_WEIGHT = 10.0


class Budget:
    """By the method of multipliers, on the logarithm of the mileage."""

    def __init__(self, most_pu_per_min: float) -> None:
        self._most = most_pu_per_min
        self.price = 0.0

    def penalty(self, mileage_pu_per_min: Tensor) -> Tensor:
        """One epoch's."""
        excess = (mileage_pu_per_min / (_AIM * self._most) + 1e-12).log()
        penalty = (self.price + _STIFFNESS * excess).relu() ** 2 / (2 * _STIFFNESS)
        self.price = max(self.price + _PACE * min(excess.item(), 0.5), 0.0)
        return penalty

    def miss(self, mileage_pu_per_min: float) -> float:
        return _MISS_WEIGHT * math.log(max(mileage_pu_per_min / self._most, 1.0))
