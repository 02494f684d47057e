"""The demand, whatever has moved. Expected values come from each model's block diagram."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.simulate.andes.governors import SetPoints, room_pu
from tests.support import four_buses
from tests.support.four_buses import loaded, run_to, started
from tests.support.grids import write_case
from tests.support.scripts import advance, set_up

pytestmark = pytest.mark.slow


# On the second machine, with 120 of its 250 MW. R is 0.02 on the system base.
GOVERNORS = {
    "TGOV1": {"R": 0.05, "VMAX": 0.8, "VMIN": 0.1},
    "TGOV1DB": {"R": 0.05, "VMAX": 0.8, "VMIN": 0.1, "dbL": -0.001, "dbU": 0.001},
    "TGOV1N": {"R": 0.05, "VMAX": 0.8, "VMIN": 0.1},
    "GAST": {"R": 0.05, "VMAX": 1.0, "VMIN": 0.1, "AT": 0.8},
    "IEESGO": {"K1": 50, "PMAX": 0.8, "PMIN": 0.1},
    "IEEEG1": {"K": 20, "PMAX": 0.8, "PMIN": 0.1},
    "HYGOV": {"R": 0.05, "At": 1.0, "qNL": 0.1, "GMAX": 0.9, "GMIN": 0.2},
    "HYGOV4": {"Tn": 100, "Rperm": 0.02, "At": 1.0, "qNL": 0.1, "PMAX": 2.1, "PMIN": 0.35},
    "TG2": {"R": 0.05, "pmax": 0.8, "pmin": 0.1},
}
# In p.u., after adding 0.1 to pref0, 0.002 to paux0, or 0.002 to wref0.
MOVES_PU = {
    "TGOV1": (0.1, 0.1, 0.1),
    "TGOV1DB": (0.1, 0.1, 0.05),
    "TGOV1N": (0.1, 0.002, 0.1),
    "GAST": (0.1, 0.1, 0.1),
    "IEESGO": (0.1, 0.002, 0.1),
    "IEEEG1": (0, 0.002, 0.1),
    "HYGOV": (0, 0.1, 0.1),
    "HYGOV4": (0, 0.1, 0.1),
    "TG2": (0.1, 0, 0),
}


def with_governor(folder, model):
    case = four_buses.data()
    case["TGOV1"].pop()
    case[model] = [*case.get(model, []), {"idx": "G", "syn": "GENROU_2"} | GOVERNORS[model]]
    return loaded(write_case(folder, case))


@pytest.mark.parametrize("name", GOVERNORS)
def test_a_governors_set_point_and_room_follow_from_its_equations(tmp_path, name):
    system = set_up(with_governor(tmp_path, name))
    system.TDS.init()
    model = system.models[name]
    set_points = SetPoints(system)
    state = system.dae.xy.copy()
    assert room_pu(model)[:, -1] == pytest.approx([0.25 - 1.2, 2.0 - 1.2])
    assert set_points.moves_pu() == {}
    changes = [("pref0", 0.1), ("paux0", 0.002), ("wref0", 0.002), ("paux0", 9.0)]
    # The last change goes to the governor's limit. TG2 has no auxiliary input.
    to_limit_pu = 0.0 if name == "TG2" else 0.8
    for (source, change), expected_pu in zip(changes, [*MOVES_PU[name], to_limit_pu], strict=True):
        values = getattr(model, source).v
        before = values[-1]
        values[-1] = values[-1] + change
        assert set_points.moves_pu() == {"GENROU_2": pytest.approx(expected_pu, abs=1e-6)}, source
        values[-1] = before
    assert np.array_equal(system.dae.xy, state)


def test_ten_megawatts_less_through_paux_pass():
    system = started(loaded(), engine="compiled")
    advance(system, 1.0)
    system.SynGen.set_paux(system, system.TGOV1.syn.v[0], -0.1 * system.TGOV1.R.v[0])
    report = run_to(system, 40.0)
    assert report.passed, report.verdict
    assert report.dispatch["demand_by_cause_mw.other_generation"] == pytest.approx(10)


@pytest.mark.parametrize("policy", ["none", "linear:0.1"])
def test_the_demand_is_there_before_any_controller_has_met_it(policy):
    system = loaded()
    system.TGOV1.u.v[1] = 0
    system.add("Alter", t=0.2, model="TGOV1", dev="TGOV1_1", src="pref0", method="-", amount=0.03)
    system.add("Alter", t=0.2, model="GENROU", dev="GENROU_2", src="tm0", method="-", amount=0.02)
    report = run_to(started(system, policy=policy), 0.5)
    assert report.dispatch["demand_mw"] == pytest.approx(5, abs=0.01)
    assert report.units.injection_mw.sum() < 1


def test_a_set_point_under_a_governor_unit_is_not_the_units_doing():
    study = cosim.load_study(four_buses.BASE, settings={"units": {"actuator": "governor"}})
    system = loaded()
    system.add("Alter", t=0.2, model="TGOV1", dev="TGOV1_2", src="pref0", method="-", amount=0.05)
    system.TDS.config.tstep = 0.2
    report = run_to(started(system, study, "linear:0.03", engine="compiled"), 60.0)
    assert report.passed, report.verdict
    assert report.units.injection_mw.to_numpy() == pytest.approx(np.array([3, 2.5]) / 5.5 * 5, rel=0.01)


DEVICES = {
    "ZIP": ({"pq": "PQ_2", "kpp": 100, "kpi": 0, "kpz": 0, "kqp": 100, "kqi": 0, "kqz": 0}, "pp0", 0.05),
    "Shunt": ({"bus": 3, "Vn": 230}, "g", 0.05),
    "Motor3": ({"bus": 3, "Vn": 230, "Sn": 20, "c1": 0.1, "c2": 0, "c3": 0}, "aa", 0.03),
    "PVD1": ({"bus": 3, "gen": "S", "pqflag": 1, "ialim": 9}, "Pext0", -0.05),
}


@pytest.mark.parametrize("name", DEVICES)
def test_any_device_that_takes_more_power_is_in_the_demand(name):
    """The units end by giving what the grid lacks, so a demand that misses anything fails the dispatch."""
    row, source, change = DEVICES[name]
    system = loaded()
    if name == "PVD1":
        system.add("PV", idx="S", bus=3, Vn=230, p0=0.2, v0=1.013)
    system.add(name, {"idx": "D", **row})
    system.add("Alter", t=0.2, model=name, dev="D", src=source, method="+", amount=change)
    system.TDS.config.tstep = 0.2
    system.PFlow.config.linsolve = 1
    report = run_to(started(system, engine="compiled"), 40.0)
    assert report.passed, report.verdict
    assert report.dispatch["demand_mw"] > 2, report.verdict
    assert not pd.isna(report.runs.settling_s.policy)
