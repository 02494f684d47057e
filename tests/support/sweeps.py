"""A study whose scenarios take a fraction of a second, and a way to make them misbehave."""

import json
import os
import shutil
import time
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil

from cosim import Policy, load_study
from cosim.study.fingerprint import training_fingerprint
from cosim.sweep.job import Job
from cosim.sweep.runner import Runner
from cosim.sweep.scenarios import changed, list_scenarios

GAIN = 0.05
LINEAR_GAIN = 0.03
STUDY = """format = 1
name = "small"

[case]
file = "andes:ieee14/ieee14_full.xlsx"

[control]
weight = 20.0

[simulation]
step_s = 0.2
limit_s = 40.0
window_s = 2.0

[tolerances]
frequency_hz = 0.01
dispatch = 0.05
marginal_cost = 0.1
damping = 0.02

[training]
epochs = 2
batch = 2
horizon_s = 2.0

[sweep]
generator_trips = false
line_trips = false
load_steps = 5
"""
EVERY_KIND = {
    "generator_trips": True,
    "line_trips": True,
    "link_failures": True,
    "delays_s": [0.2, 0.2],
    "inertia_scales": [0.5],
}
"""The [sweep] settings that give scenarios of every kind."""


@cache
def small_study():
    settings = tomllib.loads(STUDY)
    return load_study(settings["case"]["file"], settings=settings)


def with_settings(study, **sections):
    """`with_settings(study, sweep={"seed": 1})`, without loading the case again."""
    changes = {f"{name}.{key}": value for name, values in sections.items() for key, value in values.items()}
    return replace(study, settings=changed(study.settings, changes))


def small_policy(gain=GAIN):
    """It records a baseline gain as a trained one does, which spares the tuning."""
    study = small_study()
    policy = Policy.linear(study.units.buses, gain)
    policy.info.update(fingerprint=training_fingerprint(study), single_gain=LINEAR_GAIN, sides=2)
    return policy


def small_job(study=None, gain=GAIN):
    study = study or small_study()
    return Job(study, small_policy(gain), Policy.linear(study.units.buses, LINEAR_GAIN))


@cache
def small_runner():
    return Runner(small_job())


def scenario_named(beginning, study=None):
    """The first scenario, of any kind, whose name begins like this."""
    study = with_settings(study or small_study(), sweep=EVERY_KIND)
    return next(scenario for scenario in list_scenarios(study) if scenario.name.startswith(beginning))


@cache
def serial_findings():
    """The findings of the small study by name, from this process and with no Dask."""
    scenarios = list_scenarios(small_study())
    return {scenario.name: small_runner().run(scenario).model_dump() for scenario in scenarios}


def findings_of(sweep):
    """A sweep's findings, in the form of `serial_findings`."""
    keys = ("status", "reason", "runs", "engine")
    return {entry["name"]: {key: entry[key] for key in keys} for entry in sweep.data["scenarios"]}


class Inputs(NamedTuple):
    study: str
    policy: str

    @property
    def arguments(self):
        return [self.study, "--policy", self.policy]


def save_inputs(folder):
    """Save the small study and its policy, for a command to sweep."""
    (folder / "small.toml").write_text(STUDY)
    small_policy().save(folder / "policy.json")
    return Inputs(str(folder / "small.toml"), str(folder / "policy.json"))


class Visit(NamedTuple):
    """A scenario that was begun."""

    scenario: str
    process_pid: int
    worker_pid: int


class Mischief:
    """With `folder` on their path, simulation processes log each scenario and follow a plan."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        shutil.copy(Path(__file__).with_name("simulation_hook.py"), self.folder / "sitecustomize.py")
        self.reset()

    @property
    def python_path(self):
        """The PYTHONPATH for a process whose simulation processes are to follow the plan."""
        return os.pathsep.join(filter(None, [str(self.folder), os.environ.get("PYTHONPATH")]))

    def reset(self):
        self.plan({})
        self.forget_visits()
        (self.folder / "recorded.json").unlink(missing_ok=True)

    def plan(self, actions):
        """Set an action for a scenario's name: 'wait' (until the plan changes), 'hang', 'crash' or 'raise'.

        Under the name 'load', a dict has the arguments of an `InputError` that loading the study raises.
        """
        (self.folder / "next.json").write_text(json.dumps(actions))
        (self.folder / "next.json").replace(self.folder / "plan.json")

    def use_recorded_findings(self):
        """Have new processes answer with `serial_findings`, which spares each the loading of ANDES."""
        (self.folder / "recorded.json").write_text(json.dumps(serial_findings()))

    def forget_visits(self):
        (self.folder / "visits").write_text("")

    def visits(self, scenario=None):
        whole_lines = (self.folder / "visits").read_text().split("\n")[:-1]
        visits = [Visit(*json.loads(line)) for line in whole_lines]
        return [visit for visit in visits if scenario in (None, visit.scenario)]


def until(condition, seconds=240):
    """Wait for a condition, and return its value."""
    deadline = time.monotonic() + seconds
    while True:
        value = condition()
        if value:
            return value
        assert time.monotonic() < deadline, "Waited in vain."
        time.sleep(0.05)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
