"""What training on generator trips and for line outages changes on ieee39, in ANDES after every such event.

python validation/trips_and_outages.py
"""

import numpy as np

import cosim
from cosim.core.threads import one_blas_thread
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.sweep.scenarios import list_scenarios

OPTIONS = ({}, {"generator_trips": 10}, {"line_outages": 4})


@one_blas_thread()
def main():
    study = cosim.load_study("ieee39")
    simulator = AndesSimulator(study)
    scenarios = list_scenarios(study)
    print(
        "| trained with | nadir after 900 MW, Hz | mean after a generator trip | minimum damping after "
        "a line trip |"
    )
    print("| --- " * 4 + "|")
    for option in OPTIONS:
        policy = cosim.load_policy(study.policy_path)
        if option:
            policy = cosim.train_policy(cosim.load_study("ieee39", settings={"training": option}))
        nadirs_hz = []
        dampings = []
        for scenario in (each for each in scenarios if each.kind != "load_step"):
            run = simulator.run(policy, scenario.events, for_s=20)
            if run.completed and scenario.kind == "generator_trip":
                nadirs_hz.append(run.nadir_hz)
            elif run.completed:
                dampings.append((simulator.stability(policy, run).min_damping, scenario.name))
        least, line = min(dampings)
        print(
            f"| {option or 'neither'} {policy.training.line_outages or ''} | "
            f"{simulator.run(policy).nadir_hz:.4f} | "
            f"{np.mean(nadirs_hz):.4f} of {len(nadirs_hz)} | {least:.2%} of {len(dampings)}, {line} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
