"""Compare a controller of your own, here a central PI that samples twice a second, with RL-DAI."""

import numpy as np

import cosim

study = cosim.load_study("ieee14", settings={"simulation": {"step_s": 0.1}})
# The cheapest way to meet one more MW. For quadratic costs without limits it holds for any demand.
shares = cosim.solve_dispatch(study, demand_mw=1).units.optimal_mw.to_numpy()


class CentralPI:
    period_s = 0.5

    def __init__(self, mw_per_hz, mw_per_hz_s):
        self.mw_per_hz = mw_per_hz
        self.mw_per_hz_s = mw_per_hz_s

    def reset(self):
        self.integral_mw = 0.0

    def __call__(self, reading):
        error_hz = -np.mean(reading.deviation_hz)
        self.integral_mw += self.mw_per_hz_s * error_hz * self.period_s
        return shares * (self.mw_per_hz * error_hz + self.integral_mw)


report = cosim.validate_study(study, compare={"central PI": CentralPI(100, 80)})
print(report)
print("Report:", report.save("results/own_controller"))
