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


@dataclass(frozen=True)
class Scenario:
    name: str
    kind: str
    events: tuple[Event, ...]
    changes: Changes = field(default_factory=dict)

    def applied_to(self, study: Study) -> Study:
        """The study with this scenario's events and settings. Its grid is still the study's own."""
        settings = changed(study.settings, self.changes).model_copy(update={"events": list(self.events)})
        return replace(study, settings=settings, assumed={})


def changed(settings: Settings, changes: Changes) -> Settings:
    for path, value in changes.items():
        section, key = path.split(".")
        settings = settings.model_copy(
            update={section: getattr(settings, section).model_copy(update={key: value})}
        )
    return settings


def list_scenarios(study: Study) -> list[Scenario]:
    asked = study.settings.sweep
    scenarios = [
        *(_generator_trips(study) if asked.generator_trips else ()),
        *(_line_trips(study) if asked.line_trips else ()),
        *_load_steps(study),
        *(_link_failures(study) if asked.link_failures else ()),
        *_variants(study),
    ]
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
    for name, (start, end) in zip(flow.lines.names, flow.ends, strict=True):
        event = LineTrip(from_bus=start, to_bus=end, name=name)
        yield Scenario(f"line {start}-{end} ({name})", "line_trip", (event,))


def _load_steps(study: Study) -> Iterator[Scenario]:
    asked = study.settings.sweep
    grid = study.grid
    steps_pu = draw_steps_pu(study, asked.load_steps, seed=asked.seed, stream="sweep")
    for number, step_pu in enumerate(steps_pu, 1):
        # Signs alternate, so that even two steps have both; the draw is symmetric about zero.
        sign = np.copysign(1.0, step_pu.sum()) * (1 if number % 2 else -1)
        events = tuple(
            LoadStep(bus=grid.buses[at], power_mw=rounded(sign * step_pu[at] * grid.base_mva, 4))
            for at in np.flatnonzero(step_pu)
        )
        total_mw = sum(event.power_mw for event in events)
        yield Scenario(f"load step {number} ({total_mw:+.4g} MW)", "load_step", events)


def _link_failures(study: Study) -> Iterator[Scenario]:
    buses = study.units.buses
    for start, end in study.graph.links:
        event = LinkFailure(from_bus=buses[start], to_bus=buses[end])
        yield Scenario(f"link {buses[start]}-{buses[end]}", "link_failure", (*study.events, event))


def _variants(study: Study) -> Iterator[Scenario]:
    asked = study.settings.sweep
    events = tuple(study.events)
    # The controller stays the one that was designed, so a replay must not derive it anew.
    kept = {"control.weight": study.weight} if "control.weight" in study.assumed else {}
    for delay_s in dict.fromkeys(asked.delays_s):
        added_s = max(delay_s - study.settings.communication.delay_s, 0.0)
        changes = {"communication.delay_s": delay_s}
        if study.settings.simulation.limit_s is not None:  # The default allows for the delay by itself.
            changes["simulation.limit_s"] = study.limit_s + round(SETTLING_PER_DELAY * added_s)
        yield Scenario(f"delay {delay_s:.15g} s", "delay", events, changes | kept)
    for scale in dict.fromkeys(asked.inertia_scales):
        # A load model that was only assumed would give way if the scaled grid were unstable.
        case = {"case.inertia_scale": scale, "case.active_load": study.settings.case.active_load}
        yield Scenario(f"inertia x{scale:.15g}", "inertia", events, case | kept)
