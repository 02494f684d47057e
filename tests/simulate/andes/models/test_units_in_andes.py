"""Costs, laws, limits and actuators, each run in ANDES to its optimum."""

import math

import andes
import numpy as np
import pandas as pd
import pytest
import sympy
from numpy.testing import assert_allclose

from cosim import Policy, load_study
from cosim.simulate.andes.governors import AUXILIARY_GAIN
from tests.support.errors import refused
from tests.support.grids import KUNDUR, case_data, compiled, failed, judge, linear, small, write_case

pytestmark = pytest.mark.slow


COSTS = np.array([1.0, 2.0, 0.5, 1.5, 0.8])
MONEY = {"a": [0.04, 0.08, 0.02, 0.06, 0.03], "b": [20.0, 20.3, 19.9, 20.1, 20.2]}


@pytest.mark.parametrize(("law", "power", "weight"), [("scaled", 6, 10.0), ("marginal", 4, 2000.0)])
def test_both_laws_reach_the_closed_form(law, power, weight):
    study = small({"cost": COSTS}, control={"law": law, "weight": weight}, units={"cost_power": power})
    run, checks, _ = judge(study, linear(study))
    assert failed(checks) == []
    shares = COSTS ** (-1 / (power - 1))
    assert_allclose(run.traces.injection_mw[-1], run.total_demand_mw * shares / shares.sum(), rtol=0.005)


def test_a_users_own_cost_function():
    scales = 10 * COSTS
    study = small({"scale": scales}, cost_function=sympy.cosh, control={"weight": 0.1, "law": "marginal"})
    run, checks, optimality = judge(study, linear(study))
    assert failed(checks) == []
    assert_allclose(np.sinh(scales * run.traces.injection_mw[-1] / 100), optimality.optimum.price, rtol=0.01)


def test_units_settle_at_their_limits_and_the_rest_share_the_remainder():
    study = small({"cost": COSTS, "max_mw": [2.0, None, 3.0, None, None]})
    run, checks, optimality = judge(study, linear(study))
    assert failed(checks) == []
    assert "KKT" in checks["marginal_cost"].message
    assert optimality.optimum.binding == ("max", None, "max", None, None)
    assert run.traces.injection_mw[:, [0, 2]].max(axis=0) == pytest.approx([2.0, 3.0], rel=1e-3)
    shares = 1 / COSTS[[1, 3, 4]]
    assert_allclose(
        run.traces.injection_mw[-1, [1, 3, 4]], (run.total_demand_mw - 5) * shares / shares.sum(), rtol=0.005
    )


def test_too_little_reserve_is_named_and_nothing_winds_up():
    events = [{"type": "load_step", "bus": 4, "power_mw": 20.0}]
    study = small({"cost": COSTS, "max_mw": 2.0}, events=events, simulation={"limit_s": 30.0})
    simulator = compiled(study)
    run, checks, _ = judge(study, linear(study), simulator=simulator)
    assert {"reserve", "frequency", "dispatch"} <= set(failed(checks))
    assert checks["reserve"].value == pytest.approx(run.total_demand_mw - 10)
    assert f"{run.total_demand_mw - 10:.1f} MW" in checks["reserve"].message

    def recovery_s(overload_s):
        relief = study.events[0].model_copy(update={"power_mw": -15.0, "time_s": overload_s})
        run = simulator.run(linear(study), [*study.events, relief], for_s=15)
        return run.time_s[run.traces.injection_mw.sum(axis=1) > 9.9].max() - overload_s

    # With wind-up, the recovery would grow with the time spent at the limits.
    assert recovery_s(30.0) == pytest.approx(recovery_s(15.0), abs=0.1)


def test_money_costs_redispatch_first_and_the_currency_changes_nothing():
    study = small(MONEY, dispatch={"ramp_mw_per_min": 120}, simulation={"step_s": 0.2})
    run, checks, optimality = judge(study, linear(study))
    assert failed(checks) == []
    a = np.array(MONEY["a"])
    b = np.array(MONEY["b"])
    before_mw = run.traces.injection_mw[run.time_s <= 1.0][-1]
    assert run.time_s[0] < 0
    assert np.abs(before_mw).max() > 2
    assert np.ptp(2 * a * before_mw + b) < 0.01
    assert_allclose(2 * a * run.traces.injection_mw[-1] + b, optimality.optimum.price, rtol=1e-4)

    in_yen = small(
        {"a": 150 * a, "b": 150 * b}, dispatch={"ramp_mw_per_min": 120}, simulation={"step_s": 0.2}
    )
    again, _, in_yen_optimality = judge(in_yen, linear(in_yen))
    assert_allclose(again.traces.injection_mw, run.traces.injection_mw, atol=1e-6)
    assert in_yen_optimality.optimum.price == pytest.approx(150 * optimality.optimum.price)


def test_every_governor_with_an_auxiliary_input_is_known():
    def uses_input(model):
        return any(
            "paux" in (variable.e_str or "")
            for name, variable in model.cache.all_vars.items()
            if name != "paux"
        )

    governors = andes.System(default_config=True).TurbineGov.models
    assert {name for name, model in governors.items() if uses_input(model)} == set(AUXILIARY_GAIN)


def governed_kundur(folder, models):
    """Return Kundur's grid with these governors on its first machines, and a unit on each of them."""
    case = case_data(KUNDUR)
    for model in models:
        replaced = case["TGOV1"].pop(0)
        governor = {"idx": replaced["idx"], "syn": replaced["syn"], **PARAMETERS.get(model, {})}
        case.setdefault(model, []).append(governor)
    buses = list(range(1, len(models) + 1))
    return load_study(
        write_case(folder, case),
        units=pd.DataFrame({"bus": buses, "cost": 1.0, "actuator": "governor"}),
        settings={
            "events": [{"type": "load_step", "bus": 7, "power_mw": 10.0 * len(models)}],
            "simulation": {"step_s": 0.2},
        },
    )


# Quick turbines, so that each run is short, and no factor left at one.
HYDRO = {"At": 1.2, "Tw": 0.1}
PARAMETERS = {
    **dict.fromkeys(("TGOV1", "TGOV1N", "TGOV1DB", "TGOV1NDB"), {"T3": 1.0}),  # noqa: RUF024
    **dict.fromkeys(("HYGOV", "HYGOVDB"), HYDRO | {"R": 6.0, "r": 6.0}),
    "HYGOV4": HYDRO | {"Rperm": 0.5, "Rtemp": 0.2, "Hdam": 0.13, "UC": -1.0},
    "GAST": {"AT": 2.0},
    "IEEEG1": {"UO": 1.0, "UC": -1.0},
}


# Three at a time, which leaves one of Kundur's own governors to hold the frequency.
GROUP_COUNT = math.ceil(len(AUXILIARY_GAIN) / 3)
GOVERNOR_GROUPS = [list(AUXILIARY_GAIN)[first::GROUP_COUNT] for first in range(GROUP_COUNT)]


@pytest.mark.parametrize("models", GOVERNOR_GROUPS, ids="-".join)
def test_one_megawatt_commanded_is_one_delivered(tmp_path, models):
    study = governed_kundur(tmp_path, models)
    simulator = compiled(study)
    turbine_pu = simulator.system.GENROU.tm.v[: len(models)]
    initial_pu = turbine_pu.copy()
    run = simulator.run(linear(study, 0.15 / len(models)), for_s=70)
    delivered_mw = 100 * (turbine_pu - initial_pu)
    assert run.completed
    assert not run.final.limited_governors
    assert delivered_mw.min() > 10
    assert run.traces.command_mw[-1] == pytest.approx(delivered_mw, rel=0.005)
    assert run.traces.injection_mw[-1] == pytest.approx(delivered_mw, rel=0.005)


def test_a_governor_without_an_input_is_refused(tmp_path):
    with refused("conflict", field="actuator", naming="TG2"):
        governed_kundur(tmp_path, ["TG2"])


def test_a_tripped_machines_unit_leaves_the_dispatch():
    study = small({"cost": COSTS, "actuator": "governor"}, events=[{"type": "generator_trip", "bus": 8}])
    run, checks, optimality = judge(study, Policy.linear(study.units.buses, 0.015))
    assert failed(checks) == []
    assert optimality.units.buses == (1, 2, 3, 6)
    assert run.traces.injection_mw[-1, 4] == 0
    lost_mw = next(machine.power_mw for machine in study.grid.machines if machine.bus == 8)
    assert run.final.demand_mw["event"] == pytest.approx(lost_mw)
    assert np.isnan(run.traces.deviation_hz[-1]).sum() == 1
