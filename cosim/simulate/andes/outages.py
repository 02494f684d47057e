"""ANDES's linearisation of a grid that has lost a line or a generator."""

from dataclasses import replace

from cosim.control.policy import Policy
from cosim.simulate.andes.quiet import quiet
from cosim.simulate.andes.run.engines import choose_engine
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.study.events.catalog import GeneratorTrip, LineTrip
from cosim.study.grid import Descriptor
from cosim.study.settings import DispatchSettings
from cosim.study.study import Study

_NEAR_REST_S = 30.0


class Outages:
    def __init__(self, study: Study) -> None:
        settings = study.settings
        plain = {
            "events": [],
            "case": settings.case.model_copy(update={"keep_events": False}),
            "dispatch": DispatchSettings(ramp_mw_per_min=settings.dispatch.ramp_mw_per_min),
        }
        self._simulator = AndesSimulator(replace(study, settings=settings.model_copy(update=plain)))
        self._simulator.engine = choose_engine(study, "outage").engine

    def after(self, event: GeneratorTrip | LineTrip, policy: Policy) -> tuple[Descriptor, ...]:
        """Half a minute after it, on each side. None if the grid does not come near to rest."""
        return self._simulator.run(policy, [event], for_s=_NEAR_REST_S).final.descriptors

    def at_once(self, event: LineTrip) -> tuple[Descriptor, ...]:
        """With every voltage and state as before it. That takes no run, and serves to rank the lines."""
        system = self._simulator.system
        with quiet():
            self._simulator.reset(controlled=False)
            event.switch(system.Schedule, True)
            return system.RLDAI.recorder.linearize()
