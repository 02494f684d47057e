"""The search that large grids get, against planted modes and against every mode of small grids."""

import numpy as np
import pytest
from scipy import linalg, sparse

import cosim
from cosim.linear.algebra.pencil import Pencil
from cosim.linear.bare_modes import all_modes, searched_modes
from cosim.linear.modal.weak_modes import LISTED_BELOW, eigenvalues_below
from cosim.linear.stability import analyse
from tests.support.grids import KUNDUR, case_data, changed, check_damping, plain, write_case
from tests.support.loops import assert_same_eigenvalues, sparse_point, uniform_point


def analysed_both_ways(study, gain, droop=None):
    """The closed loop's modes from dense matrices, and from the search."""
    return analyse([uniform_point(study, gain, droop)]), analyse([sparse_point(study, gain, droop)])


def assert_same_weak_modes(dense, searched):
    below = max(LISTED_BELOW, *(mode.damping + 1e-6 for mode in searched.modes))

    def weak_eigenvalues_and_minima(stability):
        modes = [mode for mode in stability.modes if mode.damping < below]
        eigenvalues = [complex(mode.real_per_s, 2 * np.pi * mode.frequency_hz) for mode in modes]
        return np.array(eigenvalues), np.array([mode.floor for mode in modes])

    expected, expected_minima = weak_eigenvalues_and_minima(dense)
    actual, minima = weak_eigenvalues_and_minima(searched)
    matching = assert_same_eigenvalues(actual, expected)
    np.testing.assert_allclose(minima[matching], expected_minima, rtol=1e-5)
    assert searched.structural_zeros == dense.structural_zeros


def test_planted_modes_are_found_among_many_that_are_nearly_weak():
    rng = np.random.default_rng(1)
    crowd = rng.uniform(4, 12, 150) * np.exp(1j * np.arccos(-rng.uniform(0.1001, 0.2, 150)))
    swings = np.array([-0.3 + 8j] * 9 + [-0.3 + 8.00001j, -0.69 + 7j, 1e-4 + 0.004j, 300 + 5000j, -40 + 900j])
    growing = np.array([0.002, 7.0, 7.0, 8000.0])
    decaying = -np.geomspace(0.0011, 9000, 100)
    pairs = [[[value.real, value.imag], [-value.imag, value.real]] for value in (*crowd, *swings)]
    double_zero = [[0, 1], [0, 0]]
    a = linalg.block_diag(*pairs, np.diag(np.r_[growing, decaying]), double_zero)

    # dx/dt = a·y and y = x, in states that are mixed and badly scaled.
    order = len(a)
    mix = np.diag(10 ** rng.uniform(-2, 2, order)) @ (np.eye(order) + 0.5 * np.eye(order, k=7))
    jacobian = sparse.block_array([[None, sparse.csr_array(mix @ a)], [sparse.eye_array(order), -mix]])
    assert_same_eigenvalues(eigenvalues_below(Pencil(jacobian.tocsr(), order), 0.1), np.r_[swings, growing])


@pytest.fixture(scope="module", params=["npcc", "ieee39"])
def built_in_study(request):
    return cosim.load_study(request.param)


@pytest.mark.slow
def test_it_finds_every_weak_mode_of_a_bare_grid_and_no_false_one(built_in_study):
    dense = all_modes(built_in_study.grid.descriptor)
    searched = searched_modes(built_in_study.grid.descriptor)
    assert_same_eigenvalues(searched.eigenvalues, dense.eigenvalues[dense.damping < searched.searched_below])
    for mode in range(min(len(searched.eigenvalues), 3)):
        assert searched.devices(mode) == dense.devices(mode)


@pytest.mark.slow
def test_it_finds_every_weak_mode_of_a_closed_loop_and_no_false_one(built_in_study):
    assert_same_weak_modes(*analysed_both_ways(built_in_study, built_in_study.slope_cap))


@pytest.mark.slow
def test_each_copy_of_the_mode_of_identical_machines_is_found_and_keeps_its_minimum_damping(tmp_path):
    data = case_data(KUNDUR)
    copies = 5
    machine = data["GENROU"].pop(0)
    for model in ("EXDC2", "TGOV1"):
        data[model] = [row for row in data[model] if row["syn"] != machine["idx"]]
    copy = {key: machine[key] for key in ("bus", "gen", "Vn", "M")}
    copy |= {"Sn": machine["Sn"] / copies, "gammap": 1 / copies, "gammaq": 1 / copies, "D": 2.0, "xd1": 0.3}
    data["GENCLS"] = [copy | {"idx": f"copy {number}"} for number in range(copies)]

    dense, searched = analysed_both_ways(cosim.load_study(write_case(tmp_path, data)), 0.01)
    assert_same_weak_modes(dense, searched)
    # Between themselves they swing at D / 2M, in one way fewer than there are machines.
    between_copies = [mode for mode in searched.modes if mode.real_per_s == pytest.approx(-1 / machine["M"])]
    assert len(between_copies) == copies - 1
    for mode in between_copies:
        assert mode.floor == pytest.approx(0.9 * mode.damping)


@pytest.mark.parametrize(
    ("sections", "gain", "droop", "passes"),
    [
        ({}, 0.03, None, True),
        ({}, 0.3, None, False),
        ({"units": {"lag_s": 0.3}}, 0.3, None, False),
        ({"communication": {"delay_s": 0.4}}, 0.03, None, True),
        ({"communication": {"delay_s": 3.0, "own_message": "delayed"}}, 0.05, None, False),
        ({}, 0.03, 100.0, True),
    ],
)
def test_the_damping_check_is_the_same_as_from_every_mode(sections, gain, droop, passes):
    dense, searched = analysed_both_ways(changed(plain(), **sections), gain, droop)
    assert_same_weak_modes(dense, searched)
    assert check_damping(searched).passed == check_damping(dense).passed == passes
    assert check_damping(searched).message == check_damping(dense).message
