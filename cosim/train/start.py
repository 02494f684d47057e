"""Where training starts from: the single gain, the first networks, and any trips and outages."""

from typing import Literal, NamedTuple

import torch

from cosim.control.policy import Policy
from cosim.train.checkpoint import Checkpoint
from cosim.train.contingencies import Contingencies
from cosim.train.networks.monotone import MonotoneNetwork
from cosim.train.networks.proportional import ProportionalPath
from cosim.train.optimizer import Optimizer
from cosim.train.problem import Problem
from cosim.train.single_gain import tune_single_gain
from cosim.train.steppers.swing import initial_network

Kind = Literal["network", "per_bus", "deadband", "single"]
"""What is trained: the monotone network, or one of the linear baselines."""

_PILOT_EPOCHS = 60


class _Start(NamedTuple):
    """The parameters from which one run of the optimizer begins."""

    gain_factor: float
    """A factor on the single gain."""
    droop_share: float
    """The droops, as a fraction of their maxima."""
    width_factor: float
    """A factor on the deadband."""


_STARTS = (
    _Start(gain_factor=1.0, droop_share=0.0, width_factor=1.0),
    _Start(gain_factor=0.5, droop_share=0.1, width_factor=0.4),
    _Start(gain_factor=2.0, droop_share=0.5, width_factor=3.0),
)


def start_count(problem: Problem, kind: Kind) -> int:
    """Return how many starts to train from. Linear baselines with a proportional path have local optima."""
    has_local_optima = problem.study.settings.control.proportional and kind != "network"
    return len(_STARTS) if has_local_optima else 1


def first_network(problem: Problem, kind: Kind, single_gain: float, start_index: int = 0) -> MonotoneNetwork:
    """Return the untrained network of one start. On the swing model, the paper's network starts at random."""
    start = _STARTS[start_index]
    network: MonotoneNetwork
    if kind == "network" and not problem.enforces_damping:
        network = initial_network(problem.study, torch.Generator().manual_seed(problem.seed))
    else:
        segments = problem.settings.segments if kind == "network" else 1
        network = problem.network(start.gain_factor * single_gain, segments)
    caps_pu_per_hz = problem.study.droop_caps_pu_per_hz
    if caps_pu_per_hz is not None and kind != "single":
        network.proportional_path = ProportionalPath(
            caps_pu_per_hz, kind, start.droop_share, start.width_factor
        )
    return network


def prepare(problem: Problem, kind: Kind, *, progress: bool = False) -> float:
    """Give the problem any trips and outages, and return its best single gain in p.u./rad."""
    gain = tune_single_gain(problem)
    if not problem.has_contingencies:
        return gain
    pilot = _pilot_policy(problem, kind, gain, progress)
    problem.add_contingencies(Contingencies.of(problem.study, gain, pilot, progress=progress))
    return tune_single_gain(problem)


def _pilot_policy(problem: Problem, kind: Kind, single_gain: float, progress: bool) -> Policy:
    """Return the policy under which the lines are ranked.

    Which outages are worst depends on the policy, so a short training without them comes first.
    """
    buses = problem.study.buses
    if kind == "single" or not problem.settings.line_outages:
        return Policy.linear(buses, single_gain)
    with torch.enable_grad():
        network = first_network(problem, kind, single_gain)
        optimizer = Optimizer(problem, network, Checkpoint({"kind": "to rank the lines"}, single_gain))
        optimizer.run(min(problem.settings.epochs, _PILOT_EPOCHS), None, progress)
    return network.policy(buses)
