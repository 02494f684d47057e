"""The network against linear gains on ieee39-paper, each tuned to convergence under the same slope cap.

    python validation/paper_baselines.py [--cap SLOPE]

Takes about five minutes on one core. Losses are means over disturbances that no tuning has seen.
"""

import argparse
import copy
import sys

import numpy as np
import torch

from cosim.control.policy import Policy
from cosim.loading.study import load_study
from cosim.study.study import Study
from cosim.train.disturbances import draw_steps_pu
from cosim.train.networks.monotone import MonotoneNetwork, StackedReLU
from cosim.train.problem import Problem
from cosim.train.trainer import train_policy

UNSEEN = 1024
ROUND_EPOCHS = 150
MOST_ROUNDS = 10
CONVERGED = 0.003
"""A round that lowers the held-out loss by less than this share is the last."""


def as_network(study: Study, policy: Policy) -> StackedReLU:
    """Return the network that has the curves of a policy whose middle knot is at zero."""
    half = policy.slopes.shape[1] // 2
    slopes = policy.slopes
    widths = np.diff(policy.knots_rad)
    sides = (
        np.stack([part[:, first:], part[:, :first][:, ::-1]], 1)
        for part, first in ((slopes, half), (widths, half - 1))
    )
    return StackedReLU(*map(torch.from_numpy, sides), study.slope_floor, study.slope_cap)


def unseen_losses(problem: Problem, network: MonotoneNetwork) -> np.ndarray:
    load_pu = torch.from_numpy(draw_steps_pu(problem.study, UNSEEN, seed=problem.seed, stream="unseen"))
    with torch.no_grad():
        terms = problem.rollout(network, load_pu)
    return terms.loss(problem.study.cost_weight, problem.settings.settling_weight).numpy()


def converge(problem: Problem, network: MonotoneNetwork, rate: float, name: str) -> MonotoneNetwork:
    """Rounds of Adam on fresh batches. Each starts at the full rate again, so that a stall is no artefact."""
    losses = [problem.held_out_loss(network)]
    for index in range(1, MOST_ROUNDS + 1):
        before = copy.deepcopy(network)
        adam = torch.optim.Adam(network.parameters())
        for epoch in range(ROUND_EPOCHS):
            adam.param_groups[0]["lr"] = rate * 0.05 ** (epoch / ROUND_EPOCHS)
            adam.zero_grad()
            problem.training_loss(network, index * ROUND_EPOCHS + epoch).backward()
            adam.step()
        losses.append(problem.held_out_loss(network))
        if not losses[-1] < (1 - CONVERGED) * losses[-2]:
            break
    else:
        sys.exit(f"{name} has not converged: {losses}")
    print(f"{name}, held-out loss by round:", *(f"{loss:.5f}" for loss in losses), flush=True)
    return network if losses[-1] < losses[-2] else before


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, help="the slope cap in p.u./rad, in place of the study's")
    cap = parser.parse_args().cap
    study = load_study("ieee39-paper", settings={"control": {"slope_cap": cap}} if cap else None)
    problem = Problem(study, study.settings.training.seed)

    brief = train_policy(study)
    gain = brief.info["single_gain"]
    # Per-bus gains have local minima, so they get the best of several starts.
    starts = [
        converge(
            problem, problem.network(share * study.slope_cap, 1), 0.1, f"per-bus gains from {share} × cap"
        )
        for share in (0.1, 0.5, 0.95)
    ]
    gains = min(starts, key=problem.held_out_loss)
    # So has the network. It goes on from the paper's training, and from the best per-bus gains.
    slopes, widths = (part.detach() for part in as_network(study, brief).segments())
    straight = gains.segments()[0].detach().expand_as(slopes)
    continued = [
        converge(problem, StackedReLU(start, widths, study.slope_floor, study.slope_cap), 0.1, name)
        for name, start in (("network from its 50 epochs", slopes), ("network from per-bus gains", straight))
    ]
    networks = {
        f"single gain ({gain:.3g})": problem.network(gain, 1),
        "per-bus gains": gains,
        "network, 50 epochs": as_network(study, brief),
        "network, converged": min(continued, key=problem.held_out_loss),
    }
    losses = {name: unseen_losses(problem, network) for name, network in networks.items()}
    single, per_bus, _, converged = losses.values()

    def gap(loss: np.ndarray, other: np.ndarray) -> tuple[float, float]:
        """The paired difference as a share of the other's loss, and half of its 95% interval."""
        shares = (loss - other) / other.mean()
        return shares.mean(), 1.96 * shares.std(ddof=1) / np.sqrt(len(shares))

    print(f"\nSlope cap {study.slope_cap:g}, {UNSEEN} unseen disturbances\n")
    print("| Controller | Loss | Against the single gain | Against per-bus gains |\n" + "| --- " * 4 + "|")
    for name, loss in losses.items():
        gaps = ["{:+.1%} ± {:.1%}".format(*gap(loss, other)) for other in (single, per_bus)]
        print(f"| {name} | {loss.mean():.4f} | {' | '.join(gaps)} |")
    return int(not all(sum(gap(converged, other)) < 0 for other in (single, per_bus)))


if __name__ == "__main__":
    sys.exit(main())
