"""Draws the paper's numerical figures for the shipped policy, and prints the values in docs/paper.md.

python validation/paper_figures.py [--cap SLOPE] [--out DIR]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from cosim.checks.assessment import Outcome, assess
from cosim.control.controller import NamedController
from cosim.control.policy import Policy, load_policy
from cosim.dispatch.model import optimize
from cosim.linear.modal.modes import damping
from cosim.loading.study import load_study
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.run import Run
from cosim.simulate.settling import marginal_spread
from cosim.simulate.swing.lyapunov import Lyapunov
from cosim.simulate.swing.model import SwingModel
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.study.study import Study
from cosim.train.problem import Problem
from cosim.train.trainer import train_policy

ANDES_S = 60.0
GUIDE = {"color": "black", "linestyle": "--", "linewidth": 1}
plt.switch_backend("agg")
plt.rcParams.update(
    {
        "figure.constrained_layout.use": True,
        "font.size": 9,
        "lines.linewidth": 0.8,
        "axes.grid": True,
        "axes.xmargin": 0,
        "grid.color": "0.92",
    }
)


def save(figure: Figure, path: Path) -> None:
    """Save a figure as a PNG with a palette, which keeps the file small."""
    figure.canvas.draw()
    Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB").quantize(256).save(
        path, optimize=True
    )
    plt.close(figure)


def draw_frequency(runs: dict[str, Run], until_s: float) -> Figure:
    figure, axes = plt.subplots(1, len(runs), figsize=(9, 3), sharey=True)
    for axis, (title, run) in zip(axes, runs.items(), strict=True):
        axis.plot(run.time_s, run.traces.deviation_hz)
        axis.set(title=title, xlabel="Time, s", xlim=(0, until_s))
    axes[0].set_ylabel("Frequency deviation, Hz")
    return figure


def draw_dispatch(study: Study, run: Run) -> Figure:
    costs = study.units.costs
    optimum = optimize(study.units, run.total_demand_mw)
    after = run.time_s > run.timeline.first_event_s + 0.01
    time_s = run.time_s[after] - run.timeline.first_event_s
    injection_pu = run.traces.injection_mw[after] / study.grid.base_mva
    figure, axes = plt.subplots(2, 2, figsize=(9, 5.5), sharex=True)
    panels = {
        "Integral states s, rad": run.traces.state_rad[after],
        "Injections u, p.u.": injection_pu,
        "Marginal costs": costs.marginal(injection_pu),
        "Total cost": costs.value(injection_pu).sum(axis=1),
    }
    for axis, (title, values) in zip(axes.flat, panels.items(), strict=True):
        axis.plot(time_s, values)
        axis.set(title=title, xscale="log")
    for axis, level in zip(axes[1], (optimum.price, optimum.cost), strict=True):
        axis.axhline(level, label="Ipopt's optimum", **GUIDE)
        axis.set_xlabel("Time since the step, s")
        axis.legend(loc="lower right")
    axes[1, 0].set(yscale="log", ylim=(optimum.price / 1e3, None))
    return figure


def draw_curves(axis: Axes, study: Study, policy: Policy) -> None:
    states_rad = np.linspace(-0.6, 0.6, 601)
    commands_pu = policy(states_rad[:, None] * np.ones(len(policy.buses)))
    shades = plt.cm.ScalarMappable(plt.Normalize(0, 1), "viridis")
    for cost, curve in zip(study.units.costs.coefficient, commands_pu.T, strict=True):
        axis.plot(states_rad, curve, color=shades.to_rgba(cost))
    axis.plot(states_rad, study.slope_cap * states_rad, label="Slope cap", **GUIDE)
    axis.set(title="Learned curves", xlabel="s, rad", ylabel="u, p.u.")
    axis.legend()
    axis.figure.colorbar(shades, ax=axis, label="Cost coefficient c")


def draw_training(study: Study, policy: Policy) -> Figure:
    """Batches differ more than policies do, so each is also scored under the best single gain."""
    history = np.array(policy.info["history"])
    problem = Problem(study, policy.info["seed"])
    single = problem.network(policy.info["single_gain"], segments=1).requires_grad_(False)
    baseline = np.array([float(problem.training_loss(single, epoch)) for epoch in range(len(history))])
    epochs = np.arange(1, len(history) + 1)

    figure, axes = plt.subplot_mosaic("cl;cr", figsize=(9, 4))
    draw_curves(axes["c"], study, policy)
    axes["l"].plot(epochs, history, marker=".", label="Network")
    axes["l"].plot(epochs, baseline, color="0.5", label="Best single gain")
    axes["l"].set(title="Loss on each epoch's batch")
    axes["l"].set_ylim(top=1.12 * axes["l"].get_ylim()[1])
    axes["l"].legend(ncols=2, loc="upper right")
    axes["r"].plot(epochs, history / baseline, marker=".")
    axes["r"].axhline(1, **GUIDE)
    axes["r"].set(title="Their ratio", xlabel="Epoch")
    return figure


def draw_lyapunov(study: Study, policy: Policy, duration_s: float) -> Figure:
    trajectory = Lyapunov(study, policy).trajectory(duration_s)
    values = trajectory.value.to_numpy()
    print(
        f"W falls from {values[0]:.3g} to {values[-1]:.2g}, and rises in {(np.diff(values) > 0).sum()} steps"
    )
    figure, axes = plt.subplots(1, 2, figsize=(9, 2.8), sharex=True)
    shown = trajectory[trajectory.time_s > 0.01]
    for axis, title, curve in zip(axes, ("W", "−dW/dt"), (shown.value, -shown.derivative), strict=True):
        axis.loglog(shown.time_s, curve)
        axis.set(title=title, xlabel="Time since the step, s")
    return figure


def print_values(study: Study, policy: Policy, runs: dict[str, Run]) -> None:
    nominal_hz = SwingModel.from_study(study).frequency_hz
    for name, run in runs.items():
        print(
            f"{name}: nadir {run.nadir_hz / nominal_hz:.3e} p.u. ({run.nadir_hz:.4f} Hz), "
            f"{run.traces.deviation_hz[-1].mean() / nominal_hz:.3e} p.u. "
            f"when {run.ending} at {run.time_s[-1]:.0f} s"
        )
    run = runs["RL-DAI"]
    units = study.units
    closed_form_mw = run.total_demand_mw / units.costs.zeta / (1 / units.costs.zeta).sum()
    optimal_mw = optimize(units, run.total_demand_mw).injection_mw
    for name, injection_mw in (("Simulation", run.traces.injection_mw[-1]), ("Ipopt", optimal_mw)):
        print(f"{name} against the closed form: {np.abs(injection_mw / closed_form_mw - 1).max():.1e}")
    print(f"Spread of marginal costs: {marginal_spread(study, units, run.traces.injection_mw[-1]):.2%}")
    print(f"Minimum damping: {damping(SwingSimulator(study).eigenvalues(policy, run)).min():.1%}")


def run_in_andes(study: Study, policy: Policy) -> dict[str, Run]:
    simulator = AndesSimulator(study)
    bare, run = (simulator.run(each, for_s=ANDES_S) for each in (None, policy))
    if run.completed:
        print(f"In ANDES the nadir is {run.nadir_hz:.3f} Hz, and {bare.nadir_hz:.3f} Hz without control")
    for check in assess(
        study, Outcome(NamedController(policy, "RL-DAI"), run, simulator.stability(policy, run))
    ).checks:
        print("  ok  " if check.passed else "  FAIL", check.message)
    return {"No secondary control, in ANDES": bare, "RL-DAI, in ANDES": run}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="docs/figures by default, or results with --cap")
    parser.add_argument("--cap", type=float, help="train a policy under this slope cap, and draw that")
    options = parser.parse_args()
    out = options.out or Path(__file__).parents[1] / ("results" if options.cap else "docs/figures")
    out.mkdir(parents=True, exist_ok=True)
    cap = {"control": {"slope_cap": options.cap}} if options.cap else None
    study = load_study("ieee39-paper", settings=cap)
    policy = train_policy(study) if cap else load_policy(study.policy_path)

    runs = {
        "No secondary control": SwingSimulator(study).run(None),
        "RL-DAI": SwingSimulator(study).run(policy),
    }
    classic = SwingSimulator(study).run(Policy.linear(study.units.buses, 5.0), for_s=15.0)
    print_values(study, policy, runs | {"u = 5 s": classic})
    figures = {
        "frequency": draw_frequency(runs, 11.0),
        "dispatch": draw_dispatch(study, runs["RL-DAI"]),
        "training": draw_training(study, policy),
        "lyapunov": draw_lyapunov(study, policy, runs["RL-DAI"].time_s[-1]),
        "andes": draw_frequency(run_in_andes(study, policy), ANDES_S),
    }
    for name, figure in figures.items():
        save(figure, out / f"paper-{name}.png")


if __name__ == "__main__":
    main()
