"""Costs in money, governors as actuators, and a unit that runs into its limit."""

import pandas as pd

import cosim

units = pd.DataFrame(
    {
        "bus": [1, 2, 3, 4],
        "a": [0.020, 0.030, 0.025, 0.040],  # $/MW²h
        "b": [30.0, 30.2, 29.8, 30.1],  # $/MWh
        "max_mw": [None, None, 15.0, None],
        "actuator": "governor",
    }
)
# Quicker than the defaults.
settings = {"training": {"epochs": 30, "consensus_time_s": 4}, "simulation": {"step_s": 0.1}}
study = cosim.load_study("andes:kundur/kundur_full.xlsx", units=units, settings=settings)

print(cosim.solve_dispatch(study, demand_mw=60).units[["optimal_mw", "marginal_cost", "binding"]])

report = cosim.validate_study(study)  # This study has no policy, so one is trained.
print(report)
print("Report:", report.save("results/costs_and_limits"))
