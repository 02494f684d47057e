"""The one place that chooses which engine takes a system's steps."""

from typing import Literal, NamedTuple

from cosim.linear.plant import is_large
from cosim.study.events.moving import MINUTE_S
from cosim.study.settings import Engine
from cosim.study.study import Study

Purpose = Literal[
    "verdict",  # A run that `validate` judges.
    "baseline",  # A run beside it that is shown, and not judged.
    "sweep",  # The first run of a sweep's scenario.
    "recheck",  # The second run of a scenario that the policy did not pass.
    "outage",  # A trip after which training linearises the grid.
    "script",  # A system that the user drives.
]
Reason = Literal[
    "requested",  # The argument or the study's `simulation.engine` names it.
    "reference",  # Plain ANDES, against which the compiled engine is tested.
    "many_runs",  # The work is many runs of one system.
    "long_events",  # The events go on for more than a minute.
    "large_grid",  # A baseline would take minutes in plain ANDES.
]


class EngineChoice(NamedTuple):
    """An engine, and why it was chosen."""

    engine: Engine
    reason: Reason


def choose_engine(study: Study, purpose: Purpose, *, requested: Engine | None = None) -> EngineChoice:
    """Return the engine for runs of this purpose, with the reason for it.

    `requested` overrides the study's `simulation.engine`, and either overrides cosim's own choice. A recheck
    is always in plain ANDES, so that no scenario fails on the word of the compiled engine alone.
    """
    if purpose == "recheck":
        return EngineChoice("andes", "reference")
    requested = requested or study.settings.simulation.engine
    if requested:
        return EngineChoice(requested, "requested")
    if purpose in ("sweep", "outage"):
        return EngineChoice("compiled", "many_runs")
    if purpose in ("verdict", "baseline") and _has_long_events(study):
        return EngineChoice("compiled", "long_events")
    if purpose == "baseline" and is_large(study):
        return EngineChoice("compiled", "large_grid")
    return EngineChoice("andes", "reference")


def _has_long_events(study: Study) -> bool:
    start_s = min((event.time_s for event in study.events), default=0.0)
    return any(event.end_s > start_s + MINUTE_S for event in study.events)
