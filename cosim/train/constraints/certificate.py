"""The certificate as a constraint on a policy's slopes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.linear.certificate import scope
from cosim.linear.certificate.cut import Channels
from cosim.linear.certificate.multiplier import Fit, frequency_grid
from cosim.linear.certificate.rounding import slope_ranges
from cosim.linear.certificate.sides import SideClaim
from cosim.linear.plant import Plant
from cosim.study.study import Study

# Limits on the loop gain, where gain = 1 - margin.
_AIMED_GAIN = 0.85
"""The penalty begins above this gain."""
_TOLERATED_GAIN = 0.93
"""A policy ranks lower above this gain."""
_PENALTY_WEIGHT = 4.0
_SHARPNESS = 40.0
_EVALUATIONS_PER_EPOCH = 5
_CONTROL_BAND_RAD_S = np.geomspace(0.3, 15, 70)
"""The loop's modes move as the slopes do, so their band gets a close grid of its own."""


def require_certifiable(study: Study, plants: Sequence[Plant]) -> None:
    """Refuse to train for a certificate where no policy could get a proof on these plants."""
    has_proportional_path = bool(study.settings.control.proportional)
    reason = (
        scope.unstable_grid(plants)
        or scope.unsupported(study)
        or scope.beyond_dense(plants)
        or scope.beyond_settings(study, plants, has_proportional_path=has_proportional_path)
    )
    if reason:
        key = "certificate.required" if study.settings.certificate.required else "certificate.in_training"
        raise InputError(
            f"{study.name}: training cannot keep a certificate, because {reason}. Change that, or set "
            f"{key} = false.",
            kind="unsupported",
            file=study.name,
            field=key,
        )


class CertificateMargin:
    """Keeps the certificate's margin in training, with a multiplier that follows the slopes on each plant.

    The methods take the integral path's `slopes` in p.u./rad, and any proportional path's slopes as `shares`
    of their caps. Both are (units, segments).
    """

    def __init__(
        self, study: Study, plants: Sequence[Plant], single_gain: float, *, has_proportional_path: bool
    ) -> None:
        self._caps_pu_per_hz = study.droop_caps_pu_per_hz
        shape = (len(study.units), 1)
        start = slope_ranges(np.full(shape, single_gain), np.zeros(shape) if has_proportional_path else None)
        claims = [SideClaim.of(study, plant, start).claim for plant in plants]
        self._limited = claims[0].channels.limited
        self._responses = [
            claim.response(_frequencies_rad_s(plant)) for claim, plant in zip(claims, plants, strict=True)
        ]
        self._log_changes: list[Any] = [None] * len(plants)

    def penalty(self, slopes: Tensor, shares: Tensor | None = None) -> Tensor:
        """Return one epoch's penalty on a gain above the aim, and keep the multipliers for the next."""
        proportional = self._proportional_slopes(shares)
        # The gradient has an entry for each curve, in the order of `Channels`.
        paths = [slopes] if proportional is None else [slopes, proportional]
        low = torch.cat([path.amin(dim=1) for path in paths])
        high = torch.cat([path.amax(dim=1) for path in paths])

        total = slopes.new_zeros(())
        for side, fit in enumerate(self._fits(slopes, proportional)):
            self._log_changes[side] = fit.log_change
            if fit.gain > _AIMED_GAIN:
                gradient = fit.slope_gradient(_SHARPNESS)
                tangent = low @ torch.from_numpy(gradient.by_low) + high @ torch.from_numpy(gradient.by_high)
                # The value comes from NumPy, and the tangent adds only its gradient.
                log_excess = np.log(fit.gain / _AIMED_GAIN) + tangent - tangent.detach()
                total = total + _PENALTY_WEIGHT * log_excess**2
        return total

    def miss(self, slopes: Tensor, shares: Tensor | None = None) -> float:
        """Return the logarithm of the largest gain over the tolerated one, or zero if it is below."""
        gains = [fit.gain for fit in self._fits(slopes, self._proportional_slopes(shares))]
        return float(np.log(max(_TOLERATED_GAIN, *gains) / _TOLERATED_GAIN))

    def state(self) -> list[Any]:
        """Return the multipliers as plain lists, for a checkpoint."""
        return [log_change.tolist() for log_change in self._log_changes]

    def restore(self, state: list[Any]) -> None:
        """Take up the multipliers that `state` returned."""
        self._log_changes[: len(state)] = [np.array(log_change) for log_change in state]

    def _proportional_slopes(self, shares: Tensor | None) -> Tensor | None:
        if shares is None:
            return None
        return shares * shares.new_tensor(self._caps_pu_per_hz)[:, None]

    def _fits(self, integral: Tensor, proportional: Tensor | None) -> list[Fit]:
        """Return each plant's multiplier for these slopes, improved a little if its gain is above the aim."""
        proportional_array = None if proportional is None else proportional.numpy(force=True)
        channels = Channels(slope_ranges(integral.numpy(force=True), proportional_array), self._limited)
        fits = []
        for response, log_change in zip(self._responses, self._log_changes, strict=True):
            fit = Fit(response, channels, log_change)
            if fit.gain > _AIMED_GAIN:
                fit.improve(_EVALUATIONS_PER_EPOCH, _SHARPNESS)
            fits.append(fit)
        return fits


def _frequencies_rad_s(plant: Plant) -> Array:
    """Return one grid of frequencies that serves all slopes on this plant."""
    near_plant_modes = frequency_grid(scope.as_dense(plant).modes.eigenvalues)
    return np.union1d(near_plant_modes, _CONTROL_BAND_RAD_S)
