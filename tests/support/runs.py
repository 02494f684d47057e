"""Runs that are written down directly, so that their scores have a closed form."""

import numpy as np

from cosim.simulate.run import FinalState, Run, Timeline, Traces


def made_up_run(study, time_s, deviation_hz, *, injection_mw=None, demand_mw=0.0, moving=None, **traces):
    """Return a run of a study with one area. `deviation_hz` has a column for each machine."""
    if injection_mw is None:
        injection_mw = np.zeros((len(time_s), len(study.units)))
    no_interchange_mw = np.zeros((len(time_s), 1))
    return Run(
        Traces(
            time_s=time_s,
            machines=tuple(f"G{number}" for number in range(deviation_hz.shape[1])),
            deviation_hz=deviation_hz,
            state_rad=injection_mw,
            command_mw=injection_mw,
            injection_mw=injection_mw,
            export_mw=no_interchange_mw,
            scheduled_mw=no_interchange_mw,
            **traces,
        ),
        FinalState(
            demand_mw={"event": demand_mw},
            area_demand_mw=np.array([demand_mw]),
            active=np.ones(len(study.units), dtype=bool),
            graph=study.graph,
        ),
        Timeline(moving=moving),
    )
