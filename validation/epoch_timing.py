"""Times one training epoch, for both benchmarks."""

import os
import platform
import resource
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from cosim.study.study import Study
from cosim.train.networks.monotone import MonotoneNetwork
from cosim.train.steppers.base import LossTerms


@dataclass(frozen=True)
class Timing:
    wall_s: float
    cpu_s: float
    """User time, summed over threads. It leaves out waiting for a core, and the system's paging."""


def _user_s() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_utime


def time_epoch(
    study: Study,
    rollout: Callable[[MonotoneNetwork, Tensor], LossTerms],
    network: MonotoneNetwork,
    load_pu: Tensor,
    repeats: int,
) -> tuple[Timing, Tensor, Tensor]:
    """The fastest of some epochs (rollout, gradient and Adam's step), with the loss and the gradient."""
    # At a rate of zero every repeat does the same work.
    optimizer = torch.optim.Adam(network.parameters(), lr=0.0)
    walls_s = []
    cpus_s = []
    for _ in range(repeats):
        wall_s = time.perf_counter()
        cpu_s = _user_s()
        optimizer.zero_grad()
        loss = (
            rollout(network, load_pu).loss(study.cost_weight, study.settings.training.settling_weight).mean()
        )
        loss.backward()
        optimizer.step()
        walls_s.append(time.perf_counter() - wall_s)
        cpus_s.append(_user_s() - cpu_s)
    gradient = torch.cat([parameter.grad.ravel() for parameter in network.parameters()])
    return Timing(min(walls_s), min(cpus_s)), loss.detach(), gradient


def relative_error(value: Tensor, expected: Tensor) -> float:
    return float((value - expected).abs().max() / expected.abs().max())


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    return f"{name}, {os.cpu_count()} cores, torch {torch.__version__}, load average {os.getloadavg()[0]:.1f}"


def verdict(targets: dict[str, bool]) -> int:
    """Print each target, and return the exit status."""
    print()
    for target, met in targets.items():
        print("met   " if met else "MISSED", target)
    return int(not all(targets.values()))
