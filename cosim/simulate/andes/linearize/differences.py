"""Sparse Jacobians by finite differences."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cosim.core.types import Array

DIFFERENCE_STEP = 1e-6
_KINK = 0.1
"""Slopes to the left and to the right that differ by more than this fraction belong to a jump or a kink."""


def sparse_derivative(
    function: Callable[[], Array], move_to: Callable[[Array], None], start: Array, pattern: sparse.csr_array
) -> sparse.csr_array:
    """Return the Jacobian of a function by central differences, within a sparsity pattern.

    Args:
        function: Returns the outputs at the present values of the variables.
        move_to: Gives the variables other values. They are back at `start` afterwards.
        start: The present values of the variables.
        pattern: (outputs, variables), with an entry wherever a derivative may be other than zero.
    """
    entries = sparse.coo_array(pattern)
    groups = column_groups(pattern)
    at_start = function()
    slopes = np.zeros(entries.nnz)
    for group in range(groups.max() + 1):
        is_moved = groups == group
        change = np.where(is_moved, DIFFERENCE_STEP, 0.0)
        move_to(start + change)
        right = (function() - at_start) / DIFFERENCE_STEP
        move_to(start - change)
        left = (at_start - function()) / DIFFERENCE_STEP
        in_group = is_moved[entries.col]
        slopes[in_group] = _slope(left, right)[entries.row[in_group]]
    move_to(start)
    matrix = sparse.csr_array((slopes, (entries.row, entries.col)), shape=pattern.shape)
    matrix.eliminate_zeros()
    return matrix


def _slope(left: Array, right: Array) -> Array:
    """Return the mean of two one-sided slopes, or the smaller one across a jump or a kink."""
    left = np.nan_to_num(left, nan=0.0, posinf=0.0, neginf=0.0)
    right = np.nan_to_num(right, nan=0.0, posinf=0.0, neginf=0.0)
    smaller = np.where(np.abs(left) < np.abs(right), left, right)
    is_smooth = np.abs(left - right) <= _KINK * np.abs(smaller)
    return np.where(is_smooth, (left + right) / 2, smaller)


def column_groups(pattern: sparse.csr_array) -> Array:
    """Return a group number for each column, such that no two columns of a group share a row.

    A group's variables can then be moved at once. A column without entries gets -1. This is Curtis, Powell
    and Reid's method, and the number of groups does not grow with the number of devices.
    """
    by_column = sparse.csc_array(pattern)
    groups = np.full(pattern.shape[1], -1)
    groups_in_row = [0] * pattern.shape[0]  # Each is a set of groups, as the bits of an integer.
    for column in np.flatnonzero(np.diff(by_column.indptr)).tolist():
        rows = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]].tolist()
        taken = 0
        for row in rows:
            taken |= groups_in_row[row]
        lowest_free_bit = ~taken & (taken + 1)
        for row in rows:
            groups_in_row[row] |= lowest_free_bit
        groups[column] = lowest_free_bit.bit_length() - 1
    return groups
