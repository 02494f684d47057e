"""A certificate as it is returned and saved."""

import textwrap
from dataclasses import dataclass, field
from typing import Literal

from cosim.core.types import BusId

Status = Literal["holds", "not_found", "not_covered", "skipped"]


@dataclass(frozen=True)
class Proof:
    """What the verifier has confirmed on one linearisation."""

    low: list[float]
    """Each unit's least slope in p.u./rad, followed by those of any proportional path in p.u./Hz."""
    high: list[float]
    poles_per_s: list[float]
    weights: list[list[float]]
    """The multiplier: a row for each curve and then for each limit, and a column for each pole."""
    margin: float
    within_limits: bool = False
    """It takes every unit to stay inside its limits."""
    without_drift: bool = False
    """It takes the bare grid's growing modes to stand still."""


@dataclass(frozen=True)
class MarginCurve:
    """The margin of the best multiplier found, on the frequencies of the search."""

    side: str
    frequency_hz: list[float]
    margin: list[float]


@dataclass(frozen=True)
class Obstacle:
    frequency_hz: float
    buses: list[BusId]
    side: str
    grows: bool
    """A mode grows there with every unit at its least slope. Otherwise the search fell short there."""


@dataclass(frozen=True, repr=False)
class Certificate:
    """What `certify` returns, and `certificate` in report.json."""

    holds: bool
    status: Status
    text: str
    """What is proved, or why nothing is."""
    margin: float | None = None
    """Where it holds, the share by which every range of slopes is narrower than one that is proved too."""
    buses: list[BusId] = field(default_factory=list)
    low: list[float] = field(default_factory=list)
    """The policy's least slope at each bus in p.u./rad, rounded outward, and then its greatest."""
    high: list[float] = field(default_factory=list)
    sides: list[str] = field(default_factory=list)
    proofs: list[Proof] = field(default_factory=list)
    """One for each side. Where it does not hold, they are of the weaker claim that the text makes."""
    obstacle: Obstacle | None = None
    widest: tuple[float, float] | None = None
    """Where none is found for the policy, the widest range of slopes for all units that has one."""
    curves: list[MarginCurve] = field(default_factory=list)
    droop_low: list[float] = field(default_factory=list)
    """As `low` and `high`, for a proportional path, in p.u./Hz."""
    droop_high: list[float] = field(default_factory=list)
    base_mva: float | None = None
    """The base of the slopes. An earlier release did not save it."""
    digests: dict[str, str] = field(default_factory=dict, compare=False)
    """In a report with proofs, the SHA-256 of the `loop`, `curves` and `study` that they are about."""

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        return textwrap.fill(self.text, 100, break_on_hyphens=False)
