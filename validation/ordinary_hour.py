"""How the mileage of `ieee39-hour` depends on its sampling interval and on AGC's gains, in the surrogate.

python validation/ordinary_hour.py
"""

import numpy as np

import cosim
from cosim.checks.figures.quality import Quality
from cosim.core.threads import one_blas_thread
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.validate.policies import central_agc, choose_policy, linear, tuned_gain

INTERVALS_S = (0.1, 1.0, 4.0)
GENTLE = {"proportional": 0.0, "integral_per_s": 0.02}


@one_blas_thread()
def main():
    studies = [
        cosim.load_study("ieee39-hour", settings={"quality": {"sample_s": each}}) for each in INTERVALS_S
    ]
    study = studies[0]
    gentle = cosim.load_study("ieee39-hour", settings={"agc": GENTLE})
    named_controllers = (
        choose_policy(study, None),
        linear(study, tuned_gain(study)),
        central_agc(study),
        central_agc(gentle),
    )
    print(
        "| controller | rms, mHz | CPS1, % | MW/min at "
        + " | at ".join(f"{each:g} s" for each in INTERVALS_S)
        + " |"
    )
    print("| --- " * (3 + len(INTERVALS_S)) + "|")
    for named_controller in named_controllers:
        run = LinearizedSimulator(study).run(named_controller.controller)
        scores = [Quality(each, run) for each in studies]
        mileage = " | ".join(f"{60 * np.sum(score.mileage_mw) / score.duration_s:.0f}" for score in scores)
        print(
            f"| {named_controller.label} | {1000 * scores[0].rms_hz:.2f} | "
            f"{scores[0].performance.cps1_percent[0]:.1f} | {mileage} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
