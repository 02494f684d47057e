"""The scenarios that a study's sweep settings ask for."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cosim.core.errors import InputError
from cosim.loading.derive import rounded
from cosim.study.default_limit import SETTLING_PER_DELAY
from cosim.study.events.catalog import Event, GeneratorTrip, LineTrip, LinkFailure, LoadStep
from cosim.study.settings import Settings
from cosim.study.study import Study
from cosim.train.disturbances import draw_steps_pu

Changes = dict[str, Any]
"""Settings in place of the study's, such as {"communication.delay_s": 0.5}."""

_LOAD_STEP_DIGITS = 4


@dataclass(frozen=True)
class Scenario:
    """One contingency of a sweep: its events, and any settings that it changes."""

    name: str
    """Unique within a sweep."""
    kind: str
    """One of "generator_trip", "line_trip", "load_step", "link_failure", "delay" and "inertia"."""
    events: tuple[Event, ...]
    changes: Changes = field(default_factory=dict)

    def applied_to(self, study: Study) -> Study:
        """Return the study with this scenario's events and settings. Its grid is not linearised again."""
        settings = changed(study.settings, self.changes)
        settings = settings.model_copy(update={"events": list(self.events)})
        return replace(study, settings=settings, assumed={})


def changed(settings: Settings, changes: Changes) -> Settings:
    """Return a copy of the settings with these changes, which are not validated."""
    for dotted_key, value in changes.items():
        section_name, key = dotted_key.split(".")
        section = getattr(settings, section_name).model_copy(update={key: value})
        settings = settings.model_copy(update={section_name: section})
    return settings


def list_scenarios(study: Study) -> list[Scenario]:
    """Return the scenarios of the study's [sweep] settings, or raise an `InputError` if there is none."""
    sweep = study.settings.sweep
    scenarios: list[Scenario] = []
    if sweep.generator_trips:
        scenarios += _generator_trips(study)
    if sweep.line_trips:
        scenarios += _line_trips(study)
    scenarios += _load_steps(study)
    if sweep.link_failures:
        scenarios += _link_failures(study)
    scenarios += _delays(study)
    scenarios += _inertia_scales(study)
    if not scenarios:
        raise InputError(
            f"{study.name}: the [sweep] settings leave no scenario. "
            "Switch on generator_trips or line_trips, or raise load_steps.",
            kind="missing",
            file=study.name,
            field="sweep",
        )
    return scenarios


def _generator_trips(study: Study) -> Iterator[Scenario]:
    for generator in study.grid.machines + study.grid.inverters:
        event = GeneratorTrip(bus=generator.bus, name=generator.name)
        yield Scenario(f"generator {generator.bus} ({generator.name})", "generator_trip", (event,))


def _line_trips(study: Study) -> Iterator[Scenario]:
    flow = study.grid.flow
    for name, (from_bus, to_bus) in zip(flow.lines.names, flow.ends, strict=True):
        event = LineTrip(from_bus=from_bus, to_bus=to_bus, name=name)
        yield Scenario(f"line {from_bus}-{to_bus} ({name})", "line_trip", (event,))


def _load_steps(study: Study) -> Iterator[Scenario]:
    sweep = study.settings.sweep
    grid = study.grid
    steps_pu = draw_steps_pu(study, sweep.load_steps, seed=sweep.seed, stream="sweep")
    for number, step_pu in enumerate(steps_pu, 1):
        # Signs alternate, so that even two steps have both; the draw is symmetric about zero.
        wanted_sign = 1 if number % 2 else -1
        drawn_sign = np.copysign(1.0, step_pu.sum())
        step_mw = wanted_sign * drawn_sign * step_pu * grid.base_mva
        events = tuple(
            LoadStep(bus=grid.buses[index], power_mw=rounded(step_mw[index], _LOAD_STEP_DIGITS))
            for index in np.flatnonzero(step_pu)
        )
        total_mw = sum(event.power_mw for event in events)
        yield Scenario(f"load step {number} ({total_mw:+.4g} MW)", "load_step", events)


def _link_failures(study: Study) -> Iterator[Scenario]:
    buses = study.units.buses
    for start, end in study.graph.links:
        event = LinkFailure(from_bus=buses[start], to_bus=buses[end])
        yield Scenario(f"link {buses[start]}-{buses[end]}", "link_failure", (*study.events, event))


def _delays(study: Study) -> Iterator[Scenario]:
    settings = study.settings
    for delay_s in dict.fromkeys(settings.sweep.delays_s):
        changes = {"communication.delay_s": delay_s}
        if settings.simulation.limit_s is not None:  # The default limit allows for the delay by itself.
            added_delay_s = max(delay_s - settings.communication.delay_s, 0.0)
            changes["simulation.limit_s"] = study.limit_s + round(SETTLING_PER_DELAY * added_delay_s)
        changes |= _designed_weight(study)
        yield Scenario(f"delay {delay_s:.15g} s", "delay", tuple(study.events), changes)


def _inertia_scales(study: Study) -> Iterator[Scenario]:
    settings = study.settings
    for scale in dict.fromkeys(settings.sweep.inertia_scales):
        # A load model that was only assumed would give way if the scaled grid were unstable.
        changes = {"case.inertia_scale": scale, "case.active_load": settings.case.active_load}
        changes |= _designed_weight(study)
        yield Scenario(f"inertia x{scale:.15g}", "inertia", tuple(study.events), changes)


def _designed_weight(study: Study) -> Changes:
    """Return the change that pins an assumed consensus weight, which a replay would derive anew."""
    return {"control.weight": study.weight} if "control.weight" in study.assumed else {}
