"""Raw, dyr and MATPOWER files that ANDES's reader gets wrong, and one grid in many forms."""

from functools import cache

import andes
import numpy as np
import pytest

import cosim
from cosim.io.files import CaseFile
from cosim.simulate.andes.case.loading import load_case
from cosim.study.fingerprint import training_fingerprint
from cosim.study.settings import CaseSettings
from cosim.study.studyfile import stock_path
from tests.support.errors import refused
from tests.support.grids import command, compiled, failed, judge, linear
from tests.support.inspections import fault_text, inspect_command, note_with
from tests.support.model_grids import from_dyr, only_models_of
from tests.support.raw_files import DYR, FAULTS, MACHINE, RAW, RandomGrid, read, records, saved

LONG_STEPS = {"simulation": {"step_s": 0.1}}


@cache
def study_of(case, dyr):
    with only_models_of(FAULTS / case, FAULTS / dyr):
        return cosim.load_study(FAULTS / case, dyr=FAULTS / dyr, settings=LONG_STEPS)


@cache
def passing_nadir_hz(case, dyr):
    """The nadir of a run that passes every check, with 10 MW/rad from each unit on whichever base."""
    study = study_of(case, dyr)
    with only_models_of(FAULTS / case, FAULTS / dyr):
        run, checks, _ = judge(study, linear(study, 10 / study.grid.base_mva))
    assert failed(checks) == []
    return np.abs(run.traces.deviation_hz).max()


def system_of(raw, dyr):
    return from_dyr(fault_text(dyr), fault_text(raw)).system


def values_of(model, uid, *names):
    return {name: getattr(model, name).vin[uid] for name in names}


@pytest.mark.parametrize(
    ("raw", "expected_pu"),
    [
        ("sbase1000.raw", {3: 1.0128}),
        ("windv2.raw", {4: 1.0869}),
        ("three_winding_off.raw", {5: 1.0045}),
        ("remote.raw", {3: 1.03, 2: 1.0583}),
    ],
)
def test_voltages_are_those_of_powsybl(capsys, raw, expected_pu):
    with only_models_of(FAULTS / raw, FAULTS / "base.dyr"):
        inspection = inspect_command(capsys, FAULTS / raw, "--dyr", FAULTS / "base.dyr")
    voltages_pu = {row["bus"]: row["voltage_pu"] for row in inspection["buses"] if row["bus"] in expected_pu}
    assert inspection["ready"]
    assert voltages_pu == pytest.approx(expected_pu, abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("files", "twin"),
    [
        (("sbase1000.raw", "base.dyr"), ("base.raw", "base.dyr")),
        (("ids.raw", "ids.dyr"), ("base.raw", "base.dyr")),
        (("base.raw", "genroe.dyr"), ("base.raw", "base.dyr")),
        (("base.raw", "esac1a.dyr"), ("base.raw", "esac1a_as_exac1.dyr")),
        (("base.raw", "esac1a_andes_order.dyr"), ("base.raw", "esac1a_as_exac1.dyr")),
    ],
    ids="+".join,
)
def test_one_grid_in_two_forms_passes_alike(files, twin):
    assert passing_nadir_hz(*files) == pytest.approx(passing_nadir_hz(*twin), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "dyr", "facts_by_note"),
    [
        ("base.raw", "esac1a_andes_order.dyr", [("ESAC1A", "ANDES's order")]),
        ("base.raw", "esst1a.dyr", []),
        ("base.raw", "esdc1a.dyr", []),
        ("solar.raw", "solar.dyr", []),
        ("two_solar.raw", "two_solar.dyr", []),
        ("base.raw", "genroe.dyr", [("GENROE (2, 250.6 MW)", "GENROU")]),
        ("base.raw", "ggov1.dyr", [("SCRX (1, 120.0 MW)", "SEXS"), ("GGOV1", "acceleration limiter")]),
        ("base.raw", "orphan_pss.dyr", [("stabiliser", "IEEEST")]),
        ("base.raw", "unit_without_machine.dyr", [("(1, 120.0 MW)", "negative loads")]),
        ("grid.m", "base.dyr", [("60 Hz", "case.frequency_hz")]),
    ],
)
def test_a_grid_passes_and_notes_say_what_was_done(case, dyr, facts_by_note):
    assert passing_nadir_hz(case, dyr) > 0.02
    notes = study_of(case, dyr).notes
    assert len(notes) == len(facts_by_note)
    for facts in facts_by_note:
        assert note_with(notes, *facts)


def test_an_ac_exciters_gain_reaches_its_parameter():
    assert list(system_of("base.raw", "esac1a.dyr").ESAC1A.KA.v) == [300, 300]


@pytest.mark.slow
def test_a_static_exciters_values_reach_their_parameters():
    expected = {"TC": 1.5, "TB": 12, "KA": 120, "VRMIN": -5.5, "ILR": 4}
    assert values_of(system_of("base.raw", "esst1a.dyr").ESST1A, 0, *expected) == expected


@pytest.mark.slow
def test_each_inverter_at_a_bus_gets_its_own_control():
    system = system_of("two_solar.raw", "two_solar.dyr")
    assert system.REECB1.reg.v == system.REGCA1.idx.v
    assert list(system.REECB1.Pref.v) == pytest.approx([0.3, 0.1])


def test_a_substitute_takes_its_values_from_the_model_that_it_replaces():
    system = system_of("base.raw", "ggov1.dyr")
    exciter = {"K": 300, "TE": 0.04, "EMAX": 7}
    assert values_of(system.SEXS, 1, *exciter) == exciter
    # 1 / R, Tact / (1 + R Kturb Kp), and Kturb (Vmax - Wfnl).
    governor = {"K": 20, "T3": 0.5 / 1.4, "PMAX": 0.49}
    assert values_of(system.IEEEG1, 0, *governor) == pytest.approx(governor)


@pytest.mark.parametrize("seed", range(12))
def test_every_form_of_a_random_grid_solves_its_circuit(seed):
    grid = RandomGrid(seed)
    for form in range(6 * seed, 6 * seed + 6):
        raw, _ = grid.files(form)
        voltages = read(raw).solution.voltages
        mismatch_mva = grid.mismatch_mva(voltages)
        # Bus 1 is the swing, and the generator at bus 6 gives whatever reactive power is needed.
        assert np.abs([mismatch_mva[bus] for bus in (2, 3, 4, 5)]).max() < 1e-5
        assert abs(mismatch_mva[6].real) < 1e-5
        assert (voltages[1][0], voltages[2][0]) == pytest.approx(grid.setpoints_pu, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_every_form_of_a_random_grid_has_one_nadir(tmp_path, seed):
    settings = LONG_STEPS | {"events": [{"type": "load_step", "bus": 4, "power_mw": 15.0}]}
    nadirs_hz = []
    for form in range(3 * seed, 3 * seed + 3):
        raw, _, dyr = saved(tmp_path, *RandomGrid(seed).files(form))
        with only_models_of(raw, dyr):
            simulator = compiled(cosim.load_study(raw, dyr=dyr, settings=settings))
        nadirs_hz.append(-simulator.run(None, for_s=5).traces.deviation_hz.min())
    assert nadirs_hz[0] > 0.1
    assert nadirs_hz == pytest.approx([nadirs_hz[0]] * 3, rel=1e-4)


def may_differ_from_andes(model, parameter):
    """cosim starts from its own power flow, and ANDES drops a three-winding transformer's ratings."""
    from_power_flow = ("v0", "a0", "q0", "qmax", "qmin", "vmax", "vmin")
    labels = ("name", "zone", "owner", "trans")
    if model == "Area" or (model, parameter) == ("Slack", "p0"):
        return True
    return parameter in (*from_power_flow, *labels, "rate_a", "rate_b", "rate_c")


def stock_file(name):
    return CaseFile(name, stock_path(name).read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("raw", "dyr"),
    [
        ("ieee14/ieee14.raw", "ieee14/ieee14_ieeevc.dyr"),
        ("npcc/npcc.raw", "npcc/npcc_full.dyr"),
        ("wscc9/wscc9_3wxfr.raw", None),
    ],
)
def test_where_andes_reads_a_file_rightly_the_devices_and_their_names_are_the_same(raw, dyr):
    addfile = str(stock_path(dyr)) if dyr else None
    theirs = andes.load(
        str(stock_path(raw)), addfile=addfile, setup=False, no_output=True, default_config=True
    )
    dyr_file = stock_file(dyr) if dyr else None
    ours = load_case(stock_file(raw), dyr_file, CaseSettings(file=raw, keep_events=True)).system
    for name, model in theirs.models.items():
        for key, parameter in model.params.items():
            if model.n and parameter.export and not may_differ_from_andes(name, key):
                assert ours.models[name].params[key].v == pytest.approx(parameter.v, abs=2e-6), (name, key)


@pytest.fixture
def two_machines_at_bus_2(tmp_path):
    """The words that name the files of a grid in which the machine with the ID G2 gives 20 MW."""
    raw = RAW.replace("2,'1',120,", "2,'g2',20,0,99,-99,1.02,0,50\n2,'1',100,")
    return saved(tmp_path, raw, DYR + records("2 G2", MACHINE))


@pytest.mark.slow
def test_a_machine_is_tripped_by_its_id(two_machines_at_bus_2):
    raw, _, dyr = two_machines_at_bus_2
    trip = {"type": "generator_trip", "bus": 2, "name": "g2"}
    study = cosim.load_study(raw, dyr=dyr, settings=LONG_STEPS | {"events": [trip]})
    run = compiled(study).run(None, for_s=0.5)
    assert run.final.demand_mw["event"] == pytest.approx(20)
    is_out = np.isnan(run.traces.deviation_hz[-1])
    assert is_out.tolist() == [False, False, True]


def test_an_unknown_machine_id_is_refused_with_those_of_its_bus(capsys, two_machines_at_bus_2):
    status, _, err = command(capsys, "validate", *two_machines_at_bus_2, "--trip-gen", "2:G3")
    assert status == 2
    assert "GENROU_2 (ID 1), GENROU_3 (ID G2)" in err


@pytest.mark.slow
def test_a_policy_trained_on_andes_reading_is_not_taken_for_this_grids():
    study = cosim.load_study(FAULTS / "base.raw", dyr=FAULTS / "base.dyr")
    assert training_fingerprint(study) != "68b7374e5bb756ac"


def test_a_unit_table_header_with_spaces_is_quoted_whole():
    with refused("unknown", file="spaced_header.csv", naming="'Unit ID'"):
        cosim.load_study(FAULTS / "base.raw", dyr=FAULTS / "base.dyr", units=FAULTS / "spaced_header.csv")


def test_a_generator_that_ams_does_not_control_keeps_its_schedule():
    study = cosim.load_study(FAULTS / "base.raw", dyr=FAULTS / "base.dyr", costs=FAULTS / "ams_ctrl0.json")
    assert study.units.buses == (1,)
    assert note_with(study.notes, "ctrl = 0", "bus 2")


@pytest.mark.slow
def test_costs_in_which_ams_controls_no_generator_are_refused(tmp_path):
    costs = tmp_path / "fixed.json"
    costs.write_text(fault_text("ams_ctrl0.json").replace('"ctrl": 1', '"ctrl": 0'))
    with refused("invalid", file=costs, field="ctrl"):
        cosim.load_study(FAULTS / "base.raw", dyr=FAULTS / "base.dyr", costs=costs)
