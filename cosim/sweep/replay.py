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
from cosim.simulate.andes.run.engines import choose_engine
from cosim.study.costs.functions import CustomCost
from cosim.study.events.catalog import Event
from cosim.study.fingerprint import training_fingerprint
from cosim.study.settings import Engine
from cosim.study.study import Study
from cosim.study.writing import study_files
from cosim.sweep.scenarios import Scenario
from cosim.sweep.store import digest
from cosim.validate.policies import usable_policy_file

_COMMAND = ("python", "-m", "cosim.validate")


@dataclass(frozen=True, eq=False)
class Replays:
    """Builds the `validate` command for each scenario of a sweep.

    It uses flags where they can express the scenario, and otherwise writes a study file. The command states
    whatever `validate` would derive or tune differently from the sweep.
    """

    study: Study
    source: Sequence[str] | None
    """The command-line arguments that load the study, or None if it was made in a script."""
    policy: Policy | str | Path | None
    """A `Policy` is saved in the folder. None is a sampled controller, which no command can name."""
    folder: Path | None
    """Where study files and the policy may be written."""
    linear_gain: float | None = None
    """The gain of the sweep's linear DAI, in p.u./rad."""
    agc: AgcLaw | None = None
    """The gains of the sweep's AGC, whether that is the policy or a baseline."""

    def command(
        self, scenario: Scenario, key: str, *, may_write: bool, engine: Engine | None = None
    ) -> str | None:
        """Return the shell command that repeats a scenario, or None if it needs a file that is not written.

        Args:
            scenario: What to repeat.
            key: The scenario's digest, which names its study file.
            may_write: Whether to write a study file where flags are not enough.
            engine: The engine on which the scenario ran.
        """
        if self.policy is None:
            return None
        scenario = self._with_choices_of_sweep(scenario, engine)
        arguments = self._as_flags(scenario)
        uses_flags = arguments is not None
        if not uses_flags and may_write:
            arguments = self._as_study_file(scenario, key)
        if arguments is None or self._policy_argument is None:
            return None

        gain_is_implied = uses_flags and self._tunes_same_gain(scenario)
        if self.linear_gain and not gain_is_implied:
            arguments += ["--linear-gain", repr(self.linear_gain)]
        policy_is_implied = uses_flags and self._runs_policy_of_study()
        if not policy_is_implied:
            arguments += _option("--policy", self._policy_argument)
        return _shell_line([*_COMMAND, *arguments])

    def _with_choices_of_sweep(self, scenario: Scenario, engine: Engine | None) -> Scenario:
        """Add the engine and AGC's gains to the scenario's changes, where `validate` might choose others."""
        changes = dict(scenario.changes)
        if self.agc and changes:
            changes["agc.proportional"] = float(self.agc.proportional)
            changes["agc.integral_per_s"] = float(self.agc.integral_per_s)
        if engine:
            default_engine = choose_engine(scenario.applied_to(self.study), "verdict").engine
            # On a large grid, `validate` chooses an engine for the baselines too.
            if engine != default_engine or is_large(self.study):
                changes["simulation.engine"] = engine
        return replace(scenario, changes=changes)

    def _tunes_same_gain(self, scenario: Scenario) -> bool:
        """Return whether `validate` would come to the sweep's linear gain by itself."""
        return training_fingerprint(scenario.applied_to(self.study)) == self._fingerprint

    @cached_property
    def _fingerprint(self) -> str:
        return training_fingerprint(self.study)

    def _runs_policy_of_study(self) -> bool:
        """Return whether `validate` would come to the sweep's policy by itself."""
        # With other units, a scenario's changes could make `validate` set the study's policy aside.
        return self.policy == usable_policy_file(self.study) and not self.study.has_other_units

    def _as_flags(self, scenario: Scenario) -> list[str] | None:
        """Return the study's arguments with flags for the scenario, or None if flags cannot express it."""
        if self.source is None:
            return None
        arguments = _with_keys_in_lower_case(self.source)
        for key, value in scenario.changes.items():
            arguments += ["--set", f"{key}={value}"]
        if list(scenario.events) == self.study.events:
            return arguments
        for event in scenario.events:
            flag = _event_flag(event)
            if flag is None:
                return None
            arguments += flag
        return arguments

    def _as_study_file(self, scenario: Scenario, key: str) -> list[str] | None:
        """Write the scenario as a study, and return its argument. No file can hold a cost function."""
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
        """The value of --policy. A `Policy` is saved when this is first read."""
        if isinstance(self.policy, Path) and not self.policy.suffix:
            return str(self.policy.absolute())  # A file named 'none' is not that word.
        if not isinstance(self.policy, Policy):
            return str(self.policy)
        if self.folder is None:
            return None
        path = self.folder / f"policy-{digest(self.policy)[:8]}.json"
        self.policy.save(path)
        return str(path)


def _with_keys_in_lower_case(arguments: Sequence[str]) -> list[str]:
    """Spell each --set key in lower case. A later --set replaces only one that is spelt alike."""
    lowered = list(arguments)
    for index, argument in enumerate(arguments[:-1]):
        if argument == "--set":
            key, _, value = arguments[index + 1].partition("=")
            lowered[index + 1] = f"{key.strip().lower()}={value}"
    return lowered


def _event_flag(event: Event) -> list[str] | None:
    """Return the flag and the value that describe an event, or None if no flag does."""
    if not event.flag:
        return None
    # A flag's event comes at the default time, and is never undone.
    default_time_s = type(event).model_fields["time_s"].default
    if event.time_s != default_time_s or event.end_s != default_time_s:
        return None
    flag, *field_names = event.flag
    values = [getattr(event, name) for name in field_names]
    parts = [str(value) for value in values if value not in (None, "")]
    # `validate` splits the value at colons, and strips each part.
    if any(":" in str(bus) for bus in event.buses) or parts[-1] != parts[-1].strip():
        return None
    return _option(flag, ":".join(parts))


def _option(flag: str, value: str) -> list[str]:
    """Return a flag and its value, as one word where the value would be taken for another flag."""
    return [f"{flag}={value}"] if value.startswith("-") else [flag, value]


def _shell_line(words: Sequence[str]) -> str:
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
