"""A sparse linear system with algebraic variables, and its resolvent."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from kvxopt import base, klu
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.core.types import Array
from cosim.linear.algebra.sharing import shared
from cosim.study.grid import Descriptor

_kvxopt_matrix: Any = base.matrix  # Its type stubs know no NumPy arrays.


class _Pattern(NamedTuple):
    """What the factorisations of shift·E - jacobian share for every shift.

    Attributes:
        matrix: A kvxopt matrix with an entry wherever E or the Jacobian has one.
        mass: The values of E at those entries.
        jacobian: The values of the Jacobian there.
        ordering: KLU's symbolic analysis.
    """

    matrix: Any
    mass: Array
    jacobian: Array
    ordering: Any


@dataclass(frozen=True, eq=False)
class Pencil:
    """The system E·dx/dt = jacobian·x, with a diagonal E.

    E is one for the first `order` variables, which are the states, and zero for the algebraic variables.
    """

    jacobian: sparse.csr_array
    order: int

    @classmethod
    def of(cls, jacobian: Any, time_constants: Array) -> "Pencil":
        """Return diag(time_constants)·dx/dt = jacobian·x, with its variables as `states_first` has them."""
        new_order = states_first(time_constants)
        matrix = per_second(jacobian, time_constants)[new_order][:, new_order]
        return cls(matrix, int((time_constants > 0).sum()))

    @property
    def variable_count(self) -> int:
        """The number of states and algebraic variables."""
        return self.jacobian.shape[0]

    def with_state_matrix(self, state_matrix: Any) -> "Pencil":
        """Return the system with another sparse block from the states to their rates.

        The block may be larger than the present one. Its further states come before the algebraic variables.
        """
        added = state_matrix.shape[0] - self.order

        def moved(indices: Array) -> Array:
            return np.where(indices >= self.order, indices + added, indices)

        old = self.jacobian.tocoo()
        new = state_matrix.tocoo()
        kept = (old.row >= self.order) | (old.col >= self.order)
        values = np.r_[old.data[kept], new.data]
        rows = np.r_[moved(old.row[kept]), new.row]
        columns = np.r_[moved(old.col[kept]), new.col]
        size = self.variable_count + added
        return Pencil(sparse.csr_array((values, (rows, columns)), shape=(size, size)), self.order + added)

    def log_determinant(self, shift_per_s: complex) -> float:
        """Return log |det(shift·E - jacobian)|."""
        # By SuperLU, since KLU gives only the determinant itself, which overflows.
        factors = splu(sparse.csc_array(shift_per_s * self._mass - self.jacobian), relax=1)
        return float(np.log(np.abs(factors.U.diagonal())).sum())

    @property
    def _mass(self) -> sparse.dia_array:
        """The matrix E."""
        is_state = np.arange(self.variable_count) < self.order
        return sparse.diags_array(is_state.astype(float))

    @cached_property
    def _pattern(self) -> _Pattern:
        # As the two parts of one complex matrix, the Jacobian and E get the same entries in the same order.
        both = sparse.csc_array(self.jacobian + 1j * self._mass)
        both.sort_indices()
        entries = both.tocoo()
        rows = _kvxopt_matrix(entries.row.astype(int))
        columns = _kvxopt_matrix(entries.col.astype(int))
        matrix = base.spmatrix(_kvxopt_matrix(both.data), rows, columns, both.shape)
        return _Pattern(matrix, mass=both.data.imag, jacobian=both.data.real, ordering=klu.symbolic(matrix))


class Resolvent:
    """The map (shift·E - jacobian)⁻¹ of a pencil, factorised once.

    It uses KLU, which is several times as fast as SuperLU on a grid's matrix.

    Raises:
        LinAlgError: If the matrix is singular at this shift.
    """

    def __init__(self, pencil: Pencil, shift_per_s: complex) -> None:
        pattern = pencil._pattern
        self._order = pencil.order
        self._variable_count = pencil.variable_count
        self._ordering = pattern.ordering
        self._matrix = +pattern.matrix  # The plus makes a copy.
        self._matrix.V = _kvxopt_matrix(complex(shift_per_s) * pattern.mass - pattern.jacobian)
        # Fresh memory for each vector would take half as long as the solve.
        self._vector_memory = _kvxopt_matrix(0j, (self._variable_count, 1))
        try:
            self._factors = klu.numeric(self._matrix, self._ordering)
        except ArithmeticError:
            raise np.linalg.LinAlgError("its equations are singular") from None

    def solve(self, columns: Array, *, transposed: bool = False, rows: int | None = None) -> Array:
        """Return the map, or its transpose, applied to a vector or to a matrix.

        `columns` may leave off its last rows if they are zero. Only the first `rows` of the result are
        returned, or by default all.
        """
        if columns.ndim == 1:
            memory = self._vector_memory
        else:
            memory = _kvxopt_matrix(0j, (self._variable_count, columns.shape[1]))
        # KLU solves in place, and this is a view of its memory.
        values = np.asarray(memory).reshape(-1, *columns.shape[1:])
        values[: len(columns)] = columns
        values[len(columns) :] = 0
        klu.solve(self._matrix, self._ordering, self._factors, memory, trans="T" if transposed else "N")
        return values[:rows].copy()

    def __call__(self, states: Array, *, transposed: bool = False) -> Array:
        """Return the map on the states alone, which has an eigenvalue 1 / (shift - λ) for each mode λ."""
        return self.solve(states, transposed=transposed, rows=self._order)


@shared
def grid_pencil(descriptor: Descriptor) -> Pencil:
    """Return a linearisation of the grid as a pencil, which is built only once."""
    return Pencil.of(descriptor.jacobian, descriptor.time_constants)


def states_first(time_constants: Array) -> Array:
    """Return the variables' indices with the states first, and then the algebraic variables."""
    return np.argsort(time_constants <= 0, kind="stable")


def per_second(matrix: Any, time_constants: Array) -> sparse.csr_array:
    """Return a copy of the matrix with each state's row divided by its time constant."""
    divided = sparse.csr_array(matrix, dtype=float, copy=True)
    divisors = np.where(time_constants > 0, time_constants, 1.0)
    entries_per_row = np.diff(divided.indptr)
    divided.data /= np.repeat(divisors, entries_per_row)
    return divided
