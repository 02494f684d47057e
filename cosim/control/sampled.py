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

_MIN_PERIOD_S = 0.001
_MAX_PERIOD_S = 3600.0


@dataclass(frozen=True, eq=False)
class Reading:
    """What a sampled controller is given. The arrays have an entry for each unit, and are its own to keep."""

    time_s: float
    """The time since `reset()`."""
    buses: tuple[BusId, ...]
    """The units' buses, in the order of every array."""
    deviation_hz: Array
    """Frequency less nominal at each unit's meter, with the study's filter, noise and bias."""
    injection_mw: Array
    """What each unit adds to the schedule, without a governor's own response to frequency."""
    areas: tuple[AreaId, ...] = ()
    """Each unit's control area, if the study has such."""
    interchange_mw: Array = field(default_factory=lambda: np.zeros(0))
    """How far the export of each unit's area is above its schedule, after the filter. Zero without areas."""
    in_service: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    """False for a unit that is out."""
    min_mw: Array = field(default_factory=lambda: np.zeros(0))
    """The minimum that each unit can reach by the next call, given its limits, ramp rate and charge."""
    max_mw: Array = field(default_factory=lambda: np.zeros(0))
    """The maximum that each unit can reach by the next call. Both are zero for a unit that is out."""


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
        """Forget all that came before. This is called before each run."""

    def __call__(self, reading: Reading) -> ArrayLike:
        """Return each unit's command in MW, as a change from the schedule. It holds until the next call."""


class ControllerError(InputError):
    """A sampled controller raised an exception, or returned what is no command."""


class Sampler:
    """Calls a sampled controller, and checks what it returns.

    Attributes:
        name: The controller's name in messages and reports.
        period_s: The time between two calls.
    """

    def __init__(self, controller: Any, buses: tuple[BusId, ...]) -> None:
        self._controller = controller
        self._buses = buses
        self.name = type(controller).__name__
        _require_methods(controller, self.name)
        self.period_s = _period_s(controller, self.name)

    def reset(self) -> None:
        """Make the controller ready for a new run."""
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
        """Return what a controller is given, in MW and with an entry for each unit.

        `interchange_pu` has an entry for each metered area. `reach_pu` is (2, units): the minimum and the
        maximum that each can reach by the next call.
        """
        areas: tuple[AreaId, ...] = ()
        interchange_mw = np.zeros(len(units))
        if units.areas:
            areas = tuple(units.areas[index] for index in units.area)
            interchange_mw = interchange_pu[units.area] * units.base_mva
        in_service = np.ones(len(units), dtype=bool) & active
        min_mw, max_mw = np.where(in_service, reach_pu, 0.0) * units.base_mva
        return Reading(
            time_s=time_s,
            buses=units.buses,
            deviation_hz=deviation_hz,
            injection_mw=injection_pu * units.base_mva,
            areas=areas,
            interchange_mw=interchange_mw,
            in_service=in_service,
            min_mw=min_mw,
            max_mw=max_mw,
        )

    def commands_mw(self, reading: Reading) -> Array:
        """Return the controller's command for each unit, or raise a `ControllerError` if it gives none."""
        when = f"at t = {reading.time_s:g} s"
        with self._guarded(when):
            answer = self._controller(reading)
        commands_mw = self._as_array(answer)
        problem = self._problem_with(answer, commands_mw)
        if problem is not None:
            raise ControllerError(
                f"The controller {self.name} returned {problem} {when}. Return a finite number of MW for "
                f"each of the {len(self._buses)} units, in the order of reading.buses.",
                kind="invalid",
                field="policy",
            )
        return commands_mw.astype(float)

    def _as_array(self, answer: Any) -> Array:
        """Return the answer in the order of the buses, or an array of None if it has no such form."""
        if hasattr(answer, "detach"):  # A torch tensor.
            answer = answer.detach().cpu()
        # A dict or a pandas Series by bus may be in any order.
        if hasattr(answer, "keys") and set(answer.keys()) == set(self._buses):
            answer = [answer[bus] for bus in self._buses]
        try:
            return np.asarray(None if isinstance(answer, Mapping) else answer)
        except (TypeError, ValueError, RuntimeError):
            return np.asarray(None)

    def _problem_with(self, answer: Any, commands_mw: Array) -> str | None:
        """Return the words for an answer that is no set of commands, or None for one that is."""
        is_real = commands_mw.dtype.kind in "fiu"
        if not is_real:
            return f"{answer!r:.60}"
        if commands_mw.shape != (len(self._buses),):
            return f"the shape {commands_mw.shape}"
        pairs = zip(self._buses, commands_mw, strict=True)
        not_finite = [f"{mw} for bus {bus}" for bus, mw in pairs if not math.isfinite(mw)]
        if not_finite:
            return listing(not_finite, 3).replace("nan for", "NaN for")
        return None

    @contextmanager
    def _guarded(self, when: str) -> Iterator[None]:
        """Run the user's code with its prints shown, and with any exception as a `ControllerError`."""
        try:
            with audible():
                yield
        except Exception as error:
            raise ControllerError(
                f"The controller {self.name} raised {type(error).__name__} {when}: {error}",
                kind="invalid",
                field="policy",
            ) from error


def _require_methods(controller: Any, name: str) -> None:
    if isinstance(controller, type):
        raise InputError(
            f"{controller.__name__} is a class. Give an object of it: {controller.__name__}().",
            kind="invalid",
            field="policy",
        )
    if not callable(controller) or not callable(getattr(controller, "reset", None)):
        raise InputError(
            f"The controller {name} needs the methods reset() and __call__(reading).",
            kind="missing",
            field="policy",
        )


def _period_s(controller: Any, name: str) -> float:
    period_s: Any = getattr(controller, "period_s", None)
    is_number = isinstance(period_s, Real) and not isinstance(period_s, bool)
    if not is_number or not _MIN_PERIOD_S <= float(period_s) <= _MAX_PERIOD_S:
        raise InputError(
            f"The period_s of {name} is {period_s!r}. Give from {_MIN_PERIOD_S:g} to "
            f"{_MAX_PERIOD_S:g} seconds.",
            kind="invalid",
            field="period_s",
        )
    return float(period_s)
