"""The proportional path as data: in a policy, its file, its table of breakpoints and the unit table."""

import json

import numpy as np
import pandas as pd
import pytest

from cosim import InputError, Policy, load_policy, load_study
from cosim.control.policy import align
from cosim.study.fingerprint import training_fingerprint
from cosim.study.settings import UnitSettings
from cosim.study.tables.units import read_units, units_csv
from tests.support.four_buses import BASE

ERRORS_HZ = np.outer(np.linspace(-0.8, 0.8, 321), np.ones(2))


def beyond_a_deadband(error_hz):
    return np.array([2.0, 3.0]) * (error_hz - error_hz.clip(-0.005, 0.015))


def policy():
    return Policy.from_function([7, "North"], lambda s: 0.1 * s, proportional=beyond_a_deadband)


def test_a_function_with_a_flat_part_is_sampled_and_follows_its_bus():
    np.testing.assert_allclose(
        policy().proportional(ERRORS_HZ), beyond_a_deadband(ERRORS_HZ), rtol=1e-3, atol=1e-5
    )
    assert align(policy(), ["North", 7], "").proportional([1.015, 1.015]) == pytest.approx([3, 2])
    assert not Policy.linear([7, 8], 0.1).proportional(ERRORS_HZ).any()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (np.negative, "may be flat but not fall"),
        (lambda hz: hz + 1, "gives 1 p.u. at a frequency error of zero"),
    ],
)
def test_a_path_that_falls_or_misses_zero_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        Policy.from_function([7], lambda s: s, proportional=function)


def test_only_a_policy_with_a_path_needs_format_2(tmp_path):
    for each, version in ((Policy.linear([7, 8], 0.1), 1), (policy(), 2)):
        each.save(tmp_path / "policy.json")
        assert json.loads((tmp_path / "policy.json").read_text())["format"] == version
        again = load_policy(tmp_path / "policy.json")
        assert np.array_equal(again.proportional(ERRORS_HZ), each.proportional(ERRORS_HZ))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda unit: unit.pop("knots_hz"), "as must be 'knots_hz' and 'droops_pu_per_hz'"),
        (lambda unit: unit["knots_hz"].reverse(), "'knots_hz' of bus North do not ascend"),
        (lambda unit: unit["droops_pu_per_hz"].__setitem__(0, -1), "of bus North are not all zero or more"),
    ],
)
def test_a_damaged_path_gets_one_message(tmp_path, damage, message):
    policy().save(path := tmp_path / "policy.json")
    data = json.loads(path.read_text())
    damage(data["units"][1])
    path.write_text(json.dumps(data))
    with pytest.raises(InputError, match=message):
        load_policy(path)


@pytest.mark.parametrize(
    "form", [{}, {"sep": ";", "decimal": ",", "float_format": "%.7g", "encoding": "utf-16"}]
)
def test_the_breakpoints_read_back_in_any_order(tmp_path, form):
    table = policy().breakpoints()
    assert list(table) == ["bus", "state_rad", "error_hz", "command_pu"]
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "curves.csv", index=False, **form)
    again = align(Policy.from_breakpoints(tmp_path / "curves.csv"), [7, "North"], "")
    np.testing.assert_allclose(again.proportional(ERRORS_HZ), policy().proportional(ERRORS_HZ), atol=1e-6)
    assert again([2.0, -2.0]) == pytest.approx([0.2, -0.2])


def test_a_unit_may_have_no_path_and_a_row_has_one_curve():
    table = policy().breakpoints()
    alone = Policy.from_breakpoints(table[table.error_hz.isna() | (table.bus == 7)])
    assert alone.proportional([1.015, 1.015]) == pytest.approx([2, 0])
    with pytest.raises(InputError, match="column 'error_hz': a row belongs to one curve"):
        Policy.from_breakpoints(table.fillna(0))
    with pytest.raises(InputError, match="bus 7 has no point with 'state_rad'"):
        Policy.from_breakpoints(table.dropna(subset="error_hz"))


def units(tmp_path, heading, cell="40"):
    (tmp_path / "units.csv").write_text(f"bus,cost,{heading}\n1,1,{cell}\n2,1,\n3,1,0\n")
    return read_units(tmp_path / "units.csv", [1, 2, 3], 100.0, UnitSettings())


@pytest.mark.parametrize("heading", ["droop_mw_per_hz", "Droop (MW/Hz)", "Droop MW/Hz", "DROOP [MW per Hz]"])
def test_the_unit_table_has_droops(tmp_path, heading):
    found = units(tmp_path, heading)
    np.testing.assert_equal(found.hardware.droop_pu_per_hz, [0.4, np.nan, 0])
    assert units_csv(found).splitlines()[0].endswith("droop_mw_per_hz")


@pytest.mark.parametrize(
    ("heading", "cell", "message"),
    [
        ("droop", "5", "could be in per cent or in MW/Hz"),
        ("droop (%)", "5", "is in MW/Hz"),
        ("droop (MW/0.1 Hz)", "5", "is in MW/Hz"),
        ("droop_mw_per_hz", "-40", "row 2, column 'droop_mw_per_hz': '?-40'? is negative"),
    ],
)
def test_a_droop_that_could_be_misread_is_refused(tmp_path, heading, cell, message):
    with pytest.raises(InputError, match=message):
        units(tmp_path, heading, cell)


def test_the_caps_give_the_largest_step_at_a_tenth_of_a_hertz_unless_the_table_has_them():
    table = pd.DataFrame({"bus": [1, 2, 3], "cost": 1.0, "droop_mw_per_hz": [40, None, 0]})
    asked, unasked = (
        load_study(
            BASE, units=table, settings={"control": {"proportional": on}, "training": {"max_step_mw": 30.0}}
        )
        for on in (True, False)
    )
    assert asked.droop_caps_pu_per_hz == pytest.approx([0.4, 1.0, 0]) and unasked.droop_caps_pu_per_hz is None
    assert "control.droop_mw_per_hz" in asked.assumed
    assert training_fingerprint(asked) != training_fingerprint(unasked)
