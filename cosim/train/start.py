"""Where training starts from: the single gain, the first networks, and any trips and outages."""

from typing import Literal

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

# Each is a factor on the single gain, a share of the droops' caps, and a factor on the deadband.
_STARTS = ((1.0, 0.0, 1.0), (0.5, 0.1, 0.4), (2.0, 0.5, 3.0))
_PILOT_EPOCHS = 60


def start_count(problem: Problem, kind: Kind) -> int:
    """Linear baselines with a proportional path get several, since they have local optima."""
    return len(_STARTS) if problem.study.settings.control.proportional and kind != "network" else 1


def first_network(problem: Problem, kind: Kind, single_gain: float, start: int = 0) -> MonotoneNetwork:
    factor, *path_start = _STARTS[start]
    network: MonotoneNetwork
    if kind == "network" and not problem.has_floor:
        network = initial_network(problem.study, torch.Generator().manual_seed(problem.seed))
    else:
        network = problem.network(factor * single_gain, problem.settings.segments if kind == "network" else 1)
    if (caps := problem.study.droop_caps_pu_per_hz) is not None and kind != "single":
        network.proportional_path = ProportionalPath(caps, kind, *path_start)
    return network


def prepare(problem: Problem, kind: Kind, *, progress: bool = False) -> float:
    """Give the problem any trips and outages, and return its best single gain.

    Which outages are worst depends on the policy, so a short training without them finds out.
    """
    study = problem.study
    settings = problem.settings
    gain = tune_single_gain(problem)
    if not problem.has_contingencies:
        return gain
    pilot = Policy.linear(study.buses, gain)
    if settings.line_outages and kind != "single":
        with torch.enable_grad():
            network = first_network(problem, kind, gain)
            optimizer = Optimizer(problem, network, Checkpoint({"kind": "to rank the lines"}, gain))
            optimizer.run(min(settings.epochs, _PILOT_EPOCHS), None, progress)
        pilot = network.policy(study.buses)
    problem.take_in(Contingencies.of(study, gain, pilot, progress=progress))
    return tune_single_gain(problem)
