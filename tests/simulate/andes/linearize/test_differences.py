"""Sparse Jacobians by finite differences."""

import numpy as np
from scipy import sparse

from cosim.simulate.andes.linearize.differences import column_groups


def test_the_number_of_evaluations_does_not_grow_with_the_devices():
    device_count = 500
    pattern = sparse.block_diag([np.ones((3, 4))] * device_count, format="csr")
    for groups_of_device in column_groups(pattern).reshape(device_count, 4):
        assert sorted(groups_of_device) == [0, 1, 2, 3]
