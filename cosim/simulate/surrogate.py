"""What the simulators of the two training models share: they take loads, and switch nothing."""

from collections.abc import Sequence
from operator import attrgetter
from typing import ClassVar, Self

from cosim.core.errors import InputError, listing
from cosim.simulate.base import Simulator
from cosim.study.events.catalog import Event
from cosim.study.study import Study


class Surrogate(Simulator):
    beyond: ClassVar[tuple[str, ...]] = ("case.keep_events", "dispatch.interval_s")
    """The keys of a study that it cannot follow."""

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.checked(study.events)

    @classmethod
    def as_trained(cls, other: Simulator) -> Self:
        """Exactly the model that training sees, for another simulator's study."""
        return cls(other.study)

    @classmethod
    def lacks(cls, study: Study, events: Sequence[Event]) -> str:
        """All that it cannot represent, in words."""
        keys = [key for key in cls.beyond if _takes_effect(attrgetter(key)(study.settings))]
        return listing([*keys, *(f"the event '{event}'" for event in events if not event.changes_load_alone)])

    def checked(self, events: Sequence[Event] | None) -> Sequence[Event]:
        events = self.study.events if events is None else events
        if lacking := self.lacks(self.study, events):
            raise InputError(
                f"{self.study.name}: the surrogate cannot represent {lacking}. Use the 'andes' simulator."
            )
        return events


def _takes_effect(value: object) -> bool:
    return any(value.values()) if isinstance(value, dict) else bool(value)
