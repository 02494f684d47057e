"""What the AC dispatch in the loop adds to a run of `ieee39`, with line 16-19 rated at 480 MVA.

python validation/benchmark_dispatch.py
"""

import time
from collections import defaultdict

import numpy as np
import pandas as pd
from epoch_timing import machine

import cosim
from cosim.core.threads import one_blas_thread
from cosim.simulate.andes.run import observers
from cosim.simulate.andes.simulator import AndesSimulator

REPEATS = 9
INTERVALS_S = (None, 10.0, 5.0, 2.0)
RUN_S = 60.0


@one_blas_thread()
def main():
    print(machine())
    ratings = pd.DataFrame({"from_bus": [16], "to_bus": [19], "limit_mva": [480]})
    simulators = {
        interval_s: AndesSimulator(
            cosim.load_study("ieee39", ratings=ratings, settings={"dispatch": {"interval_s": interval_s}})
        )
        for interval_s in INTERVALS_S
    }
    policy = cosim.load_policy(simulators[None].study.policy_path)
    spent_s = [0.0]
    ratios = defaultdict(list)
    counts = {}

    def timed(model, state):
        start_s = time.process_time()
        observers.dispatch(model, state)
        spent_s[0] += time.process_time() - start_s

    for simulator in simulators.values():
        listed = simulator.session.observers
        listed[listed.index(observers.dispatch)] = timed
    for _ in range(REPEATS):
        whole_s = {}
        for interval_s, simulator in simulators.items():
            spent_s[0] = 0.0
            start_s = time.process_time()
            counts[interval_s] = len(simulator.run(policy, for_s=RUN_S).redispatch.dispatches)
            whole_s[interval_s] = time.process_time() - start_s
            own = spent_s[0] / (whole_s[interval_s] - spent_s[0])
            ratios[interval_s].append((own, whole_s[interval_s] / whole_s[None] - 1))
    print("| interval, s | dispatches | their time over the rest of that run | the run over one without |")
    print("| --- " * 4 + "|")
    for interval_s in INTERVALS_S[1:]:
        own, whole = np.median(ratios[interval_s], axis=0)
        print(f"| {interval_s:g} | {counts[interval_s]} | +{own:.0%} | {whole:+.0%} |")


if __name__ == "__main__":
    main()
