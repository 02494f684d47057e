"""Adam on fresh batches, with a checkpoint to resume from."""

import sys
import time
from dataclasses import replace
from typing import Any

import torch
from tqdm import tqdm

from cosim.core.errors import TrainingError
from cosim.train.checkpoint import Candidate, Checkpoint, CheckpointFile
from cosim.train.networks.monotone import MonotoneNetwork
from cosim.train.problem import Problem
from cosim.train.requirements import Constraints

_EPOCHS_PER_CANDIDATE = 10
_MAX_CANDIDATES = 8
_SAVE_EVERY_S = 3.0
_USUAL_BETAS = (0.9, 0.999)
# A short memory follows the damping penalty, which comes and goes within a few steps.
_CONSTRAINED_BETAS = (0.8, 0.99)
_TERMINAL_REDRAW_S = 0.5
# A log file keeps every redrawn line.
_LOG_REDRAW_S = 10.0


class Optimizer:
    """Trains a network from one start, or resumes that.

    Args:
        problem: The loss and the constraints.
        network: Its parameters are changed in place.
        state: The state so far. It also holds the history and the candidates of any earlier starts.
        earlier_epochs: How many epochs of that history belong to earlier starts.
    """

    def __init__(
        self, problem: Problem, network: MonotoneNetwork, state: Checkpoint, earlier_epochs: int = 0
    ) -> None:
        self._problem = problem
        self._network = network
        self.state = state
        """The state after the last whole epoch."""
        self._earlier_epochs = earlier_epochs
        betas = _CONSTRAINED_BETAS if problem.enforces_damping else _USUAL_BETAS
        self._adam = torch.optim.Adam(network.parameters(), betas=betas)
        self._constraints = (
            Constraints(problem, network, state.single_gain) if problem.enforces_damping else None
        )
        if self._epochs_done:
            self._restore()

    def run(self, epochs: int, file: CheckpointFile | None, progress: bool) -> None:
        """Train until this start has had `epochs` epochs. Save to `file` now and then, and on Ctrl-C."""
        first_epoch = self._epochs_done
        last_saved_s = time.monotonic()
        with self._progress_bar(epochs, progress) as bar:
            try:
                for epoch in range(first_epoch, epochs):
                    # One assignment, so that an interrupt finds a whole state.
                    self.state = self._step(epoch, epochs)
                    bar.set_postfix(loss=f"{self.state.history[-1]:.4g}", refresh=False)
                    bar.update()
                    is_save_due = epoch == first_epoch or time.monotonic() > last_saved_s + _SAVE_EVERY_S
                    if file and is_save_due:
                        file.save(self.state)
                        last_saved_s = time.monotonic()
            except KeyboardInterrupt:
                if file:
                    file.save(self.state)
                raise

    @property
    def _epochs_done(self) -> int:
        return len(self.state.history) - self._earlier_epochs

    def _restore(self) -> None:
        """Put the constraints, the network and Adam back as the state has them."""
        if self._constraints:
            self._constraints.restore(self.state.floor, self._network)
        set_parameters(self._network, self.state.parameters)
        for parameter, moments in zip(self._network.parameters(), self.state.moments, strict=True):
            first_moment, second_moment = moments
            self._adam.state[parameter] = {
                "step": torch.tensor(float(self._epochs_done)),
                "exp_avg": parameter.new_tensor(first_moment),
                "exp_avg_sq": parameter.new_tensor(second_moment),
            }

    def _progress_bar(self, epochs: int, progress: bool) -> tqdm:
        label = self.state.job["kind"]
        if self._earlier_epochs:
            label += f", start {self._earlier_epochs // epochs + 1}"
        return tqdm(
            total=epochs,
            initial=self._epochs_done,
            desc=f"Training ({label})",
            unit="epoch",
            mininterval=_TERMINAL_REDRAW_S if sys.stderr.isatty() else _LOG_REDRAW_S,
            disable=not progress,
        )

    def _step(self, epoch: int, epochs: int) -> Checkpoint:
        """Run one epoch, counted from 0, and return the state after it."""
        loss = self._descend(epoch, epochs)
        parameters = list(self._network.parameters())
        values = [parameter.tolist() for parameter in parameters]
        candidates = self.state.candidates
        number = epoch + 1
        if number % _EPOCHS_PER_CANDIDATE == 0 or number == epochs:
            latest = Candidate(epoch=number, score=self._score(), parameters=values)
            ranked = sorted([*candidates, latest], key=lambda candidate: candidate["score"])
            candidates = ranked[:_MAX_CANDIDATES]
        adam_states = [self._adam.state[parameter] for parameter in parameters]
        return replace(
            self.state,
            history=[*self.state.history, loss],
            parameters=values,
            moments=[[adam["exp_avg"].tolist(), adam["exp_avg_sq"].tolist()] for adam in adam_states],
            floor=self._constraints.state() if self._constraints else {},
            candidates=candidates,
        )

    def _descend(self, epoch: int, epochs: int) -> float:
        """Take one step of Adam on this epoch's batch, and return the batch's loss before the step."""
        settings = self._problem.settings
        decay = settings.final_rate_share ** (epoch / epochs)
        self._adam.param_groups[0]["lr"] = settings.learning_rate * decay
        self._adam.zero_grad()
        losses = self._problem.training(self._network, epoch)
        loss = losses.loss
        objective = loss
        if self._constraints:
            # The logarithm makes the penalties' weight independent of the grid's size.
            objective = self._constraints.added_to(loss.log(), self._network, losses.duty)
        objective.backward()
        self._adam.step()

        parameters_are_finite = all(parameter.isfinite().all() for parameter in self._network.parameters())
        if not (loss.isfinite() and parameters_are_finite):
            raise TrainingError(
                f"{self._problem.study.name}: training diverged in epoch {epoch + 1} "
                f"(loss {loss.item():.3g}). Lower training.learning_rate, training.step_s or "
                "control.slope_cap."
            )
        return loss.item()

    def _score(self) -> float:
        """Return the held-out loss, raised by whatever the constraints are missed by."""
        held_out = self._problem.held_out(self._network)
        if self._constraints is None:
            return held_out.loss
        return self._constraints.score(self._network, held_out.loss, held_out.mileage_pu_per_min)


def set_parameters(network: MonotoneNetwork, values: list[Any]) -> None:
    """Load nested lists, as a checkpoint holds them, into a network's parameters."""
    with torch.no_grad():
        for parameter, value in zip(network.parameters(), values, strict=True):
            parameter.copy_(parameter.new_tensor(value))
