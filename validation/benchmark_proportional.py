"""What a proportional path and noise add to an epoch on ieee39, and the kernel's gradient against autograd's.

python validation/benchmark_proportional.py
"""

import sys
import time

import torch
from epoch_timing import machine, relative_error, time_epoch, verdict

import cosim
from cosim.core.threads import one_blas_thread
from cosim.train.checkpoint import Checkpoint
from cosim.train.disturbances import draw_steps_pu
from cosim.train.optimizer import Optimizer
from cosim.train.problem import Problem
from cosim.train.single_gain import tune_single_gain
from cosim.train.start import first_network

EPOCHS = 100
ROUNDS = 5
STUDIES = {
    "RL-DAI": ("ieee39", {}),
    "with the path": ("ieee39", {"control": {"proportional": True}}),
    "with the path and a budget": ("ieee39-pi", {"certificate": {"required": False}}),
}


def trained(name, settings):
    """The problem, a network some way into training, and the mean CPU time of those whole epochs."""
    problem = Problem(cosim.load_study(name, settings=settings), seed=0)
    gain = tune_single_gain(problem)
    network = first_network(problem, "network", gain)
    problem.training_loss(network, 0).backward()  # Compiles.
    optimizer = Optimizer(problem, network, Checkpoint({"kind": "network"}, gain))
    start_s = time.process_time()
    optimizer.run(EPOCHS, None, progress=False)
    return problem, network, (time.process_time() - start_s) / EPOCHS


def gradient(term, network):
    return torch.cat([part.ravel() for part in torch.autograd.grad(term, list(network.parameters()))])


@one_blas_thread()
def main():
    torch.set_num_threads(1)
    print(machine())
    cases = {label: trained(*source) for label, source in STUDIES.items()}
    problem, network, _ = cases["with the path and a budget"]
    load_pu = torch.from_numpy(draw_steps_pu(problem.study, 32, seed=0, stream="unseen"))
    steps_s = dict.fromkeys(cases, float("inf"))
    for _ in range(ROUNDS):  # In turn, so that a busy spell meets them all.
        for label, (own, its_network, _) in cases.items():
            timing = time_epoch(own.study, own.rollout, its_network, load_pu, repeats=3)[0]
            steps_s[label] = min(steps_s[label], timing.cpu_s)

    print("\n| training | the steps, s | ratio | a whole epoch, s | ratio |\n" + "| --- " * 5 + "|")
    for label, (*_, whole_s) in cases.items():
        steps = f"{steps_s[label]:.3f} | {steps_s[label] / steps_s['RL-DAI']:.2f}"
        print(f"| {label} | {steps} | {whole_s:.3f} | {whole_s / cases['RL-DAI'][2]:.2f} |")

    errors = []
    noise = problem.ordinary.draw(8, "unseen")
    for stepper, given in ((problem.steppers[0], load_pu), (problem.ordinary.stepper, noise)):
        rollouts = stepper.rollout, stepper.reference
        ours, theirs = (
            gradient(sum(term.mean().log() for term in each(network, given)), network) for each in rollouts
        )
        errors.append(relative_error(ours, theirs))
    print(
        f"\nThe gradient differs from autograd's by {errors[0]:.0e} on steps, and {errors[1]:.0e} "
        "under noise."
    )
    return verdict(
        {
            "the gradients match to 1e-8": max(errors) < 1e-8,
            "the steps cost at most 1.5 times RL-DAI's": max(steps_s.values()) <= 1.5 * steps_s["RL-DAI"],
        }
    )


if __name__ == "__main__":
    sys.exit(main())
