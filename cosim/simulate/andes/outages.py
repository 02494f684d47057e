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

_SETTLING_S = 30.0


class Outages:
    """Linearises a study's grid after one trip at a time, with no other event and no dispatch in the loop."""

    def __init__(self, study: Study) -> None:
        settings = study.settings
        trip_alone = {
            "events": [],
            "case": settings.case.model_copy(update={"keep_events": False}),
            "dispatch": DispatchSettings(ramp_mw_per_min=settings.dispatch.ramp_mw_per_min),
        }
        self._simulator = AndesSimulator(replace(study, settings=settings.model_copy(update=trip_alone)))
        self._simulator.engine = choose_engine(study, "outage").engine

    def after(self, event: GeneratorTrip | LineTrip, policy: Policy) -> tuple[Descriptor, ...]:
        """Return the linearisations 30 s after a trip, or none if the grid is still far from steady."""
        return self._simulator.run(policy, [event], for_s=_SETTLING_S).final.descriptors

    def at_once(self, event: LineTrip) -> tuple[Descriptor, ...]:
        """Return the linearisations without a line, with every voltage and state as before its trip.

        That takes no run, and serves to rank the lines.
        """
        session = self._simulator.session
        with quiet():
            self._simulator.reset(controlled=False)
            event.switch(session.schedule, True)
            return session.state.recorder.linearize()
