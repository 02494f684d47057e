"""The networks' guarantees, and the policy that is saved from them."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import make_interp_spline

from cosim.control.policy import Policy, align, load_policy
from cosim.train.networks.monotone import AlignedReLU, StackedReLU
from tests.support.errors import refused
from tests.support.paths import ROOT
from tests.support.processes import run_python

BUSES = (7, "North", 1001)
SIZES_RAD = np.logspace(-3, 3, 61)
STATES_RAD = np.tile(np.r_[-SIZES_RAD[::-1], 0, SIZES_RAD][:, None], len(BUSES))
quick = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def filled(value, *shape):
    return torch.full(shape, value, dtype=torch.float64)


@st.composite
def networks(draw):
    """Draw either network, with parameters that no training would reach."""
    units = len(BUSES)
    segments = draw(st.integers(1, 6))
    floor = draw(st.floats(1e-4, 1))
    cap = floor * draw(st.floats(1.01, 1e4))
    if draw(st.booleans()):
        network = StackedReLU(
            filled(floor, units, 2, segments), filled(1, units, 2, segments - 1), floor, cap
        )
    else:
        # SciPy's interpolation overflows between knots that are a subnormal number apart.
        rises = st.just(0.0) | st.floats(1e-200, 5)
        rises_pu = torch.tensor(draw(arrays(float, (units, segments - 1), elements=rises)))
        network = AlignedReLU(
            filled(floor, draw(st.sampled_from([1, units])), segments), rises_pu, floor, cap
        )
    for parameter in network.requires_grad_(False).parameters():
        values = st.floats(-3, 3) | st.floats(-1e6, 1e6)
        parameter.copy_(torch.tensor(draw(arrays(float, tuple(parameter.shape), elements=values))))
    return network


def commands_pu(network, states_rad=STATES_RAD):
    return network(torch.tensor(states_rad)).detach().numpy()


@pytest.mark.slow
@quick
@given(networks())
def test_network_rises_through_zero_within_floor_and_cap(network):
    commands = commands_pu(network)
    assert not commands[len(SIZES_RAD)].any()
    secants = np.diff(commands, axis=0) / np.diff(STATES_RAD, axis=0)
    for slopes in (secants, network.policy(BUSES).slopes):
        assert slopes.min() >= network.slope_floor * (1 - 1e-9) > 0
        assert slopes.max() <= network.slope_cap * (1 + 1e-9)


@pytest.mark.slow
@quick
@given(networks())
def test_policy_and_segment_table_equal_the_network(network):
    expected = commands_pu(network)
    policy = network.policy(BUSES)
    assert_allclose(policy(STATES_RAD), expected, rtol=1e-9, atol=1e-12)
    assert_allclose(policy(policy.state(expected)), expected, rtol=1e-9, atol=1e-12)
    assert_allclose(commands_pu(network.table()), expected, rtol=1e-9)


@pytest.mark.slow
@quick
@given(networks())
def test_breakpoints_give_the_curve_by_interpolation(network):
    policy = network.policy(BUSES)
    expected = commands_pu(network)
    table = policy.breakpoints()
    for unit, bus in enumerate(BUSES):
        rows = table[table["bus"] == bus]
        curve = make_interp_spline(rows["state_rad"], rows["command_pu"], k=1)
        assert_allclose(curve(STATES_RAD[:, unit]), expected[:, unit], rtol=1e-9, atol=1e-12)


def test_networks_start_from_the_given_curve():
    slopes = torch.tensor([[[0.2, 0.5], [0.1, 0.9]]], dtype=torch.float64)
    stacked = StackedReLU(slopes, filled(2, 1, 2, 1), 0.01, 1.0)
    assert_allclose(commands_pu(stacked, [[3.0], [-3.0]]), [[0.9], [-1.1]])
    aligned = AlignedReLU(slopes[:, 0], filled(0.4, 1, 1), 0.01, 1.0)
    assert_allclose(commands_pu(aligned, [[3.0], [-3.0]]), [[0.9], [-0.9]])


def test_linear_policy():
    assert_allclose(Policy.linear(BUSES, 0.2)(STATES_RAD), 0.2 * STATES_RAD)
    assert_allclose(Policy.linear(BUSES, np.array([1, 2, 3]))(STATES_RAD), [1, 2, 3] * STATES_RAD)


@pytest.fixture
def policy():
    rng = np.random.default_rng(0)
    knots_rad = np.sort(rng.normal(size=(3, 5)))
    slopes = rng.uniform(0.01, 1, (3, 6))
    return Policy(BUSES, knots_rad, slopes, {"study": "Süd", "seed": 3, "settings": {"epochs": 2}})


@pytest.fixture
def saved(policy, tmp_path):
    policy.save(tmp_path / "policy.json")
    return tmp_path / "policy.json"


def test_slope_is_the_derivative_to_the_right(policy):
    states_rad = np.r_[STATES_RAD, policy.knots_rad.T]
    rise_pu = policy(states_rad + 1e-6) - policy(states_rad)
    assert_allclose(policy.slope(states_rad), rise_pu / 1e-6, rtol=1e-5)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_round_trip_keeps_every_digit(policy, saved, encoding):
    saved.write_text(saved.read_text(), encoding=encoding, newline="\r\n")
    loaded = load_policy(saved)
    assert loaded.buses == policy.buses
    assert loaded.info == policy.info
    assert_array_equal(loaded.knots_rad, policy.knots_rad)
    assert_array_equal(loaded.slopes, policy.slopes)


def test_every_truncation_is_refused(saved):
    whole = saved.read_bytes().rstrip()
    for length in range(0, len(whole), 7):
        saved.write_bytes(whole[:length])
        with refused("unreadable", file=saved, naming=["not a whole", "cosim train"]):
            load_policy(saved)


def shorten_all_slopes(data):
    for unit in data["units"]:
        unit["slopes"].pop()


@pytest.mark.parametrize(
    ("damage", "kind", "field", "facts"),
    [
        (lambda data: data.update(format=3), "unsupported", "format", ["format 3", "up to 2"]),
        (lambda data: data.update(format=True), "unreadable", "format", ()),
        (lambda data: data.pop("kind"), "unreadable", "kind", ()),
        (lambda data: data.update(info=[]), "invalid", "info", ()),
        (lambda data: data.update(units=[]), "invalid", "units", "no curves"),
        (lambda data: data.update(units=3), "unreadable", "units", ()),
        (lambda data: data["units"][1].pop("slopes"), "unreadable", "units", "'slopes'"),
        (lambda data: data["units"][1]["slopes"].pop(), "unreadable", "units", "'slopes'"),
        (shorten_all_slopes, "invalid", "slopes", "one more entry"),
        (lambda data: data["units"][1].update(bus="7"), "invalid", "units", "twice"),
        (lambda data: data["units"][1]["knots_rad"].reverse(), "invalid", "knots_rad", "bus North"),
        (lambda data: data["units"][2].update(slopes=[0] * 6), "invalid", "slopes", "bus 1001"),
        (lambda data: data["units"][0].update(slopes=[None] * 6), "invalid", "slopes", "bus 7"),
    ],
)
def test_damaged_file_gets_one_message(saved, damage, kind, field, facts):
    data = json.loads(saved.read_text())
    damage(data)
    saved.write_text(json.dumps(data))
    with refused(kind, file=saved, field=field, naming=facts) as caught:
        load_policy(saved)
    assert "\n" not in str(caught.value)


def test_torch_checkpoint_is_refused(saved):
    torch.save({"weights": torch.ones(3)}, saved)
    with refused("unreadable", file=saved, naming=["not a whole", "cosim train"]):
        load_policy(saved)


def test_alignment_reorders_the_curves(policy):
    assert_array_equal(align(policy, BUSES[::-1], "p.json")(STATES_RAD), policy(STATES_RAD)[:, ::-1])


def test_mismatch_names_the_buses(policy):
    with refused("conflict", file="p.json", naming=["no curve for bus 8", "a curve for bus North"]):
        align(policy, (7, 8, 1001), "p.json")


EVALUATE = """
import sys
from cosim.control.policy import load_policy

policy = load_policy(sys.argv[1])
print(policy([1, 2, 3]).tolist(), {"torch", "andes", "pyomo"} & set(sys.modules))
"""


@pytest.mark.slow
def test_evaluation_needs_no_torch(policy, saved):
    assert run_python(ROOT, "-c", EVALUATE, saved).strip() == f"{policy([1, 2, 3]).tolist()} set()"


@pytest.mark.parametrize("gain", [-0.1, 0, float("nan"), float("inf"), [0.1, -1, 0.1]])
def test_a_gain_that_is_not_positive_is_refused(gain):
    with refused("invalid", field="gain", naming="positive"):
        Policy.linear((1, 2, 3), gain)


@pytest.mark.parametrize("gain", [[0.1, 0.1], "high"])
def test_a_gain_that_is_not_one_number_for_each_bus_is_refused(gain):
    with refused("invalid", field="gain", naming="3 buses"):
        Policy.linear((1, 2, 3), gain)


@pytest.mark.parametrize(
    ("parts", "field", "fact"),
    [
        (((1,), [[0.0]], [[1.0, 0.0]]), "slopes", "bus 1"),
        (((1,), [[1.0, 0.0]], [[1.0] * 3]), "knots_rad", "bus 1"),
        (((1,), [[0.0]], [[1.0]]), "slopes", "one more entry"),
        (((1, 2), [[0.0]], [[1.0, 1.0]]), "knots_rad", "a row for each bus"),
        (((1, "1"), [[0.0]] * 2, [[1.0, 1.0]] * 2), "units", "twice"),
        (((1,), "flat", [[1.0, 1.0]]), None, "numbers"),
    ],
)
def test_a_policy_built_in_python_is_checked_as_a_file_is(parts, field, fact):
    with refused("invalid", field=field, naming=fact):
        Policy(*parts)


def test_info_that_is_not_json_is_not_saved(policy, saved):
    before = saved.read_bytes()
    policy.info["loss"] = float("nan")
    with refused("unwritable", file=saved, field="info"):
        policy.save(saved)
    assert saved.read_bytes() == before


def test_a_policy_that_was_changed_to_fall_is_neither_saved_nor_run(policy, saved):
    before = saved.read_bytes()
    policy.slopes[1] = -1
    with refused("invalid", field="slopes", naming="bus North"):
        policy.save(saved)
    with refused("invalid", field="slopes", naming="bus North"):
        align(policy, BUSES, "The policy")
    assert saved.read_bytes() == before


def test_buses_from_a_numpy_array_are_saved(tmp_path):
    Policy.linear(np.array([1, 2]), 0.1).save(tmp_path / "p.json")
    assert load_policy(tmp_path / "p.json").buses == (1, 2)


def test_a_subclass_without_its_own_curve_is_accepted():
    class Named(Policy):
        title = "mine"

    assert align(Named.linear((1, 2), 0.1), (2, 1), "The policy").buses == (2, 1)


def test_a_subclass_with_its_own_curve_is_neither_saved_nor_run(tmp_path):
    class Doubled(Policy):
        def __call__(self, state_rad):
            return 2 * super().__call__(state_rad)

    policy = Doubled.linear((1, 2), 0.1)
    with refused("unsupported", naming=["Doubled", "__call__"]):
        policy.save(tmp_path / "p.json")
    with refused("unsupported", naming=["Doubled", "__call__"]):
        align(policy, (1, 2), "The policy")
