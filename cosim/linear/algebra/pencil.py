"""A sparse linear system with algebraic variables, and its resolvent."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from kvxopt import base, klu
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.core.types import Array
from cosim.linear.algebra.sharing import shared
from cosim.study.grid import Descriptor

_dense: Any = base.matrix  # Its type stubs know no NumPy arrays.


@dataclass(frozen=True, eq=False)
class Pencil:
    """E·ẋ = jacobian·x. E is one for the first `order` variables, which are the states, and zero after."""

    jacobian: sparse.csr_array
    order: int

    @classmethod
    def of(cls, jacobian: Any, time_constants: Array) -> "Pencil":
        arranged = states_first(time_constants)
        matrix = per_second(jacobian, time_constants)[arranged][:, arranged]
        return cls(matrix, int((time_constants > 0).sum()))

    def with_state_matrix(self, own: Any) -> "Pencil":
        """With another block from the states to their rates. Further states come after the present ones."""
        whole = self.jacobian.tocoo()
        order = self.order
        added = own.shape[0] - self.order
        kept = (whole.row >= order) | (whole.col >= order)
        own = own.tocoo()
        rows, columns = (index[kept] + added * (index[kept] >= order) for index in whole.coords)
        entries = np.r_[whole.data[kept], own.data], (np.r_[rows, own.row], np.r_[columns, own.col])
        return Pencil(sparse.csr_array(entries, shape=(whole.shape[0] + added,) * 2), order + added)

    def log_determinant(self, shift_per_s: complex) -> float:
        """Of the size of shift·E - jacobian. KLU gives only the determinant itself, which overflows."""
        pivots = splu(sparse.csc_array(shift_per_s * self._mass - self.jacobian), relax=1).U.diagonal()
        return float(np.log(np.abs(pivots)).sum())

    @property
    def _mass(self) -> sparse.dia_array:
        return sparse.diags_array(1.0 * (np.arange(self.jacobian.shape[0]) < self.order))

    @cached_property
    def _analysed(self) -> tuple[Any, Array, Array, Any]:
        """One pattern for every shift, its entries of E and of the Jacobian, and KLU's ordering of it."""
        both = sparse.csc_array(self.jacobian + 1j * self._mass)
        both.sort_indices()
        rows, columns = (_dense(index.astype(int)) for index in both.tocoo().coords)
        pattern = base.spmatrix(_dense(both.data), rows, columns, both.shape)
        return pattern, both.data.imag, both.data.real, klu.symbolic(pattern)


class Resolvent:
    """(shift·E - jacobian)⁻¹ by KLU, which is several times as fast as SuperLU on a grid's matrix."""

    def __init__(self, pencil: Pencil, shift_per_s: complex) -> None:
        self._order = pencil.order
        pattern, mass, jacobian, self._ordering = pencil._analysed
        self._matrix, self._work = +pattern, _dense(0j, (pattern.size[0], 1))  # The plus makes a copy.
        self._matrix.V = _dense(complex(shift_per_s) * mass - jacobian)
        try:
            self._factors = klu.numeric(self._matrix, self._ordering)
        except ArithmeticError:
            raise np.linalg.LinAlgError("its equations are singular") from None

    def solve(self, columns: Array, *, transposed: bool = False, rows: int | None = None) -> Array:
        """For a vector or a matrix, which may leave off its last rows of zeros. Returns the first `rows`."""
        # Fresh memory for each vector would take half as long as the solve.
        work = self._work if columns.ndim == 1 else _dense(0j, (self._matrix.size[0], columns.shape[1]))
        values = np.asarray(work).reshape(-1, *columns.shape[1:])
        values[: len(columns)] = columns
        values[len(columns) :] = 0
        klu.solve(self._matrix, self._ordering, self._factors, work, trans="T" if transposed else "N")
        return values[:rows].copy()

    def __call__(self, states: Array, *, transposed: bool = False) -> Array:
        """On the states alone. This map has an eigenvalue 1 / (shift - λ) for each mode λ."""
        return self.solve(states, transposed=transposed, rows=self._order)


@shared
def grid_pencil(descriptor: Descriptor) -> Pencil:
    return Pencil.of(descriptor.jacobian, descriptor.time_constants)


def states_first(time_constants: Array) -> Array:
    return np.argsort(time_constants <= 0, kind="stable")


def per_second(matrix: Any, time_constants: Array) -> sparse.csr_array:
    """With each state's row divided by its time constant."""
    rows = sparse.csr_array(matrix, dtype=float, copy=True)
    rows.data /= np.repeat(np.where(time_constants > 0, time_constants, 1.0), np.diff(rows.indptr))
    return rows
