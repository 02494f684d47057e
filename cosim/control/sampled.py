"""A user's own controller, which is called at fixed intervals."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cosim.core.errors import InputError, listing
from cosim.core.output import audible
from cosim.core.types import AreaId, Array, BusId
from cosim.study.units import Units

_SHORTEST_S = 0.001
_LONGEST_S = 3600.0


@dataclass(frozen=True, eq=False)
class Reading:
    """What a sampled controller is given. The arrays have an entry for each unit, and are its own to keep."""

    time_s: float
    """Since `reset()`."""
    buses: tuple[BusId, ...]
    deviation_hz: Array
    """From nominal, at each unit's meter, with the study's filter, noise and bias."""
    injection_mw: Array
    """What each unit adds to the schedule, without a governor's own response to frequency."""
    areas: tuple[AreaId, ...] = ()
    """Each unit's control area, if the study has such."""
    interchange_mw: Array = field(default_factory=lambda: np.zeros(0))
    """How far the export of each unit's area is above its schedule, after the filter. Zero without areas."""
    in_service: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    min_mw: Array = field(default_factory=lambda: np.zeros(0))
    """What each unit can reach by the next call, with its limits, ramp rate and charge. Zero if it is out."""
    max_mw: Array = field(default_factory=lambda: np.zeros(0))


class SampledController(Protocol):
    """Any object with these three members can stand in for a policy. It need not inherit from this.

    Example:
        >>> class Integral:
        ...     period_s = 1.0
        ...     def reset(self):
        ...         self.command_mw = 0.0
        ...     def __call__(self, reading):
        ...         self.command_mw -= 5.0 * reading.deviation_hz.mean() * self.period_s
        ...         return [self.command_mw] * len(reading.buses)
        >>> import andes
        >>> ss = andes.load(andes.get_case("ieee14/ieee14_full.xlsx"), setup=False, no_output=True)
        >>> model = cosim.attach(ss, "ieee14", policy=Integral())
    """

    @property
    def period_s(self) -> float:
        """The time between two calls, from 0.001 to 3,600 s."""

    def reset(self) -> None:
        """Called before each run."""

    def __call__(self, reading: Reading) -> ArrayLike:
        """Each unit's command in MW, as a change from the schedule. It is held until the next call."""


class ControllerError(InputError):
    """A sampled controller raised an exception, or returned what is no command."""


class Sampler:
    """Calls a sampled controller, and checks what it returns."""

    def __init__(self, controller: Any, buses: tuple[BusId, ...]) -> None:
        self._controller = controller
        self._buses = buses
        self.name = type(controller).__name__
        if isinstance(controller, type):
            raise InputError(
                f"{controller.__name__} is a class. Give an object of it: {controller.__name__}().",
                kind="invalid",
                field="policy",
            )
        if not (callable(controller) and callable(getattr(controller, "reset", None))):
            raise InputError(
                f"The controller {self.name} needs the methods reset() and __call__(reading).",
                kind="missing",
                field="policy",
            )
        period_s = getattr(controller, "period_s", None)
        if isinstance(period_s, bool) or not (
            isinstance(period_s, Real) and _SHORTEST_S <= float(period_s) <= _LONGEST_S
        ):
            raise InputError(
                f"The period_s of {self.name} is {period_s!r}. Give from {_SHORTEST_S:g} to "
                f"{_LONGEST_S:g} seconds.",
                kind="invalid",
                field="period_s",
            )
        self.period_s = float(period_s)

    def reset(self) -> None:
        with self._guarded("in reset()"):
            self._controller.reset()

    @staticmethod
    def reading(
        units: Units,
        time_s: float,
        deviation_hz: Array,
        injection_pu: Array,
        interchange_pu: Array,
        reach_pu: Array,
        active: Array | bool = True,
    ) -> Reading:
        """`interchange_pu` has an entry for each control area."""
        areas = tuple(units.areas[place] for place in units.area) if units.areas else ()
        interchange_mw = interchange_pu[units.area] * units.base_mva if areas else np.zeros(len(units))
        in_service = np.ones(len(units), dtype=bool) & active
        min_mw, max_mw = np.where(in_service, reach_pu, 0.0) * units.base_mva
        measured = deviation_hz, injection_pu * units.base_mva
        return Reading(time_s, units.buses, *measured, areas, interchange_mw, in_service, min_mw, max_mw)

    def commands_mw(self, reading: Reading) -> Array:
        when = f"at t = {reading.time_s:g} s"
        with self._guarded(when):
            answer = self._controller(reading)
        commands = self._as_array(answer)
        if commands.dtype.kind not in "fiu":
            problem = f"{answer!r:.60}"
        elif commands.shape != (len(self._buses),):
            problem = f"the shape {commands.shape}"
        elif bad := [
            f"{mw} for bus {bus}"
            for bus, mw in zip(self._buses, commands, strict=True)
            if not math.isfinite(mw)
        ]:
            problem = listing(bad, 3).replace("nan for", "NaN for")
        else:
            return commands.astype(float)
        raise ControllerError(
            f"The controller {self.name} returned {problem} {when}. Return a finite number of MW for each of "
            f"the {len(self._buses)} units, in the order of reading.buses.",
            kind="invalid",
            field="policy",
        )

    def _as_array(self, answer: Any) -> Array:
        if hasattr(answer, "detach"):
            answer = answer.detach().cpu()
        # A dict or a pandas Series by bus may be in any order.
        if hasattr(answer, "keys") and set(answer.keys()) == set(self._buses):
            answer = [answer[bus] for bus in self._buses]
        try:
            return np.asarray(None if isinstance(answer, Mapping) else answer)
        except (TypeError, ValueError, RuntimeError):
            return np.asarray(None)

    @contextmanager
    def _guarded(self, when: str) -> Iterator[None]:
        """The user's prints show, although a simulator silences its own."""
        try:
            with audible():
                yield
        except Exception as error:
            raise ControllerError(
                f"The controller {self.name} raised {type(error).__name__} {when}: {error}",
                kind="invalid",
                field="policy",
            ) from error
