"""The events whose load keeps moving: a profile, and noise."""

import math
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr

from cosim.core.errors import InputError
from cosim.core.types import Array, BusId
from cosim.io.files import CaseFile, read_bytes
from cosim.io.profiles import MAX_PROFILE_MB
from cosim.io.times import DateOrder
from cosim.study.event_base import LONGEST_S, BaseEvent, BusField
from cosim.study.grid import Grid
from cosim.study.series import LoadSeries, noise_series, profile_series


class _Sampled(BaseEvent):
    """It acts once `with_series` has given it its samples."""

    changes_load_alone = True

    _series: LoadSeries = PrivateAttr()

    @property
    def series(self) -> LoadSeries:
        # Pydantic's own way to it is slow, and every step of a run comes by.
        return self.__pydantic_private__["_series"]  # type: ignore[index]

    def with_series(self, grid: Grid, folder: Path) -> Self:
        event = self.model_copy()
        event._series = self._make_series(grid, folder)
        return event

    def _make_series(self, grid: Grid, folder: Path) -> LoadSeries:
        raise NotImplementedError

    @property
    def end_s(self) -> float:
        return self.time_s + min(vars(self).get("duration_s") or np.inf, float(self.series.time_s[-1]))

    def loads_mw(self, elapsed_s: Array) -> tuple[tuple[BusId, ...], Array]:
        series = self.series
        return series.buses, series.at(np.minimum(elapsed_s, self.end_s - self.time_s))

    def load_mw(self, elapsed_s: float) -> dict[BusId, float]:
        buses, power_mw = self.loads_mw(np.array([elapsed_s]))
        return dict(zip(buses, power_mw[0].tolist(), strict=True))


class LoadProfile(_Sampled):
    """Load or wind over time, from a table."""

    type: Literal["load_profile"] = "load_profile"
    file: str
    duration_s: float | None = Field(default=None, gt=0, le=LONGEST_S)
    scale: float = Field(default=1.0, ge=-1e6, le=1e6)
    baseline: Literal["first_row", "zero"] = "first_row"
    dates: DateOrder | None = None

    def _make_series(self, grid: Grid, folder: Path) -> LoadSeries:
        file = CaseFile(str(folder / self.file), read_bytes(folder / self.file, max_mb=MAX_PROFILE_MB))
        series = profile_series(
            file, grid, dates=self.dates, from_first_row=self.baseline == "first_row", scale=self.scale
        )
        if series.time_s[-1] > LONGEST_S and not self.duration_s:
            raise InputError(
                f"{file.path} spans {series.time_s[-1]:,.0f} s, and cosim runs up to {LONGEST_S:,}. Cut the "
                "table, or give the event a duration_s."
            )
        return series

    def __str__(self) -> str:
        return f"load follows {Path(self.file).name}" + (
            f" for {self.duration_s:g} s" if self.duration_s else ""
        )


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
        time_s = self.sample_s * np.arange(math.ceil(self.duration_s / self.sample_s) + 1)
        return noise_series(
            grid, self.buses, time_s, power_mw=self.power_mw, correlation_s=self.correlation_s, seed=self.seed
        )

    def __str__(self) -> str:
        return f"{self.power_mw:g} MW of load noise for {self.duration_s:g} s"


MovingLoad = LoadProfile | LoadNoise
