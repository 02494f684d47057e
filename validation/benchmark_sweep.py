"""A sweep's speed-up on two workers, its memory, and what a scenario costs beside a bare ANDES script.

    python validation/benchmark_sweep.py

It needs two idle cores, and about three minutes.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import psutil

import cosim.sweep.cluster  # noqa: F401  (Dask's import belongs in neither timing)
from cosim import Policy, load_study, run_sweep
from cosim.study.events.catalog import GeneratorTrip, LineTrip
from cosim.study.fingerprint import training_fingerprint
from cosim.sweep.runner import Job, Runner
from cosim.sweep.scenarios import Scenario, list_scenarios
from cosim.validate.policies import choose_policy, tuned_gain

SCENARIOS = 80
SAMPLE = ("generator 32 ", "line 16-21 ", "load step 7 ")
# Short scenarios, so that many fit in the time. They make the overhead of a task weigh more, not less.
SHORT = {
    "control": {"weight": 20.0},
    "simulation": {"engine": "andes", "step_s": 0.2, "limit_s": 40.0, "window_s": 2.0},
    "tolerances": {"frequency_hz": 0.01, "dispatch": 0.05, "marginal_cost": 0.1, "damping": 0.02},
    "sweep": {"generator_trips": False, "line_trips": False, "load_steps": SCENARIOS},
}
BARE = """
import json, logging, sys, time, andes
logging.disable()
start_s = time.process_time()
case = andes.get_case("ieee39/ieee39_full.xlsx")
system = andes.load(case, setup=False, no_output=True, default_config=True)
system.Toggle.u.v[:] = [0] * system.Toggle.n
system.add(sys.argv[1], t=1.0, **json.loads(sys.argv[2]))
system.PQ.config.p2p, system.PQ.config.p2z = 1.0, 0.0
system.setup()
system.PFlow.run()
system.TDS.config.tf, system.TDS.config.no_tqdm, system.TDS.config.criteria = 60, 1, 0
system.TDS.run()
assert system.dae.t > 59.9 and abs(system.dae.ts.x[:, system.GENROU.omega.a] - 1).max() > 1e-5
print(time.process_time() - start_s)
"""


def short_sweep(workers: int) -> tuple[float, dict[int, tuple[float, float]]]:
    """Wall time, and after so many scenarios the MB of the simulation process and of the one with Dask."""
    study = load_study("andes:ieee14/ieee14_full.xlsx", settings=SHORT)
    policy = Policy.linear(study.units.buses, 0.05)
    policy.info.update(fingerprint=training_fingerprint(study), single_gain=0.03)
    memory_mb: dict[int, tuple[float, float]] = {}
    over = threading.Event()
    own = psutil.Process()

    def watch(folder: Path) -> None:
        while not over.wait(0.25):
            try:
                simulating = sum(child.memory_info().rss for child in own.children())
            except psutil.NoSuchProcess:
                continue
            # One file holds the linear gain, and the scenario under way has none yet.
            under_way = len(list(folder.glob("*.json")))
            if simulating:
                memory_mb[under_way] = simulating / 1e6, own.memory_info().rss / 1e6

    with tempfile.TemporaryDirectory() as out:
        if workers == 1:
            threading.Thread(target=watch, args=(Path(out, "scenarios"),), daemon=True).start()
        start_s = time.perf_counter()
        sweep = run_sweep(study, policy=policy, workers=workers, out=out)
        wall_s = time.perf_counter() - start_s
        over.set()
    assert sweep.counts["passed"] == SCENARIOS, sweep.verdict
    return wall_s, memory_mb


def bare_script_s(scenario: Scenario) -> tuple[float, float]:
    """CPU time of a script with the same event and no controller, and of its part after the import."""
    event = scenario.events[0]
    if isinstance(event, GeneratorTrip | LineTrip):
        model = "SynGen" if isinstance(event, GeneratorTrip) else "Line"
        device = ["Toggle", json.dumps({"model": model, "dev": event.name})]
    else:
        # ANDES alters only loads that exist, so the first takes the whole step.
        step = {"method": "+", "amount": sum(event.power_mw for event in scenario.events) / 100}
        device = ["Alter", json.dumps({"model": "PQ", "dev": "PQ_1", "src": "Ppf", "attr": "v"} | step)]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", BARE, *device], env=one_thread, stdout=subprocess.PIPE, check=True
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return sum(after[:2]) - sum(before[:2]), float(done.stdout.split()[-1])


def cost_ratio() -> float:
    """Scenarios of ieee39, each with both runs, their modes and Ipopt's optimum, over the bare scripts."""
    study = load_study("ieee39", settings={"simulation": {"engine": "andes"}})
    policy = choose_policy(study, None).policy
    runner = Runner(Job(study, policy, Policy.linear(study.units.buses, tuned_gain(study, policy))))
    print(f"{'CPU seconds on ieee39':28}{'both runs':>10}{'bare script':>13}{'less import':>13}  simulated")
    sweep_s = bare_s = 0.0
    for scenario in (item for item in list_scenarios(study) if item.name.startswith(SAMPLE)):
        start_s = time.process_time()
        finding = runner.run(scenario)
        spent_s = time.process_time() - start_s
        assert all(run.completed for run in finding.runs.values()), finding.reason
        script_s, work_s = bare_script_s(scenario)
        simulated = " + ".join(f"{run.duration_s:.0f}" for run in finding.runs.values())
        print(f"{scenario.name:28}{spent_s:10.1f}{script_s:13.1f}{work_s:13.1f}  {simulated} s")
        sweep_s = sweep_s + spent_s
        bare_s = bare_s + script_s
    return sweep_s / bare_s


def main() -> int:
    print(f"{os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f}")
    (one_s, memory_mb) = short_sweep(1)
    (two_s, _) = short_sweep(2)
    print(f"{SCENARIOS} load steps on IEEE 14: one worker {one_s:.1f} s, two {two_s:.1f} s, start included")
    early, late = (
        memory_mb[max(n for n in memory_mb if n <= count)] for count in (SCENARIOS // 10, SCENARIOS)
    )
    for name, first_mb, last_mb in zip(("simulation process", "Dask and client"), early, late, strict=True):
        print(f"Memory, {name}: {first_mb:.0f} MB at {SCENARIOS // 10}, {last_mb:.0f} MB at {SCENARIOS}")
    growth = max(last_mb / first_mb for first_mb, last_mb in zip(early, late, strict=True)) - 1

    ratio = cost_ratio()
    targets = {
        f"two workers at least 1.7 times as fast as one: {one_s / two_s:.2f}": one_s / two_s >= 1.7,
        f"memory within 5% over ten times the scenarios: {growth:+.1%}": growth <= 0.05,
        f"one run no dearer than the bare script: {ratio / 2:.2f}": ratio / 2 <= 1,
        f"a whole scenario, both runs, no dearer than it: {ratio:.2f}": ratio <= 1,
    }
    print()
    for target, met in targets.items():
        print("met   " if met else "MISSED", target)
    return int(not all(targets.values()))


if __name__ == "__main__":
    sys.exit(main())
