"""A budget for mileage, as a constraint whose price adapts."""

import math

from torch import Tensor

_AIMED_SHARE = 0.97
"""A fresh batch's mileage is a few per cent off, so training aims at this share of the budget."""
_STIFFNESS = 3.0
"""The weight of the quadratic term of the augmented Lagrangian."""
_PRICE_STEP = 0.3
_MAX_PRICED_EXCESS = 0.5
"""A larger excess raises the price no faster than this one."""
_MISS_WEIGHT = 10.0
_TINY = 1e-12
"""Keeps the logarithm of no mileage finite."""


class Budget:
    """Keeps the units' mileage within a budget, by the method of multipliers on its logarithm.

    Attributes:
        price: The Lagrange multiplier, which a checkpoint must save.
    """

    def __init__(self, budget_pu_per_min: float) -> None:
        self._budget_pu_per_min = budget_pu_per_min
        self.price = 0.0

    def penalty(self, mileage_pu_per_min: Tensor) -> Tensor:
        """Return one epoch's penalty, and adapt the price."""
        log_excess = (mileage_pu_per_min / (_AIMED_SHARE * self._budget_pu_per_min) + _TINY).log()
        penalty = (self.price + _STIFFNESS * log_excess).relu() ** 2 / (2 * _STIFFNESS)
        self.price = max(self.price + _PRICE_STEP * min(log_excess.item(), _MAX_PRICED_EXCESS), 0.0)
        return penalty

    def miss(self, mileage_pu_per_min: float) -> float:
        """Return the share by which a policy's score rises for this mileage. It is zero within the budget."""
        return _MISS_WEIGHT * math.log(max(mileage_pu_per_min / self._budget_pu_per_min, 1.0))
