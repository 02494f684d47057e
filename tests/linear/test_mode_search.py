"""The search that large grids get, against planted modes and against every mode of small grids."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.optimize import linear_sum_assignment

import cosim
from cosim.linear import bare_modes
from cosim.linear.algebra import size
from cosim.linear.algebra.pencil import Pencil
from cosim.linear.loop import Loop
from cosim.linear.margins import stability_margins
from cosim.linear.modal.modes import Eigenmodes, damping, damping_floors
from cosim.linear.modal.weak_modes import LISTED_BELOW, eigenvalues_below
from cosim.linear.plant import SparsePlant, full_plant
from cosim.linear.stability import OperatingPoint, analyse
from tests.support.grids import KUNDUR, case_data, changed, check_damping, plain, write_case


def paired(found, expected):
    """The place in `found` of each expected mode. They must match one to one, so every copy counts."""
    assert len(found) == len(expected) > 0
    _, places = linear_sum_assignment(np.abs(expected[:, None] - found))
    np.testing.assert_allclose(found[places], expected, rtol=1e-6)
    return places


def dense_and_sparse(monkeypatch, study, slopes):
    count = len(study.units)
    points = []
    for most in (10_000, 0):
        monkeypatch.setattr(size, "DENSE_STATES", most)
        loop = Loop(study, full_plant(study), np.zeros(count), study.graph, np.ones(count, dtype=bool))
        points.append(OperatingPoint("at rest", loop, np.repeat(slopes, count)))
    assert isinstance(points[1].loop.plant, SparsePlant)
    return points


def assert_same_weak_modes(dense, searched):
    def weak(stability):
        modes = [mode for mode in stability.modes if mode.damping < below]
        values = [complex(mode.real_per_s, 2 * np.pi * mode.frequency_hz) for mode in modes]
        return np.array(values), np.array([mode.floor for mode in modes])

    below = max(LISTED_BELOW, *(mode.damping + 1e-6 for mode in searched.modes))
    (expected, floors) = weak(dense)
    (found, own_floors) = weak(searched)
    np.testing.assert_allclose(own_floors[paired(found, expected)], floors, rtol=1e-5)
    assert searched.structural_zeros == dense.structural_zeros


def test_planted_modes_are_found_among_many_that_are_nearly_weak():
    rng = np.random.default_rng(1)
    crowd = rng.uniform(4, 12, 150) * np.exp(1j * np.arccos(-rng.uniform(0.1001, 0.2, 150)))
    swings = np.array([-0.3 + 8j] * 9 + [-0.3 + 8.00001j, -0.69 + 7j, 1e-4 + 0.004j, 300 + 5000j, -40 + 900j])
    growing = np.array([0.002, 7.0, 7.0, 8000.0])
    decaying = -np.geomspace(0.0011, 9000, 100)
    blocks = [[[value.real, value.imag], [-value.imag, value.real]] for value in (*crowd, *swings)]
    own = linalg.block_diag(*blocks, np.diag(np.r_[growing, decaying]), [[0, 1], [0, 0]])
    # ẋ = own·y and y = x, in states that are mixed and badly scaled.
    order = len(own)
    mix = np.diag(10 ** rng.uniform(-2, 2, order)) @ (np.eye(order) + 0.5 * np.eye(order, k=7))
    jacobian = sparse.block_array([[None, sparse.csr_array(mix @ own)], [sparse.eye_array(order), -mix]])
    paired(eigenvalues_below(Pencil(jacobian.tocsr(), order), 0.1), np.r_[swings, growing])


@pytest.mark.parametrize("name", ["npcc", "ieee39"])
def test_it_finds_every_weak_mode_and_no_false_one(monkeypatch, name):
    study = cosim.load_study(name)
    dense = bare_modes.all_modes(study.grid.descriptor)
    searched = bare_modes.searched_modes(study.grid.descriptor)
    paired(searched.eigenvalues, dense.eigenvalues[dense.damping < searched.searched_below])
    shown = range(min(len(searched.eigenvalues), 3))
    assert [searched.devices(mode) for mode in shown] == [dense.devices(mode) for mode in shown]
    points = dense_and_sparse(monkeypatch, study, [study.slope_cap])
    assert_same_weak_modes(*(analyse([point]) for point in points))


def test_each_copy_of_the_mode_of_identical_machines_is_found_and_keeps_its_floor(tmp_path, monkeypatch):
    data = case_data(KUNDUR)
    copies = 5
    machine = data["GENROU"].pop(0)
    for model in ("EXDC2", "TGOV1"):
        data[model] = [row for row in data[model] if row["syn"] != machine["idx"]]
    shares = {"Sn": machine["Sn"] / copies, "gammap": 1 / copies, "gammaq": 1 / copies}
    same = {key: machine[key] for key in ("bus", "gen", "Vn", "M")} | shares | {"D": 2.0, "xd1": 0.3}
    data["GENCLS"] = [same | {"idx": f"copy {number}"} for number in range(copies)]
    study = cosim.load_study(write_case(tmp_path, data))
    dense, searched = (analyse([point]) for point in dense_and_sparse(monkeypatch, study, [0.01]))
    assert_same_weak_modes(dense, searched)
    # Between themselves they swing at D / 2M, in one way fewer than there are machines.
    own = [mode for mode in searched.modes if mode.real_per_s == pytest.approx(-1 / machine["M"])]
    assert len(own) == copies - 1 and all(mode.floor == pytest.approx(0.9 * mode.damping) for mode in own)


@pytest.mark.parametrize(
    ("sections", "slopes", "passes"),
    [
        ({}, [0.03], True),
        ({}, [0.3], False),
        ({"units": {"lag_s": 0.3}}, [0.3], False),
        ({"communication": {"delay_s": 0.4}}, [0.03], True),
        ({"communication": {"delay_s": 3.0, "own_message": "delayed"}}, [0.05], False),
        ({}, [0.03, 100.0], True),
    ],
)
def test_the_damping_check_is_the_same(monkeypatch, sections, slopes, passes):
    points = dense_and_sparse(monkeypatch, changed(plain(), **sections), slopes)
    dense, searched = (analyse([point]) for point in points)
    assert_same_weak_modes(dense, searched)
    assert check_damping(searched).passed == check_damping(dense).passed == passes
    assert check_damping(searched).message == check_damping(dense).message


def test_a_weak_mode_that_leaves_the_search_does_not_lend_its_floor_to_another():
    def modes(values, right, searched_below=None):
        right = np.array(right, dtype=complex)
        return Eigenmodes(np.array(values), right, right.T, 0, searched_below)

    bare = modes([-0.01 + 1j], [[1.0], [0.0]])
    # The mode that is seen has a fifth of the bare one in it.
    seen = modes([-0.03 + 1j], [[0.2**0.5], [0.8**0.5]], searched_below=0.1)
    assert damping_floors(seen, bare, 0.05)[0] == [0.05]
    heir = replace(seen, right=seen.right[::-1], left=seen.left[:, ::-1])
    assert damping_floors(heir, bare, 0.05)[0] == pytest.approx(0.9 * damping(bare.eigenvalues))


def test_a_margin_is_where_a_mode_of_the_unreduced_loop_starts_to_grow(monkeypatch):
    dense, searched = dense_and_sparse(monkeypatch, plain(), [0.15])
    margins = stability_margins([replace(searched, slopes=searched.slopes / 2), searched])

    def grows(gain=1.0, lag_s=0.0):
        loop = replace(dense.loop, extra_lag_s=lag_s)
        return Eigenmodes.of(loop.matrix(gain * dense.slopes)).damping[0] < 0

    assert not grows(gain=margins.gain.value) and grows(gain=1.011 * margins.gain.value)
    assert not grows(lag_s=margins.lag_s.value) and grows(lag_s=1.011 * margins.lag_s.value)


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        ("GENROU", {"D": -30.0}, "a mode at|a real mode"),
        ("EXDC2", {"KA": -20.0, "VRMIN": -99}, "a real mode"),
    ],
)
def test_a_large_grid_that_is_unstable_is_refused(tmp_path, monkeypatch, model, change, message):
    monkeypatch.setattr(size, "DENSE_STATES", 10)
    assert "less than 10% damping were searched for" in " ".join(cosim.load_study(f"andes:{KUNDUR}").notes)
    data = case_data(KUNDUR)
    for row in data[model]:
        row |= change
    with pytest.raises(cosim.InputError, match=f"unstable with no controller at all: ({message})"):
        cosim.load_study(write_case(tmp_path, data))
