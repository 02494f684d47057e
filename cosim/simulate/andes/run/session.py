"""One ANDES system with a controller, through any number of runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from cosim.control.controller import Controller, NamedController
from cosim.control.policy import Policy
from cosim.core.errors import InputError
from cosim.simulate.andes import hooks
from cosim.simulate.andes.factorisation import note_new_jacobian
from cosim.simulate.andes.models.control_state import ControlState
from cosim.simulate.andes.models.rldai import RLDAI
from cosim.simulate.andes.models.schedule import Schedule
from cosim.simulate.andes.run.observers import Observer, follow_outages, standard_observers
from cosim.simulate.andes.run.script.watch import ScriptWatch
from cosim.simulate.andes.run.state import RunState
from cosim.simulate.andes.run.step_ends import StepEnds
from cosim.study.settings import Engine
from cosim.study.study import Study

if TYPE_CHECKING:
    from cosim.simulate.andes.compiled.engine import CompiledEngine


class Session:
    """What lasts for as long as a system does. `inject` makes it, and `session_of` finds it again.

    ANDES drives it, whether cosim or a user's script has called `TDS.run`. All that belongs to one run is in
    `state`, which is replaced whenever `TDS.reinit` starts another.

    Attributes:
        system: The ANDES system.
        model: The controller's ANDES model.
        schedule: The ANDES model of the study's events.
        named_controller: The controller that the system was given, with its label for a report.
        controller: The controller of the present run.
        engine: What takes the steps.
        compiled: The compiled engine, once it has been used.
        script: The watch on what the user changes. None for cosim's own systems.
        observers: Called in this order at time zero and after each accepted step.
        state: The present run.
    """

    def __init__(self, system: Any, study: Study, named_controller: NamedController) -> None:
        self.system = system
        self.model = RLDAI(system, study, self)
        self.schedule = Schedule(system, self.model)
        self.named_controller = named_controller
        self.controller = named_controller.controller
        self.engine: Engine = "andes"
        self.compiled: CompiledEngine | None = None
        self.script: ScriptWatch | None = None
        self.observers = standard_observers(script=None)
        self.model.use_policy(named_controller.policy)
        self.state = RunState(self.model, self.controller)
        hooks.replace_step_length(system, StepEnds(self.model))

    @property
    def study(self) -> Study:
        """The study that the controller's equations follow."""
        return self.model.study

    @property
    def control(self) -> ControlState:
        """The controller's inputs in the present run."""
        return self.state.control

    def watch_script(self) -> None:
        """Follow what the user changes from now on. Call it once the controller's devices are added."""
        self.script = ScriptWatch(self.model, self.schedule, has_control=self.controller is not None)
        self.observers = standard_observers(self.script)

    @contextmanager
    def observed_by(self, observer: Observer) -> Iterator[None]:
        """Call one more observer, after the others, within a `with` block."""
        self.observers.append(observer)
        try:
            yield
        finally:
            self.observers.remove(observer)

    def use_controller(self, controller: Controller) -> None:
        """Start a new run with another controller. The system must then be initialised or reset."""
        self.controller = controller
        self.model.use_policy(controller if isinstance(controller, Policy) else None)
        self.start_run()

    def use_engine(self, engine: Engine) -> None:
        """Have this engine take the steps from now on."""
        if engine == self.engine:
            return
        if engine == "compiled":
            self._install_compiled_engine()
        else:
            hooks.restore_step_and_evaluation(self.system)
        self.engine = engine

    def _install_compiled_engine(self) -> None:
        # It imports LLVM, which plain ANDES does not need.
        from cosim.simulate.andes.compiled.engine import CompiledEngine

        self.compiled = self.compiled or CompiledEngine(self.system)
        hooks.replace_step(self.system, self.compiled.step)
        hooks.replace_evaluation(self.system, self.compiled.update_jacobian, self.compiled.update_observables)
        note_new_jacobian(self.system)

    def solve_step(self) -> bool:
        """Solve the present step once with the engine in use, and return whether it converged."""
        if self.compiled and self.engine == "compiled":
            return self.compiled.step()
        tds = self.system.TDS
        return bool(tds.method.step(tds))

    # ANDES calls the methods below, through the two models.

    def start_run(self) -> None:
        """Replace the state with that of a new run."""
        self.state = RunState(self.model, self.controller)

    def after_step(self) -> None:
        """Call the observers."""
        for observe in self.observers:
            observe(self.model, self.state)

    def after_switching(self) -> None:
        """Follow an outage at once, since the next step must start without what was switched off."""
        follow_outages(self.model, self.state)


def session_of(system: Any) -> Session:
    """Return the session of an ANDES system.

    Raises:
        InputError: If the system has no controller.
    """
    model = getattr(system, "models", {}).get("RLDAI")
    if model is None:
        raise InputError(
            "This ANDES system has no controller. Call cosim.attach(ss, ...) before ss.setup().",
            kind="missing",
            field="system",
        )
    session: Session = model.session
    return session
