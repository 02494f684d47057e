"""Scores and checks of runs that are written down by hand."""

import numpy as np
import pytest

from cosim.checks.figures.metrics import run_row
from cosim.checks.figures.optimality import compare_with_optimum
from cosim.simulate.settling import is_settled
from tests.support.grids import checked, plain
from tests.support.runs import made_up_run

TIME_S = np.linspace(0, 40, 4001)


def made_up(deviation_hz, injection_mw=None):
    """A run whose units end at the optimum for 20 MW, unless told otherwise."""
    study = plain()
    optimal_mw = 100 * study.units.equilibrium_command_pu(0.2)
    injections = np.minimum(TIME_S, 1)[:, None] * (
        optimal_mw if injection_mw is None else injection_mw(optimal_mw)
    )
    return made_up_run(study, TIME_S, deviation_hz[:, None], injection_mw=injections, demand_mw=20.0)


def test_scores_of_a_known_curve():
    scores = run_row(plain(), made_up(-0.2 * np.exp(-TIME_S / 2)))
    assert scores.nadir_hz == 0.2
    assert scores.mileage_mw == pytest.approx(20)
    assert scores.settling_s == pytest.approx(2 * np.log(200), abs=0.01)
    assert scores.rocof_hz_per_s == pytest.approx(0.2 * (1 - np.exp(-0.25)) / 0.5)
    assert scores.cost == pytest.approx(0.2**2 / 2 / (1 / plain().units.costs.zeta).sum())


def test_an_oscillation_that_ends_at_nominal_cannot_pass():
    run = made_up(0.002 * np.sin(2 * np.pi * 0.35 * (TIME_S - 40)))
    check = checked("frequency", plain(), run, None)
    assert run.traces.deviation_hz[-1, 0] == 0
    assert not check.passed
    assert check.value == pytest.approx(0.002, rel=1e-3)
    assert not is_settled(plain(), run)
    assert run_row(plain(), run).settling_s is None


@pytest.mark.parametrize(
    ("factors", "expected"),
    [([1.004] * 5, (True, True)), ([1.006] * 5, (True, False)), ([1.006, 0.994, 1, 1, 1], (False, False))],
)
def test_equal_marginal_costs_and_the_right_total_are_separate_checks(factors, expected):
    run = made_up(0 * TIME_S, lambda optimal_mw: optimal_mw * factors)
    optimality = compare_with_optimum(plain(), run, controlled=True)
    checks = (checked(name, plain(), run, optimality) for name in ("marginal_cost", "dispatch"))
    assert tuple(check.passed for check in checks) == expected
