"""Test a shipped policy under late messages and a lost link, then export it for another simulator."""

import cosim

events = [
    {"type": "link_failure", "from_bus": 1, "to_bus": 2, "time_s": 0.5, "duration_s": 20.0},
    {"type": "load_step", "bus": 9, "power_mw": 15.0},
]
settings = {"communication": {"delay_s": 0.2}, "events": events, "simulation": {"step_s": 0.1}}
study = cosim.load_study("ieee14", settings=settings)
print(cosim.validate_study(study))

cosim.load_policy(study.policy_path).breakpoints().to_csv("ieee14-breakpoints.csv", index=False)
