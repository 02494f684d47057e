"""Time and memory from 14 to 2,224 buses: linearising, an epoch, and the controller in an ANDES step.

python validation/benchmark_scale.py
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np

import cosim
from cosim.control.controller import NamedController
from cosim.core.threads import one_blas_thread
from cosim.simulate.andes.case.loading import load_case
from cosim.simulate.andes.case.startup import initialise
from cosim.simulate.andes.quiet import quiet
from cosim.simulate.andes.run.inject import inject

STUDIES = ("ieee14", "ieee39", "npcc", "wecc", "andes:GBnetwork/GBnetwork.xlsx")
# A leg is no whole number of steps: ANDES fails on a last step that rounding leaves.
LEGS = 10
LEG_S = 0.51
REPEATS = 3


def timed(function):
    start_s = time.perf_counter()
    return function(), time.perf_counter() - start_s


def stepping(study, policy):
    """A system whose largest load steps up by ANDES's own means, so that both kinds meet the same event."""
    case = load_case(study.case, study.dyr, study.settings.case)
    system = case.system
    largest = int(np.argmax(system.PQ.p0.v))
    source = "Ppf" if system.PQ.config.p2p else "Req"
    amount = 0.2 * study.max_step_mw / study.grid.base_mva
    system.add(
        "Alter", t=0.1, model="PQ", dev=system.PQ.idx.v[largest], src=source, method="+", amount=amount
    )
    if policy:
        inject(system, study, NamedController(policy, "linear"), scheduled=False)
    initialise(case)
    system.TDS.config.no_tqdm = 1
    system.TDS.config.criteria = 0
    return system


def step_times_s(study, policy):
    """Legs of the two runs alternate, so that a busy spell meets both."""
    systems = [stepping(study, None), stepping(study, policy)]
    totals_s = np.zeros(2)
    for leg in range(1, LEGS + 1):
        for index, system in enumerate(systems):
            system.TDS.config.tf = leg * LEG_S
            with quiet():
                totals_s[index] += timed(system.TDS.run)[1]
            assert not system.TDS.busted, system.TDS.err_msg
    return totals_s / [len(system.dae.ts.t) for system in systems]


@one_blas_thread()
def measure(name):
    from cosim.train.checkpoint import Checkpoint
    from cosim.train.optimizer import Optimizer
    from cosim.train.problem import Problem

    study = cosim.load_study(name, settings={"events": []})
    # New descriptors, since loading has linearised these already.
    study = replace(study, grid=replace(study.grid, descriptors=tuple(map(replace, study.grid.descriptors))))
    problem = Problem(study, seed=0)
    gain = study.slope_cap / 10
    full, linearise_s = timed(lambda: problem.full_plants[0])
    reduced, reduce_s = timed(lambda: problem.plants[0])
    network = problem.network(gain, study.settings.training.segments)
    descent = Optimizer(problem, network, Checkpoint({"kind": "network"}, gain))
    descent.run(1, None, progress=False)
    _, epoch_s = timed(lambda: descent.run(2, None, progress=False))
    policy = cosim.Policy.linear(study.units.buses, gain)
    bare_s, controlled_s = np.min([step_times_s(study, policy) for _ in range(REPEATS)], axis=0)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    sizes = (
        len(study.grid.buses),
        len(study.units),
        len(study.grid.descriptor.time_constants),
        full.order,
        reduced.order,
    )
    return (
        f"| {study.name} | "
        + " | ".join(f"{size:,}" for size in sizes)
        + f" | {linearise_s:.2f} | {reduce_s:.2f} | "
        f"{epoch_s:.2f} | {1000 * bare_s:.1f} | {controlled_s / bare_s - 1:+.0%} | {peak_mb:.0f} |"
    )


def main():
    from epoch_timing import machine

    print(machine())
    titles = (
        "buses | units | DAE rows | states | reduced | linearise, s | reduce, s | epoch, s | ANDES step, ms"
    )
    print(f"| case | {titles} | with the controller | peak MB |\n" + "| --- " * 12 + "|")
    # A process for each, so that the peak memory is its own.
    with ProcessPoolExecutor(1, mp_context=get_context("spawn"), max_tasks_per_child=1) as pool:
        for row in pool.map(measure, STUDIES):
            print(row, flush=True)


if __name__ == "__main__":
    main()
