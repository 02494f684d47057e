"""Small studies for tests, from ANDES's own cases or edited copies of them."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import andes
import pandas as pd

from cosim import Policy, load_study
from cosim.checks.assessment import Outcome, assess
from cosim.checks.criteria import CRITERIA
from cosim.checks.scoring import Evidence
from cosim.cli import main
from cosim.control.controller import NamedController
from cosim.linear.stability import Stability
from cosim.simulate.andes.simulator import AndesSimulator

KUNDUR = "kundur/kundur_full.json"
IEEE14 = "ieee14/ieee14.json"
IEEE14_BUSES = [1, 2, 3, 6, 8]
IEEE14_GAIN = 0.03
STEP = {"type": "load_step", "bus": 4, "power_mw": 20.0}


def case_data(name):
    return json.loads(Path(andes.get_case(name)).read_text())


def write_case(folder, data, name="grid.json"):
    path = folder / name
    path.write_text(json.dumps(data))
    return path


def small(columns=None, events=(STEP,), source=f"andes:{IEEE14}", cost_function=None, **sections):
    """IEEE 14 with five units on a ring. `columns` are the unit table's, beside `bus`."""
    table = pd.DataFrame({"bus": IEEE14_BUSES} | (columns or {"cost": [1.0, 2.0, 0.5, 1.5, 0.8]}))
    settings = {
        "control": {"weight": 10.0},
        "communication": {"graph": "ring"},
        "simulation": {"limit_s": 200.0, "step_s": 0.1},
    }
    settings = {name: settings.get(name, {}) | sections.get(name, {}) for name in {*settings, *sections}}
    return load_study(
        source, units=table, settings=settings | {"events": list(events)}, cost_function=cost_function
    )


@cache
def plain():
    return small()


def changed(study, **sections):
    """The study with other settings that leave its grid as it is."""
    updates = {
        name: getattr(study.settings, name).model_copy(update=values) for name, values in sections.items()
    }
    return replace(study, settings=study.settings.model_copy(update=updates))


def linear(study, gain=IEEE14_GAIN):
    return Policy.linear(study.units.buses, gain)


def outcome_of(simulator, policy, events=None, label="test", for_s=None):
    run = simulator.run(policy, events, for_s=for_s)
    return Outcome(NamedController(policy, label), run, simulator.stability(policy, run))


def compiled(study):
    """Return an ANDES simulator on the compiled engine. The engines' tests hold that to plain ANDES."""
    simulator = AndesSimulator(study)
    simulator.engine = "compiled"
    return simulator


def judge(study, policy, events=None, simulator=None, for_s=None):
    """One ANDES run, its checks by name, and its comparison with the optimum."""
    outcome = outcome_of(simulator or compiled(study), policy, events, for_s=for_s)
    assessment = assess(study, outcome)
    return outcome.run, {check.name: check for check in assessment.checks}, assessment.optimality


def checked(name, study, run=None, optimality=None, stability=None):
    """One check by itself."""
    criterion = next(criterion for criterion in CRITERIA if criterion.score.__name__ == name)
    return criterion.check(Evidence(study, run, optimality, stability or Stability((), 0)))


def check_damping(stability):
    return checked("damping", plain(), stability=stability)


def failed(checks):
    return [name for name, check in checks.items() if not check.passed]


def command(capsys, *words):
    """Exit status, standard output and standard error of a command run in this process."""
    try:
        status = main([str(word) for word in words])
    except SystemExit as stop:
        status = stop.code
    return status, *capsys.readouterr()
