"""What every simulator offers, so that one set of checks and reports serves them all."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

from cosim.control.controller import Controller, controller_features
from cosim.linear.certificate.record import Certificate
from cosim.linear.certificate.study import certificate_of
from cosim.linear.loop import require_sampled_modes
from cosim.linear.plant import Plant, full_plants
from cosim.linear.stability import Stability
from cosim.simulate.equilibria import stability_of
from cosim.simulate.run import Run
from cosim.study.events.catalog import Event
from cosim.study.features import features
from cosim.study.study import Study
from cosim.study.support import ANDES_SIMULATOR, Backend, require


class Simulator(ABC):
    """One study's grid, made ready for any number of runs. It refuses a study that it cannot represent.

    Attributes:
        study: The study.
        progress: Whether a run shows a progress bar.
    """

    backend: ClassVar[Backend] = ANDES_SIMULATOR
    """The features that it supports."""

    def __init__(self, study: Study) -> None:
        require_sampled_modes(study)
        require(self.backend, features(study), study.name)
        self.study = study
        self.progress = False
        self._certificates: dict[Controller, Certificate] = {}

    @abstractmethod
    def run(
        self, controller: Controller, events: Sequence[Event] | None = None, *, for_s: float | None = None
    ) -> Run:
        """Simulate the events, the study's by default, until settled or for `for_s` after the last one.

        A run whose load moves to the end of the last event stops there.
        """

    def supported_events(self, controller: Controller, events: Sequence[Event] | None) -> list[Event]:
        """Return the events of a run, the study's by default.

        Raises:
            InputError: If this simulator cannot represent them or the controller.
        """
        events = list(self.study.events if events is None else events)
        uses = features(self.study, events) + controller_features(controller)
        require(self.backend, uses, self.study.name)
        return events

    def stability(self, controller: Controller, run: Run) -> Stability:
        """Return the modes at the initial operating point and where a run ended.

        By default they are those of ANDES's linearisation.
        """
        return stability_of(self.study, controller, run, self.rest_plants)

    def certificate(self, controller: Controller) -> Certificate:
        """Return the controller's certificate. It is for the initial operating point, so runs share it."""
        if controller not in self._certificates:
            self._certificates[controller] = certificate_of(self.study, controller, self.rest_plants)
        return self._certificates[controller]

    @cached_property
    def rest_plants(self) -> list[Plant]:
        """The full plant of each linearisation at the initial operating point."""
        return full_plants(self.study)
