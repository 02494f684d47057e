"""Which modes make a grid unstable, and which inherit a lower minimum damping from the bare grid."""

import numpy as np
import pytest

from cosim import verify
from cosim.linear.modal.modes import Eigenmodes, damping, damping_floors, is_unstable


@pytest.mark.parametrize(
    ("eigenvalue", "refuses_the_grid", "rules_out_a_proof"),
    [
        (0.01, False, False),
        (0.03, True, True),
        (1e-7 + 5j, False, False),
        (1e-4 + 5j, True, True),
        (0.01 + 2e-3j, True, True),
        (0.01 + 5e-4j, True, False),
        (0.03 + 5e-4j, True, True),
    ],
)
def test_the_verifiers_rule_differs_only_for_a_very_slow_swing(
    eigenvalue, refuses_the_grid, rules_out_a_proof
):
    eigenvalues = np.array([eigenvalue], dtype=complex)
    assert is_unstable(eigenvalues)[0] == refuses_the_grid
    assert (verify.unstable_mode(eigenvalues) is not None) == rules_out_a_proof


def one_mode(eigenvalue, share_of_first_state, searched_below=None):
    vector = np.sqrt([[share_of_first_state], [1 - share_of_first_state]]).astype(complex)
    return Eigenmodes(np.array([eigenvalue]), vector, vector.T, 0, searched_below)


BARE = one_mode(-0.01 + 1j, share_of_first_state=1.0)


def test_a_mode_that_continues_a_weak_one_must_keep_nine_tenths_of_its_damping():
    closed = one_mode(-0.03 + 1j, share_of_first_state=0.8, searched_below=0.1)
    assert damping_floors(closed, BARE, 0.05).minimum == pytest.approx(0.9 * damping(BARE.eigenvalues))


def test_a_weak_mode_that_leaves_the_search_does_not_lend_its_minimum_to_another():
    closed = one_mode(-0.03 + 1j, share_of_first_state=0.2, searched_below=0.1)
    assert damping_floors(closed, BARE, 0.05).minimum == [0.05]
