"""The `validate` command that repeats one scenario."""

import os
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from cosim.control.policy import Policy
from cosim.io.files import positional, write_atomic
from cosim.study.costs import CustomCost
from cosim.study.events import Event
from cosim.study.study import Study
from cosim.study.writing import study_files
from cosim.sweep.scenarios import Scenario
from cosim.sweep.store import digest
from cosim.validate.policies import has_other_path, needs_another_policy

_COMMAND = ("python", "-m", "cosim.validate")


@dataclass(frozen=True, eq=False)
class Replays:
    """Uses flags where they can say it all, and otherwise writes files."""

    study: Study
    source: Sequence[str] | None
    """The arguments that load the study; None if it was made in a script."""
    policy: Policy | str | Path | None
    """None for a sampled controller, which no command can name."""
    folder: Path | None

    def command(self, scenario: Scenario, key: str, *, may_write: bool) -> str | None:
        """None where it would take a file that cannot or may not be written."""
        if self.policy is None:
            return None
        flags = self._flags(scenario)
        arguments = flags or (self._study_file(scenario, key) if may_write else None)
        if arguments is None or self._policy_argument is None:
            return None
        # `validate` finds the study's own policy by itself, unless the units are others.
        others = needs_another_policy(flags or ()) or has_other_path(self.study)
        implied = flags and self.policy == self.study.policy_path and not others
        if not implied:
            arguments += option("--policy", self._policy_argument)
        return (subprocess.list2cmdline if os.name == "nt" else shlex.join)([*_COMMAND, *arguments])

    def _flags(self, scenario: Scenario) -> list[str] | None:
        if self.source is None:
            return None
        arguments = list(self.source)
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
        for file, text in study_files(scenario.applied_to(self.study), path).items():
            write_atomic(file, text)
        return [positional(path)]

    @cached_property
    def _policy_argument(self) -> str | None:
        if not isinstance(self.policy, Policy):
            return str(self.policy)
        if self.folder is None:
            return None
        path = self.folder / f"policy-{digest(self.policy)[:8]}.json"
        self.policy.save(path)
        return str(path)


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
