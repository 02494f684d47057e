"""The `sitecustomize` module that `sweeps.Mischief` puts on the path of a sweep's simulation processes."""

import ctypes
import json
import os
import signal
import sys
import time
from pathlib import Path
from types import SimpleNamespace

FOLDER = Path(__file__).parent


def planned(name):
    return json.loads((FOLDER / "plan.json").read_text()).get(name)


class RecordedRunner:
    """Answers with the findings that ANDES gave in the test's own process."""

    def __init__(self, job):
        self._findings = json.loads((FOLDER / "recorded.json").read_text())

    def run(self, scenario):
        return SimpleNamespace(model_dump=lambda: self._findings[scenario.name])


def with_mischief(runner_class):
    class MischievousRunner(runner_class):
        def __init__(self, job):
            from cosim.core.errors import InputError

            if planned("load"):
                raise InputError("It was planned.", **planned("load"))
            super().__init__(job)

        def run(self, scenario):
            with (FOLDER / "visits").open("a") as visits:
                print(json.dumps([scenario.name, os.getpid(), os.getppid()]), file=visits)
            while planned(scenario.name) == "wait":
                time.sleep(0.05)
            action = planned(scenario.name)
            if action == "hang":
                ctypes.PyDLL(None).sleep(600)  # Native code that holds the interpreter's lock.
            if action == "crash":
                os.kill(os.getpid(), signal.SIGKILL)
            if action == "raise":
                raise ZeroDivisionError("planned")
            finding = super().run(scenario)
            assert "torch" not in sys.modules
            return finding

    return MischievousRunner


def install():
    from cosim.core.collector import rare_collections

    if (FOLDER / "recorded.json").exists():
        sys.modules["cosim.sweep.runner"] = SimpleNamespace(Runner=with_mischief(RecordedRunner))
        return
    with rare_collections():
        from cosim.sweep import runner
    runner.Runner = with_mischief(runner.Runner)


if "cosim.sweep.process" in sys.orig_argv:
    install()
