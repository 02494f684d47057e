"""ANDES and the two surrogates behind one call."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from cosim.bridge.simulator import Simulator
from cosim.errors import InputError, suggestion
from cosim.linear.modes import KEPT_SHARE, damping, distinct
from cosim.linear.plant import Plant, for_load, full_plants
from cosim.linear.reduction import reduce_plant
from cosim.linear.stability import Stability, describe
from cosim.policy import Policy
from cosim.run import Run
from cosim.study.events import LoadRamp, LoadStep
from cosim.study.study import Study
from cosim.surrogates import linear_runs, swing_runs
from cosim.validate.assessment import Outcome
from cosim.validate.policies import Chosen

SimulatorName = Literal["andes", "surrogate"]
_COMPARED_S = 30.0


class Bench:
    """Runs policies on a study's events."""

    def __init__(self, study: Study, simulator: SimulatorName) -> None:
        if simulator not in ("andes", "surrogate"):
            raise InputError(
                f"simulator is '{simulator}'. {suggestion(str(simulator), ('andes', 'surrogate'))}"
            )
        self.study, self._plants = study, full_plants(study)
        self._plant = for_load(self._plants, swing_runs.load_at(study, np.inf).sum())
        self._on_swing = simulator == "surrogate" and study.settings.training.surrogate == "swing"
        self._reduced: Plant | None = None
        self._run: Callable[[Policy | None], Run]
        if simulator == "andes":
            self._run = Simulator(study).run
        elif self._on_swing:
            nominal_hz = study.settings.swing.frequency_hz
            self._run = lambda policy: replace(swing_runs.simulate(study, policy), nominal_hz=nominal_hz)
        elif beyond := beyond_surrogate(study):
            raise InputError(
                f"{study.name}: the surrogate cannot represent {beyond}. Use the 'andes' simulator."
            )
        else:
            # Truncation would show as a small bias on each meter, and so in the final marginal costs.
            self._run = lambda policy: linear_runs.simulate(study, self._plant, policy)

    def outcome(self, chosen: Chosen) -> Outcome:
        run = self._run(chosen.policy)
        if self._on_swing:
            return Outcome(chosen.label, chosen.policy, run, self._swing_stability(chosen.policy, run), [])
        return Outcome.of(self.study, chosen.label, chosen.policy, run, self._plants)

    def _swing_stability(self, policy: Policy | None, run: Run) -> Stability:
        at_rest = swing_runs.simulate(self.study, None, limit_s=1e-3) if not run.completed else run
        own = damping(swing_runs.modes(self.study, None, at_rest)).min()
        values = swing_runs.modes(self.study, policy, at_rest)
        values = values[distinct(values)]
        floors = np.full(len(values), min(self.study.settings.tolerances.damping, KEPT_SHARE * own))
        return Stability(tuple(describe("at rest or after the event", values, floors)), 0)

    def as_trained(self, policy: Policy | None) -> Run | None:
        """The first seconds on the model that training sees, where it can represent the study."""
        if beyond_surrogate(self.study):
            return None
        try:
            if self.study.settings.training.surrogate == "swing":
                return swing_runs.simulate(self.study, policy, limit_s=_COMPARED_S)
            self._reduced = self._reduced or reduce_plant(self._plant)
            return linear_runs.simulate(self.study, self._reduced, policy, limit_s=_COMPARED_S)
        except InputError:  # The comparison is an extra, and ANDES has given its verdict.
            return None


def beyond_surrogate(study: Study) -> str | None:
    """The first thing in a study that the surrogates leave out."""
    meters = study.settings.meters
    for event in study.events:
        if not isinstance(event, LoadStep | LoadRamp):
            return f"the event '{event}'"
    if study.settings.case.keep_events:
        return "the case's own events"
    return "meter errors" if meters.has_errors else None
