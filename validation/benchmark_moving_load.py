"""What a profile adds to a simulated second of `ieee39`, and how the surrogate grows up to ten hours.

python validation/benchmark_moving_load.py
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from epoch_timing import machine

import cosim
from cosim.checks.assessment import Outcome
from cosim.control.controller import NamedController
from cosim.core.threads import one_blas_thread
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.validate.record import validation_report

REPEATS = 5
RUN_S = 58.0
HOURS = (1, 3, 10)


def noise(duration_s):
    return {"type": "load_noise", "power_mw": 30.0, "duration_s": duration_s}


def cost_of_a_profile(folder):
    """No event lasts a minute, so every run keeps the same step throughout."""
    series = cosim.load_study("ieee39", settings={"events": [noise(RUN_S)]}).events[0].series
    pd.DataFrame(series.power_mw, pd.Index(series.time_s, name="time"), series.buses).to_csv(
        folder / "load.csv"
    )
    events = {
        "a profile": {"type": "load_profile", "file": str(folder / "load.csv")},
        "a ramp": {"type": "load_ramp", "bus": 21, "power_mw": 300.0, "duration_s": RUN_S},
        "a step": {"type": "load_step", "bus": 21, "power_mw": 300.0, "time_s": 1.0},
    }
    end = {"type": "load_step", "bus": 21, "power_mw": 0.0, "time_s": RUN_S + 1}
    studies = {
        name: cosim.load_study("ieee39", settings={"events": [event, end]}) for name, event in events.items()
    }
    policy = cosim.load_policy(studies["a ramp"].policy_path)
    print(
        f"| a sample a second at {len(series.buses)} buses | against a ramp | against a step |\n| "
        "--- | --- | --- |"
    )
    for name, kind in (("ANDES", AndesSimulator), ("surrogate", LinearizedSimulator)):
        simulators = [kind(study) for study in studies.values()]
        rounds = []
        for _ in range(REPEATS):
            rounds.append([])
            for simulator in simulators:
                start_s = time.process_time()
                simulator.run(policy, for_s=1.0)
                rounds[-1].append(time.process_time() - start_s)
        ramp, step = np.median([[own / other for other in others] for own, *others in rounds], axis=0)
        print(f"| {name} | {ramp:.2f} | {step:.2f} |", flush=True)


def long_run(hours, folder):
    study = cosim.load_study("ieee39", settings={"events": [noise(3600.0 * hours)]})
    simulator = LinearizedSimulator(study)
    policy = cosim.load_policy(study.policy_path)
    simulator.run(policy, [], for_s=1.0)
    start_s = time.process_time()
    simulator.run(policy)
    spent_s = time.process_time() - start_s
    tracemalloc.start()  # It slows the run, so that is made twice.
    run = simulator.run(policy)
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    kept_mb = sum(value.nbytes for value in vars(run.traces).values() if isinstance(value, np.ndarray)) / 1e6
    outcome = Outcome(NamedController(policy, "policy"), run, simulator.stability(policy, run))
    # The one run stands in for its baselines too.
    outcomes = dict.fromkeys(("policy", "agc", "linear", "none"), outcome)
    page = validation_report(
        study, outcomes, {}, simulator="surrogate", rest_plants=simulator.rest_plants
    ).save(folder)
    print(
        f"| {hours} | {spent_s / hours:.1f} | {peak_mb:.0f} | {kept_mb:.0f} | "
        f"{page.stat().st_size / 1e6:.1f} |"
    )


@one_blas_thread()
def main():
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        cost_of_a_profile(Path(folder))
        print("\n| hours | time for each, s | peak memory of the run, MB | kept samples, MB | page, MB |")
        print("| --- " * 5 + "|", flush=True)
        for hours in HOURS:
            long_run(hours, Path(folder))


if __name__ == "__main__":
    main()
