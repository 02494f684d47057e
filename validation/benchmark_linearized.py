"""One epoch of ieee39: the kernel on the reduced plant against eager torch on the full one.

python validation/benchmark_linearized.py
"""

import sys

import numpy as np
import torch
from epoch_timing import machine, relative_error, time_epoch, verdict

from cosim.control.policy import load_policy
from cosim.core.threads import one_blas_thread
from cosim.linear.plant import Plant
from cosim.loading.study import load_study
from cosim.simulate.linearized.discrete_plant import discretize
from cosim.train.disturbances import draw_steps_pu
from cosim.train.networks.monotone import MonotoneNetwork
from cosim.train.problem import Problem
from cosim.train.steppers.linearized import LinearizedStepper

UNSEEN = 256
BAND_HZ = np.geomspace(0.01, 3, 60)


@torch.no_grad()
def nadirs_pu(surrogate: LinearizedStepper, network: MonotoneNetwork, load_pu: torch.Tensor) -> torch.Tensor:
    """Return for each disturbance the largest deviation of any machine, and the sum over machines."""
    steps = surrogate.march(surrogate.euler_law(load_pu), network.curves(), load_pu)
    peaks = torch.stack([speed for _, _, speed in steps]).abs().amax(0)
    return torch.stack([peaks.amax(-1), peaks.sum(-1)])


def response_errors(reduced: Plant, full: Plant) -> list[float]:
    """To the meters and to the speeds: the largest error in the band over the response at that frequency."""
    errors = []
    for frequency_hz in BAND_HZ:
        responses = []
        for plant in (reduced, full):
            inputs = np.hstack([plant.unit_input, plant.load_input])
            states = np.linalg.solve(2j * np.pi * frequency_hz * np.eye(plant.order) - plant.a, inputs)
            responses.append((plant.meter_output @ states, plant.speed_output @ states))
        pairs = zip(*responses, strict=True)
        errors.append([np.linalg.norm(ours - exact, 2) / np.linalg.norm(exact, 2) for ours, exact in pairs])
    return np.max(errors, axis=0).tolist()


@one_blas_thread()
def main() -> int:
    study = load_study("ieee39")
    problem = Problem(study, seed=0)
    reduced = problem.steppers[0]
    full = LinearizedStepper(discretize(study, problem.full_plants[0]), reduced.law, reduced.steps)
    policy = load_policy(study.policy_path)
    segments = policy.slopes.shape[1] // 2
    network = problem.network(policy.slopes[:, segments:], segments)
    unseen_pu = torch.from_numpy(draw_steps_pu(study, UNSEEN, seed=0, stream="unseen"))
    batch_pu = unseen_pu[: problem.settings.batch]

    print(machine())
    print(f"Batch {len(batch_pu)}, {reduced.steps} steps of {reduced.plant.substeps} substeps\n")
    print("| Rollout | States | Threads | Wall, s | CPU, s |\n" + "| --- " * 5 + "|")
    rows = {}
    every = torch.get_num_threads()
    for name, rollout, plant, repeats in (
        ("eager torch, full", full.reference, problem.full_plants[0], 3),
        ("eager torch, reduced", reduced.reference, problem.plants[0], 3),
        ("kernel, reduced", reduced.rollout, problem.plants[0], 10),
    ):
        for threads in (1, every):
            torch.set_num_threads(threads)
            timing, *_ = rows[name, threads] = time_epoch(study, rollout, network, batch_pu, repeats)
            print(
                f"| {name} | {plant.order} | {threads} | {timing.wall_s:.3g} | {timing.cpu_s:.3g} |",
                flush=True,
            )

    eager_s = min(rows["eager torch, full", threads][0].wall_s for threads in (1, every))
    speed_up = eager_s / rows["kernel, reduced", every][0].wall_s
    by_cpu = rows["eager torch, full", 1][0].cpu_s / rows["kernel, reduced", 1][0].cpu_s
    print(f"\nSpeed-up over the faster eager row on the full plant, by wall time: {speed_up:.0f}")
    print(f"Speed-up on one thread, by CPU time: {by_cpu:.0f}")
    errors = {
        name: list(map(relative_error, rows["kernel, reduced", 1][1:], rows[name, 1][1:]))
        for name in ("eager torch, reduced", "eager torch, full")
    }
    for name, (loss, gradient) in errors.items():
        print(f"Relative error against {name}: loss {loss:.0e}, gradient {gradient:.0e}")

    torch.set_num_threads(1)
    print(f"\nThe reduction's largest error over {UNSEEN} disturbances")
    worst = 0.0
    for name, each in (("the study's policy", network), ("a gain of 0.2", problem.network(0.2, 1))):
        nadir, summed = (
            (nadirs_pu(reduced, each, unseen_pu) / nadirs_pu(full, each, unseen_pu) - 1).abs().amax(1)
        )
        print(f"  under {name}: nadir {nadir:.2%}, sum of the machines' peaks {summed:.2%}")
        with torch.no_grad():
            terms = zip(*(model.rollout(each, unseen_pu) for model in (reduced, full)), strict=True)
            _, cost, settling = (ours.mean() / exact.mean() - 1 for ours, exact in terms)
        print(f"    and on average: cost term {cost:+.1%}, settling term {settling:+.1%}")
        worst = float(np.max([worst, nadir, summed]))
    meters, speeds = response_errors(problem.plants[0], problem.full_plants[0])
    print(f"Its frequency response from 0.01 to 3 Hz: meters {meters:.2%}, speeds {speeds:.2%}")
    return verdict(
        {
            "at least 10 times faster": min(speed_up, by_cpu) >= 10,
            "nadirs within 1% of the full plant's": worst <= 0.01,
            "within 1e-8 of autograd": all(error < 1e-8 for error in errors["eager torch, reduced"]),
        }
    )


if __name__ == "__main__":
    sys.exit(main())
