"""Adam on fresh batches, with a checkpoint to resume from."""

import sys
import time
from dataclasses import replace
from typing import Any

import torch
from tqdm import tqdm

from cosim.core.errors import TrainingError
from cosim.train.checkpoint import Checkpoint, CheckpointFile
from cosim.train.networks.monotone import MonotoneNetwork
from cosim.train.problem import Problem
from cosim.train.requirements import Constraints

_EVALUATE_EVERY = 10
_CANDIDATES = 8
_SAVE_EVERY_S = 3.0
# A short memory follows the floor's penalty, which comes and goes within a few steps.
_BETAS_UNDER_FLOOR = (0.8, 0.99)


class Optimizer:
    """One start. The state holds `before` epochs of earlier starts, and their best candidates."""

    def __init__(
        self, problem: Problem, network: MonotoneNetwork, state: Checkpoint, before: int = 0
    ) -> None:
        self._problem = problem
        self._network = network
        self.state = state
        self._before = before
        betas = _BETAS_UNDER_FLOOR if problem.has_floor else (0.9, 0.999)
        self._adam = torch.optim.Adam(network.parameters(), betas=betas)
        self._constraints = Constraints(problem, network, state.single_gain) if problem.has_floor else None
        if done := len(state.history) - before:
            if self._constraints:
                self._constraints.restore(state.floor, network)
            set_parameters(network, state.parameters)
            for parameter, (first, second) in zip(network.parameters(), state.moments, strict=True):
                self._adam.state[parameter] = {
                    "step": torch.tensor(float(done)),
                    "exp_avg": parameter.new_tensor(first),
                    "exp_avg_sq": parameter.new_tensor(second),
                }

    def run(self, epochs: int, file: CheckpointFile | None, progress: bool) -> None:
        done = len(self.state.history) - self._before
        saved_s = time.monotonic()
        interval_s = 0.5 if sys.stderr.isatty() else 10  # A log keeps every redrawn line.
        label = (
            "Training "
            f"({self.state.job['kind']}{f', start {self._before // epochs + 1}' * bool(self._before)})"
        )
        with tqdm(
            total=epochs, initial=done, desc=label, unit="epoch", mininterval=interval_s, disable=not progress
        ) as bar:
            try:
                for epoch in range(done, epochs):
                    # One assignment, so that an interrupt finds a whole state.
                    self.state = self._step(epoch, epochs)
                    bar.set_postfix(loss=f"{self.state.history[-1]:.4g}", refresh=False)
                    bar.update()
                    if file and (epoch == done or time.monotonic() > saved_s + _SAVE_EVERY_S):
                        file.save(self.state)
                        saved_s = time.monotonic()
            except KeyboardInterrupt:
                if file:
                    file.save(self.state)
                raise

    def _step(self, epoch: int, epochs: int) -> Checkpoint:
        settings = self._problem.settings
        parameters = list(self._network.parameters())
        self._adam.param_groups[0]["lr"] = settings.learning_rate * settings.final_rate_share ** (
            epoch / epochs
        )
        self._adam.zero_grad()
        loss, duty = self._problem.training(self._network, epoch)
        objective = loss
        if self._constraints:
            # The logarithm makes the penalties' weight independent of the grid's size.
            objective = self._constraints.added_to(loss.log(), self._network, duty)
        objective.backward()
        self._adam.step()
        if not (loss.isfinite() and all(parameter.isfinite().all() for parameter in parameters)):
            raise TrainingError(
                f"{self._problem.study.name}: training diverged in epoch {epoch + 1} "
                f"(loss {loss.item():.3g}). Lower training.learning_rate, training.step_s or "
                "control.slope_cap."
            )
        values = [parameter.tolist() for parameter in parameters]
        candidates = self.state.candidates
        if (epoch + 1) % _EVALUATE_EVERY == 0 or epoch + 1 == epochs:
            candidate = {"epoch": epoch + 1, "score": self._score(), "parameters": values}
            candidates = sorted([*candidates, candidate], key=lambda entry: entry["score"])[:_CANDIDATES]
        moments = [self._adam.state[parameter] for parameter in parameters]
        return replace(
            self.state,
            history=[*self.state.history, loss.item()],
            parameters=values,
            moments=[[entry["exp_avg"].tolist(), entry["exp_avg_sq"].tolist()] for entry in moments],
            floor=self._constraints.state() if self._constraints else {},
            candidates=candidates,
        )

    def _score(self) -> float:
        loss, mileage = self._problem.held_out(self._network)
        return self._constraints.score(self._network, loss, mileage) if self._constraints else loss


def set_parameters(network: MonotoneNetwork, values: list[Any]) -> None:
    with torch.no_grad():
        for parameter, value in zip(network.parameters(), values, strict=True):
            parameter.copy_(parameter.new_tensor(value))
