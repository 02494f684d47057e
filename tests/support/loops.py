"""Linearised closed loops on small studies, and comparisons of their modes."""

from functools import cache
from unittest.mock import patch

import numpy as np
from scipy.optimize import linear_sum_assignment

import cosim
from cosim.linear.algebra import size
from cosim.linear.algebra.hold import HeldLoop
from cosim.linear.loop import Loop
from cosim.linear.plant import SparsePlant, full_plant, full_plants
from cosim.linear.slopes import Slopes
from cosim.linear.stability import OperatingPoint
from cosim.simulate.equilibria import initial_points
from tests.support.raw_files import FAULTS


def uniform_point(study, gain, droop=None):
    """The initial operating point, with one integral slope for all units, and one proportional slope."""
    ones = np.ones(len(study.units))
    slopes = Slopes(gain * ones, None if droop is None else droop * ones)
    return OperatingPoint("at rest", Loop.intact(study, full_plant(study)), slopes)


def sparse_point(study, gain, droop=None):
    """The same point on the sparse plant that a large grid gets."""
    with patch.object(size, "DENSE_STATES", 0):
        point = uniform_point(study, gain, droop)
    assert isinstance(point.loop.plant, SparsePlant)
    return point


def points_before_event(study, policy):
    return initial_points(study, policy, full_plants(study), study.units.equilibrium_command_pu(0.0))


def held_integrator(gain_per_s, period_s, delay_s):
    """dx/dt = -gain·v, where v is the held and delayed sample of x."""
    return HeldLoop(np.zeros((1, 1)), np.array([[-gain_per_s]]), np.eye(1), period_s, delay_s)


@cache
def seldom_sampled_study():
    """Three units with a message every 4 s. The hold alone makes the loop unstable at a gain of 0.1."""
    return cosim.load_study(FAULTS / "sampled_unstable.toml")


def assert_same_eigenvalues(actual, expected):
    """Match them one to one, so that every copy counts, and return the index in `actual` of each expected."""
    assert len(actual) == len(expected) > 0
    _, indices = linear_sum_assignment(np.abs(expected[:, None] - actual))
    np.testing.assert_allclose(actual[indices], expected, rtol=1e-6)
    return indices
