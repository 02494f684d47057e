"""The certificate as a constraint on a policy's slopes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cosim.core.errors import InputError
from cosim.linear.certificate import scope
from cosim.linear.certificate.multiplier import Fit, frequency_grid
from cosim.linear.certificate.study import SideClaim, slope_ranges
from cosim.linear.plant import Plant
from cosim.study.study import Study

# Each is one less a margin. Above the first the penalty begins, and above the second a policy ranks lower.
_AIMED_GAIN = 0.85
_TOLERATED_GAIN = 0.93
_WEIGHT = 4.0
_SHARPNESS = 40.0
_EVALUATIONS = 5
# The loop's own modes move as the slopes do, so their band gets a close grid of its own.
_BAND_RAD_S = np.geomspace(0.3, 15, 70)


def require_certifiable(study: Study, plants: Sequence[Plant]) -> None:
    reason = (
        scope.unstable(plants)
        or scope.not_covered(study)
        or scope.beyond_dense(plants)
        or scope.too_large(study, plants, has_path=bool(study.settings.control.proportional))
    )
    if reason:
        key = "required" if study.settings.certificate.required else "in_training"
        raise InputError(
            f"{study.name}: training cannot keep a certificate, because {reason}. Change that, or set "
            f"certificate.{key} = false.",
            kind="unsupported",
            file=study.name,
            field=f"certificate.{key}",
        )


class CertificateMargin:
    """A multiplier for each side follows the slopes from epoch to epoch. Slopes are (units, segments)."""

    def __init__(self, study: Study, plants: Sequence[Plant], single_gain: float, *, has_path: bool) -> None:
        self._caps = study.droop_caps_pu_per_hz
        column = np.ones((len(study.units), 1))
        start = slope_ranges(single_gain * column, 0 * column if has_path else None)
        claims = [SideClaim.of(study, plant, *start).claim for plant in plants]
        self._limited = claims[0].limited
        self._responses = [
            claim.response(np.union1d(frequency_grid(scope.as_dense(plant).modes.eigenvalues), _BAND_RAD_S))
            for claim, plant in zip(claims, plants, strict=True)
        ]
        self._log_changes: list[Any] = [None] * len(plants)

    def _tables(self, slopes: Tensor, shares: Tensor | None) -> list[Tensor]:
        return [slopes] if shares is None else [slopes, shares * shares.new_tensor(self._caps)[:, None]]

    def penalty(self, slopes: Tensor, shares: Tensor | None = None) -> Tensor:
        total = slopes.new_zeros(())
        tables = self._tables(slopes, shares)
        low, high = (torch.cat([end(table, 1) for table in tables]) for end in (torch.amin, torch.amax))
        for side, fit in enumerate(self._fits(tables)):
            self._log_changes[side] = fit.log_change
            if fit.gain > _AIMED_GAIN:
                _, by_low, by_high = fit.by_slopes(_SHARPNESS)
                change = low @ torch.from_numpy(by_low) + high @ torch.from_numpy(by_high)
                total = total + _WEIGHT * (np.log(fit.gain / _AIMED_GAIN) + change - change.detach()) ** 2
        return total

    def miss(self, slopes: Tensor, shares: Tensor | None = None) -> float:
        gains = (fit.gain for fit in self._fits(self._tables(slopes, shares)))
        return float(np.log(max(_TOLERATED_GAIN, *gains) / _TOLERATED_GAIN))

    def _fits(self, tables: list[Tensor]) -> list[Fit]:
        low, high = slope_ranges(*(table.numpy(force=True) for table in tables))
        fits = [
            Fit(response, low, high, self._limited, log_change)
            for response, log_change in zip(self._responses, self._log_changes, strict=True)
        ]
        for fit in fits:
            if fit.gain > _AIMED_GAIN:
                fit.improve(_EVALUATIONS, _SHARPNESS)
        return fits

    def state(self) -> list[Any]:
        return [log_change.tolist() for log_change in self._log_changes]

    def restore(self, state: list[Any]) -> None:
        self._log_changes[: len(state)] = map(np.array, state)
