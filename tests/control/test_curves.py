"""Functions, torch modules and tables as policies."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import cosim
from cosim import InputError, Policy
from cosim.study.studyfile import cases_folder
from tests.support.four_buses import base_study, kinds
from tests.support.grids import changed
from tests.support.random_loops import random_policy

BUSES = (4, "north")
STATES_RAD = np.outer(np.r_[-np.geomspace(1e-3, 9.9, 200), np.geomspace(1e-3, 9.9, 200)], [1, 1])


def one_curve():
    """In single precision, and for one column."""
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
    found = Policy.from_function(BUSES, function)(STATES_RAD)
    np.testing.assert_allclose(found, exact, rtol=1.5e-3, atol=2e-6 * np.abs(exact).max())


def test_the_users_module_is_left_as_it_is():
    Policy.from_function(BUSES, module := one_curve())
    assert module.training and module[0].weight.dtype == torch.float32 and module[0].weight.requires_grad


@pytest.mark.parametrize(
    ("function", "said"),
    [
        (np.sin, "bus 4 does not rise from"),
        (lambda s: s.clip(-1, 1), "does not rise from -10"),
        (lambda s: s + 0.2, r"gives 0\.2 p\.u\. at a state of zero"),
        (lambda s: s + (s > 2.2), "jumps or is noisy near 2.2"),
        (lambda s: s + s.mean(axis=-1, keepdims=True), "more than its own state"),
        (lambda s: np.where(s > 5, np.nan, s), "not finite at 10 rad"),
        (lambda s: s.missing, "raised AttributeError"),
        (lambda s: np.zeros(3), r"returned the shape \(3,\)"),
    ],
)
def test_what_is_no_rising_curve_is_refused(function, said):
    with pytest.raises(InputError, match=said):
        Policy.from_function(BUSES, function)


def test_a_run_beyond_the_sampled_span_says_so(monkeypatch):
    monkeypatch.setattr("cosim.validate.workflow.tuned_gain", lambda *_, **__: 0.1)
    study = changed(base_study(), simulation={"limit_s": 5.0})
    for span_rad, said in ((0.01, True), (10, False)):
        policy = Policy.from_function(study.buses, lambda s: 0.1 * s, span_rad=span_rad)
        assert ("span" in kinds(cosim.validate_study(study, policy=policy, simulator="surrogate"))) == said


@pytest.mark.parametrize("name", sorted(path.stem for path in (cases_folder().parent / "policies").iterdir()))
def test_the_breakpoints_of_a_shipped_policy_give_it_back(name, tmp_path):
    policy = cosim.load_policy(cases_folder().parent / "policies" / f"{name}.json")
    policy.breakpoints().to_csv(tmp_path / "table.csv", index=False)
    states_rad = (
        np.random.default_rng(0).normal(size=(200, len(policy.buses))) * np.geomspace(0.01, 1e3, 200)[:, None]
    )
    again = Policy.from_breakpoints(tmp_path / "table.csv")
    assert again.buses == policy.buses
    np.testing.assert_allclose(again(states_rad), policy(states_rad), rtol=1e-6)


def test_rows_may_come_in_any_order_and_number():
    policy = random_policy(np.random.default_rng(0), [7])
    line = pd.DataFrame({"bus": "7b", "state_rad": [1, 2], "command_pu": [3, 6]})
    again = Policy.from_breakpoints(pd.concat([policy.breakpoints()[::-1], line]))
    np.testing.assert_allclose(again(STATES_RAD), np.c_[policy(STATES_RAD[:, :1]), 3 * STATES_RAD[:, 1]])


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("1,0,0\n1,1,1\n1,2,1", "bus 1 does not rise from 1 to 2 rad"),
        ("1,0,0\n1,1,1\n1,1,2", "bus 1 does not rise from 1 to 1 rad"),
        ("1,-1,0\n1,1,1", "gives 0.5 p.u. at a state of zero"),
        ("1,0,0", "bus 1 has one point"),
        ("1,0,0\n1,x,1", "row 3, column 'state_rad'"),
        ("", "has no points"),
    ],
)
def test_a_wrong_table_is_refused(tmp_path, rows, said):
    (tmp_path / "table.csv").write_text(f"bus,state_rad,command_pu\n{rows}")
    with pytest.raises(InputError, match=rf"table\.csv.*{said}"):
        cosim.validate_study(base_study(), policy=tmp_path / "table.csv", simulator="surrogate")
