"""A study whose scenarios take a fraction of a second, and a way to make them misbehave."""

import json
import time
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

import psutil

from cosim import Policy, load_study
from cosim.study.fingerprint import training_fingerprint
from cosim.sweep.runner import Job, Runner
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


@cache
def serial():
    """The findings of the small study, from this process and with no Dask."""
    return {item.name: small_runner().run(item).model_dump() for item in list_scenarios(small_study())}


def findings(sweep):
    keys = ("status", "reason", "runs", "engine")
    return {entry["name"]: {key: entry[key] for key in keys} for entry in sweep.data["scenarios"]}


def save_inputs(folder):
    """The arguments of a command that sweeps the small study."""
    (folder / "small.toml").write_text(STUDY)
    small_policy().save(folder / "policy.json")
    return [str(folder / "small.toml"), "--policy", str(folder / "policy.json")]


_HOOK = """
import sys

if "cosim.sweep.process" in sys.orig_argv:
    import ctypes, json, os, pathlib, time
    from cosim.sweep.runner import Runner

    folder, real = pathlib.Path(__file__).parent, Runner.run

    def run(self, scenario):
        def planned():
            return json.loads((folder / "plan.json").read_text()).get(scenario.name)

        with (folder / "visits").open("a") as visits:
            print(json.dumps([scenario.name, os.getpid(), os.getppid()]), file=visits)
        while planned() == "wait":
            time.sleep(0.1)
        if planned() == "hang":
            ctypes.PyDLL(None).sleep(600)  # Native code that holds the interpreter's lock.
        if planned() == "crash":
            os.kill(os.getpid(), 9)
        if planned() == "raise":
            raise ZeroDivisionError("planned")
        finding = real(self, scenario)
        assert "torch" not in sys.modules
        return finding

    Runner.run = run
"""


class Mischief:
    """With `folder` on their path, simulation processes log each scenario and follow a plan."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        (self.folder / "sitecustomize.py").write_text(_HOOK)
        self.plan({})
        self.forget()

    def plan(self, actions):
        """For a scenario's name: 'wait' (until the plan changes), 'hang', 'crash' or 'raise'."""
        (self.folder / "next.json").write_text(json.dumps(actions))
        (self.folder / "next.json").replace(self.folder / "plan.json")

    def forget(self):
        (self.folder / "visits").write_text("")

    def visits(self, name=None):
        """(scenario, its process, the worker's process) for each scenario begun."""
        lines = (self.folder / "visits").read_text().split("\n")[:-1]
        return [visit for visit in map(json.loads, lines) if name in (None, visit[0])]


def until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "Waited in vain."
        time.sleep(0.1)
    return result


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
