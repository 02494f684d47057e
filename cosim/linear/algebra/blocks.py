"""A matrix that is written block by block, and comes out dense or sparse."""

from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from cosim.core.types import Array


class Blocks:
    """A matrix of zeros into which dense or sparse blocks are written, as `matrix[rows, columns] = block`.

    Rows and columns are slices. Blocks must not overlap.
    """

    def __init__(self, rows: int, columns: int) -> None:
        self._shape = (rows, columns)
        self._blocks: list[tuple[slice, slice, Any]] = []

    def __setitem__(self, index: slice | tuple[slice, slice], block: Any) -> None:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        self._blocks.append((rows, columns, block))

    def as_dense(self) -> Array:
        """Return the matrix as a NumPy array."""
        matrix = np.zeros(self._shape)
        for rows, columns, block in self._blocks:
            matrix[rows, columns] = block.toarray() if sparse.issparse(block) else block
        return matrix

    def as_sparse(self) -> sparse.csr_array:
        """Return the matrix as a sparse array, without ever forming it densely."""
        matrix = sparse.csr_array(self._shape)
        for rows, columns, block in self._blocks:
            entries = sparse.coo_array(block)
            row_indices = entries.row + (rows.start or 0)
            column_indices = entries.col + (columns.start or 0)
            matrix += sparse.csr_array((entries.data, (row_indices, column_indices)), shape=self._shape)
        return matrix


def consecutive_slices(*lengths: int) -> list[slice]:
    """Return slices of these lengths that follow each other from zero."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]
