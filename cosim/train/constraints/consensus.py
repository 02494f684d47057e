"""The pace at which marginal costs come to agree, as a constraint on a policy's slopes."""

import torch
from torch import Tensor

from cosim.control.law import Law
from cosim.study.study import Study


class ConsensusPace:
    """Keeps the consensus as fast as `training.consensus_time_s` asks, or as the single gain makes it.

    The loss ends before marginal costs agree, so training would trade that away for a smaller nadir.
    """

    def __init__(self, study: Study, single_gain: float) -> None:
        units = study.units
        self._laplacian = torch.from_numpy(study.weight * study.graph.laplacian().toarray())
        command_pu = units.equilibrium_command_pu(study.max_step_mw / study.grid.base_mva)
        self._stiffness = torch.from_numpy(units.costs.zeta * Law.of(study).message_slope(command_pu))
        # Each area's units agree on a price of their own, which is a mode at zero.
        self._zero_modes = len(units.members)
        self._min_rate_per_s = 0.0
        if len(units) > self._zero_modes:
            single_gain_slopes = torch.full((len(units), 1), single_gain, dtype=torch.float64)
            reachable_per_s = float(self._slowest_rates_per_s(single_gain_slopes))
            self._min_rate_per_s = min(1 / study.settings.training.consensus_time_s, reachable_per_s)

    def penalty(self, slopes: Tensor) -> Tensor:
        """Return the mean squared logarithm of each segment's shortfall. `slopes` is (units, segments)."""
        if self._min_rate_per_s <= 0:
            return slopes.new_zeros(())
        log_shortfalls = torch.log(self._min_rate_per_s / self._slowest_rates_per_s(slopes)).relu()
        return log_shortfalls.square().mean()

    def _slowest_rates_per_s(self, slopes: Tensor) -> Tensor:
        """Return for each segment the rate of the slowest mode of the consensus, with the frequency held."""
        # L·diag(gains) has the eigenvalues of the symmetric √gains·L·√gains.
        root_gains = (slopes.T * self._stiffness).sqrt()
        symmetric = root_gains[:, :, None] * self._laplacian * root_gains[:, None]
        return torch.linalg.eigvalsh(symmetric)[:, self._zero_modes]
