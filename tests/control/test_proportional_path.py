"""The proportional path as data: in a policy, its file and its table of breakpoints."""

import json

import numpy as np
import pytest

from cosim import Policy, load_policy
from cosim.control.policy import align
from tests.support.errors import refused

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


def test_a_policy_without_a_path_adds_nothing():
    assert not Policy.linear([7, 8], 0.1).proportional(ERRORS_HZ).any()


@pytest.mark.parametrize(
    ("function", "fact"),
    [
        (np.negative, "not fall"),
        (lambda hz: hz + 1, "1 p.u."),
    ],
)
def test_a_path_that_falls_or_misses_zero_is_refused(function, fact):
    with refused("invalid", field="proportional", naming=fact):
        Policy.from_function([7], lambda s: s, proportional=function)


@pytest.mark.parametrize(("original", "version"), [(Policy.linear([7, 8], 0.1), 1), (policy(), 2)])
def test_only_a_policy_with_a_path_needs_format_2(tmp_path, original, version):
    path = tmp_path / "policy.json"
    original.save(path)
    assert json.loads(path.read_text())["format"] == version
    assert np.array_equal(load_policy(path).proportional(ERRORS_HZ), original.proportional(ERRORS_HZ))


def make_a_droop_negative(unit):
    unit["droops_pu_per_hz"][0] = -1


@pytest.mark.parametrize(
    ("damage", "kind", "field", "fact"),
    [
        (lambda unit: unit.pop("knots_hz"), "unreadable", "units", "'knots_hz'"),
        (lambda unit: unit["knots_hz"].reverse(), "invalid", "knots_hz", "bus North"),
        (make_a_droop_negative, "invalid", "droops_pu_per_hz", "bus North"),
    ],
)
def test_a_damaged_path_is_refused(tmp_path, damage, kind, field, fact):
    path = tmp_path / "policy.json"
    policy().save(path)
    data = json.loads(path.read_text())
    damage(data["units"][1])
    path.write_text(json.dumps(data))
    with refused(kind, file=path, field=field, naming=fact):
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


def test_a_unit_may_have_no_path():
    table = policy().breakpoints()
    only_bus_7 = Policy.from_breakpoints(table[table.error_hz.isna() | (table.bus == 7)])
    assert only_bus_7.proportional([1.015, 1.015]) == pytest.approx([2, 0])


def test_a_row_on_both_curves_is_refused():
    with refused("invalid", field="error_hz", naming="state_rad"):
        Policy.from_breakpoints(policy().breakpoints().fillna(0))


def test_a_table_with_only_a_proportional_path_is_refused():
    with refused("missing", field="state_rad", naming="bus 7"):
        Policy.from_breakpoints(policy().breakpoints().dropna(subset="error_hz"))
