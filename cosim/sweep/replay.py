"""The `validate` command that repeats one scenario."""

import os
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from cosim.control.agc import AgcLaw
from cosim.control.policy import Policy
from cosim.io.files import positional, write_atomic
from cosim.linear.plant import is_large
from cosim.simulate.andes.run.engines import engine_for
from cosim.study.costs.functions import CustomCost
from cosim.study.events.catalog import Event
from cosim.study.fingerprint import training_fingerprint
from cosim.study.settings import Engine
from cosim.study.study import Study
from cosim.study.writing import study_files
from cosim.sweep.scenarios import Scenario
from cosim.sweep.store import digest
from cosim.validate.policies import own_policy

_COMMAND = ("python", "-m", "cosim.validate")


@dataclass(frozen=True, eq=False)
class Replays:
    """Uses flags where they can say it all, and otherwise writes files.

    Whatever `validate` would derive or tune otherwise than the sweep did is stated in the command.
    """

    study: Study
    source: Sequence[str] | None
    """The arguments that load the study; None if it was made in a script."""
    policy: Policy | str | Path | None
    """A `Policy` is saved in the folder. None is a sampled controller, which no command can name."""
    folder: Path | None
    linear_gain: float | None = None
    """Of the sweep's linear DAI."""
    agc: AgcLaw | None = None
    """Of the sweep's AGC, whether that is the policy or runs beside it."""

    def command(
        self, scenario: Scenario, key: str, *, may_write: bool, engine: Engine | None = None
    ) -> str | None:
        """None where it would take a file that cannot or may not be written."""
        if self.policy is None:
            return None
        scenario = self._with_sweeps_choices(scenario, engine)
        flags = self._flags(scenario)
        arguments = flags or (self._study_file(scenario, key) if may_write else None)
        if arguments is None or self._policy_argument is None:
            return None
        if self.linear_gain and not (flags and self._is_tuned_alike(scenario)):
            arguments += ["--linear-gain", repr(self.linear_gain)]
        # With other units, a scenario's changes could make `validate` set the study's policy aside.
        is_implied = flags and self.policy == own_policy(self.study) and not self.study.has_other_units
        if not is_implied:
            arguments += option("--policy", self._policy_argument)
        return (subprocess.list2cmdline if os.name == "nt" else shlex.join)([*_COMMAND, *arguments])

    def _with_sweeps_choices(self, scenario: Scenario, engine: Engine | None) -> Scenario:
        """Add the engine and AGC's gains to the scenario's changes, where `validate` might choose others."""
        changes = dict(scenario.changes)
        if self.agc and changes:
            changes["agc.proportional"] = float(self.agc.proportional)
            changes["agc.integral_per_s"] = float(self.agc.integral_per_s)
        # On a large grid, `validate` chooses an engine for the baselines too.
        if engine and (engine != engine_for(scenario.applied_to(self.study)) or is_large(self.study)):
            changes["simulation.engine"] = engine
        return replace(scenario, changes=changes)

    def _is_tuned_alike(self, scenario: Scenario) -> bool:
        """Whether `validate` would come to the sweep's linear gain by itself."""
        return training_fingerprint(scenario.applied_to(self.study)) == self._fingerprint

    @cached_property
    def _fingerprint(self) -> str:
        return training_fingerprint(self.study)

    def _flags(self, scenario: Scenario) -> list[str] | None:
        if self.source is None:
            return None
        arguments = _with_keys_in_lower_case(self.source)
        for path, value in scenario.changes.items():
            arguments += ["--set", f"{path}={value}"]
        for event in scenario.events if list(scenario.events) != self.study.events else ():
            flag = _event_flag(event)
            if flag is None:
                return None
            arguments += flag
        return arguments

    def _study_file(self, scenario: Scenario, key: str) -> list[str] | None:
        if self.folder is None or isinstance(self.study.units.costs.base, CustomCost):
            return None
        path = self.folder / f"{scenario.kind}-{key[:8]}.toml"
        if self.study.grid.series_files:  # Their copies keep their names, so each study needs its own folder.
            path = path.with_suffix("") / path.name
        for file, text in study_files(scenario.applied_to(self.study), path).items():
            write_atomic(file, text)
        return [positional(path)]

    @cached_property
    def _policy_argument(self) -> str | None:
        if isinstance(self.policy, Path) and not self.policy.suffix:
            return str(self.policy.absolute())  # A file named 'none' is not that word.
        if not isinstance(self.policy, Policy):
            return str(self.policy)
        if self.folder is None:
            return None
        path = self.folder / f"policy-{digest(self.policy)[:8]}.json"
        self.policy.save(path)
        return str(path)


def _with_keys_in_lower_case(words: Sequence[str]) -> list[str]:
    """A later --set replaces an earlier one only if both spell the key alike."""
    folded = list(words)
    for place, word in enumerate(words[:-1]):
        if word == "--set":
            key, _, value = words[place + 1].partition("=")
            folded[place + 1] = f"{key.strip().lower()}={value}"
    return folded


def option(flag: str, value: str) -> list[str]:
    """Joined where the value would be taken for a flag."""
    return [f"{flag}={value}"] if value.startswith("-") else [flag, value]


def _event_flag(event: Event) -> list[str] | None:
    """None for an event that no flag describes: flags act at the default time, and for good."""
    if not event.flag or not event.time_s == event.end_s == type(event).model_fields["time_s"].default:
        return None
    flag, *fields = event.flag
    words = [str(value) for name in fields if (value := getattr(event, name)) not in (None, "")]
    if any(":" in str(bus) for bus in event.buses) or words[-1] != words[-1].strip():
        return None
    return option(flag, ":".join(words))
