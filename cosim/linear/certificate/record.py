"""A certificate as it is returned and saved."""

import textwrap
from dataclasses import dataclass, field
from typing import Literal

from cosim.core.types import BusId

Status = Literal["holds", "not_found", "not_covered", "skipped"]


@dataclass(frozen=True)
class Proof:
    """What the verifier has confirmed on one linearisation.

    Attributes:
        low: Each unit's minimum slope in p.u./rad, followed by those of any proportional path in p.u./Hz.
        high: The maximum slopes, in the same order.
        poles_per_s: The multiplier's poles.
        weights: The multiplier's weights: a row for each curve and then each limit, a column for each pole.
        margin: The margin of the theorem's inequality, between 0 and 1.
        within_limits: Whether it assumes that every unit stays inside its limits.
        without_drift: Whether it assumes that the bare grid's growing modes stand still.
    """

    low: list[float]
    high: list[float]
    poles_per_s: list[float]
    weights: list[list[float]]
    margin: float
    within_limits: bool = False
    without_drift: bool = False


@dataclass(frozen=True)
class MarginCurve:
    """The margin of the best multiplier found on one linearisation, at the frequencies of the search."""

    side: str
    frequency_hz: list[float]
    margin: list[float]


@dataclass(frozen=True)
class Obstacle:
    """Where the search for a certificate failed.

    Attributes:
        frequency_hz: The frequency at which it failed.
        buses: The buses of the units that take most part there.
        side: The name of the linearisation, if the grid has several.
        grows: True if a mode grows there with every unit at its minimum slope. Otherwise the search only
            fell short there.
    """

    frequency_hz: float
    buses: list[BusId]
    side: str
    grows: bool


@dataclass(frozen=True, repr=False)
class Certificate:
    """What `certify` returns, and `certificate` in report.json. It is true if it holds.

    Attributes:
        holds: Whether the loop is proved to settle, with no further condition.
        status: "holds", "not_found", "not_covered" or "skipped".
        text: What is proved, or why nothing is.
        margin: Where it holds, the share by which each range of slopes is narrower than one that is also
            proved.
        buses: The buses of the units.
        low: The policy's minimum slope at each bus in p.u./rad, rounded down.
        high: Its maximum slope, rounded up.
        sides: The names of the grid's linearisations.
        proofs: One for each linearisation. Where it does not hold, they prove the weaker claim in `text`.
        obstacle: Where none is found, what stands in the way.
        widest: Where none is found for the policy, the widest range of slopes for all units that has one.
        curves: The margin against frequency, for each linearisation that was searched.
        droop_low: As `low`, for a proportional path, in p.u./Hz.
        droop_high: As `high`, for a proportional path.
        base_mva: The base of the slopes. An earlier release did not save it.
        digests: In a report with proofs, the SHA-256 of the `loop`, `curves` and `study` that they are about.
    """

    holds: bool
    status: Status
    text: str
    margin: float | None = None
    buses: list[BusId] = field(default_factory=list)
    low: list[float] = field(default_factory=list)
    high: list[float] = field(default_factory=list)
    sides: list[str] = field(default_factory=list)
    proofs: list[Proof] = field(default_factory=list)
    obstacle: Obstacle | None = None
    widest: tuple[float, float] | None = None
    curves: list[MarginCurve] = field(default_factory=list)
    droop_low: list[float] = field(default_factory=list)
    droop_high: list[float] = field(default_factory=list)
    base_mva: float | None = None
    digests: dict[str, str] = field(default_factory=dict, compare=False)

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        return textwrap.fill(self.text, 100, break_on_hyphens=False)
