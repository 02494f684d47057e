"""The four-bus grid as a JSON case to edit, as a study, and as a user's own script."""

import json
from functools import cache

import andes

import cosim
from cosim.study.fingerprint import training_fingerprint
from tests.support.grids import write_case
from tests.support.raw_files import FAULTS

BASE = FAULTS / "base.json"
POLICY = "linear:0.1"
RATINGS_PU = (3.0, 2.5)
"""Of the two machines, which give 130 and 120 MW with a droop of 5%."""


def data():
    return json.loads(BASE.read_text())


def step(power_mw=5.0, time_s=1.0, bus=3):
    return {"type": "load_step", "bus": bus, "power_mw": power_mw, "time_s": time_s}


def with_deadbands(case, width_pu):
    case["TGOV1DB"] = [row | {"dbL": -width_pu, "dbU": width_pu} for row in case.pop("TGOV1")]
    return case


def study_of(folder, case, /, units=None, **settings):
    return cosim.load_study(write_case(folder, case), units=units, settings=settings)


@cache
def base_study():
    return cosim.load_study(BASE)


def with_known_baseline(study):
    """`POLICY`, with a single gain on record as a trained one has, which spares the tuning."""
    policy = cosim.Policy.linear(study.buses, 0.1)
    policy.info.update(fingerprint=training_fingerprint(study), single_gain=0.05, sides=1)
    return policy


def loaded(path=BASE):
    """Not yet set up, with loads of constant power."""
    system = andes.load(str(path), setup=False, no_output=True, default_config=True)
    system.PQ.config.p2p = 1
    system.PQ.config.p2z = 0
    system.TDS.config.no_tqdm = 1
    system.TDS.config.tstep = 0.1
    return system


def started(system, study=None, policy=POLICY, **options):
    cosim.attach(system, study or base_study(), policy=policy, **options)
    system.setup()
    system.PFlow.run()
    return system


def run_to(system, end_s):
    system.TDS.config.tf = end_s
    system.TDS.run()
    return cosim.check_optimality(system)


def more_load(system, power_pu=0.05, time_s=1.0):
    system.add("Alter", t=time_s, model="PQ", dev="PQ_1", src="Ppf", method="+", amount=power_pu)
    return system


def kinds(report):
    return [item["kind"] for item in report.data["qualifications"] + report.data["cautions"]]


def caution(report, kind):
    return next(item["text"] for item in report.data["cautions"] if item["kind"] == kind)
