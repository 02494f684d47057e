"""The figures and checks of made-up runs, whose values have a closed form."""

import numpy as np
import pytest

from cosim.checks.figures.metrics import run_row
from cosim.checks.figures.optimality import compare_with_optimum
from cosim.linear.stability import Stability
from cosim.simulate.settling import is_settled
from cosim.validate import metrics, scoring
from tests.support.grids import checked, plain
from tests.support.runs import made_up_run

TIME_S = np.linspace(0, 40, 4001)
DECAYING_HZ = -0.2 * np.exp(-TIME_S / 2)
DECAYING_ROCOF_HZ_PER_S = 0.2 * (1 - np.exp(-0.25)) / 0.5


def made_up(deviation_hz, factors=1.0):
    """Return a run whose units ramp in one second to these multiples of their optimum for 20 MW."""
    study = plain()
    final_mw = 100 * study.units.equilibrium_command_pu(0.2) * factors
    injection_mw = np.outer(np.minimum(TIME_S, 1), final_mw)
    return made_up_run(study, TIME_S, deviation_hz[:, None], injection_mw=injection_mw, demand_mw=20.0)


def test_the_figures_of_an_exponential_decay():
    row = run_row(plain(), made_up(DECAYING_HZ))
    assert row.nadir_hz == 0.2
    assert row.mileage_mw == pytest.approx(20)
    assert row.settling_s == pytest.approx(2 * np.log(200), abs=0.01)
    assert row.rocof_hz_per_s == pytest.approx(DECAYING_ROCOF_HZ_PER_S)
    assert row.cost == pytest.approx(0.2**2 / 2 / (1 / plain().units.costs.zeta).sum())


def test_an_oscillation_that_ends_at_nominal_cannot_pass():
    run = made_up(0.002 * np.sin(2 * np.pi * 0.35 * (TIME_S - 40)))
    check = checked("frequency", plain(), run)
    assert run.traces.deviation_hz[-1, 0] == 0
    assert not check.passed
    assert check.value == pytest.approx(0.002, rel=1e-3)
    assert not is_settled(plain(), run)
    assert run_row(plain(), run).settling_s is None


@pytest.mark.parametrize(
    ("factors", "costs_agree", "is_optimal"),
    [([1.004] * 5, True, True), ([1.006] * 5, True, False), ([1.006, 0.994, 1, 1, 1], False, False)],
)
def test_equal_marginal_costs_and_the_right_total_are_separate_checks(factors, costs_agree, is_optimal):
    run = made_up(np.zeros_like(TIME_S), factors)
    optimality = compare_with_optimum(plain(), run, controlled=True)
    assert checked("marginal_cost", plain(), run, optimality).passed == costs_agree
    assert checked("dispatch", plain(), run, optimality).passed == is_optimal


@pytest.mark.parametrize(("limit_hz_per_s", "passes"), [(0.1, True), (0.05, False)])
def test_a_check_written_with_the_released_import_paths_works(limit_hz_per_s, passes):
    def rocof(evidence):
        value = metrics.run_row(evidence.study, evidence.run).rocof_hz_per_s
        if value is None:
            return scoring.unscored(limit_hz_per_s, "the run ended early")
        return scoring.Score(value, limit_hz_per_s, if_passed="Slow.", if_failed="Fast.", next_step="Wait.")

    criterion = scoring.Criterion(rocof, "Frequency changes slowly", "Hz/s", "≤")
    check = criterion.check(scoring.Evidence(plain(), made_up(DECAYING_HZ), None, Stability((), 0)))
    assert (check.name, check.passed) == ("rocof", passes)
    assert check.value == pytest.approx(DECAYING_ROCOF_HZ_PER_S)
    assert (check.message, check.next_step) == (("Slow.", "") if passes else ("Fast.", "Wait."))
