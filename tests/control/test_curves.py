"""Functions, torch modules and tables as policies."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import cosim
from cosim import Policy
from cosim.study.studyfile import cases_folder
from tests.support.errors import refused
from tests.support.four_buses import base_study, kinds
from tests.support.grids import changed
from tests.support.random_loops import random_policy

BUSES = (4, "north")
STATES_RAD = np.outer(np.r_[-np.geomspace(1e-3, 9.9, 200), np.geomspace(1e-3, 9.9, 200)], [1, 1])
SHIPPED = sorted((cases_folder().parent / "policies").glob("*.json"))


def one_curve():
    """Return a module in single precision that takes one column."""
    module = torch.nn.Sequential(
        torch.nn.Linear(1, 2, bias=False), torch.nn.LeakyReLU(0.5), torch.nn.Linear(2, 1, bias=False)
    )
    for parameter in module.parameters():
        torch.nn.init.constant_(parameter, 0.25)
    return module


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda s: np.tanh(s) + [0.1, 0.3] * s, None),
        (lambda s: 0.01 * s + np.maximum(s - 0.377, 0), None),
        (math.sinh, np.sinh),
        (lambda s: s if s < 1 else 2 * s - 1, lambda s: np.maximum(s, 2 * s - 1)),
        (torch.nn.Softsign(), lambda s: s / (1 + abs(s))),
        (one_curve(), lambda s: np.where(s > 0, s / 8, s / 16)),
    ],
)
def test_a_function_is_followed_to_a_thousandth(function, expected):
    exact = (expected or function)(STATES_RAD)
    commands_pu = Policy.from_function(BUSES, function)(STATES_RAD)
    np.testing.assert_allclose(commands_pu, exact, rtol=1.5e-3, atol=2e-6 * np.abs(exact).max())


def test_the_users_module_is_left_as_it_is():
    module = one_curve()
    Policy.from_function(BUSES, module)
    assert module.training
    assert module[0].weight.dtype == torch.float32
    assert module[0].weight.requires_grad


@pytest.mark.parametrize(
    ("function", "facts"),
    [
        (np.sin, ["bus 4", "not rise"]),
        (lambda s: s.clip(-1, 1), ["not rise", "-10"]),
        (lambda s: s + 0.2, ["0.2 p.u.", "zero"]),
        (lambda s: s + (s > 2.2), ["jumps", "2.2"]),
        (lambda s: np.where(s > 5, np.nan, s), ["not finite", "10 rad"]),
        (lambda s: s.missing, "AttributeError"),
        (lambda s: np.zeros(3), "(3,)"),
    ],
)
def test_what_is_no_rising_curve_is_refused(function, facts):
    with refused("invalid", field="function", naming=facts):
        Policy.from_function(BUSES, function)


def test_a_function_that_mixes_the_units_states_is_refused():
    with refused("unsupported", field="function", naming="sampled controller"):
        Policy.from_function(BUSES, lambda s: s + s.mean(axis=-1, keepdims=True))


@pytest.mark.slow
@pytest.mark.parametrize(("span_rad", "is_passed"), [(0.01, True), (10, False)])
def test_a_run_beyond_the_sampled_span_says_so(span_rad, is_passed):
    study = changed(replace(base_study(), linear_gain=0.1), simulation={"limit_s": 5.0})
    policy = Policy.from_function(study.buses, lambda s: 0.1 * s, span_rad=span_rad)
    report = cosim.validate_study(study, policy=policy, simulator="surrogate")
    assert ("span" in kinds(report)) == is_passed


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_the_breakpoints_of_a_shipped_policy_give_it_back(path, tmp_path):
    policy = cosim.load_policy(path)
    policy.breakpoints().to_csv(tmp_path / "table.csv", index=False)
    again = Policy.from_breakpoints(tmp_path / "table.csv")
    sizes_rad = np.geomspace(0.01, 1e3, 200)[:, None]
    states_rad = sizes_rad * np.random.default_rng(0).normal(size=(200, len(policy.buses)))
    assert again.buses == policy.buses
    np.testing.assert_allclose(again(states_rad), policy(states_rad), rtol=1e-6)


def test_rows_may_come_in_any_order_and_number():
    policy = random_policy(np.random.default_rng(0), [7])
    line = pd.DataFrame({"bus": "7b", "state_rad": [1, 2], "command_pu": [3, 6]})
    again = Policy.from_breakpoints(pd.concat([policy.breakpoints()[::-1], line]))
    np.testing.assert_allclose(again(STATES_RAD), np.c_[policy(STATES_RAD[:, :1]), 3 * STATES_RAD[:, 1]])


@pytest.mark.parametrize(
    ("rows", "kind", "place"),
    [
        ("1,0,0\n1,1,1\n1,2,1", "invalid", {"field": "command_pu", "naming": ["bus 1", "1 to 2 rad"]}),
        ("1,0,0\n1,1,1\n1,1,2", "invalid", {"field": "command_pu", "naming": ["bus 1", "1 to 1 rad"]}),
        ("1,-1,0\n1,1,1", "invalid", {"field": "command_pu", "naming": ["0.5 p.u.", "zero"]}),
        ("1,0,0", "missing", {"field": "state_rad", "naming": ["bus 1", "one point"]}),
        ("1,0,0\n1,x,1", "invalid", {"field": "state_rad", "line": 3}),
        ("", "missing", {"naming": "no points"}),
    ],
)
def test_a_wrong_table_is_refused(tmp_path, rows, kind, place):
    (tmp_path / "table.csv").write_text(f"bus,state_rad,command_pu\n{rows}")
    with refused(kind, file="table.csv", **place):
        cosim.validate_study(base_study(), policy=tmp_path / "table.csv", simulator="surrogate")
