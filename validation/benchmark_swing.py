"""One epoch of ieee39-paper: the kernel against eager torch, and at ten times the buses and the horizon.

    python validation/benchmark_swing.py

Each row runs in a process of its own, so the peak memory is that row's. Eager torch needs about 10 GB.
"""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from epoch_timing import Timing, machine, relative_error, time_epoch, verdict

from cosim.loading.study import load_study
from cosim.simulate.swing.model import SwingModel
from cosim.study.graph import Graph
from cosim.train.steppers.swing import SwingStepper, initial_network


class Row(NamedTuple):
    timing: Timing
    peak_gb: float
    loss: np.ndarray
    gradient: np.ndarray


def chained(model: SwingModel, copies: int) -> SwingModel:
    """Copies of a grid with a unit on every bus, each tied by a line and a link to the one before."""
    buses = len(model.angle_rad)
    firsts = buses * np.arange(copies)
    ties = np.c_[firsts[:-1], firsts[1:]]

    def shifted(positions: np.ndarray) -> np.ndarray:
        return np.concatenate([positions + first for first in firsts])

    which = np.tile(np.arange(buses), copies)
    limits = {name: getattr(model.units, name)[which] for name in ("min_pu", "max_pu", "governed")}
    units = replace(
        model.units, buses=tuple(range(len(which))), costs=model.units.costs.select(which), **limits
    )
    graph = Graph.from_pairs(len(which), np.r_[shifted(model.law.graph.links), ties])
    return replace(
        model,
        lines=np.r_[shifted(model.lines), ties],
        coupling_pu=np.r_[np.tile(model.coupling_pu, copies), np.full(len(ties), 50.0)],
        shift_rad=np.r_[np.tile(model.shift_rad, copies), np.zeros(len(ties))],
        angle_rad=model.angle_rad[which],
        damping_pu=model.damping_pu[which],
        machine_buses=shifted(model.machine_buses),
        inertia_s=np.tile(model.inertia_s, copies),
        unit_buses=shifted(model.unit_buses),
        law=replace(model.law, units=units, graph=graph),
    )


def measure(use_kernel: bool, threads: int, copies: int, horizons: int) -> Row:
    torch.set_num_threads(threads)
    study = load_study("ieee39-paper")
    surrogate = SwingStepper.from_study(study)
    model = chained(surrogate.model, copies)
    surrogate = SwingStepper(model, surrogate.euler_step_s, horizons * surrogate.steps)
    generator = torch.Generator().manual_seed(0)
    network = initial_network(replace(study, units=model.units), generator)
    shape = study.settings.training.batch, len(model.angle_rad)
    largest_pu = study.max_step_mw / study.grid.base_mva
    load_pu = largest_pu * (2 * torch.rand(shape, generator=generator, dtype=torch.float64) - 1)

    rollout, repeats = (surrogate.rollout, 5) if use_kernel else (surrogate.reference, 2)
    timing, loss, gradient = time_epoch(study, rollout, network, load_pu, repeats)
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return Row(timing, peak_bytes / 1e9, loss.numpy(), gradient.numpy())


def main() -> int:
    print(machine(), "\n\n| Rollout | Threads | Wall, s | CPU, s | Peak memory, GB |\n" + "| --- " * 5 + "|")
    every = torch.get_num_threads()

    def row(name: str, threads: int, copies: int = 1, horizons: int = 1) -> Row:
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            result = pool.submit(measure, name != "eager torch", threads, copies, horizons).result()
        wall_s = result.timing.wall_s
        cpu_s = result.timing.cpu_s
        print(f"| {name} | {threads} | {wall_s:.3g} | {cpu_s:.3g} | {result.peak_gb:.2f} |", flush=True)
        return result

    eager_one = row("eager torch", 1)
    eager_all = row("eager torch", every)
    kernel_one = row("kernel", 1)
    kernel_all = row("kernel", every)
    wide = row("kernel, 10 × buses", every, copies=10)
    long = row("kernel, 10 × horizon", every, horizons=10)

    speed_up = min(eager_one.timing.wall_s, eager_all.timing.wall_s) / kernel_all.timing.wall_s
    errors = [
        relative_error(torch.tensor(getattr(kernel_all, name)), torch.tensor(getattr(eager_one, name)))
        for name in ("loss", "gradient")
    ]
    print(f"\nSpeed-up over the faster eager row, by wall time: {speed_up:.0f}")
    by_cpu = eager_one.timing.cpu_s / kernel_one.timing.cpu_s
    print(f"Speed-up on one thread, by CPU time: {by_cpu:.0f}")
    for name, larger in (("buses", wide), ("horizon", long)):
        print(f"CPU time at ten times the {name}: {larger.timing.cpu_s / kernel_all.timing.cpu_s:.1f} times")
    print("Relative error of the loss: {:.0e}, and of the gradient: {:.0e}".format(*errors))
    return verdict(
        {
            "at least 40 times faster": min(speed_up, by_cpu) >= 40,
            "under 1 GB at every size": max(each.peak_gb for each in (kernel_all, wide, long)) < 1,
            "within 1e-8 of autograd": all(error < 1e-8 for error in errors),
        }
    )


if __name__ == "__main__":
    sys.exit(main())
