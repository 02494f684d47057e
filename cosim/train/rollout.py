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
from cosim.loading.study import StudyLike, as_study
from cosim.train.disturbances import draw_steps_pu
from cosim.train.networks.monotone import AlignedReLU, MonotoneNetwork
from cosim.train.problem import Problem
from cosim.train.requirements import Constraints
from cosim.train.start import first_network, prepare
from cosim.train.steppers.base import Stepper
from cosim.train.trainer import about_rest


class Trajectories(NamedTuple):
    """Changes from rest. All but the time are (batch, steps, units or machines)."""

    time_s: Tensor
    """At the end of each step."""
    state_rad: Tensor
    injection_mw: Tensor
    deviation_hz: Tensor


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
        self._study = study = as_study(study)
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
        curves = network.curves() if isinstance(network, MonotoneNetwork) else network
        self._require_fit(network, load_pu)

        def run(stepper: Stepper, steps_pu: Tensor) -> list[Tensor]:
            path = stepper.path_table(network) if isinstance(network, MonotoneNetwork) else None
            rows = stepper.march(stepper.euler_law(steps_pu), curves, steps_pu, path)
            return [torch.stack(quantity, dim=1) for quantity in zip(*rows, strict=True)]

        state_rad, injection_pu, speed_pu = self._problem.by_side(run, load_pu)
        swing_hz = None if self._problem.has_floor else study.settings.swing.frequency_hz
        time_s = study.settings.training.step_s * torch.arange(1, self._steps + 1).to(load_pu)
        deviation_hz = speed_pu * (swing_hz or study.grid.frequency_hz)
        return Trajectories(time_s, state_rad, injection_pu * study.grid.base_mva, deviation_hz)

    def disturbances(self, count: int, *, seed: int = 0) -> Tensor:
        """Random load steps, like those of training.

        Args:
            count: How many.
            seed: The same seed gives the same steps.

        Returns:
            (count, buses), in MW.
        """
        steps_pu = draw_steps_pu(self._study, count, seed=seed, stream="training")
        return torch.from_numpy(steps_pu * self._study.grid.base_mva)

    def network(self) -> MonotoneNetwork:
        """A new network, as training starts from it.

        Returns:
            A torch module that rises through zero for any parameters, within the study's slopes.

        Raises:
            TrainingError: If no single gain keeps the damping floor, so that there is no start.
        """
        return first_network(self._problem, "network", self._single_gain if self._problem.has_floor else 0.0)

    def loss(self, network: MonotoneNetwork, load_mw: Tensor) -> Tensor:
        """cosim's own loss, from the compiled kernel.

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
        self._require_fit(network, load_pu := self._load_pu(load_mw))
        if self._problem.has_contingencies:
            _ = self._single_gain  # They are found on the way to it.
        return self._problem.losses(
            network, load_pu, "training", zlib.crc32(load_pu.numpy(force=True).tobytes())
        ).loss

    @one_blas_thread()
    def penalty(self, network: MonotoneNetwork) -> Tensor:
        """What training adds to the logarithm of its loss, for the damping floor and the consensus's pace.

        Where the study asks for a certificate or a budget of mileage, that has its penalty too.

        Args:
            network: One from `network()`. Call this once in each epoch, since its weights adapt.

        Returns:
            Zero while all are kept, and always on the swing model.

        Raises:
            InputError: For another network, whose equilibria are not known.
        """
        if not self._problem.has_floor:
            return torch.zeros((), dtype=torch.float64)
        if not isinstance(network, AlignedReLU):
            raise InputError(
                "Rollout.penalty needs a network from Rollout.network().", kind="unsupported", field="network"
            )
        if self._constraints is None:
            self._constraints = Constraints(self._problem, network, self._single_gain)
        ordinary = self._problem.ordinary
        self._epoch = self._epoch + 1
        budgeted = ordinary and self._problem.settings.mileage_budget_mw_per_min
        duty = ordinary.duty(network, "training", self._epoch) if ordinary and budgeted else None
        return self._constraints.added_to(torch.zeros((), dtype=torch.float64), network, duty)

    def policy(self, network: Callable[[Tensor], Tensor]) -> Policy:
        """The trained curves, to validate, attach or save.

        Args:
            network: A `MonotoneNetwork`, which is taken exactly, or a module for `Policy.from_function`.

        Returns:
            The policy, about the study's dispatch at rest.

        Raises:
            InputError: If another kind of module does not rise through zero.
        """
        if isinstance(network, MonotoneNetwork):
            policy = network.policy(self._study.buses)
        else:
            function: Any = (
                network
                if isinstance(network, torch.nn.Module)
                else lambda rad: network(torch.tensor(rad)).detach()
            )
            policy = Policy.from_function(self._study.buses, function)
        policy.info["settings"] = self._study.settings.model_dump(include={"control": {"law", "weight"}})
        return about_rest(self._study, policy)

    @cached_property
    @one_blas_thread()
    def _single_gain(self) -> float:
        return prepare(self._problem, "network")

    def _load_pu(self, load_mw: Tensor) -> Tensor:
        load_mw = torch.as_tensor(load_mw, dtype=torch.float64)
        if load_mw.shape[1:] != (len(self.buses),) or not len(load_mw):
            raise InputError(
                f"load_mw has the shape {tuple(load_mw.shape)}. Give (batch, {len(self.buses)}), "
                "with a column for each of Rollout.buses.",
                kind="invalid",
                field="load_mw",
            )
        return load_mw / self._study.grid.base_mva

    def _require_fit(self, network: Callable[[Tensor], Tensor], like: Tensor) -> None:
        rest_rad = like.new_zeros((2, len(self._study.buses)))
        try:
            problem = (
                ""
                if (shape := network(rest_rad).shape) == rest_rad.shape
                else f"gives the shape {tuple(shape)}"
            )
        except RuntimeError as error:
            problem = f"fails ({error})"
        if problem:
            raise InputError(
                f"For float64 states of shape {tuple(rest_rad.shape)}, the network {problem}. It must give a "
                "command for each state; network.double() sets its type.",
                kind="invalid",
                field="network",
            )
