"""The events whose load keeps moving: a profile, and noise."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr, SerializerFunctionWrapHandler, model_serializer

from cosim.core.errors import InputError
from cosim.core.types import Array, BusId
from cosim.io.profiles.dates import DateOrder
from cosim.io.profiles.reader import ProfileHints, profile_file
from cosim.study.events.base import BaseEvent
from cosim.study.events.profile_series import Scaling, profile_series
from cosim.study.events.series import LoadSeries, noise_series
from cosim.study.grid import Grid
from cosim.study.section import LONGEST_S, BusField


class _Sampled(BaseEvent):
    """An event whose load follows a series of samples. It cannot act before `with_series` has made them."""

    changes_load_alone = True

    _series: LoadSeries = PrivateAttr()

    @property
    def series(self) -> LoadSeries:
        """The samples of the load that the event adds."""
        # Pydantic's own look-up of a private attribute is slow, and every step of a run needs this one.
        return self.__pydantic_private__["_series"]  # type: ignore[index]

    def with_series(self, grid: Grid, folder: Path) -> Self:
        """Return a copy of the event with its samples for this grid. Its file is looked for in `folder`."""
        event = self.model_copy()
        event._series = self._make_series(grid, folder)
        return event

    def _make_series(self, grid: Grid, folder: Path) -> LoadSeries:
        raise NotImplementedError

    @property
    def end_s(self) -> float:
        duration_s = vars(self).get("duration_s") or np.inf
        return self.time_s + min(duration_s, float(self.series.time_s[-1]))

    def loads_mw(self, elapsed_s: Array) -> tuple[tuple[BusId, ...], Array]:
        series = self.series
        return series.buses, series.at(np.minimum(elapsed_s, self.end_s - self.time_s))

    def load_mw(self, elapsed_s: float) -> dict[BusId, float]:
        buses, power_mw = self.loads_mw(np.array([elapsed_s]))
        return dict(zip(buses, power_mw[0].tolist(), strict=True))


def _meanings_by_heading(value: Any) -> Any:
    """Return the columns as a table from heading to meaning. In a list, each heading is its own meaning."""
    if isinstance(value, list):
        value = {str(heading): heading for heading in value}
    if not isinstance(value, dict):
        raise ValueError('give a list of headings, or a table such as { "Power" = "wind 4" }')
    for heading, meaning in value.items():
        if type(meaning) not in (str, int) or not str(meaning).strip():
            raise ValueError(f'give \'{heading}\' a meaning such as "load", "wind 4" or "time"')
    return {str(heading): str(meaning) for heading, meaning in value.items()}


class LoadProfile(_Sampled):
    """Load or wind over time, from a table."""

    type: Literal["load_profile"] = "load_profile"
    file: str
    duration_s: float | None = Field(default=None, gt=0, le=LONGEST_S)
    scale: float = Field(default=1.0, ge=-1e6, le=1e6)
    baseline: Literal["first_row", "zero"] = "first_row"
    dates: DateOrder | None = None
    columns: Annotated[dict[str, str], BeforeValidator(_meanings_by_heading)] = Field(default={})
    period_s: float | None = Field(default=None, gt=0, le=LONGEST_S)
    scale_to_case: bool = False

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave out the keys that earlier releases do not know, so that they still open what needs none."""
        keys = serialize(self)
        for name in ("columns", "period_s", "scale_to_case"):
            if not getattr(self, name):
                keys.pop(name, None)
        return keys

    def _make_series(self, grid: Grid, folder: Path) -> LoadSeries:
        file = profile_file(folder / self.file)
        hints = ProfileHints(self.dates, self.columns, self.period_s)
        scaling = Scaling(self.scale, self.scale_to_case, from_first_row=self.baseline == "first_row")
        series = profile_series(file, grid, hints, scaling)
        if series.time_s[-1] > LONGEST_S and not self.duration_s:
            raise InputError(
                f"{file.path} spans {series.time_s[-1]:,.0f} s, and cosim runs up to {LONGEST_S:,}. Cut the "
                "table, or follow a part of it with --profile-duration or the event's duration_s.",
                kind="too_large",
                file=file.path,
                field="duration_s",
            )
        return series

    def __str__(self) -> str:
        text = f"load follows {Path(self.file).name}"
        if self.duration_s:
            text += f" for {self.duration_s:g} s"
        return text


class LoadNoise(_Sampled):
    """Random load, independent from bus to bus. `power_mw` is the standard deviation of its total."""

    type: Literal["load_noise"] = "load_noise"
    power_mw: float = Field(gt=0, le=1e7)
    duration_s: float = Field(gt=0, le=LONGEST_S)
    correlation_s: float = Field(default=30.0, gt=0, le=LONGEST_S)
    sample_s: float = Field(default=1.0, ge=0.01, le=3600)
    seed: int = Field(default=0, ge=0, lt=2**63)
    at_buses: list[BusField] = Field(default=[])

    @property
    def buses(self) -> tuple[BusId, ...]:
        return tuple(self.at_buses)

    def _make_series(self, grid: Grid, folder: Path) -> LoadSeries:
        sample_count = math.ceil(self.duration_s / self.sample_s) + 1
        time_s = self.sample_s * np.arange(sample_count)
        return noise_series(
            grid, self.buses, time_s, power_mw=self.power_mw, correlation_s=self.correlation_s, seed=self.seed
        )

    def __str__(self) -> str:
        return f"{self.power_mw:g} MW of load noise for {self.duration_s:g} s"


MovingLoad = LoadProfile | LoadNoise
"""Every type of event whose load keeps moving. Each is a member of `Event` too."""


def profile_caution(events: Iterable[BaseEvent]) -> str | None:
    """Return the caution for a verdict whose profiles may not mean what they were taken for."""
    profiles = [event for event in events if isinstance(event, LoadProfile)]
    doubts = [f"{Path(event.file).name} {event.series.doubt}." for event in profiles if event.series.doubt]
    if not doubts:
        return None
    return " ".join([*doubts, "The notes have the remedy."])
