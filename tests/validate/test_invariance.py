"""A verdict and its figures do not change with anything that is not physical."""

import json
import random

import andes
import numpy as np
import pytest
from scipy import linalg

import cosim
from cosim.linear.plant import full_plant
from cosim.simulate.andes.linearize.descriptors import jacobian
from cosim.simulate.andes.simulator import AndesSimulator
from tests.support import four_buses
from tests.support.four_buses import POLICY, data, loaded, more_load, run_to, started, step, with_deadbands
from tests.support.grids import case_data, command, write_case

STABILISER = dict.fromkeys(("A1", "A2", "A3", "A4", "A5", "A6"), 0) | {
    "MODE": 2,
    "KS": 2,
    "LSMAX": 0.1,
    "LSMIN": -0.1,
}
STABILISER |= {"T1": 0.5, "T2": 0.05, "T3": 0.5, "T4": 0.05, "T5": 10, "T6": 10}
SETTINGS = {"simulation": {"step_s": 0.1}, "meters": {"filter_s": 0.05, "washout_s": 0.15}}


def grid():
    """With stabilisers that leave it to ANDES to find them a meter."""
    case = data()
    return case | {"IEEEST": [STABILISER | {"idx": f"PSS_{k}", "avr": f"SEXS_{k}"} for k in (1, 2)]}


def shuffled(case, generator):
    tables = generator.sample(list(case.items()), len(case))
    # ANDES generates all of its code again for settings in another order.
    return {name: rows if name == "_config" else generator.sample(rows, len(rows)) for name, rows in tables}


def renamed(case, generator):
    text = json.dumps(case)
    for idx in (row["idx"] for name in ("GENROU", "TGOV1", "SEXS", "Line") for row in case.get(name, [])):
        text = text.replace(f'"{idx}"', f'"x{generator.getrandbits(24)}"')
    return json.loads(text)


def own_meters(case, generator):
    case["BusFreq"] = [{"idx": f"F{bus}", "bus": bus} for bus in (1, 2, generator.choice((3, 4)))]
    for bus, stabiliser in enumerate(case["IEEEST"], 1):
        stabiliser["busf"] = f"F{bus}"
    return case


def figures(report):
    run = report.data["runs"]["policy"]
    return {
        "checks": report.checks.passed.to_dict(),
        "said": four_buses.kinds(report),
        "fine": [run[key] for key in ("nadir_hz", "rocof_hz_per_s", "min_damping", "lowest_voltage_pu")],
        "at rest": [report.dispatch["demand_mw"], *report.units.injection_mw.sort_index()],
        "settling_s": run["settling_s"],
    }


def validated(folder, case, time_s=1.0):
    study = cosim.load_study(write_case(folder, case), settings=SETTINGS | {"events": [step(time_s=time_s)]})
    system = loaded(folder / "grid.json")
    return figures(run_to(started(system, study, events=True), time_s + 40))


def assert_same(found, expected, rel):
    assert (found["checks"], found["said"]) == (expected["checks"], expected["said"])
    assert found["fine"] == pytest.approx(expected["fine"], rel=rel)
    assert found["at rest"] == pytest.approx(expected["at rest"], rel=5 * rel)
    assert found["settling_s"] == pytest.approx(expected["settling_s"], abs=0.2)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    found = validated(tmp_path_factory.mktemp("grid"), grid())
    assert all(found["checks"].values())
    return found


@pytest.mark.parametrize("seed", range(2))
def test_order_names_a_zero_deadband_spare_meters_and_a_later_event(tmp_path, expected, seed):
    generator = random.Random(seed)
    case = shuffled(with_deadbands(renamed(own_meters(grid(), generator), generator), 0.0), generator)
    assert_same(validated(tmp_path, case, generator.uniform(0.5, 3)), expected, rel=1e-3)


def test_the_command_line_and_a_script_with_its_own_event(tmp_path, capsys, expected):
    path = write_case(tmp_path, grid())
    options = [
        f"--set={section}.{key}={value}" for section, keys in SETTINGS.items() for key, value in keys.items()
    ]
    status, output, _ = command(
        capsys, "validate", path, "--step", "3:5", "--policy", POLICY, "--out", tmp_path, *options
    )
    assert status == 0, output
    assert_same(figures(cosim.load_report(tmp_path)), expected, rel=1e-3)
    system = more_load(loaded(path))
    assert_same(
        figures(run_to(started(system, cosim.load_study(path, settings=SETTINGS)), 41.0)), expected, rel=1e-3
    )


def test_what_is_derived_does_not_depend_on_the_order_in_the_file(tmp_path):
    def derived(case):
        study = cosim.load_study(write_case(tmp_path, case))
        return study.units.buses, study.graph.links.tolist(), study.settings.model_dump()

    case = case_data("ieee14/ieee14.json")
    assert derived(shuffled(case, random.Random(0))) == derived(case)


def test_with_no_control_the_run_and_the_modes_are_plain_andess(tmp_path):
    case = grid() | {
        "Alter": [{"t": 1.0, "model": "PQ", "dev": "PQ_1", "src": "Req", "method": "*", "amount": 1.05}]
    }
    settings = SETTINGS | {"case": {"active_load": "case", "keep_events": True}, "events": []}
    study = cosim.load_study(write_case(tmp_path, case), settings=settings)
    simulator = AndesSimulator(study)
    simulator.run(cosim.Policy.linear((1, 2), 0.1), for_s=1)
    run = simulator.run(None, for_s=3)

    system = andes.load(str(tmp_path / "grid.json"), no_output=True, default_config=True)
    system.PFlow.run()
    system.TDS.config.no_tqdm = 1
    system.TDS.config.tstep = 0.1
    system.TDS.config.tf = run.time_s[-1]
    system.TDS.run()
    speeds = system.dae.ts.x[:, system.GENROU.omega.a]
    np.testing.assert_allclose(run.traces.deviation_hz[-len(speeds) :], 60 * (speeds - 1), atol=1e-6)
    # ANDES's EIG is wrong for stabilisers with bypassed filters, so QZ takes its Jacobians.
    dae = system.dae
    theirs = linalg.eigvals(jacobian(system).toarray(), np.diag(np.r_[dae.Tf, np.zeros(dae.m)]))
    ours = np.linalg.eigvals(full_plant(study, run.final.descriptors[0]).a)
    swings = theirs[(theirs.imag > 0.1) & (np.abs(theirs) < 100)]
    assert len(swings) > 1 and np.abs(swings[:, None] - ours).min(axis=1).max() < 1e-6
