"""One controller's run in a validation, with its modes and the same run on the surrogate."""

import contextlib
from dataclasses import dataclass, replace
from typing import NamedTuple

from cosim.checks.assessment import Outcome
from cosim.control.agc import is_users_own
from cosim.control.controller import Controller, NamedController
from cosim.core.errors import InputError
from cosim.core.progress import announce
from cosim.linear.stability import Stability
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.base import Simulator
from cosim.simulate.registry import surrogate_of
from cosim.simulate.run import Run
from cosim.simulate.thinning import with_rows
from cosim.study.settings import Engine
from cosim.validate.policies.weight import study_for_policy, weight_for

# A simulator takes a duration of zero to mean that none was given.
_MIN_DURATION_S = 1e-9


class Simulation(NamedTuple):
    """What simulating one controller gives. It holds no controller, so it can pass between processes.

    Attributes:
        run: The run on the validation's simulator.
        stability: The closed loop's modes.
        surrogate_run: The same run on the surrogate, if that can represent it.
    """

    run: Run
    stability: Stability
    surrogate_run: Run | None

    def outcome(self, named_controller: NamedController) -> Outcome:
        """Return the run and its modes together with their controller, as the checks take them."""
        return Outcome(named_controller, self.run, self.stability)


@dataclass(frozen=True, eq=False)
class Simulators:
    """The simulators of one validation.

    Attributes:
        main: The one whose runs are judged and shown.
        surrogate: The one on which each run is repeated, to show how well it matches. None if it is not.
        baseline_engine: ANDES's engine for the baselines, if that differs from the policy's.
    """

    main: Simulator
    surrogate: Simulator | None
    baseline_engine: Engine | None

    def simulate(self, named_controller: NamedController, *, judged: bool) -> Simulation:
        """Run a controller through the study's events. Only a `judged` one keeps its closed loops."""
        announce(f"Simulating {named_controller.label}", self.main.progress)
        simulators = self._with_weight_of(named_controller)
        return simulators._simulate(named_controller.controller, judged=judged)

    def simulate_baseline(self, named_controller: NamedController) -> Simulation:
        """Run a baseline. This switches the engine for good, so the policy must not run after it."""
        if self.baseline_engine and isinstance(self.main, AndesSimulator):
            self.main.engine = self.baseline_engine
        return self.simulate(named_controller, judged=False)

    def _with_weight_of(self, named_controller: NamedController) -> "Simulators":
        """Return new simulators if a compared policy brings its own consensus weight, and otherwise these."""
        study = self.main.study
        if weight_for(study, named_controller.policy) == study.weight:
            return self
        main = type(self.main)(study_for_policy(study, named_controller.policy))
        surrogate = surrogate_of(main.study).as_trained(main) if self.surrogate else None
        return replace(self, main=main, surrogate=surrogate)

    def _simulate(self, controller: Controller, *, judged: bool) -> Simulation:
        run = self.main.run(controller)
        surrogate_run = None
        # A user's own controller is not run twice, since it may count its calls or be slow.
        if self.surrogate and not is_users_own(controller):
            with contextlib.suppress(
                InputError
            ):  # The surrogate refuses a policy that is too steep, for one.
                surrogate_run = _repeat_over_same_span(self.surrogate, controller, run)
        stability = self.main.stability(controller, run)
        if not judged:
            # The closed loops serve only the stability margins, and are too large to pass between processes.
            stability = replace(stability, points=())
        return Simulation(run, stability, surrogate_run)


def _repeat_over_same_span(surrogate: Simulator, controller: Controller, run: Run) -> Run | None:
    """Repeat a run on the surrogate, up to the time at which it ended, so that their nadirs compare."""
    if run.failed_before_event:
        return None
    end_s = float(run.time_s[-1])
    last_event_s = max((event.end_s for event in surrogate.study.events), default=0.0)
    repeated = surrogate.run(controller, for_s=max(end_s - last_event_s, _MIN_DURATION_S))
    if not repeated.completed:
        return repeated
    # The surrogate always runs through the last event, which a run that failed may not have reached.
    return with_rows(repeated, slice(repeated.time_s.searchsorted(end_s) + 1))
