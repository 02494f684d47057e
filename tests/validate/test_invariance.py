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
from tests.support.four_buses import (
    POLICY,
    data,
    kinds,
    loaded,
    more_load,
    run_to,
    started,
    step,
    with_deadbands,
)
from tests.support.grids import case_data, command, write_case

pytestmark = pytest.mark.slow


BYPASSED_FILTERS = dict.fromkeys(("A1", "A2", "A3", "A4", "A5", "A6"), 0)
TIME_CONSTANTS_S = {"T1": 0.5, "T2": 0.05, "T3": 0.5, "T4": 0.05, "T5": 10, "T6": 10}
STABILISER = BYPASSED_FILTERS | TIME_CONSTANTS_S | {"MODE": 2, "KS": 2, "LSMAX": 0.1, "LSMIN": -0.1}
METERS = {"filter_s": 0.05, "washout_s": 0.15}
SETTINGS = {"simulation": {"step_s": 0.1, "engine": "compiled"}, "meters": METERS}


def stabilised_case():
    """Return the four-bus grid with stabilisers that leave it to ANDES to find them a meter."""
    stabilisers = [STABILISER | {"idx": f"PSS_{number}", "avr": f"SEXS_{number}"} for number in (1, 2)]
    return data() | {"IEEEST": stabilisers}


def shuffled(case, generator):
    tables = generator.sample(list(case.items()), len(case))
    # ANDES generates all of its code again for settings in another order.
    return {name: rows if name == "_config" else generator.sample(rows, len(rows)) for name, rows in tables}


def renamed(case, generator):
    text = json.dumps(case)
    for model in ("GENROU", "TGOV1", "SEXS", "Line"):
        for device in case.get(model, []):
            text = text.replace(f'"{device["idx"]}"', f'"x{generator.getrandbits(24)}"')
    return json.loads(text)


def with_own_meters(case, generator):
    case["BusFreq"] = [{"idx": f"F{bus}", "bus": bus} for bus in (1, 2, generator.choice((3, 4)))]
    for bus, stabiliser in enumerate(case["IEEEST"], 1):
        stabiliser["busf"] = f"F{bus}"
    return case


def report_of_step(folder, case, time_s=1.0):
    path = write_case(folder, case)
    study = cosim.load_study(path, settings=SETTINGS | {"events": [step(time_s=time_s)]})
    return run_to(started(loaded(path), study, events=True), time_s + 40)


def assert_same(report, reference):
    assert report.checks.passed.to_dict() == reference.checks.passed.to_dict()
    assert kinds(report) == kinds(reference)
    run = report.data["runs"]["policy"]
    reference_run = reference.data["runs"]["policy"]
    for figure in ("nadir_hz", "rocof_hz_per_s", "min_damping", "lowest_voltage_pu"):
        assert run[figure] == pytest.approx(reference_run[figure], rel=1e-3), figure
    assert run["settling_s"] == pytest.approx(reference_run["settling_s"], abs=0.2)
    assert report.dispatch["demand_mw"] == pytest.approx(reference.dispatch["demand_mw"], rel=5e-3)
    assert report.units.injection_mw.to_dict() == pytest.approx(
        reference.units.injection_mw.to_dict(), rel=5e-3
    )


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    report = report_of_step(tmp_path_factory.mktemp("grid"), stabilised_case())
    assert report.passed
    return report


@pytest.mark.parametrize("seed", range(2))
def test_order_names_a_zero_deadband_spare_meters_and_a_later_event_change_nothing(tmp_path, reference, seed):
    generator = random.Random(seed)
    case = with_own_meters(stabilised_case(), generator)
    case = renamed(case, generator)
    case = with_deadbands(case, 0.0)
    case = shuffled(case, generator)
    assert_same(report_of_step(tmp_path, case, generator.uniform(0.5, 3)), reference)


def test_the_command_line_gives_the_same(tmp_path, capsys, reference):
    flags = ["--step", "3:5", "--policy", POLICY, "--linear-gain", 0.05, "--out", tmp_path]
    for section, values in SETTINGS.items():
        flags += [f"--set={section}.{key}={value}" for key, value in values.items()]
    status, output, _ = command(capsys, "validate", write_case(tmp_path, stabilised_case()), *flags)
    assert status == 0, output
    assert_same(cosim.load_report(tmp_path), reference)


def test_a_script_with_its_own_event_gives_the_same(tmp_path, reference):
    path = write_case(tmp_path, stabilised_case())
    system = started(more_load(loaded(path)), cosim.load_study(path, settings=SETTINGS))
    assert_same(run_to(system, 41.0), reference)


def test_what_is_derived_does_not_depend_on_the_order_in_the_file(tmp_path):
    def derived(case):
        study = cosim.load_study(write_case(tmp_path, case))
        return study.units.buses, study.graph.links.tolist(), study.settings.model_dump()

    case = case_data("ieee14/ieee14.json")
    assert derived(shuffled(case, random.Random(0))) == derived(case)


def plain_andes_run(path, end_s):
    system = andes.load(str(path), no_output=True, default_config=True)
    system.PFlow.run()
    system.TDS.config.no_tqdm = 1
    system.TDS.config.tstep = 0.1
    system.TDS.config.tf = end_s
    system.TDS.run()
    return system


def test_with_no_control_the_run_and_the_modes_are_those_of_plain_andes(tmp_path):
    load_rise = {"t": 1.0, "model": "PQ", "dev": "PQ_1", "src": "Req", "method": "*", "amount": 1.05}
    path = write_case(tmp_path, stabilised_case() | {"Alter": [load_rise]})
    as_the_case_is = {"case": {"active_load": "case", "keep_events": True}, "events": []}
    study = cosim.load_study(
        path, settings={"simulation": {"step_s": 0.1}, "meters": METERS} | as_the_case_is
    )
    simulator = AndesSimulator(study)
    simulator.run(cosim.Policy.linear((1, 2), 0.1), for_s=1)  # An earlier run must leave nothing behind.
    run = simulator.run(None, for_s=3)

    system = plain_andes_run(path, run.time_s[-1])
    dae = system.dae
    speeds_pu = dae.ts.x[:, system.GENROU.omega.a]
    np.testing.assert_allclose(run.traces.deviation_hz[-len(speeds_pu) :], 60 * (speeds_pu - 1), atol=1e-6)

    # ANDES's EIG is wrong for stabilisers with bypassed filters, so QZ takes its Jacobians.
    andes_modes = linalg.eigvals(jacobian(system).toarray(), np.diag(np.r_[dae.Tf, np.zeros(dae.m)]))
    cosim_modes = np.linalg.eigvals(full_plant(study, run.final.descriptors[0]).a)
    swings = andes_modes[(andes_modes.imag > 0.1) & (np.abs(andes_modes) < 100)]
    assert len(swings) > 1
    assert np.abs(swings[:, None] - cosim_modes).min(axis=1).max() < 1e-6
