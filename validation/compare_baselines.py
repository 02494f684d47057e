"""The network against tuned linear gains in ANDES, on load steps that training never saw.

python validation/compare_baselines.py [STUDY] [--disturbances 50] [--workers 2]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np
import pandas as pd

import cosim
from cosim.checks.figures.metrics import settling_s
from cosim.core.threads import one_blas_thread
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.study.events.catalog import LoadStep
from cosim.train.disturbances import draw_steps_pu

SEEDS = (0, 1, 2)
OTHER_RATES = (0.05, 0.15)
RESAMPLES = 10_000


def train(name, kind, seed, rate=None):
    import torch

    torch.set_num_threads(1)
    study = cosim.load_study(name, settings={"training": {"learning_rate": rate}} if rate else None)
    return cosim.train_policy(study, kind=kind, seed=seed)


@cache
def simulator(name):
    # Runs stop once frequency has settled; marginal costs are not scored here.
    return AndesSimulator(
        cosim.load_study(name, settings={"tolerances": {"marginal_cost": 1e9, "dispatch": 1e9}})
    )


@one_blas_thread()
def score(name, policy, step_pu):
    """The training loss and its parts, from an ANDES run. None if the run ended early."""
    study = simulator(name).study
    grid = study.grid
    training = study.settings.training
    events = [
        LoadStep(bus=grid.buses[bus], power_mw=step_pu[bus] * grid.base_mva)
        for bus in np.flatnonzero(step_pu)
    ]
    run = simulator(name).run(policy, events)
    if run.completed and run.time_s[-1] < run.timeline.first_event_s + training.horizon_s:
        run = simulator(name).run(policy, events, for_s=training.horizon_s)
    if not run.completed:
        return None
    steps = np.arange(1, round(training.horizon_s / training.step_s) + 1)

    def sampled(values, lead_steps):
        times_s = run.timeline.first_event_s + (steps - lead_steps) * training.step_s
        return np.array([np.interp(times_s, run.time_s, column) for column in values.T]).T

    deviation_pu = np.abs(sampled(run.traces.deviation_hz, 0)) / grid.frequency_hz
    cost = study.units.costs.value(sampled(run.traces.injection_mw, 0.5) / grid.base_mva).sum(axis=1).mean()
    lateness = (steps / len(steps) * deviation_pu.sum(axis=1)).mean()
    loss = deviation_pu.max(axis=0).sum() + study.cost_weight * cost + training.settling_weight * lateness
    return {"nadir_hz": run.nadir_hz, "settling_s": settling_s(study, run), "cost": cost, "loss": loss}


def interval(statistic, *columns, form):
    """The statistic of the columns' means, with a 95% interval from resampling the disturbances."""
    picks = np.random.default_rng(0).integers(len(columns[0]), size=(RESAMPLES, len(columns[0])))
    low, high = np.percentile(statistic(*(column[picks].mean(axis=1) for column in columns)), [2.5, 97.5])
    return f"{statistic(*(column.mean() for column in columns)):{form}} ({low:{form}} to {high:{form}})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", default="ieee39")
    parser.add_argument("--disturbances", type=int, default=50)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    name = arguments.study
    steps_pu = draw_steps_pu(cosim.load_study(name), arguments.disturbances, seed=0, stream="unseen")

    with ProcessPoolExecutor(arguments.workers, mp_context=get_context("spawn")) as pool:
        jobs = {
            (kind, seed): pool.submit(train, name, kind, seed)
            for kind in ("single", "per_bus", "network")
            for seed in SEEDS
        }
        retuned = [pool.submit(train, name, "per_bus", 0, rate) for rate in OTHER_RATES]
        policies = {key: job.result() for key, job in jobs.items()}
        # Per-bus gains have local optima, so they also get three times the budget.
        tries = [policies["per_bus", 0], *(job.result() for job in retuned)]
        policies["per_bus, best of three rates", 0] = min(
            tries, key=lambda policy: policy.info["held_out_loss"]
        )
        distinct = {policy.slopes.tobytes(): policy for policy in policies.values()}
        runs = {
            key: [pool.submit(score, name, policy, step) for step in steps_pu]
            for key, policy in distinct.items()
        }
        scores = {
            key: [job.result() for job in runs[policy.slopes.tobytes()]] for key, policy in policies.items()
        }

    kept = [index for index in range(len(steps_pu)) if all(rows[index] for rows in scores.values())]
    print(f"{len(kept)} of {len(steps_pu)} disturbances completed under every controller.")
    print("Ended early:", {key: rows.count(None) for key, rows in scores.items()})
    tables = {key: pd.DataFrame([rows[index] for index in kept], dtype=float) for key, rows in scores.items()}
    forms = {"nadir_hz": ".4f", "settling_s": ".1f", "cost": ".5f", "loss": ".5f"}
    print("\n| controller | seed | " + " | ".join(forms) + " |\n" + "| --- " * 6 + "|")
    for (kind, seed), table in tables.items():
        cells = [
            interval(lambda mean: mean, table[column].to_numpy(), form=form) for column, form in forms.items()
        ]
        print(f"| {kind} | {seed} | " + " | ".join(cells) + " |")

    print(
        "\n| seed | network's loss below single | below per_bus | below the best of three rates |\n"
        + "| --- " * 4
        + "|"
    )
    for seed in SEEDS:
        own = tables["network", seed].loss.to_numpy()
        others = [
            tables[key].loss.to_numpy()
            for key in (("single", seed), ("per_bus", seed), ("per_bus, best of three rates", 0))
        ]
        print(
            f"| {seed} | "
            + " | ".join(interval(lambda a, b: 1 - a / b, own, other, form=".1%") for other in others)
            + " |"
        )


if __name__ == "__main__":
    main()
