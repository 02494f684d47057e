"""A study's differentiable closed loop, for training with a loss of one's own."""

import zlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cosim.control.policy import Policy
from cosim.core.errors import InputError
from cosim.core.threads import one_blas_thread
from cosim.core.types import Array
from cosim.loading.study import StudyLike, as_study
from cosim.train.disturbances import draw_steps_pu
from cosim.train.networks.monotone import AlignedReLU, MonotoneNetwork
from cosim.train.problem import Problem
from cosim.train.requirements import Constraints
from cosim.train.selection import centred_on_dispatch
from cosim.train.start import first_network, prepare
from cosim.train.steppers.base import Stepper


class Trajectories(NamedTuple):
    """Changes from the initial operating point. All but the time are (batch, steps, units or machines)."""

    time_s: Tensor
    """The time at the end of each step."""
    state_rad: Tensor
    """Each unit's integrator state."""
    injection_mw: Tensor
    """Each unit's power during the step."""
    deviation_hz: Tensor
    """Each machine's frequency deviation after the step."""


class Rollout:
    """The surrogate that a study trains on, with gradients. Load steps come at time zero.

    Args:
        study: A `Study`, or anything that `load_study` takes. Its `[training]` table gives the
            surrogate, the time step and the horizon.

    Raises:
        InputError: If the study cannot be loaded, or the surrogate cannot represent it.

    Example:
        >>> import torch
        >>> rollout = cosim.Rollout(cosim.load_study("ieee14", settings={"training": {"horizon_s": 3.0}}))
        >>> network = rollout.network()
        >>> adam = torch.optim.Adam(network.parameters(), lr=0.05)
        >>> for epoch in range(2):
        ...     load_mw = rollout.disturbances(8, seed=epoch)
        ...     loss = rollout(network, load_mw).deviation_hz.square().mean() + rollout.loss(network, load_mw)
        ...     adam.zero_grad()
        ...     (loss.log() + rollout.penalty(network)).backward()
        ...     adam.step()
        >>> rollout.policy(network).buses
        (1, 2, 3, 6, 8)
    """

    @one_blas_thread()
    def __init__(self, study: StudyLike) -> None:
        study = as_study(study)
        self._study = study
        self._problem = Problem(study, study.settings.training.seed)
        self._steps = self._problem.steppers[0].steps
        self._constraints: Constraints | None = None
        self._epoch = 0
        self.buses = study.grid.buses
        """All buses of the grid, in the order of the loads' columns."""

    def __call__(self, network: Callable[[Tensor], Tensor], load_mw: Tensor) -> Trajectories:
        """Simulate a batch in plain torch.

        Args:
            network: Any torch function from states in rad to commands in p.u., with a column for each
                unit, in float64. One from `network()` brings its proportional path, if the study has one.
            load_mw: (batch, buses).

        Returns:
            `time_s`, `state_rad`, `injection_mw` and `deviation_hz`. On the swing model, machines that
            share a bus are one.

        Raises:
            InputError: If the loads or the network's commands have another shape.
        """
        study = self._study
        load_pu = self._load_pu(load_mw)
        self._check_network(network, load_pu)
        curves = network.curves() if isinstance(network, MonotoneNetwork) else network

        def run(stepper: Stepper, steps_pu: Tensor) -> list[Tensor]:
            path = stepper.proportional_table(network) if isinstance(network, MonotoneNetwork) else None
            steps = stepper.march(stepper.euler_law(steps_pu), curves, steps_pu, path)
            return [torch.stack(quantity, dim=1) for quantity in zip(*steps, strict=True)]

        state_rad, injection_pu, speed_pu = self._problem.run_by_sign(run, load_pu)
        time_s = study.settings.training.step_s * torch.arange(1, self._steps + 1).to(load_pu)
        injection_mw = injection_pu * study.grid.base_mva
        return Trajectories(time_s, state_rad, injection_mw, speed_pu * self._nominal_frequency_hz)

    def disturbances(self, count: int, *, seed: int = 0) -> Tensor:
        """Return random load steps, like those of training.

        Args:
            count: How many.
            seed: The same seed gives the same steps.

        Returns:
            (count, buses), in MW.
        """
        steps_pu = draw_steps_pu(self._study, count, seed=seed, stream="training")
        return torch.from_numpy(steps_pu * self._study.grid.base_mva)

    def network(self) -> MonotoneNetwork:
        """Return a new network, as training starts from it.

        Returns:
            A torch module that rises through zero for any parameters, within the study's slopes.

        Raises:
            TrainingError: If no single gain keeps the minimum damping, so that there is no start.
        """
        # The swing model's network starts at random, and needs no tuned gain.
        single_gain = self._single_gain if self._problem.enforces_damping else 0.0
        return first_network(self._problem, "network", single_gain)

    def loss(self, network: MonotoneNetwork, load_mw: Tensor) -> Tensor:
        """Return cosim's own loss, from the compiled kernel.

        Args:
            network: A `MonotoneNetwork`.
            load_mw: (batch, buses).

        Returns:
            The mean over the batch. The study's trips and noise, if any, are drawn anew for each batch.

        Raises:
            InputError: For another kind of network, or loads of another shape.
        """
        if not isinstance(network, MonotoneNetwork):
            raise InputError(
                "Rollout.loss needs a MonotoneNetwork. For any other, call the rollout itself.",
                kind="unsupported",
                field="network",
            )
        load_pu = self._load_pu(load_mw)
        self._check_network(network, load_pu)
        if self._problem.has_contingencies:
            _ = self._single_gain  # Tuning it adds the trips to the problem.
        # The same loads get the same trips and noise, and other loads get others.
        batch_index = zlib.crc32(load_pu.numpy(force=True).tobytes())
        return self._problem.losses(network, load_pu, "training", batch_index).loss

    @one_blas_thread()
    def penalty(self, network: MonotoneNetwork) -> Tensor:
        """Return what training adds to the logarithm of its loss, for damping and the speed of consensus.

        Where the study asks for a certificate or a mileage budget, that has its penalty too.

        Args:
            network: One from `network()`. Call this once in each epoch, since its weights adapt.

        Returns:
            Zero while all constraints are met, and always on the swing model.

        Raises:
            InputError: For another network, whose equilibria are not known.
        """
        if not self._problem.enforces_damping:
            return torch.zeros((), dtype=torch.float64)
        if not isinstance(network, AlignedReLU):
            raise InputError(
                "Rollout.penalty needs a network from Rollout.network().", kind="unsupported", field="network"
            )
        if self._constraints is None:
            self._constraints = Constraints(self._problem, network, self._single_gain)
        self._epoch += 1
        ordinary = self._problem.ordinary
        duty = None
        if ordinary and self._problem.settings.mileage_budget_mw_per_min:
            duty = ordinary.duty(network, "training", self._epoch)
        return self._constraints.added_to(torch.zeros((), dtype=torch.float64), network, duty)

    def policy(self, network: Callable[[Tensor], Tensor]) -> Policy:
        """Return the trained curves, to validate, attach or save.

        Args:
            network: A `MonotoneNetwork`, which is taken exactly, or a module for `Policy.from_function`.

        Returns:
            The policy, centred on the study's dispatch at the initial operating point.

        Raises:
            InputError: If another kind of module does not rise through zero.
        """
        if isinstance(network, MonotoneNetwork):
            policy = network.policy(self._study.buses)
        elif isinstance(network, torch.nn.Module):
            policy = Policy.from_function(self._study.buses, network)
        else:
            policy = Policy.from_function(self._study.buses, _on_arrays(network))
        policy.info["settings"] = self._study.settings.model_dump(include={"control": {"law", "weight"}})
        return centred_on_dispatch(self._study, policy)

    @cached_property
    @one_blas_thread()
    def _single_gain(self) -> float:
        return prepare(self._problem, "network")

    @property
    def _nominal_frequency_hz(self) -> float:
        """The grid's nominal frequency, unless the surrogate is a swing model that states another."""
        settings = self._study.settings
        if settings.training.surrogate == "swing" and settings.swing.frequency_hz:
            return settings.swing.frequency_hz
        return self._study.grid.frequency_hz

    def _load_pu(self, load_mw: Tensor) -> Tensor:
        """Return a user's loads in p.u. and float64, after checking their shape."""
        load_mw = torch.as_tensor(load_mw, dtype=torch.float64)
        if load_mw.shape[1:] != (len(self.buses),) or not len(load_mw):
            raise InputError(
                f"load_mw has the shape {tuple(load_mw.shape)}. Give (batch, {len(self.buses)}), "
                "with a column for each of Rollout.buses.",
                kind="invalid",
                field="load_mw",
            )
        return load_mw / self._study.grid.base_mva

    def _check_network(self, network: Callable[[Tensor], Tensor], load_pu: Tensor) -> None:
        """Raise an `InputError` unless the network gives one command for each state, on the loads' device."""
        state_rad = load_pu.new_zeros((2, len(self._study.buses)))
        try:
            shape = network(state_rad).shape
        except RuntimeError as error:
            fault = f"fails ({error})"
        else:
            if shape == state_rad.shape:
                return
            fault = f"gives the shape {tuple(shape)}"
        raise InputError(
            f"For float64 states of shape {tuple(state_rad.shape)}, the network {fault}. It must give a "
            "command for each state; network.double() sets its type.",
            kind="invalid",
            field="network",
        )


def _on_arrays(function: Callable[[Tensor], Tensor]) -> Callable[[Array], Any]:
    """Return a torch function as one that takes NumPy arrays."""
    return lambda state_rad: function(torch.tensor(state_rad)).detach()
