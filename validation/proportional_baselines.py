"""The proportional network against linear PI, with and without a deadband, in ANDES and on unseen loads.

python validation/proportional_baselines.py [--disturbances 30] [--workers 2] [--figure FILE]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from compare_baselines import SEEDS, interval, score, simulator
from matplotlib.figure import Figure

import cosim
from cosim.checks.figures.quality import Quality
from cosim.core.threads import one_blas_thread
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.train.disturbances import draw_steps_pu
from cosim.validate.policies import choose_policy

STUDY = "ieee39-pi"
KINDS = {"per_bus": "linear PI", "deadband": "PI with a deadband", "network": "network"}
OTHERS = {"ieee39": "RL-DAI", "linear:0.496": "linear DAI", "pi:1:230": "pi:1:230", "agc": "AGC"}
# The noise of ieee39-hour, while the load climbs as far as it does in that hour.
TEN_MINUTES = [
    {"type": "load_noise", "power_mw": 30.0, "duration_s": 600.0, "seed": 1},
    {"type": "load_ramp", "bus": 16, "power_mw": 180.0, "duration_s": 600.0},
]


def train(kind, seed):
    import torch

    torch.set_num_threads(1)
    study = cosim.load_study(STUDY, settings={"certificate": {"required": False}})
    return cosim.train_policy(study, kind=kind, seed=seed)


@one_blas_thread()
def place(choice):
    """The nadir after the study's 900 MW, and the mileage and rms in ten minutes of noise."""
    steps = simulator(STUDY)
    stepped = steps.run(choose_policy(steps.study, choice).controller, for_s=30)
    study = cosim.load_study("ieee39-hour", settings={"events": TEN_MINUTES, "simulation": {"step_s": 0.05}})
    run = AndesSimulator(study).run(choose_policy(study, choice).controller)
    if not (stepped.completed and run.completed):
        raise SystemExit(f"A run with {choice} ended early: {stepped.failure or run.failure}")
    scores = Quality(study, run).scores()
    return stepped.nadir_hz, scores["mileage_mw_per_min"], 1000 * scores["rms_hz"]


def draw(places, path):
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for (name, rows), marker in zip(places.groupby("name", sort=False), "s^oDvPX", strict=True):
        axes.plot(rows.mileage, rows.nadir_hz, marker, label=name, fillstyle="none", markersize=8, mew=1.5)
    axes.set(
        xscale="log", ylim=(0, None), xlabel="Mileage under noise, MW/min", ylabel="Nadir after 900 MW, Hz"
    )
    axes.set_xticks([100, 200, 500, 1000], ["100", "200", "500", "1,000"])
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower center", ncols=4, fontsize="small")
    figure.savefig(path, dpi=110, metadata={"Software": None})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--disturbances", type=int, default=30)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--figure", default="docs/figures/nadir-mileage.png")
    arguments = parser.parse_args()
    steps_pu = draw_steps_pu(cosim.load_study(STUDY), arguments.disturbances, seed=0, stream="unseen")

    with ProcessPoolExecutor(arguments.workers, mp_context=get_context("spawn")) as pool:
        jobs = {
            (name, seed): pool.submit(train, kind, seed) for kind, name in KINDS.items() for seed in SEEDS
        }
        others = {(name, "-"): pool.submit(place, choice) for choice, name in OTHERS.items()}
        policies = {key: job.result() for key, job in jobs.items()}
        runs = {
            key: [pool.submit(score, STUDY, policy, step) for step in steps_pu]
            for key, policy in policies.items()
        }
        placed = {key: pool.submit(place, policy) for key, policy in policies.items()} | others
        scores = {key: [job.result() for job in row] for key, row in runs.items()}
        rows = [(*key, *job.result()) for key, job in placed.items()]
    early = {key: row.count(None) for key, row in scores.items() if None in row}
    if early:
        raise SystemExit(f"Runs ended early: {early}")
    losses = {key: np.array([entry["loss"] for entry in row]) for key, row in scores.items()}

    print("| controller | seed | loss | nadir, Hz | mileage, MW/min | rms, mHz |\n" + "| --- " * 6 + "|")
    for name, seed, nadir_hz, mileage, rms_mhz in rows:
        loss = f"{losses[name, seed].mean():.5f}" if (name, seed) in losses else "-"
        print(f"| {name} | {seed} | {loss} | {nadir_hz:.3f} | {mileage:.0f} | {rms_mhz:.2f} |")
    *baselines, network = KINDS.values()
    print(f"\n| seed | the network's loss below {' | below '.join(baselines)} |\n" + "| --- " * 3 + "|")
    for seed in SEEDS:
        leads = (
            interval(lambda a, b: 1 - a / b, losses[network, seed], losses[name, seed], form=".1%")
            for name in baselines
        )
        print(f"| {seed} | {' | '.join(leads)} |")
    draw(pd.DataFrame(rows, columns=["name", "seed", "nadir_hz", "mileage", "rms_mhz"]), arguments.figure)


if __name__ == "__main__":
    main()
